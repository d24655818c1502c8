"""Entropic transport through ott-jax: approximate, smooth, and wholly on the device."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from .._jax.linalg import round_off, safe_divide, smallest_divisor
from .._jax.loops import while_loop
from .._jax.rules import CustomJVP
from .._jax.unstable import sinkhorn_update
from ..core.checks import check_count, check_positive
from ..core.covariance import Covariance
from ..core.fields import Domain, Real, parameter
from ..core.status import Status, StatusCode, first_failure, require
from .base import (
    AbstractTransport,
    Destinations,
    Plan,
    Sources,
    SourceWeights,
    as_problem,
    problem_status,
)
from .sensitivity import shares_tangent, worth_keeping

_ITERATIONS_PER_CHECK = 5
_OVER_RELAXATION = 1.5  # It takes a third of the iterations that 1 does.


class Sinkhorn(AbstractTransport):
    """The entropy-regularised plan by Sinkhorn's iteration, rounded to meet both marginals.

    It minimises `sum(T * cost) + epsilon * mean_cost * sum(T * log(T))`.

    Args:
        epsilon: The regularisation, as a share of the mean cost between a weighted source and a
            target. Larger values converge sooner, and shrink the ensemble more.
        metric: A covariance that defines the distance; Euclidean by default.
        tolerance: The share of the mass that may be misplaced before the rounding.
        max_iterations: Give up with a status after this many iterations.
    """

    epsilon: Real = parameter("epsilon", Domain.POSITIVE, default=0.05)
    metric: Covariance | None = parameter("metric", Domain.COVARIANCE, scalar=False, default=None)
    tolerance: float = eqx.field(static=True, default=1e-3, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=10_000, kw_only=True)

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_positive("tolerance", self.tolerance)

    def solve(
        self, sources: Sources, weights: SourceWeights, targets: Destinations
    ) -> tuple[Plan, StatusCode]:
        sources, weights, targets = as_problem(sources, weights, targets)
        status = problem_status(sources, weights, targets)
        weights = weights / weights.sum()
        cost = jnp.sum((sources[:, None] - targets) ** 2, axis=-1)
        scale = jnp.sum(weights * cost.mean(axis=1))
        cost = safe_divide(cost, scale, smallest_divisor(cost)) / jnp.asarray(
            self.epsilon, cost.dtype
        )
        shares, error = _shares(self.tolerance, self.max_iterations, cost, weights)
        plan = len(targets) * weights[:, None] * shares
        converged = error <= self.tolerance
        frozen = jax.lax.stop_gradient(plan)  # The rounding is within the tolerance of nothing.
        plan = _rounded(frozen) + (plan - frozen)
        plan = jnp.where(status == 0, plan, jnp.nan)
        return plan, first_failure(status, require(converged, Status.SINKHORN_NOT_CONVERGED))


@functools.partial(CustomJVP, static=2)
def _shares(
    tolerance: float, max_iterations: int, cost: Plan, weights: SourceWeights
) -> tuple[Plan, Scalar]:
    """How each source divides its mass among the targets, and the share that is misplaced.

    Costs are in units of epsilon.
    """
    cost = cost - cost.min(axis=1, keepdims=True)
    demand = jnp.full(cost.shape[1], 1 / cost.shape[1], cost.dtype)
    iterate = sinkhorn_update(cost, weights, demand, _OVER_RELAXATION)
    stride = min(_ITERATIONS_PER_CHECK, max_iterations)

    def shares_at(potentials: tuple) -> Plan:
        return jax.nn.softmax(potentials[1] - cost, axis=1)

    # ott-jax's own loop carries a record of errors, which is slow and fails inside `shard_map`.
    def advance(carry: tuple) -> tuple:
        potentials = jax.lax.fori_loop(0, stride, iterate, carry[0])
        columns = jnp.sum(weights[:, None] * shares_at(potentials), axis=0)
        return potentials, jnp.abs(columns - demand).sum(), carry[2] + stride

    def unfinished(carry: tuple) -> Array:
        return (carry[1] > tolerance) & (carry[2] < max_iterations)

    start = ((jnp.log(weights), 0 * demand), jnp.array(jnp.inf, cost.dtype), 0)
    potentials, error, _ = while_loop(unfinished, advance, start, cost)
    return shares_at(potentials), error


def _rounded(plan: Plan) -> Plan:
    """Take the excess out of full columns and share it among the rest; row sums stay as they are.

    This is the rounding of Altschuler, Weed and Rigollet (2017), for a plan with exact rows.
    """
    columns = plan.sum(axis=0)
    kept = plan / jnp.maximum(columns, 1)
    room = jnp.maximum(1 - columns, 0) + round_off(plan) ** 2
    return kept + jnp.sum(plan - kept, axis=1, keepdims=True) * (room / room.sum())


@_shares.defjvp
def _shares_jvp(tolerance: float, max_iterations: int, primals: tuple, tangents: tuple) -> tuple:
    """Implicit differentiation at the fixed point. That of ott-jax fails on zero weights."""
    shares, error = map(worth_keeping, _shares(tolerance, max_iterations, *primals))
    size = shares.shape[1]
    change = shares_tangent(shares, size * primals[1], size * tangents[1], shift=tangents[0])
    return (shares, error), (change, jnp.zeros_like(error))
