"""The localized analysis: inflation, transport of each marginal, and a local Kalman step.

A variable is inflated only as far as the observations near it can check: by no more than their
largest taper, nor than the tapered sum of its squared correlations with them. The anomalies are
rotated at random at the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax.draws import subkeys
from ..._jax.linalg import safe_divide
from ...core.ensemble import Ensemble, anomalies, equal_weights, mean, reweigh, variance
from ...core.fields import Real
from ...functional.kalman import rotate
from ...localization.likelihood import conditional_log_densities
from ...localization.neighbours import FAR, Neighbours
from ...localization.radius import effective_observations, radius_for, squared_correlations
from ...models.observations import AbstractObservation, GaussianObservation, Observed
from ...spaces.discrete import Ancestors
from ...spaces.space import Space
from ..importance import ancestors_by_local_weights
from ..tempering import to_power
from . import constants
from .bridging import (
    BridgingPowers,
    GaussianApproximation,
    MarginalTransport,
    bridging_powers,
    transport_marginals,
)
from .kalman_step import Taper, kalman_step, linearised_prior
from .learning import MAX_SQUARED_INNOVATION, Evidence, InUse, Memory, Target
from .prior import inverse_spread


class Responses(NamedTuple):
    """The forecast in observation space.

    Attributes:
        squares: Each variable's squared correlation with each nearby observation.
        gain: The mean share of an observation's predicted variance that is the forecast's.
    """

    approximation: GaussianApproximation | None
    squares: Float[Array, "state near"]
    gain: Scalar


def responses_of(
    space: Space,
    forecast: Ensemble,
    observation: AbstractObservation,
    y: Observed,
    nearby: Neighbours,
) -> Responses:
    approximation = GaussianApproximation.around(space, observation, forecast, y)
    if approximation is None:
        terms = observation.log_likelihood_terms(forecast, y)
        predicted = jnp.where(jnp.isfinite(terms), terms, 0)
    else:
        predicted = approximation.residuals(forecast)
    gains = variance(predicted) / (variance(predicted) + 1)
    gain = gains.sum() / jnp.maximum(jnp.sum(~jnp.isnan(y)), 1)
    squares = squared_correlations(forecast, predicted, nearby.indices)
    return Responses(approximation, jnp.where(nearby.distances < FAR / 2, squares, 0), gain)


class Settings(NamedTuple):
    """The settings of one localized analysis.

    Attributes:
        inflation: A factor on the variance.
        mixes: Whether members are transported, and rotated at random so that they do not cluster.
            Without that, each stays a smooth change of itself. The operator must then be linear.
    """

    inflation: Scalar
    taper: Taper
    mixes: bool = True


def local_settings(
    memory: Memory,
    responses: Responses,
    nearby: Neighbours,
    members: int,
    target: Target,
    inflation: Real,
) -> tuple[Settings, Memory]:
    """Multiply what the ensemble suggests by what has been learnt, and note that in the memory."""
    memory = memory.averaged(effective_observations(responses.squares, members))
    suggested = constants.RADIUS_FACTOR * radius_for(memory.average, nearby)
    radius = suggested * jnp.exp(memory.radius.value)
    return settings_at(radius, memory, responses, members, target, inflation)


def settings_at(
    radius: Scalar,
    memory: Memory,
    responses: Responses,
    members: int,
    target: Target,
    inflation: Real,
) -> tuple[Settings, Memory]:
    """Find the inflation and the damping, for a radius that is given."""
    variance = inflation**2 * jnp.exp(memory.inflation.value + constants.LOCAL_INFLATION / members)
    # With a target, what is learnt is its share, and only the members' share has sampling noise.
    noise = (1 - target.gamma) ** 2 if len(target.rows) else jnp.exp(memory.shrinkage.value)
    odds = constants.LOCAL_SHRINKAGE * responses.gain / members * noise
    damping = odds / (1 + odds)
    used = InUse(jnp.sqrt(variance), target.gamma if len(target.rows) else damping, radius)
    return Settings(variance, Taper(radius, damping)), memory.using(used)


class LocalAnalysis(NamedTuple):
    """The analysis, and the evidence on the logarithm or log odds of each setting.

    Attributes:
        prior: The forecast after inflation.
        log_likelihood: The variables' own, pooled. It is not a density.
    """

    members: Ensemble
    prior: Ensemble
    log_likelihood: Scalar
    effective_size: Scalar
    inflation: Evidence
    shrinkage: Evidence
    radius: Evidence


def analyse_locally(
    key: PRNGKeyArray,
    space: Space,
    forecast: Ensemble,
    observation: AbstractObservation,
    y: Observed,
    responses: Responses,
    nearby: Neighbours,
    settings: Settings,
    target: Target,
) -> LocalAnalysis:
    inflation, taper, mixes = settings
    approximation = responses.approximation
    noise_key, turn_key = subkeys(key, 2)

    # 1. Inflate each variable as far as it is observed, or an unobserved one would grow for ever.
    tapers = nearby.taper(taper.radius) * ~jnp.isnan(y)[nearby.indices]
    exposure = jnp.minimum(jnp.sum(tapers * responses.squares, axis=1), jnp.max(tapers, axis=1))
    widened = mean(forecast) + jnp.sqrt(1 + (inflation - 1) * exposure) * anomalies(forecast)
    prior = space.inherited(space.confine(widened), forecast)

    # 2. Transport a share of each observation.
    powers = BridgingPowers(jnp.zeros_like(y), jnp.zeros_like(y))
    moved = MarginalTransport.unmoved(prior)
    if mixes:
        powers = bridging_powers(approximation, prior, y)
        moved = transport_marginals(
            noise_key, space, prior, observation, y, powers, nearby, taper.radius
        )
    seen = jnp.sum(~jnp.isnan(y)).astype(y.dtype)
    nothing = Evidence(0 * seen, 0 * seen)
    counted = tapers[:, : constants.MAX_WEIGHT_OBSERVATIONS].sum()
    log_likelihood = moved.log_likelihoods.sum() * safe_divide(seen, counted)
    if approximation is None:
        analysis = moved.members
        on_inflation = _from_moments(prior, moved.members)
        on_shrinkage = nothing
        on_radius = nothing
    else:
        # 3. A Kalman step takes the rest.
        taken = (
            1 - moved.left
            if isinstance(observation, GaussianObservation)
            else jnp.ones_like(moved.left)
        )
        remaining = 1 - taken[:, None] * powers.total[nearby.indices]
        updated = kalman_step(moved.members, approximation, remaining, nearby, taper, target)
        deviations = rotate(turn_key, updated.anomalies) if mixes else updated.anomalies
        analysis = space.truncate(updated.mean + deviations, forecast, None)
        pooling = safe_divide(seen, tapers.sum())
        log_likelihood += pooling * updated.log_likelihoods.sum()
        log_likelihood += jnp.sum((1 - powers.total) * approximation.constants(prior))
        on_target = pooling * updated.on_target.sum()
        on_shrinkage = Evidence(on_target, on_target**2) if len(target.rows) else updated.damping
        on_inflation = _from_innovations(approximation.residuals(prior), updated.shared)
        on_radius = updated.radius

    analysis = jnp.where(inverse_spread(forecast) > 0, analysis, forecast)
    return LocalAnalysis(
        analysis,
        prior,
        log_likelihood,
        moved.effective_sizes.mean(),
        on_inflation,
        on_shrinkage,
        on_radius,
    )


def learn_locally(memory: Memory, done: LocalAnalysis, rate: Real) -> Memory:
    return memory._replace(
        inflation=memory.inflation.learn(done.inflation, rate, lowest=0),
        shrinkage=memory.shrinkage.learn(done.shrinkage, rate),
        radius=memory.radius.learn(done.radius, rate),
    )


def local_log_likelihood(
    prior: Ensemble, responses: Responses, predecessors: Neighbours, target: Target
) -> Scalar:
    """Sum the log densities of Gaussian observations, each given its nearest predecessors."""
    assert responses.approximation is not None
    _, predicted, innovation = linearised_prior(prior, responses.approximation, target)
    fits = conditional_log_densities(predicted, innovation, predecessors, len(prior))
    return fits.sum() + responses.approximation.constants(prior).sum()


def local_ancestors(
    key: PRNGKeyArray,
    space: Space,
    forecast: Ensemble,
    observation: AbstractObservation,
    y: Observed,
    nearby: Neighbours,
    settings: Settings,
) -> Ancestors | None:
    """Members resampled by the observations near the discrete components."""
    nearby = nearby.first(constants.MAX_WEIGHT_OBSERVATIONS)
    if space.discrete is None:
        return None
    terms = observation.log_likelihood_terms(forecast, y).T[nearby.indices]
    logs = to_power(terms, nearby.taper(settings.taper.radius)[..., None]).sum(axis=1)
    weights, _ = jax.vmap(reweigh, (None, 0))(equal_weights(forecast), logs)
    return ancestors_by_local_weights(key, space, weights)


def _from_innovations(residuals: Float[Array, "members observed"], shared: Observed) -> Evidence:
    """The evidence on the inflation, with the observations taken as independent."""
    predicted = variance(residuals) + shared + 1
    gains = variance(residuals) / predicted
    squares = jnp.minimum(mean(residuals) ** 2 / predicted, MAX_SQUARED_INNOVATION)
    return Evidence(jnp.sum(gains * (squares - 1)) / 2, jnp.sum(gains**2) / 2)


def _from_moments(prior: Ensemble, analysis: Ensemble) -> Evidence:
    """Find the evidence without innovations. A right analysis moves as much as it narrows."""
    inverse = inverse_spread(prior)
    variance_reduction = jnp.where(inverse > 0, 1 - variance(analysis) * inverse**2, 0)
    moves = jnp.minimum(((mean(analysis) - mean(prior)) * inverse) ** 2, MAX_SQUARED_INNOVATION)
    return Evidence(jnp.sum(moves - variance_reduction) / 2, jnp.sum(variance_reduction**2) / 2)


def nearby_count(members: int) -> int:
    """So many of its nearest observations are all that a variable can have use for."""
    return min(24 + 5 * members, constants.MAX_LOCAL_OBSERVATIONS)
