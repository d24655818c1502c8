"""What a localized filter does with the variables and the observations that have no place.

Its own update sees only the observations that have a place, and leaves the variables without one
unobserved. Those variables then take all of these observations at once. Last, the observations
without a place update everything, by a global Kalman step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ..core.ensemble import Ensemble, Weights, equal_weights, mean, reweigh
from ..functional.kalman import square_root_update
from ..localization.kalman import Linearised
from ..localization.neighbours import FAR, Neighbours
from ..localization.parameters import parameter_step, with_parameters
from ..models.observations import AbstractObservation, Observed, PerMember
from ..spaces.space import Space
from .adaptive.bridging import GaussianApproximation
from .info import AnalysisInfo

Update = TypeVar("Update", bound=Callable)

_MOST_PREDECESSORS = 16
_LEAST_GAIN, _MOST_GAIN = 0.05, 0.95


def with_placeless(update: Update) -> Update:
    """Extend a filter's `update` to what its `_places` leave without a place."""

    @functools.wraps(update)
    def extended(
        filter: Any,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        *more: Any,
        **extras: Any,
    ) -> tuple[Ensemble, AnalysisInfo]:
        places = filter._places(*forecast.shape)
        if places is None or not any(places[0]._placeless):
            return update(filter, key, forecast, weights, observation, y, *more, **extras)
        space = filter._checked_space(forecast, observation, y)
        variables, sensors = (np.array(x, int) for x in places[0]._placeless)
        if space.discrete_mask(forecast.shape[1])[variables].any():
            raise ValueError("a discrete component needs a place, whose weights resample it")

        placed = y.at[sensors].set(jnp.nan)
        local, info = update(filter, key, forecast, weights, observation, placed, *more, **extras)
        analysis = local
        if len(variables):
            even = forecast if weights is None else space.equally_weighted(forecast, weights)
            residuals, _ = _as_gaussian(space, observation, forecast, weights, placed)
            step = parameter_step(
                Linearised.of(forecast[:, variables], residuals, weights), places[1]
            )
            analysis = with_parameters(even, local, variables, step)
            analysis = space.inherited(space.truncate(analysis, local, None), local)
        if len(sensors):
            analysis, info = _globally(space, analysis, info, observation, y, variables, sensors)
        if info.earlier is not None:  # The window's earlier members take the same changes.
            info = dataclasses.replace(info, earlier=info.earlier + analysis - local)
        return analysis, info

    return cast(Update, extended)


def _globally(
    space: Space,
    members: Ensemble,
    info: AnalysisInfo,
    observation: AbstractObservation,
    y: Observed,
    variables: np.ndarray,
    sensors: np.ndarray,
) -> tuple[Ensemble, AnalysisInfo]:
    """Assimilate the observations that have no place."""
    own = jnp.full_like(y, jnp.nan).at[sensors].set(y[sensors])
    residuals, constant = _as_gaussian(space, observation, members, None, own)
    analysis, log_likelihood, status = square_root_update(members, residuals[:, sensors])
    if len(variables):
        numbers = np.arange(len(sensors))
        earlier = numbers[:, None] - 1 - numbers[:_MOST_PREDECESSORS]
        before = Neighbours.on_device(np.maximum(earlier, 0), np.where(earlier < 0, FAR, 0))
        step = parameter_step(Linearised.of(members[:, variables], residuals[:, sensors]), before)
        analysis = analysis.at[:, variables].set(step(members[:, variables]))
    analysis = space.inherited(space.truncate(analysis, members, None), members)
    info = dataclasses.replace(info, log_likelihood=info.log_likelihood + log_likelihood + constant)
    return analysis, info.followed_by(status)


def _as_gaussian(
    space: Space,
    observation: AbstractObservation,
    members: Ensemble,
    weights: Weights | None,
    y: Observed,
) -> tuple[PerMember, Float[Array, ""]]:
    """Give whitened residuals that stand for the likelihood, and the log of its constant.

    A likelihood without `moments` is itself the predicted value. Each of its terms is given the
    Gaussian observation that would move and narrow that term as its own weights do.
    """
    approximation = GaussianApproximation.around(space, observation, members, y)
    if approximation is not None:
        return approximation.residuals(members), approximation.constants(members).sum()
    logs = observation.log_likelihood_terms(members, y)
    prior = equal_weights(members) if weights is None else weights
    posterior, evidence = jax.vmap(reweigh, (None, 1), (1, 0))(prior, logs)
    lowest = jnp.min(logs, axis=0, where=jnp.isfinite(logs), initial=0)
    scores = jnp.maximum(logs, lowest) - mean(jnp.maximum(logs, lowest), prior)
    scores *= safe_divide(1.0, safe_sqrt(mean(scores**2, prior)), smallest_divisor(scores))
    shift = jnp.sum(posterior * scores, axis=0)
    gain = jnp.clip(1 - jnp.sum(posterior * (scores - shift) ** 2, axis=0), _LEAST_GAIN, _MOST_GAIN)
    informative = (scores != 0).any(axis=0)
    gaussian = -((shift**2 / gain) - jnp.log(1 - gain)) / 2
    residuals = (shift / gain - scores) * jnp.sqrt(gain / (1 - gain))
    return informative * residuals, jnp.sum(evidence - informative * gaussian)
