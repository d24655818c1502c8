"""Truths and observations simulated from a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core.checks import as_real, check_count, check_instance, check_shape
from ..core.ensemble import State
from ..core.fields import cast
from ..core.labels import by_name
from ..core.user_code import watching_draws
from ..numerics.draws import subkey, subkeys
from ..numerics.loops import vary_like
from .clock import Times, as_times, check_regular, from_first_date, tick
from .observations import Observed
from .state_space import StateSpaceModel


class Twin(eqx.Module):
    """A simulated truth. Row `k` of `states` and of `observations` is at `times[k]`."""

    initial_state: State
    states: Float[Array, "cycles state"]
    observations: Float[Array, "cycles observed"]
    times: Times


def first_state(key: PRNGKeyArray, model: StateSpaceModel) -> State:
    """The truth at time 0. It draws from subkey 0, and cycles from the later ones."""
    return model.sample_state(subkey(key, 0))


def simulate_cycles(
    key: PRNGKeyArray, model: StateSpaceModel, state: State, cycles: Array, times: Times | None
) -> tuple[Float[Array, "cycles state"], Float[Array, "cycles observed"]]:
    """States and observations of the consecutive `cycles`, from the state before the first."""
    model = cast(model, state.dtype)
    keys = jax.vmap(lambda cycle: subkeys(subkey(key, cycle + 1), 2))(cycles)
    starts = None if times is None else jnp.pad(times[:-1], (1, 0))

    def advance(state: State, inputs: tuple) -> tuple[State, State]:
        key, cycle, start, end = inputs
        if times is None:
            start, end = model.span(0.0, cycle)
        state = model.advance(key, state, start, end)
        return state, state

    def observe(key: PRNGKeyArray, state: State) -> Observed:
        return jnp.atleast_1d(model.observation.sample(key, state)).astype(state.dtype)

    _, states = jax.lax.scan(
        advance, vary_like(state, keys, model, times), (keys[:, 0], cycles, starts, times)
    )
    with watching_draws("the observation model", model.observation, states):
        return states, jax.vmap(observe)(keys[:, 1], states)


def simulate(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    cycles: int | None = None,
    *,
    times: ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
) -> Twin:
    """A truth and its observations: `cycles` of them an interval apart, or one at each of `times`.

    The truth starts at time 0, from `initial_state` or from the model's initial distribution.
    """
    check_instance("model", model, StateSpaceModel, "lorenz63()")
    if cycles is None and times is not None:
        cycles = np.size(times)
    check_count("cycles", cycles)
    assert cycles is not None
    if times is None:
        check_regular(0.0, 0, cycles, model.interval)
    else:
        times = as_times(from_first_date(times), cycles, 0.0)
    if initial_state is not None:
        initial_state = by_name("initial_state", initial_state, model.names, axes=1)
        initial_state = as_real("initial_state", initial_state)
        check_shape("initial_state", initial_state.shape, "state")
    return _simulate(key, model, cycles, times, initial_state)


@eqx.filter_jit
def _simulate(
    key: PRNGKeyArray, model: StateSpaceModel, cycles: int, times: Times | None, state: State | None
) -> Twin:
    state = first_state(key, model) if state is None else state
    numbers = jnp.arange(cycles)
    states, observations = simulate_cycles(key, model, state, numbers, times)
    ends: Times = tick(0.0, numbers + 1, model.interval) if times is None else times
    return Twin(state, states, observations, ends)
