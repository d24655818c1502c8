"""Each variable's local observations, and a localization radius from sample correlations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ...core.ensemble import Ensemble, anomalies
from ...localization.geometry import Geometry
from ..localization import in_blocks, taper_at
from . import constants


def nearby_count(members: int) -> int:
    """How many of its nearest observations a variable can have use for."""
    return min(24 + 5 * members, constants.MAX_LOCAL_OBSERVATIONS)


class Nearby(NamedTuple):
    """Each variable's nearest observations, nearest first.

    Attributes:
        spacing: The usual distance between neighbouring variables.
    """

    indices: Int[Array, "state near"]
    distances: Float[Array, "state near"]
    spacing: Scalar

    @classmethod
    def of(cls, geometry: Geometry) -> "Nearby":
        indices, distances = geometry.nearest_observations(constants.MAX_LOCAL_OBSERVATIONS)
        return cls(jnp.asarray(indices), jnp.asarray(distances), jnp.asarray(geometry.spacing()))

    def first(self, count: int) -> "Nearby":
        return Nearby(self.indices[:, :count], self.distances[:, :count], self.spacing)


def squared_correlations(
    forecast: Ensemble, responses: Float[Array, "members observed"], nearby: Nearby
) -> Float[Array, "state near"]:
    """Those of each variable with its nearby observations; 0 where either does not vary."""

    def normalised(values: Array) -> Array:
        centred = anomalies(values)
        lengths = safe_sqrt(jnp.sum(centred**2, axis=0))
        return (centred * safe_divide(1.0, lengths, smallest_divisor(values))).T

    unit_responses = normalised(responses)

    def correlate(near: Array, own: Array) -> Array:
        return jnp.sum(unit_responses[near] * own[:, None], axis=2) ** 2

    return in_blocks(correlate, nearby.indices, normalised(forecast))


def effective_observations(squares: Float[Array, "state near"], members: int) -> Scalar:
    """How many of its nearby observations a variable should take, on average.

    The best weight of a sample correlation is its true square over its mean square (Menetrier et
    al., 2015). Both are estimated over all variables, for each rank of nearness.
    """
    sampled = safe_divide(squares.sum(axis=0), jnp.sum(squares > 0, axis=0).astype(squares.dtype))
    true = jnp.where(sampled > 0, (sampled * (members - 1) - 1) / max(members - 2, 1), 0)
    return jnp.sum(true / jnp.maximum(sampled, 1 / (members - 1)))


def radius_for(count: Scalar, nearby: Nearby) -> Scalar:
    """The radius at which the taper gives the nearby observations this much weight in all."""
    distances = nearby.distances.mean(axis=0)
    shares = np.geomspace(1 / 200, 1, 24)
    radii = jnp.maximum(distances[-1], nearby.spacing) * shares.astype(count.dtype)
    counts = taper_at(distances, radii[:, None]).sum(axis=1) + 0.02 * shares.astype(count.dtype)
    # However little the members show, a variable takes its nearest observation.
    return jnp.maximum(jnp.exp(jnp.interp(count, counts, jnp.log(radii))), distances[0] / 3)
