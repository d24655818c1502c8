"""The ensemble transform particle filters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, Scalar

from .._jax.boundary import entry_point
from .._jax.draws import gaussian, subkeys
from .._jax.linalg import matmul
from .._jax.modes import checked
from ..core.checks import check_shape, returned
from ..core.covariance import Covariance
from ..core.ensemble import Ensemble, State, Weights, anomalies, as_ensemble, effective_size, mean
from ..core.fields import Domain, Real, as_setting, cast
from ..shrinkage.estimators import RBLW, Estimator, estimate
from ..shrinkage.samplers import Sampler
from ..transport.base import AbstractTransport
from ..transport.exact.choice import Exact
from ..transport.second_order import match_moments, riccati_correction
from .steps import (
    Info,
    augment,
    importance_weights,
    likelihood_status,
    outcome,
    rejuvenate,
    shrinkage_status,
    synthetic_members,
)

LogLikelihood = Callable[[State], Scalar]


@entry_point
def fetpf(
    key: PRNGKeyArray,
    forecast: ArrayLike,
    log_likelihood: LogLikelihood,
    target: Covariance,
    synthetic_size: int = 100,
    inflation: Real = 1.2,
    second_order: bool = False,
    transport: AbstractTransport = Exact(),
    *,
    sampler: Sampler = gaussian,
    shrinkage: Estimator = RBLW(),
    rejuvenation: Real | None = None,
) -> tuple[Ensemble, Info]:
    """One analysis of the FETPF (Popov, Subrahmanya and Sandu, 2021).

    A few members X cannot span the directions in which the observation may lie. So M synthetic
    members are drawn around their mean, with the covariance `alpha**2 * mu * P`, and take the share
    gamma of the prior. All N + M are weighed by the likelihood. Optimal transport then moves that
    posterior onto the N members, by as little as it can.

    Args:
        key: Fixes the draws. Give another in each cycle.
        forecast: The members X, of shape `(members, state)`.
        log_likelihood: The log density of the observation, as a function of one state.
        target, synthetic_size, inflation: P, M and alpha, as for the `FETPF`.
        second_order, transport, sampler, shrinkage, rejuvenation: As for the `FETPF`.

    Returns:
        The analysis members, of the forecast's shape, and an `Info`.

    Example:
        >>> forecast = jnp.array([[1.0, 2.0], [3.0, 4.0], [2.0, 1.0]])
        >>> seen = lambda x: -((x[0] - 2.5) ** 2) / 2
        >>> analysis, info = fj.functional.fetpf(jax.random.key(0), forecast, seen, jnp.eye(2))
        >>> analysis.shape, int(info.status)
        ((3, 2), 0)
    """
    X = as_ensemble("forecast", forecast)
    alpha = as_setting("inflation", inflation, Domain.POSITIVE, X.dtype)
    key, noise_key = (key, key) if rejuvenation is None else subkeys(key, 2)

    # 1. Scale the target to the forecast by mu, and choose its share gamma.
    shrunk = estimate(shrinkage, X, target, alpha)
    P, mu, gamma, alpha = shrunk.target, shrunk.mu, shrunk.gamma, shrunk.inflation
    # 2. Draw the synthetic members.
    centre, sampler = shrunk.shifted(mean(X)), shrunk.warped(sampler)
    S = synthetic_members(key, centre, P, mu, synthetic_size, alpha, sampler)
    # 3. Add them to the members.
    Z, prior = augment(X, S, gamma)
    # 4. Weigh all by the observation.
    w, log_evidence = importance_weights(_of_each(log_likelihood, Z), prior)
    # 5. Transport the weighted points onto the members.
    X_a, moved = transport.move(Z, w, X)

    if second_order:
        X_a = match_moments(X_a, Z, w, cast(transport, X.dtype).coordinates)
    if rejuvenation is not None:
        X_a = rejuvenate(noise_key, X_a, anomalies(X), rejuvenation)
    status = outcome(X, X_a, shrinkage_status(S, gamma), likelihood_status(log_evidence), moved)
    used = (gamma, mu) if synthetic_size else ()
    return X_a, Info(log_evidence, effective_size(w), status, *used)


@entry_point
def etpf(
    key: PRNGKeyArray,
    forecast: ArrayLike,
    log_likelihood: LogLikelihood,
    rejuvenation: Real = 0.04,
    second_order: bool = False,
    transport: AbstractTransport = Exact(),
) -> tuple[Ensemble, Info]:
    """One analysis of the ETPF (Reich, 2013).

    The members X get the weights w of the likelihood. The analysis is `T' X`, for the optimal plan
    T from those weights to equal ones. That average narrows the ensemble, so noise is added.

    Args:
        key, forecast, log_likelihood: As for `fetpf`.
        rejuvenation, second_order, transport: As for the `ETPF`.

    Returns:
        The analysis members, of the forecast's shape, and an `Info`.
    """
    X = as_ensemble("forecast", forecast)
    w, log_evidence = importance_weights(_of_each(log_likelihood, X))
    if second_order:
        T, moved = transport(X, w, X)
        D, converged = riccati_correction(T, w)
        X_a = matmul(T.T, X) + matmul(D, anomalies(X))
        statuses = [moved, converged]
    else:
        X_a, *statuses = transport.move(X, w, X)
    X_a = rejuvenate(key, X_a, anomalies(X), rejuvenation)
    status = outcome(X, X_a, likelihood_status(log_evidence), *statuses)
    return X_a, Info(log_evidence, effective_size(w), status)


def _of_each(log_likelihood: LogLikelihood, states: Ensemble) -> Weights:
    with checked():
        values = jax.vmap(log_likelihood)(states)
    check_shape("the value of log_likelihood", jnp.shape(values)[1:])
    return returned("the value of log_likelihood", values, states.dtype)
