"""Components that repeat, such as angles. A period of 0 marks one that does not; None, all."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..core.ensemble import Ensemble, Weights, mean

Periods = Float[ArrayLike, "*state"] | None


def _turns(values: Array, periods: Periods) -> tuple[Array, Array]:
    """The values in units of their period, 0 where there is none; and the periods."""
    lengths = jnp.asarray(periods, values.dtype)
    turns = jnp.where(lengths > 0, values / jnp.where(lengths > 0, lengths, 1), 0)
    return jax.lax.stop_gradient(turns), lengths


def shortest(differences: Any, periods: Periods) -> Array:
    """Differences the short way round: from minus to plus half a period."""
    if periods is None:
        return differences
    turns, lengths = _turns(differences, periods)
    return differences - jnp.round(turns) * lengths


def wrap(values: Array, periods: Periods, start: ArrayLike = 0.0) -> Array:
    """Values from `start` to a period above it."""
    if periods is None:
        return values
    turns, lengths = _turns(values - start, periods)
    return values - jnp.floor(turns) * lengths


def unwrap(ensemble: Ensemble, periods: Periods, weights: Weights | None = None) -> Ensemble:
    """The members within half a period of their mean direction, where plain moments are right."""
    if periods is None:
        return ensemble
    turns, lengths = _turns(ensemble, periods)
    sine, cosine = (mean(part(2 * jnp.pi * turns), weights) for part in (jnp.sin, jnp.cos))
    direction = jax.lax.stop_gradient(jnp.arctan2(sine, cosine)) / (2 * jnp.pi)
    return ensemble - jnp.round(turns - direction) * lengths
