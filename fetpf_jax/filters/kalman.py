"""Ensemble transform Kalman filters, global and localized, as baselines."""

import dataclasses
import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.least_squares import solve_ridge
from .._jax.linalg import (
    apply,
    from_contrasts,
    safe_sqrt,
    to_contrasts,
    variance_ratio,
)
from .._jax.local_ridge import solve_local_ridge
from ..core.checks import check_instance, check_size
from ..core.covariance import Rows
from ..core.ensemble import Ensemble, Weights, anomalies, equal_weights, mean
from ..core.fields import Domain, Real, cast, parameter
from ..core.status import first_failure
from ..functional.kalman import inflated, kalman_status, log_likelihood_of, square_root_update
from ..localization.likelihood import conditional_log_densities
from ..models.observations import AbstractObservation, GaussianObservation, Observed, space_of
from ..shrinkage.local import LocalLearnedShrinkage
from ..spaces.space import Space
from .base import AbstractFilter
from .info import AnalysisInfo
from .localization import Localization


def on_members(state_rows: Float[Array, "block rows"], own: int) -> Float[Array, "block own"]:
    """Each variable's first `own` rows, which are the members', with the variance of them all."""
    if own == state_rows.shape[1]:
        return state_rows
    kept, whole = (jnp.sum(x**2, axis=1, keepdims=True) for x in (state_rows[:, :own], state_rows))
    return state_rows[:, :own] * safe_sqrt(variance_ratio(whole, kept))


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
    ) -> tuple[Ensemble, AnalysisInfo]:
        assert isinstance(observation, GaussianObservation)
        space = space_of(observation)
        residuals, constants = observation.whitened_residuals(forecast, y)
        analysis, fit, status = square_root_update(forecast, residuals, weights)
        analysis, own = self._inflated(key, analysis), space.own_ancestors(forecast)
        info = AnalysisInfo(fit + constants.sum(), len(forecast), status, ancestors=own)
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

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: PyTree = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        assert isinstance(observation, GaussianObservation)
        space = space_of(observation)
        if self.shrinkage is None:
            analysis, info = self._locally(space, forecast, weights, forecast[:0], observation, y)
            return space.truncate(self._inflated(key, analysis), forecast, weights), info

        centre, deviations = mean(forecast, weights), anomalies(forecast, weights)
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

        def residuals_at(states: Array) -> tuple[Array, Observed]:
            return observation.whitened_residuals(states, y, independent=True)

        residuals, constants = residuals_at(forecast)
        centre, own = mean(forecast, weights), len(forecast) - 1
        divisor, innovation = math.sqrt(own), mean(residuals, weights)
        state_rows = to_contrasts(anomalies(forecast, weights)).T
        responses = -to_contrasts(anomalies(residuals, weights)).T / divisor
        if len(rows):
            walls = space.walls(rows)
            ahead, behind = (jnp.clip(centre + x, *walls) for x in (rows, -rows))
            state_rows = jnp.hstack([state_rows, divisor * (ahead - behind).T / 2])
            change = residuals_at(behind)[0] - residuals_at(ahead)[0]
            responses = jnp.hstack([responses, change.T / 2])

        def problems(near: Array, taper: Array) -> tuple[Array, Array]:
            scale = safe_sqrt(taper)
            return scale[..., None] * responses[near], scale * innovation[near]

        def by_variable(near: Array, taper: Array, state_rows: Array) -> tuple[Array, ...]:
            ridge = solve_local_ridge(*problems(near, taper), state_rows)
            shift = jnp.sum(ridge.coefficients * state_rows, axis=1)
            return shift, ridge.transformed, ridge.error, log_likelihood_of(ridge)

        def by_group(near: Array, taper: Array, state_rows: Array) -> tuple[Array, ...]:
            ridge = solve_ridge(*problems(near, taper), state_rows.mT)
            shift = apply(state_rows, ridge.coefficients)
            return shift, ridge.root.mT, ridge.error, log_likelihood_of(ridge)

        shift, transformed, errors, local_fits = (
            self.localization.map(by_variable, state_rows)
            if self.localization._shared == 1
            else self.localization._map_groups(by_group, state_rows)
        )
        shift = shift.ravel() / divisor
        transformed = on_members(transformed.reshape(state_rows.shape), own)
        predecessors = self.localization._predecessors
        fits = conditional_log_densities(responses, innovation, predecessors, len(forecast))
        # With nothing to localize, each variable's analysis is the ETKF's, and so is its fit.
        fit = jnp.where(self.localization.is_global(), local_fits[0], fits.sum())
        log_likelihood = fit + constants.sum()
        status = first_failure(self.localization.status(), kalman_status(residuals, errors))
        info = AnalysisInfo(
            log_likelihood,
            len(forecast),
            status,
            ancestors=space.own_ancestors(forecast),
        )
        return centre + shift + from_contrasts(transformed.T), info
