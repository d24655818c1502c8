"""What the drivers add to a run's derivative: a warning if it misleads, and a guard if it fails."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .._jax.boundary import warn_caller
from .._jax.unstable import varying_axes
from ..filters.base import AbstractFilter
from ..spaces.space import Space
from .state import FilterState

_LONGEST_UNCUT = 16  # In cycles. It is twice the window that `tune` takes for a chaotic run.


def pathwise_flaw(
    filter: AbstractFilter, space: Space, state: FilterState, uncut_cycles: int
) -> str | None:
    """Say why this run's derivative misleads, if it is a pathwise one that is known to."""
    members, size = state.ensemble.shape
    if state._log_ratios is not None:
        return None
    if filter._resamples(space, members, size):
        return (
            "this derivative misses the effect of resampling, so it is biased however many members "
            'there are; give gradient="consistent" to assimilate or FilterState.start'
        )
    # In one dimension the transport is a sort, which never jumps.
    if filter.transports() and size > 1 and uncut_cycles > _LONGEST_UNCUT:
        remedy = 'gradient="consistent", and for a chaotic model gradient_window=8'
        if filter._inconsistency(members, size):
            remedy = "gradient_window=8"
        return (
            f"this derivative runs through {uncut_cycles} cycles of optimal transport, where it "
            f"misses the plan's jumps and can explode; give {remedy}"
        )
    return None


def warning_if_differentiated(message: str | None, tree: PyTree) -> PyTree:
    """Return the tree with a derivative that warns when it is taken."""

    @jax.custom_jvp
    def watched(tree: PyTree) -> PyTree:
        return tree

    @watched.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        warn_caller(str(message))
        return primals[0], tangents[0]

    if message is None:
        return tree
    real, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(watched(real), rest)


def guarded_derivative(run: Callable[[], PyTree], status_of: Callable[[PyTree], Array]) -> PyTree:
    """Return `run()`, with a derivative of 0 if its status is a failure.

    In a batch, a loss that leaves out a failed run gives it a cotangent of 0. But 0 times that
    run's NaN is NaN, which would reach the parameters that all runs share. So the changes of the
    inputs are masked by the status, and in reverse mode that mask is the last thing applied.
    """
    program, shapes = jax.make_jaxpr(run, return_shape=True)()
    structure = jax.tree.structure(shapes)

    # Whatever `run` closes over must be passed in, to be masked.
    def evaluate(*inputs: Any) -> list:
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, inputs))()

    def rule(inputs: tuple, changes: tuple) -> tuple[list, list]:
        moving = {k: x for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)}
        values, linear = jax.linearize(
            lambda own: evaluate(*(own.get(k, x) for k, x in enumerate(inputs))),
            {k: inputs[k] for k in moving},
        )
        succeeded = status_of(structure.unflatten(values)) == 0

        def masked(change: Array) -> Array:
            # Under `shard_map`, a change that all devices share cannot take a mask of one device.
            fits = varying_axes(succeeded) <= varying_axes(change)
            return jnp.where(succeeded, change, 0) if fits else change

        return values, linear(jax.tree.map(masked, moving))

    guarded = jax.custom_jvp(evaluate)
    guarded.defjvp(rule, symbolic_zeros=True)
    return structure.unflatten((evaluate if program.effects else guarded)(*program.consts))
