"""Moments and weights of an ensemble. Members are rows, and weights of None are equal."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._jax.draws import gaussian
from .._jax.elementary import cosine, sine
from .._jax.linalg import matmul, reflect, safe_divide, safe_sqrt, smallest_divisor
from .._jax.spectral import symmetric_root
from .checks import as_real, check_shape, concrete

Ensemble = Float[Array, "members state"]
State = Float[Array, " state"]
Weights = Float[Array, " members"]


# In units of one over the spread. Lower ones see only the mean and the variance, and at higher
# ones nearly every distribution's characteristic function is 0.
_FREQUENCIES = np.linspace(1, 3, 32)


def as_ensemble(name: str, value: Any) -> Ensemble:
    ensemble = as_real(name, value)
    check_shape(name, ensemble.shape, "members", "state")
    if len(ensemble) < 2:
        raise ValueError(f"{name} needs at least 2 members, as rows, got shape {ensemble.shape}")
    return ensemble


def as_weights(value: Any, ensemble: Ensemble) -> Weights:
    weights = as_real("weights", value)
    check_shape("weights", weights.shape, len(ensemble))
    known = concrete(weights)
    if known is not None and not ((known >= 0).all() and 0 < known.sum() < np.inf):
        raise ValueError("weights must be finite, not negative and not all zero")
    return weights.astype(ensemble.dtype)


def equal_weights(ensemble: Float[Array, " members *state"]) -> Weights:
    return jnp.full(len(ensemble), 1 / len(ensemble), ensemble.dtype)


def mean(ensemble: Ensemble, weights: Weights | None = None) -> State:
    return ensemble.mean(axis=0) if weights is None else (weights[:, None] * ensemble).sum(axis=0)


def anomalies(ensemble: Ensemble, weights: Weights | None = None) -> Ensemble:
    """Centred, equally weighted rows whose covariance (divisor N) is the weighted covariance."""
    centred = ensemble - mean(ensemble, weights)
    if weights is None:
        return centred
    # The scaled rows are orthogonal to the roots; the reflection makes them so to the ones.
    roots = safe_sqrt(len(weights) * weights)
    return reflect(roots + 1, roots[:, None] * centred)


def variance(ensemble: Ensemble, weights: Weights | None = None) -> State:
    """The weighted variance of each component, times N / (N - 1)."""
    size = len(ensemble)
    return mean((ensemble - mean(ensemble, weights)) ** 2, weights) * (size / (size - 1))


def effective_size(weights: Weights) -> Scalar:
    """Number of equally weighted members that carry as much information as these."""
    return 1 / jnp.sum(weights**2)


def reweigh(prior: Weights, log_likelihoods: Weights) -> tuple[Weights, Scalar]:
    """Bayes' rule: the posterior weights, and the log of the prior-weighted mean likelihood.

    The likelihoods are normalised in log space. The prior stays out of it, so that a prior weight
    of zero has a finite derivative.
    """
    peak = jax.lax.stop_gradient(jnp.max(jnp.where(prior > 0, log_likelihoods, -jnp.inf)))
    ceiling = float(np.log(jnp.finfo(prior.dtype).max)) / 4
    weights = prior * jnp.exp(jnp.minimum(log_likelihoods - peak, ceiling))
    total = weights.sum()
    return weights / total, peak + jnp.log(total)


def draw_like(
    key: PRNGKeyArray, rows: Ensemble, scale: Scalar | float = 1.0, *, centred: bool = False
) -> Ensemble:
    """Draw as many Gaussian rows with covariance `scale**2 * rows.T @ rows`, by mixing `rows`."""
    members, size = rows.shape

    def mix(parts: Array) -> Ensemble:
        # XLA's matrix library maps fresh memory, in every cycle, for a large right operand and for
        # what is fused with a product. So the small draws go on the right, centred and scaled.
        draws = gaussian(key, (members, len(parts)), rows.dtype)
        return matmul(parts.T, scale * (anomalies(draws) if centred else draws).T).T

    if members <= 4 * size:
        return mix(rows)
    # The same distribution, from far fewer draws. Scaling keeps small components accurate.
    lengths = safe_sqrt(jnp.sum(rows**2, axis=0))
    unit = rows * safe_divide(1.0, lengths)
    return mix(symmetric_root(matmul(unit.T, unit)) * lengths)


def non_gaussianity(points: Float[Array, "members axes"], weights: Weights | None = None) -> Scalar:
    """The squared distance of the points' characteristic function from a Gaussian's, less chance.

    It is Epps and Pulley's statistic, with each frequency along another fixed direction. It is
    scaled so that N Gaussian points would give 1 / N on average, and that is subtracted.
    """
    directions = np.random.default_rng(0).normal(size=(points.shape[1], len(_FREQUENCIES)))
    centred = points - mean(points, weights)
    # Not `matmul`: for a batch of runs on a GPU, XLA may find no tiling for that product.
    projections = jnp.sum(centred[..., None] * directions.astype(points.dtype), axis=1)
    # On a CPU, a product with the weights takes a third of the time of a sum over the members.
    shares = equal_weights(points) if weights is None else weights
    average = functools.partial(jnp.matmul, shares, precision="highest")
    spreads = safe_sqrt(average(projections**2))
    phases = projections * safe_divide(
        jnp.asarray(_FREQUENCIES, points.dtype), spreads, smallest_divisor(projections)
    )

    squares = _FREQUENCIES**2
    real = average(cosine(phases)) - np.exp(-squares / 2).astype(points.dtype)
    distance = jnp.sum(real**2 + average(sine(phases)) ** 2)
    by_chance = float(np.sum(1 - np.exp(-squares) * (1 + squares + squares**2 / 2)))
    return distance / by_chance - 1 / (len(points) if weights is None else effective_size(weights))
