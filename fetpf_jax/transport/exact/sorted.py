"""Exact transport in 1-D: a sort and two cumulative sums, on the device and differentiable.

The target of rank `j` takes the sources' mass between the quantiles `j / N` and `(j + 1) / N`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.status import StatusCode
from ..base import Plan, SourceWeights, problem_status

Sources1D = Float[Array, " sources"]
Destinations1D = Float[Array, " targets"]

_FEW_POINTS = 1024


def _order(points: Float[Array, " points"]) -> Int[Array, " points"]:
    """A stable argsort. Among few points, those within 2e-13 of each other, relatively, tie."""
    points = jax.lax.stop_gradient(points)
    if len(points) > _FEW_POINTS or points.dtype != jnp.float64:
        return jnp.argsort(points)
    # XLA sorts plain integers several times faster than pairs, so the index rides in the last bits.
    bits = jax.lax.bitcast_convert_type(points, jnp.int64)
    ordered = bits ^ ((bits >> 63) & (2**63 - 1))
    mask = (1 << (len(points) - 1).bit_length()) - 1
    return jnp.sort(ordered & ~mask | jnp.arange(len(points)), stable=False) & mask


def _ranks(points: Float[Array, " points"]) -> Int[Array, " points"]:
    order = _order(points)
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(points)))


def _inner_quantiles(targets: Destinations1D) -> Float[Array, " between"]:
    return jnp.arange(1, len(targets), dtype=targets.dtype) / len(targets)


@jax.jit
def sorted_move(
    sources: Sources1D, weights: SourceWeights, targets: Destinations1D
) -> tuple[Destinations1D, StatusCode]:
    """`plan.T @ sources`, without the plan: differences of the integrated quantile function."""
    status = problem_status(sources, weights, targets)
    weights = weights / weights.sum()
    centre = jnp.sum(weights * sources)
    order = _order(sources)
    points, weights = sources[order] - centre, weights[order]
    mass, moment = jnp.cumsum(weights), jnp.cumsum(weights * points)
    quantiles = _inner_quantiles(targets)
    method = "compare_all" if len(targets) <= 32 else "scan"
    split = jnp.minimum(jnp.searchsorted(mass, quantiles, method=method), len(sources) - 1)
    integral = moment[split] - (mass[split] - quantiles) * points[split]
    moved = centre + len(targets) * jnp.diff(jnp.pad(integral, 1))
    return jnp.where(status == 0, moved[_ranks(targets)], jnp.nan), status


def sorted_plan(
    sources: Sources1D, weights: SourceWeights, targets: Destinations1D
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


def sorted_sources(
    sources: Sources1D, weights: SourceWeights, targets: Destinations1D
) -> Int[Array, " targets"]:
    """Find the source in the middle of the mass that each target takes."""
    order = _order(sources)
    mass = jnp.cumsum(weights[order])
    middles = (_ranks(targets).astype(mass.dtype) + 0.5) / len(targets)
    return order[jnp.searchsorted(mass / mass[-1], middles)]
