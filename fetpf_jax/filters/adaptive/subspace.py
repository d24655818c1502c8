"""The ensemble subspace in whitened coordinates, and steps in it that stay within the bounds."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.linalg import (
    from_contrasts,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    smallest_divisor,
    to_contrasts,
)
from ..._jax.spectral import frozen_svd, polar_factor
from ...core.ensemble import Ensemble, State, anomalies, mean
from ...spaces.angles import Periods, shortest


class Subspace(NamedTuple):
    """An ensemble as `centre + coordinates @ basis`, where the coordinates have unit covariance.

    Attributes:
        inverse_spread: One over each component's standard deviation; 0 for a constant.
        directions: Those in which the members really differ, in units of the spread, as
            orthonormal rows among rows of zeros.
        projection: The projection onto their axes. Along the others, the coordinates are 0.
        dual: Takes deviations from the centre to coordinates. It has no derivative.
    """

    centre: State
    coordinates: Float[Array, "members axes"]
    basis: Float[Array, "axes state"]
    inverse_spread: State
    directions: Float[Array, "directions state"]
    projection: Float[Array, "axes axes"]
    dual: Float[Array, "state axes"]

    def cleaned(self, members: Ensemble, periods: Periods) -> Ensemble:
        """Members that should lie in the subspace's span, less the round-off that does not."""
        standard = shortest(members - self.centre, periods) * self.inverse_spread
        stray = standard - matmul(matmul(standard, self.directions.T), self.directions)
        return members - jax.lax.stop_gradient(safe_divide(stray, self.inverse_spread))

    def slopes(self, values: Float[Array, "members outputs"]) -> Float[Array, "axes outputs"]:
        """The regression of the members' values on their coordinates."""
        return matmul(self.coordinates.T, anomalies(values)) / (len(values) - 1)


def varies(ensemble: Ensemble) -> Bool[Array, " state"]:
    """The components in which more than round-off differs."""
    return jnp.ptp(ensemble, axis=0) > 4 * round_off(ensemble) * abs(ensemble[0])


def inverse_spread(ensemble: Ensemble) -> State:
    """One over the standard deviation of each component that varies, and otherwise 0."""
    spread = safe_sqrt(jnp.sum(anomalies(ensemble) ** 2, axis=0) / (len(ensemble) - 1))
    return safe_divide(1.0, jnp.where(varies(ensemble), spread, 0), smallest_divisor(ensemble))


def subspace_of(ensemble: Ensemble) -> Subspace:
    """Directions that hold only round-off are taken out, or inflation would make them grow."""
    members, size = ensemble.shape
    centre, inverse = mean(ensemble), inverse_spread(ensemble)
    deviations = jnp.where(inverse > 0, ensemble - centre, 0)
    contrasts = to_contrasts(deviations * inverse) / math.sqrt(members - 1)

    svd = frozen_svd(contrasts)
    left, values, right = from_contrasts(svd[0]), *svd[1:]
    blur = 1 + jax.lax.stop_gradient(abs(centre) * inverse)
    real = values > 16 * round_off(ensemble) * (values[0] + jnp.sum(abs(right) * blur, axis=1))
    noise = matmul(left * jnp.where(real, 0, values), right) * math.sqrt(members - 1)
    deviations -= noise * jax.lax.stop_gradient(safe_divide(1.0, inverse))

    if members <= size + 1:
        axes = from_contrasts(jnp.eye(members - 1, dtype=ensemble.dtype))
    else:
        axes = from_contrasts(polar_factor(contrasts, svd))
    basis = matmul(axes.T, deviations) / math.sqrt(members - 1)
    turn = matmul((left * real).T, jax.lax.stop_gradient(axes))
    projection = matmul(turn.T, turn)
    dual = (
        matmul(right.T / jnp.where(real, values, 1), turn) * jax.lax.stop_gradient(inverse)[:, None]
    )
    coordinates = math.sqrt(members - 1) * matmul(axes, projection)
    return Subspace(centre, coordinates, basis, inverse, real[:, None] * right, projection, dual)
