"""The steps that the particle filters share, and the record of an analysis."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from .._jax.boundary import entry_point
from .._jax.draws import gaussian
from .._jax.linalg import safe_sqrt
from ..core.checks import as_real, check_count, check_shape
from ..core.covariance import AbstractFactor, Covariance
from ..core.ensemble import (
    Ensemble,
    State,
    Weights,
    anomalies,
    as_ensemble,
    draw_like,
    equal_weights,
    reweigh,
)
from ..core.fields import Domain, Real, as_setting
from ..core.status import Status, StatusCode, first_failure, require
from ..shrinkage.estimators import RBLW
from ..shrinkage.samplers import Sampler
from ..shrinkage.targets import as_targets
from ..transport.base import Sources, SourceWeights

Synthetic = Float[Array, "synthetic state"]


class Info(NamedTuple):
    """What one analysis found. Nothing can be raised under `jit`, so look at the status.

    Attributes:
        log_likelihood: The log predictive density of the observation.
        effective_size: How many equally weighted members the weights are worth.
        status: A `Status`; 0 is success.
        gamma, mu: The shrinkage that was used; 0 without any.
    """

    log_likelihood: Scalar
    effective_size: Real
    status: StatusCode
    gamma: Real = 0.0
    mu: Real = 0.0


@entry_point
def rblw(forecast: ArrayLike, target: Covariance) -> tuple[Scalar, Scalar]:
    """The Rao-Blackwell Ledoit-Wolf estimate, by the formulas of `RBLW` and `sphericity`.

    Args:
        forecast: The members, of shape `(members, state)`.
        target: The covariance P, in any form that the `FETPF` takes.

    Returns:
        The target's share gamma, and the factor mu that scales it to the forecast.
    """
    shrinkage = RBLW()(as_ensemble("forecast", forecast), target)
    return jnp.asarray(shrinkage.gamma), jnp.asarray(shrinkage.mu)


@entry_point
def synthetic_members(
    key: PRNGKeyArray,
    centre: State,
    target: Covariance | AbstractFactor,
    mu: Real,
    synthetic_size: int = 100,
    inflation: Real = 1.2,
    sampler: Sampler = gaussian,
) -> Synthetic:
    """Draws of covariance `inflation**2 * mu * target`, whose mean is exactly `centre`.

    Args:
        key: Fixes the draws.
        centre: Of shape `(state,)`; usually the forecast's mean.
        target, mu: One covariance P, and its scale.
        synthetic_size, inflation, sampler: As for the `FETPF`.

    Returns:
        An array of shape `(synthetic_size, state)`.
    """
    centre = as_real("centre", centre)
    check_shape("centre", centre.shape, "state")
    check_count("synthetic_size", synthetic_size, least=0)
    factor, *others = as_targets(target, centre[None])
    if others:
        raise ValueError("target must be one covariance here; rblw chooses among a stack")
    shape = (synthetic_size, factor.white_size)
    draws = jnp.asarray(sampler(key, shape, centre.dtype), centre.dtype)
    check_shape("the value of sampler", draws.shape, *shape)
    scale = jnp.asarray(inflation * safe_sqrt(jnp.asarray(mu)), centre.dtype)
    return centre + scale * anomalies(factor.colour(draws))


@entry_point
def augment(
    forecast: Ensemble, synthetic: Synthetic, gamma: Real, weights: Weights | None = None
) -> tuple[Sources, SourceWeights]:
    """The members and the synthetic ones together, as one weighted prior.

    Args:
        forecast, synthetic: Both have a row for each member.
        gamma: The weight that the synthetic members share equally.
        weights: Those in which the forecast's members share the rest; equal by default.

    Returns:
        All rows, the forecast's first, and their weights.
    """
    weights = equal_weights(forecast) if weights is None else weights
    if not len(synthetic):
        return forecast, weights
    prior = jnp.concatenate([(1 - gamma) * weights, gamma * equal_weights(synthetic)])
    return jnp.concatenate([forecast, synthetic]), prior


@entry_point
def importance_weights(
    log_likelihoods: ArrayLike, prior: ArrayLike | None = None
) -> tuple[Weights, Scalar]:
    """Bayes' rule for weighted points.

    Args:
        log_likelihoods: One for each point. A point that is impossible may have minus infinity.
        prior: The points' weights, which sum to 1; equal by default.

    Returns:
        The posterior weights, and the log of the likelihood's mean under the prior.
    """
    values = as_real("log_likelihoods", log_likelihoods)
    check_shape("log_likelihoods", values.shape, "points")
    weights = equal_weights(values) if prior is None else as_real("prior", prior)
    check_shape("prior", weights.shape, len(values))
    return reweigh(weights, values)


@entry_point
def rejuvenate(
    key: PRNGKeyArray, analysis: Ensemble, forecast_anomalies: Ensemble, rejuvenation: Real
) -> Ensemble:
    """Add noise that leaves the mean as it is.

    Args:
        key: Fixes the draws.
        analysis: The members, of shape `(members, state)`.
        forecast_anomalies: The forecast's members less their mean.
        rejuvenation: The paper's tau. The noise has this share of the forecast's covariance.

    Returns:
        The members with the noise.
    """
    tau = as_setting("rejuvenation", rejuvenation, Domain.NON_NEGATIVE, analysis.dtype)
    scale = safe_sqrt(tau / (len(analysis) - 1))
    return analysis + draw_like(key, jnp.asarray(forecast_anomalies), scale, centred=True)


def likelihood_status(log_likelihood: Array) -> StatusCode:
    return require(jnp.isfinite(log_likelihood), Status.INVALID_LIKELIHOOD)


def shrinkage_status(synthetic: Synthetic, gamma: Real) -> StatusCode:
    # The synthetic members are centred, so one that is not finite spoils the first.
    is_valid = jnp.isfinite(synthetic[:1]).all() & (gamma >= 0) & (gamma <= 1)
    return require(is_valid, Status.INVALID_SHRINKAGE)


def outcome(forecast: Ensemble, analysis: Ensemble, *of_steps: StatusCode) -> StatusCode:
    """The first failure on the way from the forecast to the analysis."""
    return first_failure(
        require(jnp.isfinite(forecast), Status.NON_FINITE_STATE),
        *of_steps,
        require(jnp.isfinite(analysis), Status.NON_FINITE_ANALYSIS),
    )
