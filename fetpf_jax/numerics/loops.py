"""Loops whose carry may start as a constant, even inside `shard_map`.

There a carry must vary over the same mesh axes before and after the loop's body.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .unstable import in_any_run, varying_axes

_STEPS_PER_LEVEL = 16


def vary_like(tree: PyTree, *others: PyTree) -> PyTree:
    """`tree`, marked as varying over every mesh axis over which it or `others` do."""
    arrays = filter(eqx.is_array, jax.tree.leaves((tree, others)))
    axes = frozenset().union(*map(varying_axes, arrays))
    if not axes:
        return tree
    return jax.tree.map(
        lambda x: jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree
    )


def while_loop(unfinished: Callable, body: Callable, start: PyTree, *inputs: PyTree) -> PyTree:
    """`lax.while_loop`, for a body that also reads `inputs`."""
    start = vary_like(start, inputs)
    return jax.lax.while_loop(unfinished, lambda carry: vary_like(body(carry), carry), start)


def _anywhere(condition: Array) -> Array:
    # Derivatives may sum over devices, which would hang if they took different branches.
    axes = tuple(varying_axes(condition))
    return in_any_run(jax.lax.pmax(condition.astype(int), axes) > 0 if axes else condition)


def changed_if(needed: Array, change: Callable, value: PyTree, *inputs: PyTree) -> PyTree:
    """`change(value)` if `needed`, and otherwise `value`, for a change that also reads `inputs`.

    It has derivatives of every order. Unlike a plain branch, `vmap` skips it if no run needs it.
    """

    def chosen(value: PyTree) -> PyTree:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), change(value), value)

    return jax.lax.cond(_anywhere(needed), chosen, lambda x: x, vary_like(value, needed, inputs))


def bounded_while_loop(unfinished: Callable, body: Callable, start: PyTree, most: int) -> PyTree:
    """A loop of at most `most` steps that, unlike `lax.while_loop`, has a reverse derivative.

    It is a tree of scans, whose branches are skipped once it has finished. So `most` must be a
    power of 2.
    """

    def steps(count: int, carry: PyTree) -> PyTree:
        if count == 1:
            going, after = unfinished(carry), body(carry)
            return jax.tree.map(lambda new, old: jnp.where(going, new, old), after, carry)
        length = min(count, _STEPS_PER_LEVEL)

        def branch(carry: PyTree, _: None) -> tuple[PyTree, None]:
            inner = functools.partial(steps, count // length)
            return jax.lax.cond(_anywhere(unfinished(carry)), inner, lambda x: x, carry), None

        kept = jax.checkpoint(branch, prevent_cse=False) if count > length else branch
        return jax.lax.scan(kept, carry, length=length)[0]

    return steps(most, start)


def redone_if(needed: Array, result: PyTree, redo: Callable, *inputs: Array) -> PyTree:
    """`redo(*inputs)` if `needed`, and otherwise `result`.

    It is a loop of one step or none. Unlike a branch, `vmap` skips it if no run needs it.
    """

    def once(carry: tuple) -> tuple:
        # Reading the inputs through the carry keeps XLA from moving the work out of the loop.
        again, _ = carry
        return ~again, redo(*(jnp.where(again, x, 0) for x in inputs))

    return while_loop(lambda carry: carry[0], once, (needed, result), inputs)[1]


def map_blocks(function: Callable[[Array], PyTree], count: int, blocks: int) -> PyTree:
    """`function(indices)` for so many equal blocks of `count` rows in turn, joined again."""
    # Repeating the last row fills the last block, which saves compiling a smaller one.
    indices = jnp.minimum(jnp.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], jax.lax.map(function, indices))
