"""Loops whose carry may start as a constant, even inside `shard_map`.

There a carry must vary over the same mesh axes before and after the loop's body.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from .unstable import varying_axes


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
    return jax.lax.while_loop(unfinished, body, vary_like(start, inputs))
