"""Ensemble transform Kalman filters, global and localized, as baselines."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..core.bounds import truncate
from ..core.checks import check_instance, check_size
from ..core.ensemble import Ensemble, Weights, anomalies, mean
from ..core.fields import Domain, Real, parameter
from ..core.status import Status, StatusCode, first_failure, require
from ..models.observations import AbstractObservation, GaussianObservation, Observed, space_of
from ..numerics.draws import gaussian
from ..numerics.lapack import qr
from ..numerics.least_squares import solve_ridge
from ..numerics.linalg import from_contrasts, matmul, safe_sqrt, to_contrasts
from .base import AbstractFilter, AnalysisInfo, likelihood_status
from .localization import Localization

# The most that round-off may do to an analysis, as a share of its spread.
_LARGEST_ERROR = 0.05


class Transformed(NamedTuple):
    """The square-root update of each region.

    Attributes:
        change: The analysis members less the forecast's mean.
        log_likelihood: Without the constant of the observations' density.
        accurate: Whether the precision could resolve the update.
    """

    change: Float[Array, "regions members state"]
    log_likelihood: Float[Array, " regions"]
    accurate: Bool[Array, " regions"]


def transform(
    responses: Float[Array, "regions near members-1"],
    innovation: Float[Array, "regions near"],
    contrasts: Float[Array, "regions members-1 state"],
) -> Transformed:
    """The symmetric square-root update, from the members' contrasts and whitened responses."""
    divisor = math.sqrt(contrasts.shape[1])
    ridge = solve_ridge(responses / divisor, innovation)
    shift = jnp.sum(ridge.coefficients[..., None] * contrasts, axis=1, keepdims=True) / divisor
    shrunk = jax.vmap(from_contrasts)(jax.vmap(matmul)(ridge.root, contrasts))
    log_likelihood = -(ridge.misfit + ridge.log_determinant) / 2
    return Transformed(shift + shrunk, log_likelihood, ~(ridge.error > _LARGEST_ERROR))


def _kalman_status(residuals: Array, accurate: Array) -> StatusCode:
    return first_failure(likelihood_status(residuals), require(accurate, Status.PRECISION_LOST))


def rotate(key: PRNGKeyArray, deviations: Ensemble) -> Ensemble:
    """Mix the anomalies by a uniformly random orthogonal matrix that keeps them centred."""
    members = len(deviations)
    q, r = qr(gaussian(key, (members - 1, members - 1), deviations.dtype))
    return from_contrasts(matmul(q * jnp.sign(jnp.diag(r)), to_contrasts(deviations)))


class _AbstractKalmanFilter(AbstractFilter):
    inflation: eqx.AbstractVar[Real]
    rotate: eqx.AbstractVar[bool]

    def _check_kalman(self, members: int, observation: AbstractObservation) -> None:
        if not isinstance(observation, GaussianObservation):
            raise ValueError(
                f"the {type(self).__name__} needs a GaussianObservation, "
                f"got {type(observation).__name__}; use a particle filter"
            )
        check_size("an ensemble transform", (members, members), 8, remedy="use fewer members")

    def working_size(self, members: int, size: int) -> int:
        return members * (size + members)

    def _inflated(self, key: PRNGKeyArray, analysis: Ensemble) -> Ensemble:
        deviations = rotate(key, anomalies(analysis)) if self.rotate else anomalies(analysis)
        return mean(analysis) + self.inflation * deviations


class ETKF(_AbstractKalmanFilter):
    """The square-root ensemble Kalman filter.

    Args:
        inflation: Multiplies the anomalies after the analysis.
        rotate: Mix them by a random rotation, which keeps their mean and covariance.
    """

    inflation: Real = parameter("inflation", Domain.POSITIVE, default=1.0)
    rotate: bool = eqx.field(static=True, default=False)

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self._check_kalman(members, observation)

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
    ) -> tuple[Ensemble, AnalysisInfo]:
        assert isinstance(observation, GaussianObservation)
        residuals, constants = observation.whitened_residuals(forecast, y)
        responses = -to_contrasts(anomalies(residuals, weights)).T
        region = responses, mean(residuals, weights), to_contrasts(anomalies(forecast, weights))
        (change,), (log_likelihood,), accurate = transform(*(array[None] for array in region))
        status = _kalman_status(residuals, accurate)
        info = AnalysisInfo(log_likelihood + constants.sum(), len(forecast), status)
        analysis = self._inflated(key, mean(forecast, weights) + change)
        return truncate(space_of(observation), analysis, forecast, weights), info


class LETKF(_AbstractKalmanFilter):
    """The localized `ETKF` (Hunt, Kostelich and Szunyogh, 2007): a transform per variable."""

    localization: Localization
    inflation: Real = parameter("inflation", Domain.POSITIVE, default=1.0)
    rotate: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_instance("localization", self.localization, Localization, "Localization(geometry, 2)")

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self.localization.check(size, observation, seen)
        self._check_kalman(members, observation)

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
    ) -> tuple[Ensemble, AnalysisInfo]:
        assert isinstance(observation, GaussianObservation)
        residuals, constants = observation.whitened_residuals(forecast, y, independent=True)
        responses = -to_contrasts(anomalies(residuals, weights)).T
        innovation = mean(residuals, weights)

        def analyse(near: Array, taper: Array, lines: Array) -> tuple[Array, Array, Array]:
            scale = safe_sqrt(taper)
            region = scale[..., None] * responses[near], scale * innovation[near], lines[..., None]
            change, fit, accurate = transform(*region)
            return change[..., 0], fit + jnp.sum(taper * constants[near], axis=1), accurate

        lines = to_contrasts(anomalies(forecast, weights)).T
        change, log_likelihoods, accurate = self.localization.map(analyse, lines)
        status = first_failure(self.localization.status(), _kalman_status(residuals, accurate))
        info = AnalysisInfo(self.localization.pool(log_likelihoods, y), len(forecast), status)
        analysis = self._inflated(key, mean(forecast, weights) + change.T)
        return truncate(space_of(observation), analysis, forecast, weights), info
