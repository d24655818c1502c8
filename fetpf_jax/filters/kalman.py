"""Ensemble transform Kalman filters, global and localized, as baselines."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..core.checks import check_instance, check_size
from ..core.covariance import Rows
from ..core.ensemble import Ensemble, Weights, anomalies, equal_weights, mean
from ..core.fields import Domain, Real, cast, parameter
from ..core.status import first_failure
from ..functional.kalman import inflated, kalman_status, log_likelihood_of, square_root_update
from ..localization.kalman import Linearised, anomalies_of
from ..localization.likelihood import conditional_log_densities
from ..models.observations import AbstractObservation, GaussianObservation, Observed
from ..shrinkage.local import LocalLearnedShrinkage
from ..spaces.space import Space
from ..transport.consistent import LogRatios, moments_moved
from .base import AbstractFilter
from .info import AnalysisInfo
from .localization import Localization
from .placeless import with_placeless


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

    def acts_unobserved(self) -> bool:
        return self.rotate or bool(self.inflation != 1)

    def _inflated(self, key: PRNGKeyArray, analysis: Ensemble) -> Ensemble:
        return inflated(key if self.rotate else None, analysis, self.inflation)


class ETKF(_AbstractKalmanFilter):
    """The ensemble transform Kalman filter, with the symmetric root (Sakov and Oke, 2008).

    Let `A` be the anomalies over `sqrt(N - 1)`, `Y` those of the predicted observations, and `d`
    the innovation, both whitened by R. With `C = (I + Y Y')^-1`, the mean gains `A' C Y d`, and the
    anomalies become `C^(1/2) A`.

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
        *,
        log_ratios: LogRatios | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        space = self._checked_space(forecast, observation, y)
        assert isinstance(observation, GaussianObservation)
        forecast = moments_moved(forecast, weights, log_ratios)
        residuals, constants = observation.whitened_residuals(forecast, y)
        analysis, fit, status = square_root_update(forecast, residuals, weights)
        analysis = self._inflated(key, analysis)
        own = space.own_ancestors(forecast)
        info = AnalysisInfo(fit + constants.sum(), len(forecast), status, ancestors=own)
        info = dataclasses.replace(info, log_ratios=jax.tree.map(jnp.zeros_like, log_ratios))
        return space.truncate(analysis, forecast, weights), info


class LETKF(_AbstractKalmanFilter):
    """The localized `ETKF` (Hunt, Kostelich and Szunyogh, 2007): a transform per variable.

    For variable `k`, the precision of observation `j` is multiplied by `taper(k, j)`.

    Args:
        localization: The taper on each variable's observations.
        inflation: Multiplies the anomalies after the analysis.
        rotate: Mix them by a random rotation, which keeps their mean and covariance.
        shrinkage: A network that shifts the forecast and shrinks its covariance toward a target.

    Example:
        >>> model = fj.lorenz96()
        >>> letkf = fj.LETKF(fj.Localization(model.geometry, radius=4), 1.04, rotate=True)
    """

    localization: Localization
    inflation: Real = parameter("inflation", Domain.POSITIVE, default=1.0)
    rotate: bool = eqx.field(static=True, default=False)
    shrinkage: LocalLearnedShrinkage | None = eqx.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # Type checkers would put the base's abstract fields first.

        def __init__(
            self,
            localization: Localization,
            inflation: Real = 1.0,
            rotate: bool = False,
            *,
            shrinkage: LocalLearnedShrinkage | None = None,
        ) -> None: ...

    def __check_init__(self) -> None:
        check_instance("localization", self.localization, Localization, "Localization(geometry, 2)")
        if self.shrinkage is not None:
            example = "LocalLearnedShrinkage.create(...)"
            check_instance("shrinkage", self.shrinkage, LocalLearnedShrinkage, example)

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self.localization.check(size, observation, seen)
        self._check_kalman(members, observation)

    def working_size(self, members: int, size: int) -> int:
        rows = members + (self.shrinkage.rank if self.shrinkage else 0)
        return rows * (size + self.localization.block_size(size, rows))

    def initial_memory(self, ensemble: Ensemble) -> PyTree:
        return self.shrinkage and self.shrinkage.initial_memory(ensemble)

    @with_placeless
    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: PyTree = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        space = self._checked_space(forecast, observation, y)
        assert isinstance(observation, GaussianObservation)
        if self.shrinkage is None:
            analysis, info = self._locally(space, forecast, weights, forecast[:0], observation, y)
            return space.truncate(self._inflated(key, analysis), forecast, weights), info

        centre = mean(forecast, weights)
        deviations = anomalies(forecast, weights)
        shrinkage = cast(self.shrinkage(centre + deviations, (), memory), forecast.dtype)
        members = space.confine(
            centre + shrinkage.shift + jnp.sqrt(1 - shrinkage.gamma) * deviations
        )
        rows = jnp.sqrt(shrinkage.gamma) * shrinkage.target.parts()[0]
        analysis, info = self._locally(space, members, None, rows, observation, y)
        analysis = self._inflated(key, analysis)
        analysis = mean(analysis) + shrinkage.inflation * anomalies(analysis)
        memory = self.shrinkage.remember(analysis, equal_weights(analysis))
        info = dataclasses.replace(info, gamma=shrinkage.gamma.mean(), memory=memory)
        return space.truncate(analysis, forecast, weights), info

    def _locally(
        self,
        space: Space,
        forecast: Ensemble,
        weights: Weights | None,
        rows: Rows,
        observation: GaussianObservation,
        y: Observed,
    ) -> tuple[Ensemble, AnalysisInfo]:
        """The analysis for the forecast's covariance plus `rows.T @ rows`, before inflation."""

        def residuals_at(states: Array) -> Array:
            return observation.whitened_residuals(states, y, independent=True)[0]

        localization, members = self.localization, len(forecast)
        residuals, constants = observation.whitened_residuals(forecast, y, independent=True)
        centre = mean(forecast, weights)
        prior = Linearised.of(forecast, residuals, weights)
        prior = prior.with_target(space, centre, rows, 1.0, residuals_at)

        def update(near: Array, taper: Array, roots: Array) -> tuple[Array, ...]:
            shift, roots, ridge = prior.solve(near, taper, roots)
            return shift, roots, ridge.error, log_likelihood_of(ridge)

        shift, roots, errors, local_fits = localization._map_groups(update, prior.roots)
        analysis = centre + shift.ravel() + anomalies_of(roots.reshape(prior.roots.shape), members)

        fits = conditional_log_densities(
            prior.responses, prior.innovation, localization._predecessors, members
        )
        # With nothing to localize, each variable's analysis is the ETKF's, and so is its fit.
        fit = jnp.where(localization.is_global(), local_fits[0], fits.sum())
        status = first_failure(localization.status(), kalman_status(residuals, errors))
        ancestors = space.own_ancestors(forecast)
        return analysis, AnalysisInfo(fit + constants.sum(), members, status, ancestors=ancestors)
