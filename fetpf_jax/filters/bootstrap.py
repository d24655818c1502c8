"""The regularised bootstrap particle filter, as a baseline."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._jax.draws import subkeys
from ..core.ensemble import Ensemble, Weights, anomalies, draw_like, equal_weights
from ..core.fields import Domain, Real, parameter
from ..models.observations import AbstractObservation, Observed
from ..spaces.discrete import Ancestors, systematic
from .base import AbstractFilter
from .importance import weigh
from .info import AnalysisInfo


class Bootstrap(AbstractFilter):
    """The regularised bootstrap particle filter (Doucet and Johansen, 2009).

    Each cycle multiplies the weights by `p(y | x_i)`. When the effective sample size `1 / sum(w^2)`
    is low, it resamples systematically, and adds Gaussian jitter to the copies.

    Derivatives pass through the weights and the members, but not through which are chosen.
    `Bootstrap(bandwidth=0)` alone has an unbiased likelihood, since jitter is noise that the model
    does not have.

    Args:
        bandwidth: The jitter, as a multiple of Scott's rule `N^(-1 / (n + 4))` times the spread.
        threshold: Resample when the effective size is at most this share of the members.
    """

    bandwidth: Real = parameter("bandwidth", Domain.NON_NEGATIVE, default=0.9)
    threshold: Real = parameter("threshold", Domain.FRACTION, default=0.2)

    weighted: ClassVar[bool] = True

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
    ) -> tuple[Ensemble, AnalysisInfo]:
        space = self._checked_space(forecast, observation, y)
        equal = equal_weights(forecast)
        weights, info = weigh(forecast, equal if weights is None else weights, observation, y)
        uneven = info.effective_size <= self.threshold * len(forecast)
        sources, _ = space.around_posterior(forecast, weights, forecast)
        resampled, chosen = self._resample(key, sources, weights)
        own = space.own_ancestors(forecast)
        return jnp.where(uneven, resampled, forecast), dataclasses.replace(
            info,
            weights=jnp.where(uneven, equal, weights),
            ancestors=None if own is None else jnp.where(uneven, chosen, own),
        )

    def _resample(
        self, key: PRNGKeyArray, forecast: Ensemble, weights: Weights
    ) -> tuple[Ensemble, Ancestors]:
        members, size = forecast.shape
        offset_key, jitter_key = subkeys(key, 2)
        chosen = systematic(weights, members, jax.random.uniform(offset_key, dtype=forecast.dtype))
        copied = (chosen == jnp.roll(chosen, 1)) | (chosen == jnp.roll(chosen, -1))

        # With all weight on one member there is no weighted spread left, so use the forecast's.
        weights = jnp.where(weights.max() > 0.99, equal_weights(forecast), weights)
        deviations = anomalies(forecast, weights) / jnp.sqrt(members * (1 - jnp.sum(weights**2)))
        jitter = draw_like(jitter_key, deviations, self.bandwidth * members ** (-1 / (size + 4)))
        return forecast[chosen] + copied[:, None] * jitter, chosen
