"""Exact transport on a line: a sort and two cumulative sums, on the device and differentiable.

The target of rank `j` takes the sources' mass between the quantiles `j / N` and `(j + 1) / N`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..status import StatusCode
from .base import Plan, SourceWeights, problem_status

SourceLine = Float[Array, " sources"]
TargetLine = Float[Array, " targets"]

# Up to this many points, comparing all pairs in vector registers beats XLA's sort and search.
_ALL_PAIRS = 160


def _ranks(points: Float[Array, " points"]) -> Int[Array, " points"]:
    """Each point's place in a stable sort."""
    index = jnp.arange(len(points), dtype=jnp.int32)
    if len(points) > _ALL_PAIRS:
        return _inverse(jnp.argsort(points))
    ties = (points[:, None] == points) & (index[:, None] < index)
    return jnp.sum((points[:, None] < points) | ties, axis=0, dtype=jnp.int32)


def _inverse(permutation: Int[Array, " points"]) -> Int[Array, " points"]:
    index = jnp.arange(len(permutation), dtype=jnp.int32)
    return jnp.zeros_like(index).at[permutation].set(index)


def _order(points: Float[Array, " points"]) -> Int[Array, " points"]:
    return jnp.argsort(points) if len(points) > _ALL_PAIRS else _inverse(_ranks(points))


def _inner_quantiles(targets: TargetLine) -> Float[Array, " targets-1"]:
    return jnp.arange(1, len(targets), dtype=targets.dtype) / len(targets)


@jax.jit
def sorted_move(
    sources: SourceLine, weights: SourceWeights, targets: TargetLine
) -> tuple[TargetLine, StatusCode]:
    """`plan.T @ sources`, without the plan: differences of the integrated quantile function."""
    status = problem_status(sources, weights, targets)
    weights = weights / weights.sum()
    centre = jnp.sum(weights * sources)
    order = _order(sources)
    points, weights = sources[order] - centre, weights[order]
    mass, moment = jnp.cumsum(weights), jnp.cumsum(weights * points)
    quantiles = _inner_quantiles(targets)
    method = "compare_all" if len(sources) <= _ALL_PAIRS else "scan"
    split = jnp.minimum(jnp.searchsorted(mass, quantiles, method=method), len(sources) - 1)
    integral = moment[split] - (mass[split] - quantiles) * points[split]
    moved = centre + len(targets) * jnp.diff(jnp.pad(integral, 1))
    return jnp.where(status == 0, moved[_ranks(targets)], jnp.nan), status


def sorted_plan(
    sources: SourceLine, weights: SourceWeights, targets: TargetLine
) -> tuple[Plan, StatusCode]:
    """Second differences of the joint distribution function, the lesser of the two marginal."""
    status = problem_status(sources, weights, targets)
    mass = jnp.cumsum(weights[_order(sources)])
    mass = (mass / mass[-1])[:, None]
    quantiles = _inner_quantiles(targets)
    joint = jnp.hstack([jnp.where(mass < quantiles, mass, quantiles), mass])
    plan = len(targets) * jnp.diff(jnp.diff(jnp.pad(joint, (1, 0)), axis=0), axis=1)
    plan = jnp.where(plan < 0, 0, plan)[_ranks(sources)][:, _ranks(targets)]
    return jnp.where(status == 0, plan, jnp.nan), status
