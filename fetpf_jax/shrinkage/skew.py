"""Bends of symmetric draws, which skew them and keep their covariance."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.lapack import cholesky
from .._jax.linalg import matmul, round_off, safe_divide, safe_sqrt
from ..core.ensemble import anomalies

Draws = Float[Array, "members white"]

_ROUNDING = 0.3  # Of the V's tip, as a squared distance.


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
