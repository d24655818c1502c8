"""The regularised bootstrap particle filter, as a baseline."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._jax.draws import subkeys
from ..core.checks import concrete
from ..core.ensemble import Ensemble, Weights, anomalies, draw_like, equal_weights
from ..core.fields import Domain, Real, parameter
from ..models.observations import AbstractObservation, Observed
from ..spaces.discrete import Ancestors, systematic
from ..spaces.space import Space
from ..transport.consistent import LogRatios, carried, tilted
from .base import AbstractFilter
from .importance import weigh
from .info import AnalysisInfo


class Bootstrap(AbstractFilter):
    """The regularised bootstrap particle filter (Doucet and Johansen, 2009).

    Each cycle multiplies the weights by `p(y | x_i)`. When the effective sample size `1 / sum(w^2)`
    is low, it resamples systematically, and adds Gaussian jitter to the copies.

    Its pathwise derivative misses the effect of resampling, so give `gradient="consistent"`.
    `Bootstrap(bandwidth=0)` alone has an unbiased likelihood, since jitter is noise that the model
    does not have.

    Args:
        bandwidth: The jitter, as a multiple of Scott's rule `N^(-1 / (n + 4))` times the spread.
        threshold: Resample when the effective size is at most this share of the members.
    """

    bandwidth: Real = parameter("bandwidth", Domain.NON_NEGATIVE, default=0.9)
    threshold: Real = parameter("threshold", Domain.FRACTION, default=0.2)

    weighted: ClassVar[bool] = True

    def _resamples(self, space: Space, members: int, size: int) -> bool:
        return bool(concrete(self.threshold) != 0)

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
        equal = equal_weights(forecast)
        prior = tilted(equal if weights is None else weights, log_ratios)
        weights, info = weigh(forecast, prior, observation, y)
        uneven = info.effective_size <= self.threshold * len(forecast)
        sources, _ = space.around_posterior(forecast, weights, forecast)
        chosen, jitter = self._resample(key, sources, weights)
        copies = sources[chosen]
        if log_ratios is not None:
            copies, log_ratios = carried(space, copies, sources, weights, chosen)
            log_ratios = jnp.where(uneven, log_ratios, 0)  # Otherwise the weights hold them.
        own = space.own_ancestors(forecast)
        return jnp.where(uneven, copies + jitter, forecast), dataclasses.replace(
            info,
            weights=jnp.where(uneven, equal, weights),
            ancestors=None if own is None else jnp.where(uneven, chosen, own),
            log_ratios=log_ratios,
        )

    def _resample(
        self, key: PRNGKeyArray, forecast: Ensemble, weights: Weights
    ) -> tuple[Ancestors, Ensemble]:
        """Choose each member's source, and draw jitter for those that are copies."""
        members, size = forecast.shape
        offset_key, jitter_key = subkeys(key, 2)
        chosen = systematic(weights, members, jax.random.uniform(offset_key, dtype=forecast.dtype))
        copied = (chosen == jnp.roll(chosen, 1)) | (chosen == jnp.roll(chosen, -1))

        # With all weight on one member there is no weighted spread left, so use the forecast's.
        weights = jnp.where(weights.max() > 0.99, equal_weights(forecast), weights)
        deviations = anomalies(forecast, weights) / jnp.sqrt(members * (1 - jnp.sum(weights**2)))
        jitter = draw_like(jitter_key, deviations, self.bandwidth * members ** (-1 / (size + 4)))
        return chosen, copied[:, None] * jitter
