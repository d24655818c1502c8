"""The ensemble transform Kalman filter."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from .._jax.boundary import entry_point
from .._jax.draws import gaussian
from .._jax.lapack import qr
from .._jax.linalg import apply, from_contrasts, matmul, to_contrasts
from .._jax.local_ridge import LocalRidge
from .._jax.ridge import Ridge, solve_ridge
from ..core.checks import as_real, check_shape
from ..core.covariance import check_fits, whitened
from ..core.ensemble import Ensemble, Weights, anomalies, as_ensemble, mean
from ..core.fields import Domain, Real, as_setting
from ..core.status import Status, StatusCode, first_failure, require
from .steps import Info, likelihood_status, outcome

# The most that round-off may do to an analysis, as a share of its spread.
_LARGEST_ERROR = 0.05


@entry_point
def etkf(
    forecast: ArrayLike,
    predicted: ArrayLike,
    y: ArrayLike,
    covariance: ArrayLike,
    inflation: Real = 1.0,
    rotate: bool = False,
    *,
    key: PRNGKeyArray | None = None,
) -> tuple[Ensemble, Info]:
    """One analysis of the ETKF, with the symmetric root (Sakov and Oke, 2008).

    Args:
        forecast: The members, of shape `(members, state)`.
        predicted: What each would observe without noise, of shape `(members, observed)`.
        y: The observation, of shape `(observed,)`; NaN where it is missing. If all is missing, the
            forecast is returned.
        covariance: That of the noise, R: a scalar, a diagonal or a matrix.
        inflation, rotate: As for the `ETKF`.
        key: Fixes the rotation, and is needed only for that.

    Returns:
        The analysis members, of the forecast's shape, and an `Info`.

    Example:
        >>> forecast = jnp.array([[0.0], [2.0]])
        >>> analysis, info = fj.functional.etkf(forecast, forecast, [4.0], 2.0)
        >>> round(float(analysis.mean()), 4)
        2.5
    """
    X = as_ensemble("forecast", forecast)
    y = jnp.atleast_1d(as_real("y", y)).astype(X.dtype)
    predicted = as_real("predicted", predicted).astype(X.dtype)
    R = as_setting("covariance", covariance, Domain.COVARIANCE, X.dtype, scalar=False)
    inflation = as_setting("inflation", inflation, Domain.POSITIVE, X.dtype)
    check_shape("y", y.shape, "observed")
    check_shape("predicted", predicted.shape, len(X), len(y))
    check_fits("covariance", R, len(y))
    if rotate and key is None:
        raise ValueError("a random rotation needs key=")

    seen = ~jnp.isnan(y)
    residuals, constants = whitened(jnp.where(seen, y, 0) - predicted, seen, R)
    X_a, log_evidence, status = square_root_update(X, residuals)
    X_a = jnp.where(seen.any(), inflated(key if rotate else None, X_a, inflation), X)
    return X_a, Info(log_evidence + constants.sum(), float(len(X)), outcome(X, X_a, status))


def square_root_update(
    forecast: Ensemble, residuals: Float[Array, "members observed"], weights: Weights | None = None
) -> tuple[Ensemble, Scalar, StatusCode]:
    """The analysis, its log-likelihood without the density's constant, and its status.

    The residuals are the observation less each member's prediction, whitened by R. Let A be the
    members' anomalies, Y those of their predictions over `sqrt(N - 1)`, and d the mean residual.
    The weights a that minimise `|Y a - d|^2 + |a|^2` move the mean by `A' a / sqrt(N - 1)`, and the
    anomalies become `(I + Y'Y)^(-1/2) A`.

    N anomalies sum to 0, so they are held as N - 1 contrasts, which vary freely.
    """
    divisor = math.sqrt(len(forecast) - 1)
    A = to_contrasts(anomalies(forecast, weights))
    Y = -to_contrasts(anomalies(residuals, weights)).T / divisor
    d = mean(residuals, weights)
    ridge = solve_ridge(Y[None], d[None], A[None])  # It takes a stack of problems.
    centre = mean(forecast, weights) + apply(A.T, ridge.coefficients[0]) / divisor
    analysis = centre + from_contrasts(ridge.root[0])
    return analysis, log_likelihood_of(ridge)[0], kalman_status(residuals, ridge.error)


def log_likelihood_of(ridge: Ridge | LocalRidge) -> Array:
    """Give the log density of the whitened innovation, without its constant."""
    return -(ridge.misfit + ridge.log_determinant) / 2


def kalman_status(residuals: Array, error: Array) -> StatusCode:
    is_accurate = ~(error > _LARGEST_ERROR)
    return first_failure(likelihood_status(residuals), require(is_accurate, Status.PRECISION_LOST))


@entry_point
def rotate(key: PRNGKeyArray, deviations: Ensemble) -> Ensemble:
    """Mix anomalies by a uniformly random rotation, which keeps their mean and their covariance.

    Args:
        key: Fixes the rotation.
        deviations: The members less their mean, of shape `(members, state)`.

    Returns:
        An array of the same shape.
    """
    return in_random_frame(key, to_contrasts(deviations), len(deviations))


def in_random_frame(
    key: PRNGKeyArray, coordinates: Float[Array, "rank state"], members: int
) -> Ensemble:
    """The anomalies that have these coordinates in a uniformly random orthonormal frame."""
    q, r = qr(gaussian(key, (members - 1, len(coordinates)), coordinates.dtype))
    # Q is uniform among frames only with the signs that make R's diagonal positive.
    return from_contrasts(matmul(q * jnp.sign(jnp.diag(r)), coordinates))


def inflated(key: PRNGKeyArray | None, analysis: Ensemble, inflation: Real) -> Ensemble:
    """The members with their anomalies multiplied, and rotated if there is a key."""
    deviations = anomalies(analysis) if key is None else rotate(key, anomalies(analysis))
    return mean(analysis) + inflation * deviations
