"""A bend of symmetric draws, which skews them and keeps their covariance."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.linalg import round_off, safe_divide, safe_sqrt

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
