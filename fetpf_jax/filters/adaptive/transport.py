"""The transport: from weighted synthetic members back to equally weighted ones."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._jax.draws import subkey
from ..._jax.linalg import matmul, safe_divide, safe_sqrt, smallest_divisor
from ..._jax.loops import changed_if
from ...core.ensemble import Ensemble, draw_like, mean
from ...core.status import Status, StatusCode, require
from ...spaces.discrete import Ancestors, systematic
from ...spaces.space import Space
from ...transport.base import AbstractTransport, Sources, SourceWeights
from ...transport.consistent import LogRatios, carried
from ...transport.second_order import match_moments
from ..importance import move_by_class
from . import constants
from .prior import inverse_spread


def is_transported(space: Space, members: int, size: int) -> bool:
    """Whether a plan is affordable. In one dimension none is formed."""
    return members <= constants.MAX_TRANSPORTED or (size == 1 and space.discrete is None)


def to_members(
    key: PRNGKeyArray,
    transport: AbstractTransport,
    space: Space,
    sources: Sources,
    weights: SourceWeights,
    members: Ensemble,
    log_ratios: LogRatios | None,
) -> tuple[Ensemble, Ancestors | None, StatusCode, LogRatios | None]:
    """Members whose sample mean and covariance are the weighted ones, and their classes' sources.

    Distance is in units of the spread.
    """
    inverse = inverse_spread(members)
    sources, destinations = space.around_posterior(sources, weights, members)
    centre, spread = mean(sources, weights), safe_divide(1.0, inverse)
    standard, destinations = ((points - centre) * inverse for points in (sources, destinations))
    if is_transported(space, *members.shape):
        moved, chosen, status, held = move_by_class(
            key, transport, space, standard, weights, destinations, log_ratios is not None
        )
    else:
        held = chosen = _resampled(key, standard, weights, len(members))
        moved, status = standard[chosen], require(True, Status.SUCCESS)

    if space.unchanged is not None:
        # Where nothing moves, the weights soon become even, and no values are lost.
        constant = space.unchanged & ~space.discrete_mask(len(centre))
        constant &= ~space.unchanged.all()
        moved = changed_if(
            constant.any(), lambda x: _rejuvenated(subkey(key, 1), x, constant), moved, key
        )

    ours, theirs = (space.inherited(x, jnp.zeros_like(x)) for x in (moved, standard))
    matched = match_moments(ours, theirs, weights)
    matched = space.inherited(matched * math.sqrt(1 - 1 / len(members)), moved)
    analysis, _ = space.within_bounds(centre + spread * moved, centre + spread * matched)
    analysis = jnp.where(inverse > 0, space.unwrap(analysis), members)
    if log_ratios is not None and held is not None:
        analysis, log_ratios = carried(space, analysis, sources, weights, held)
    return analysis, None if space.discrete is None else chosen, status, log_ratios


def _rejuvenated(key: PRNGKeyArray, centred: Ensemble, constant: Bool[Array, " state"]) -> Ensemble:
    """Constants, redrawn from a kernel that keeps their covariance (Liu and West, 2001).

    No dynamics spread their copies out again, so after many cycles few values would be left. The
    kernel narrows as the ensemble grows, and for a constant with two separate modes.
    """
    values = jnp.where(constant, centred, 0)
    root = math.sqrt(len(centred))
    scores = values * safe_divide(1.0, safe_sqrt(mean(values**2)), smallest_divisor(values))
    # By Pearson's inequality this is 0 for two points alone, and it is 1 for a Gaussian.
    unimodal = jnp.clip((mean(scores**4) - mean(scores**3) ** 2 - 1) / 2, 0, 1)
    share = jnp.minimum(constants.REJUVENATION / root, 0.5) * unimodal
    noise = safe_sqrt(share) * draw_like(key, values, 1 / root, centred=True)
    return jnp.where(constant, jnp.sqrt(1 - share) * centred + noise, centred)


def _resampled(
    key: PRNGKeyArray, centred: Sources, weights: SourceWeights, count: int
) -> Int[Array, " members"]:
    """Systematic resampling in the order of the leading axis: transport along that axis."""
    centred, weights = jax.lax.stop_gradient((centred, weights))
    covariance = matmul(centred.T * weights, centred)
    axis = jnp.ones_like(centred[:1]).T
    for _ in range(4):  # Any axis would be valid, so a rough one will do.
        axis = matmul(covariance, axis)
        axis = safe_divide(axis, abs(axis).max())
    order = jnp.argsort(matmul(centred, axis)[:, 0])
    return order[systematic(weights[order], count, jax.random.uniform(key, dtype=weights.dtype))]
