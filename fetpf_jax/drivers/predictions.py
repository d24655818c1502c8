"""What would be observed: draws of an observation, given a forecast."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.draws import subkey, subkeys
from ..core.ensemble import equal_weights
from ..models.observations import can_sample, observed_periods
from ..models.simulation import draw_observation
from ..spaces.angles import shortest, unwrap
from .cycle import Cycle

_NUMBERS, _FEWEST_DRAWS, _MAX_DRAWS = 4000, 100, 400


def draw_count(members: int, observed: int) -> int:
    """Many draws give smooth quantiles; fewer keep a large observation affordable."""
    return max(min(max(_NUMBERS // observed, _FEWEST_DRAWS), _MAX_DRAWS), members)


def predict(cycle: Cycle) -> Float[Array, "draws observed"] | None:
    """Equally weighted draws, or None if the observation model has no `sample`.

    Angles come unwrapped, around the observation where there is one.
    """
    observation, forecast, weights = cycle.observation, cycle.forecast, cycle.before.weights
    if not can_sample(observation):
        return None
    count = draw_count(len(forecast), len(cycle.y))
    mass = jnp.cumsum(equal_weights(forecast) if weights is None else weights)
    chosen = jnp.searchsorted(mass / mass[-1], (jnp.arange(count) + 0.5) / count)
    keys = subkeys(subkey(cycle.keys[0], -1), count)
    draws = jax.vmap(lambda key, state: draw_observation(key, observation, state))(
        keys, forecast[chosen]
    )

    periods = observed_periods(observation, forecast[0])
    if periods is None:
        return draws
    draws = unwrap(draws, periods)
    offset = jnp.nan_to_num(cycle.y - draws.mean(axis=0))
    return draws + offset - shortest(offset, periods)
