"""Ensemble transform Kalman filters, global and localized, as baselines."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.checks import check_instance, check_size
from ..core.ensemble import Ensemble, Weights, anomalies, mean
from ..core.fields import Domain, Real, parameter
from ..core.status import first_failure
from ..models.observations import AbstractObservation, GaussianObservation, Observed
from ..numerics.draws import gaussian
from ..numerics.lapack import cholesky, qr
from ..numerics.linalg import from_contrasts, inverse_roots, matmul, to_contrasts
from .base import AbstractFilter, AnalysisInfo, likelihood_status
from .localization import Localization


def _transform(
    predicted: Float[Array, "regions near members"],
    innovation: Float[Array, "regions near"],
    taper: Float[Array, "regions near"],
    spread: Float[Array, "regions members state"],
) -> tuple[Float[Array, "regions members state"], Float[Array, " regions"]]:
    """The symmetric square-root update of each region, from whitened observations.

    Returns the analysis less the forecast mean, and the log-likelihood less its constant.
    """
    members = spread.shape[1]
    tapered = (predicted * taper[..., None]).mT / (members - 1)
    precision = jnp.eye(members, dtype=spread.dtype) + jax.vmap(matmul)(tapered, predicted)
    root = inverse_roots(precision)
    pull = jnp.sum(tapered * innovation[:, None], axis=2)
    gain = jnp.sum(root * pull[:, None], axis=2)
    spread = jax.vmap(matmul)(root, spread)
    misfit = jnp.sum(taper * innovation**2, axis=1) - (members - 1) * jnp.sum(gain**2, axis=1)
    pivots = jnp.diagonal(jax.vmap(cholesky)(precision)[0], axis1=1, axis2=2)
    log_likelihood = -misfit / 2 - jnp.log(pivots).sum(axis=1)
    return spread + jnp.sum(gain[..., None] * spread, axis=1, keepdims=True), log_likelihood


def _rotate(key: PRNGKeyArray, spread: Ensemble) -> Ensemble:
    """Mix the anomalies by a uniformly random orthogonal matrix that keeps them centred."""
    members = len(spread)
    q, r = qr(gaussian(key, (members - 1, members - 1), spread.dtype))
    return from_contrasts(matmul(q * jnp.sign(jnp.diag(r)), to_contrasts(spread)))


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

    def _finish(self, key: PRNGKeyArray, analysis: Ensemble) -> Ensemble:
        spread = anomalies(analysis)
        return mean(analysis) + self.inflation * (_rotate(key, spread) if self.rotate else spread)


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
        predicted, innovation = -anomalies(residuals, weights), mean(residuals, weights)
        region = predicted.T, innovation, jnp.ones_like(y), anomalies(forecast, weights)
        (change,), (log_likelihood,) = _transform(*(array[None] for array in region))
        status = likelihood_status(residuals)
        info = AnalysisInfo(log_likelihood + constants.sum(), len(forecast), status)
        return self._finish(key, mean(forecast, weights) + change), info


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
        predicted, innovation = -anomalies(residuals, weights).T, mean(residuals, weights)

        def analyse(near: Array, taper: Array, lines: Array) -> tuple[Array, Array]:
            change, fit = _transform(predicted[near], innovation[near], taper, lines[..., None])
            return change[..., 0], fit + jnp.sum(taper * constants[near], axis=1)

        change, log_likelihoods = self.localization.map(analyse, anomalies(forecast, weights).T)
        status = first_failure(self.localization.status(), likelihood_status(residuals))
        info = AnalysisInfo(self.localization.pool(log_likelihoods, y), len(forecast), status)
        return self._finish(key, mean(forecast, weights) + change.T), info
