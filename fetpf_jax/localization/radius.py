"""A localization radius from the ensemble's own correlations (after Ménétrier et al., 2015).

A sample correlation r of N members has `E[r²] ≈ c² + (1 - c²) / (N - 1)`, where c is the true one.
That gives an estimate of c². The best weight on r is `c² / E[r²]`, so the taper should match it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from .._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ..core.ensemble import Ensemble, anomalies
from .neighbours import FAR, Neighbours, in_blocks, taper_at

_SAMPLED = 1024  # The most variables on which `taper_losses` scores a radius.


def true_squares(sampled: Any, members: int) -> Any:
    """Estimate true squared correlations from sampled ones. A sampled 0 marks a missing pair."""
    return (sampled > 0) * (sampled * (members - 1) - 1) / max(members - 2, 1)


def squared_correlations(
    members: Ensemble, responses: Float[Array, "members observed"], near: Int[Array, "state near"]
) -> Float[Array, "state near"]:
    """Correlate each variable with its nearby observations. A constant has correlations of 0."""

    def normalised(values: Array) -> Array:
        centred = anomalies(values)
        lengths = safe_sqrt(jnp.sum(centred**2, axis=0))
        return (centred * safe_divide(1.0, lengths, smallest_divisor(values))).T

    unit_responses = normalised(responses)

    def correlate(near: Array, unit_members: Array) -> Array:
        return jnp.sum(unit_responses[near] * unit_members[:, None], axis=2) ** 2

    return in_blocks(correlate, near, normalised(members))


def effective_observations(squares: Float[Array, "state near"], members: int) -> Scalar:
    """Sum the best weights of a variable's observations, which says how many it should take.

    The weights are estimated over all variables together, for each rank of nearness.
    """
    sampled = safe_divide(squares.sum(axis=0), jnp.sum(squares > 0, axis=0).astype(squares.dtype))
    return jnp.sum(true_squares(sampled, members) / jnp.maximum(sampled, 1 / (members - 1)))


def radius_for(count: Scalar, nearby: Neighbours) -> Scalar:
    """Find the radius at which the tapers of a variable's observations sum to `count`."""
    # A variable without a place has no neighbours, and a row may end in padding.
    real = nearby.distances < FAR / 2
    distances = safe_divide(jnp.sum(nearby.distances, axis=0, where=real), real.sum(axis=0))
    farthest = distances.max()
    distances = jnp.where(real.any(axis=0) | (farthest == 0), distances, FAR)
    shares = np.geomspace(1 / 200, 1, 24)
    radii = jnp.maximum(farthest, nearby.spacing) * shares.astype(count.dtype)
    counts = taper_at(distances, radii[:, None]).sum(axis=1) + 0.02 * shares.astype(count.dtype)
    # However little the members show, a variable takes its nearest observation.
    return jnp.maximum(jnp.exp(jnp.interp(count, counts, jnp.log(radii))), distances[0] / 3)


def taper_losses(
    members: Ensemble,
    responses: Float[Array, "members observed"],
    nearby: Neighbours,
    radii: Float[Array, " candidates"],
) -> Float[Array, " candidates"]:
    """Estimate the squared error of the tapered correlations at each radius, less a constant."""
    some = slice(None, None, -(-members.shape[1] // _SAMPLED))
    squares = squared_correlations(members[:, some], responses, jnp.asarray(nearby.indices[some]))
    tapers = taper_at(nearby.distances[some], radii[:, None, None]).astype(members.dtype)
    losses = tapers**2 * squares - 2 * tapers * true_squares(squares, len(members))
    return losses.mean(axis=(1, 2))
