"""Samplers draw independent rows of mean zero and unit covariance.

Their signature is that of `jax.random.normal`: `(key, shape, dtype)`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.draws import gaussian, subkeys
from .._jax.lapack import cholesky
from .._jax.linalg import matmul, round_off, safe_divide, safe_sqrt
from ..core.ensemble import anomalies

__all__ = ["Sampler", "gaussian", "laplace"]

Sampler = Callable[[PRNGKeyArray, tuple[int, int], Any], Float[Array, "members white"]]


Draws = Float[Array, "members white"]
_ROUNDING = 0.3  # Of the V's tip, as a squared distance.


def laplace(
    key: PRNGKeyArray, shape: tuple[int, int], dtype: Any = float
) -> Float[Array, "members white"]:
    """The symmetric multivariate Laplace: a Gaussian row times the root of a unit exponential.

    Args:
        key: Fixes the draws.
        shape: The numbers of rows and of columns.
        dtype: A real floating-point type.

    Returns:
        Independent rows of mean 0 and unit covariance.
    """
    row_key, scale_key = subkeys(key, 2)
    scale = jnp.sqrt(jax.random.exponential(scale_key, (shape[0], 1), dtype))
    return scale * gaussian(row_key, shape, dtype)


class Bend(eqx.Module):
    """Folds a cloud into a V: both ends of `axis` move towards `offset`.

    The move is an even function of a draw, so it is uncorrelated with symmetric draws, and turns
    their covariance into `I + offset offset'`. Shrinking along `offset` then restores `I`.
    """

    axis: Float[Array, " white"]
    offset: Float[Array, " white"]

    def __call__(self, draws: Draws) -> Draws:
        move = jnp.sqrt(jnp.sum(draws * self.axis, axis=1, keepdims=True) ** 2 + _ROUNDING)
        move -= move.mean()
        move *= safe_divide(1.0, safe_sqrt(jnp.mean(move**2)), round_off(draws) ** 0.5)
        bent = draws + move * self.offset
        stretch = jnp.sqrt(1 + jnp.sum(self.offset**2))
        along = jnp.sum(bent * self.offset, axis=1, keepdims=True)
        return bent - along * self.offset / (stretch * (1 + stretch))


class Folds(eqx.Module):
    """Folds a cloud along several planes, and then gives it exactly the unit covariance.

    Fold `k` moves a draw along `offsets[k]`, by about the size of `draw @ axes[k] - places[k]`.
    """

    axes: Float[Array, "folds white"]
    offsets: Float[Array, "folds white"]
    places: Float[Array, " folds"]

    def __call__(self, draws: Draws) -> Draws:
        moves = jnp.sqrt((matmul(draws, self.axes.T) - self.places) ** 2 + _ROUNDING)
        folded = anomalies(draws + matmul(moves, self.offsets))
        ridge = round_off(draws) ** 0.5 * jnp.eye(draws.shape[1], dtype=draws.dtype)
        _, whitening = cholesky(matmul(folded.T, folded) / len(draws) + ridge)
        return matmul(folded, whitening.T)
