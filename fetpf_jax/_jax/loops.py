"""Loops whose carry may start as a constant, even inside `shard_map`.

There a carry must vary over the same mesh axes before and after the loop's body.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .unstable import in_any_run, varying_axes

_STEPS_PER_LEVEL = 16
_GROUPS = 16  # A batch is redone in at most so many. On a CPU, that is one run at a time.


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


def redone_if(needed: Array, result: PyTree, redo: Callable[[], PyTree]) -> PyTree:
    """`redo()` if `needed`, and otherwise `result`. Nothing that `redo` reads gets a derivative.

    Under `vmap`, a branch would make every run do the work whenever one needs it. Here the runs
    that need it are gathered, and redone a few at a time.
    """
    program = jax.make_jaxpr(redo)()
    results, structure = jax.tree.flatten(result)

    def redo_from(inputs: list[Array]) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, inputs))()

    # Under `vmap`, what `redo` closes over may differ among the runs, so it must be passed in.
    inputs, results = jax.lax.stop_gradient((list(program.consts), results))
    return structure.unflatten(_redone_if(redo_from, needed, results, inputs))


def _redone_if(redo: Callable, needed: Array, results: list[Array], inputs: PyTree) -> list[Array]:
    @jax.custom_batching.custom_vmap
    def one_run(needed: Array, results: list[Array], inputs: PyTree) -> list[Array]:
        results = vary_like(results, needed, inputs)
        return jax.lax.cond(needed, lambda: vary_like(redo(inputs), results), lambda: results)

    @one_run.def_vmap
    def _(runs: int, batched: list, *arguments: PyTree) -> tuple[list[Array], list[bool]]:
        needed, results = jax.tree.map(
            lambda x, is_batched: x if is_batched else jnp.broadcast_to(x, (runs, *x.shape)),
            list(arguments[:2]),
            batched[:2],
        )
        given = needed, results, arguments[2]
        # An outer `vmap` then gathers, in turn, the batches in which any run needs it.
        redo_all = functools.partial(_redo_in_groups, redo, batched[2])
        return _redone_if(redo_all, needed.any(), results, given), [True] * len(results)

    return one_run(needed, results, inputs)


def _redo_in_groups(redo: Callable, batched: PyTree, given: tuple) -> list[Array]:
    """The results of a batch, with those that need it redone. `batched` marks the runs' inputs."""
    needed, results, inputs = given
    runs = len(needed)
    axes = jax.tree.map(lambda x: 0 if x else None, batched)
    size = -(-runs // _GROUPS)

    def next_group(carry: tuple) -> tuple:
        needed, results = carry
        # A group that is not full repeats its first run, which adds nothing to wait for.
        (chosen,) = jnp.nonzero(needed, size=size, fill_value=jnp.argmax(needed))
        own = jax.tree.map(lambda x, is_batched: x[chosen] if is_batched else x, inputs, batched)
        redone = jax.vmap(redo, (axes,), axis_size=size)(own)
        results = [old.at[chosen].set(new) for old, new in zip(results, redone, strict=True)]
        return needed.at[chosen].set(False), results

    return while_loop(lambda carry: carry[0].any(), next_group, (needed, results), inputs)[1]


def map_blocks(function: Callable[[Array], PyTree], count: int, blocks: int) -> PyTree:
    """`function(indices)` for so many equal blocks of `count` rows in turn, joined again."""
    # Repeating the last row fills the last block, which saves compiling a smaller one.
    indices = jnp.minimum(jnp.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], jax.lax.map(function, indices))
