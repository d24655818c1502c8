"""Exact optimal transport, and the choice of its solver."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core.checks import check_count
from ...core.covariance import Covariance
from ...core.fields import Domain, parameter
from ...core.status import StatusCode
from ..base import AbstractTransport, Plan, Sources, SourceWeights, Targets, as_problem
from ..sensitivity import plan_tangent, worth_keeping
from . import callback, kernel
from .sorted import sorted_move, sorted_plan


class Exact(AbstractTransport):
    """The optimal plan, by a network simplex; by sorting when states are one-dimensional.

    The plan is piecewise linear in the weights and piecewise constant in the points. Its
    derivative is that of the current piece, and ignores the jumps between pieces.

    Args:
        metric: A covariance that defines the distance; Euclidean by default.
        native: Use the compiled kernel on the CPU. Otherwise, and wherever that kernel is missing,
            POT solves the problem in a host callback.
        max_pivots: Give up with a status after this many pivots; by default 1000 per point.
    """

    metric: Covariance | None = parameter("metric", Domain.COVARIANCE, scalar=False, default=None)
    native: bool = eqx.field(static=True, default=True, kw_only=True)
    max_pivots: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.max_pivots is not None:
            check_count("max_pivots", self.max_pivots)

    def solve(
        self, sources: Sources, weights: SourceWeights, targets: Targets
    ) -> tuple[Plan, StatusCode]:
        sources, weights, targets = as_problem(sources, weights, targets)
        if sources.shape[1] == 1:
            return sorted_plan(sources[:, 0], weights, targets[:, 0])
        max_pivots = self.max_pivots or 1000 * (len(sources) + len(targets))
        sources, targets = jax.lax.stop_gradient((sources, targets))
        return _simplex(self.native, max_pivots, sources, weights, targets)

    def _move(
        self, sources: Sources, weights: SourceWeights, targets: Targets
    ) -> tuple[Targets, StatusCode]:
        if sources.shape[1] > 1:
            return super()._move(sources, weights, targets)
        moved, status = sorted_move(sources[:, 0], weights, targets[:, 0])
        return moved[:, None], status

    def check(self, sources: int, targets: int, size: int) -> None:
        if size > 1:
            super().check(sources, targets, size)


def _solve(native: bool, max_pivots: int, with_basis: bool, *problem: jax.Array) -> kernel.Solution:
    portable = functools.partial(callback.solve, max_pivots=max_pivots, with_basis=with_basis)
    if not (native and kernel.ready()):
        sources, weights, targets = problem
        return portable(sources, weights, targets)
    compiled = functools.partial(kernel.solve, max_pivots=max_pivots)
    return jax.lax.platform_dependent(*problem, cpu=compiled, default=portable)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _simplex(
    native: bool, max_pivots: int, sources: Sources, weights: SourceWeights, targets: Targets
) -> tuple[Plan, StatusCode]:
    plan, _, status = _solve(native, max_pivots, False, sources, weights, targets)
    return plan, status


@_simplex.defjvp
def _simplex_jvp(native: bool, max_pivots: int, primals: tuple, tangents: tuple) -> tuple:
    plan, basis, status = _solve(native, max_pivots, True, *jax.lax.stop_gradient(primals))
    plan, basis, status = map(worth_keeping, (plan, basis, status))
    size = plan.shape[1]
    _, supply = jax.jvp(lambda w: size * w / w.sum(), (primals[1],), (tangents[1],))
    arcs = basis.sum(axis=1).astype(plan.dtype)
    change = plan_tangent(basis / arcs[:, None], arcs, supply)
    return (plan, status), (change, jnp.zeros((), jax.dtypes.float0))
