"""Likelihood tempering: an analysis in stages, each of which takes a power of the likelihood."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from .._jax.draws import subkeys
from .._jax.linalg import safe_divide, safe_sqrt
from ..core.checks import check_instance
from ..core.ensemble import Ensemble, State, Weights
from ..core.fields import Domain, Real, parameter
from ..core.status import first_failure
from ..models.observations import (
    AbstractObservation,
    GaussianObservation,
    Observed,
    PerMember,
    on_space,
    space_of,
)
from ..transport.consistent import LogRatios
from .base import AbstractFilter
from .guarded import guarded_update
from .info import AnalysisInfo

_HALVINGS, _MIN_LOG_POWER = 9, -28.0


def to_power(log_likelihoods: Array, power: Array | float) -> Array:
    """The logarithms of likelihoods to a power. What is impossible stays so at any power but 0."""
    impossible = jnp.isneginf(log_likelihoods)
    scaled = power * jnp.where(impossible, 0, log_likelihoods)
    return jnp.where(impossible & (power > 0), -jnp.inf, scaled)


def tempering_power(prior: Weights, log_likelihoods: Weights, kept: Real) -> Scalar:
    """The largest power, up to 1, that keeps the share `kept` of the effective sample size.

    Members that are impossible do not count, since no power would save them.
    """
    possible = jnp.isfinite(log_likelihoods)
    prior = jnp.where(possible, prior, 0)
    values = jnp.where(possible, log_likelihoods, 0)
    values -= jax.lax.stop_gradient(jnp.max(jnp.where(prior > 0, values, -jnp.inf)))

    def log_size(log_power: Scalar) -> Scalar:
        weights = prior * jnp.exp(jnp.exp(log_power) * jnp.minimum(values, 0))
        return jnp.log(weights.sum() ** 2 / jnp.sum(weights**2))

    wanted = jnp.log(kept * prior.sum() ** 2 / jnp.sum(prior**2))

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        enough = jax.lax.stop_gradient(log_size(middle) >= wanted)
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    zero = jax.lax.stop_gradient(jnp.where(jnp.isnan(wanted), wanted, 0))
    low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (zero + _MIN_LOG_POWER, zero))
    # Interpolating within the last bracket makes the power continuous, and gives it a derivative.
    above, below = log_size(low), log_size(high)
    share = jnp.clip(safe_divide(above - wanted, above - below), 0, 1)
    return jnp.where(below >= wanted, jnp.exp(high), jnp.exp(low + share * (high - low)))


class _Tempered(AbstractObservation):
    whole: AbstractObservation
    power: Real

    def log_likelihood(self, state: State, y: Observed) -> Scalar:
        return self.log_likelihoods(state[None], y)[0]

    def log_likelihoods(self, ensemble: Ensemble, y: Observed) -> Float[Array, " members"]:
        return to_power(self.whole.log_likelihoods(ensemble, y), self.power)

    def log_likelihood_terms(self, ensemble: Ensemble, y: Observed) -> PerMember:
        return to_power(self.whole.log_likelihood_terms(ensemble, y), self.power)

    def check(self, state: State, size: int) -> None:
        self.whole.check(state, size)

    def check_independent(self) -> None:
        self.whole.check_independent()


class _TemperedGaussian(GaussianObservation):
    whole: GaussianObservation = eqx.field(kw_only=True)
    power: Real = eqx.field(kw_only=True)

    def whitened_residuals(
        self, ensemble: Ensemble, y: Observed, *, independent: bool = False
    ) -> tuple[PerMember, Observed]:
        residuals, constants = self.whole.whitened_residuals(ensemble, y, independent=independent)
        return safe_sqrt(jnp.asarray(self.power)) * residuals, self.power * constants


def tempered(observation: AbstractObservation, power: Real) -> AbstractObservation:
    """The likelihood to a power, for one stage of an analysis.

    Stages whose powers sum to 1 make one whole analysis, and their log-likelihoods sum to its own.

    Args:
        observation: Any observation model. A Gaussian one stays Gaussian, for a Kalman stage.
        power: From 0 to 1.

    Returns:
        An observation model for a filter's `update` or `analyse`, with the same bounds.
    """
    if isinstance(observation, GaussianObservation):
        parts = observation.operator, observation.covariance
        result = _TemperedGaussian(*parts, whole=observation, power=power)
    else:
        result = _Tempered(observation, power)
    return on_space(result, space_of(observation))


class Hybrid(AbstractFilter):
    """Two filters in a row, by likelihood splitting (Chustagulprom, Reich and Reinhardt, 2016).

    It uses `p(y | x) = p(y | x)**share * p(y | x)**(1 - share)`.

    Args:
        first: Takes the likelihood to the power `share`.
        second: Takes the rest.
        share: From 0 to 1.

    Example:
        >>> bridge = fj.Hybrid(fj.ETPF(0, second_order=True), fj.ETKF(1.02, rotate=True), share=0.3)
    """

    first: AbstractFilter
    second: AbstractFilter
    share: Real = parameter("share", Domain.FRACTION, default=0.5)

    def __check_init__(self) -> None:
        for name, stage in [("first", self.first), ("second", self.second)]:
            check_instance(name, stage, AbstractFilter, "ETPF()")

    @property
    def weighted(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.second._leaves_weights()

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        for stage in (self.first, self.second):
            stage.check(members, size, observation, seen)

    def initial_memory(self, ensemble: Ensemble) -> PyTree:
        memories = self.first.initial_memory(ensemble), self.second.initial_memory(ensemble)
        return memories if jax.tree.leaves(memories) else None

    def report(self, memory: PyTree) -> dict[str, Scalar]:
        """Join both stages' reports. A name in both gets `first_` or `second_` before it."""
        first, second = (
            {} if own is None else stage.report(own)
            for stage, own in zip((self.first, self.second), memory, strict=True)
        )
        return {
            f"{stage}_{name}" if name in first and name in second else name: value
            for stage, reported in [("first", first), ("second", second)]
            for name, value in reported.items()
        }

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: PyTree = None,
        *,
        log_ratios: LogRatios | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        keys, memories = subkeys(key, 2), memory or (None, None)
        part = tempered(observation, self.share)
        rest = tempered(observation, 1 - self.share)
        middle, first = guarded_update(
            self.first, keys[0], forecast, weights, part, y, memories[0], None, log_ratios
        )
        analysis, second = guarded_update(
            self.second,
            keys[1],
            middle,
            first.weights,
            rest,
            y,
            memories[1],
            None,
            first.log_ratios,
        )
        return analysis, dataclasses.replace(
            first,
            log_likelihood=first.log_likelihood + second.log_likelihood,
            status=first_failure(jnp.asarray(first.status), jnp.asarray(second.status)),
            weights=second.weights if self.weighted else None,
            memory=None if memory is None else (first.memory, second.memory),
            log_ratios=second.log_ratios,
            radius=first.radius if second.radius is None else second.radius,
            ancestors=None if first.ancestors is None else first.ancestors[second.ancestors],
        )
