"""Shrinkage toward several targets at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.lapack import cholesky
from .._jax.linalg import matmul, round_off, variance_ratio
from .._jax.loops import vary_like
from ..core.checks import check_size
from ..core.ensemble import Ensemble, anomalies
from .estimators import Shrinkage, rblw_gamma, sphericity
from .targets import TargetFactors, as_targets

_ROUNDS = 200


class MultiTarget(eqx.Module):
    """An estimator that mixes all of a filter's targets, where `RBLW` picks one.

    This is multi-target shrinkage, after Lancewicki and Aladjem (2014).

    The mixture is the one nearest to the forecast's covariance, among those whose weights are not
    negative. Distance is the Frobenius norm where the targets' mean is the identity, so units do
    not matter. Gamma and mu are then RBLW's for that mixture. It forms n x n matrices.

    Example:
        >>> fetpf = fj.FETPF(fj.LORENZ63_CLUSTERS, shrinkage=fj.MultiTarget())
    """

    def __call__(self, forecast: Ensemble, targets: TargetFactors) -> Shrinkage:
        (members, size), targets = forecast.shape, as_targets(targets, forecast)
        check_size("a mixture of targets", (len(targets), size, size), 4, remedy="use RBLW")
        parts = [target.parts() for target in targets]
        matrices = jnp.stack(
            [matmul(rows.T, rows) + jnp.diag(diagonal) for rows, diagonal in parts]
        )
        whitening = cholesky(matrices.mean(axis=0))[1]
        white = jax.vmap(lambda matrix: matmul(matmul(whitening, matrix), whitening.T))(matrices)
        rows = matmul(anomalies(forecast), whitening.T)
        sample = variance_ratio(matmul(rows.T, rows), jnp.sum(rows**2))

        weights = _nearest_mixture(white.reshape(len(targets), -1), sample.ravel())
        mixture = jnp.sum(weights[:, None, None] * matrices, axis=0)
        mismatch, mu = sphericity(forecast, mixture)
        gamma = rblw_gamma(mismatch, members, size)
        return Shrinkage(gamma, mu, mixture, target_index=jnp.argmax(weights))


def _nearest_mixture(
    parts: Float[Array, "targets entries"], whole: Array
) -> Float[Array, " targets"]:
    """Non-negative least squares by multiplicative updates, scaled to sum to 1.

    Inner products of covariances are never negative, which is what those updates need.
    """
    gram, overlap = matmul(parts, parts.T), jnp.sum(parts * whole, axis=1) + round_off(whole)

    def improve(weights: Array, _: None) -> tuple[Array, None]:
        return weights * overlap / jnp.sum(gram * weights, axis=1), None

    weights = jax.lax.scan(improve, vary_like(jnp.ones_like(overlap), overlap), length=_ROUNDS)[0]
    return weights / weights.sum()
