"""Truths and observations simulated from a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core.checks import as_real, check_count, check_instance, check_shape, concrete
from ..core.ensemble import State
from ..core.fields import cast
from ..numerics.draws import subkey, subkeys
from ..numerics.loops import vary_like
from .observations import Observed
from .state_space import StateSpaceModel

Times = Float[Array, " cycles"]


class Twin(eqx.Module):
    """A simulated truth. Row `k` of `states` and of `observations` is at `times[k]`."""

    initial_state: State
    states: Float[Array, "cycles state"]
    observations: Float[Array, "cycles observed"]
    times: Times


def as_times(times: Any, cycles: int, start: ArrayLike) -> Times:
    """Checked times of observations, of which the first may be at `start` itself."""
    checked = as_real("times", times)
    check_shape("times", checked.shape, cycles)
    known, origin = concrete(checked), concrete(start)
    if known is not None:
        wrong = np.flatnonzero(~np.isfinite(known) | ~(np.diff(known, prepend=-np.inf) > 0))
        if len(wrong):
            row = wrong[0]
            after = f", after {known[row - 1]}" if row else ""
            raise ValueError(
                f"times must be finite and increasing in {known.dtype}, "
                f"but row {row} is {known[row]}{after}"
            )
        if origin is not None and known[0] < origin:
            raise ValueError(
                f"times start at {known[0]}, before the ensemble's time, {origin}; "
                "FilterState(ensemble, time=...) sets that"
            )
    return checked.astype(float)


def first_state(key: PRNGKeyArray, model: StateSpaceModel) -> State:
    """The truth at time 0. It draws from subkey 0, and cycles from the later ones."""
    return model.sample_state(subkey(key, 0))


def simulate_cycles(
    key: PRNGKeyArray, model: StateSpaceModel, state: State, cycles: Array, times: Times | None
) -> tuple[Float[Array, "cycles state"], Float[Array, "cycles observed"]]:
    """States and observations of the consecutive `cycles`, from the state before the first."""
    model = cast(model, state.dtype)
    keys = jax.vmap(lambda cycle: subkeys(subkey(key, cycle + 1), 2))(cycles)
    starts = cycles * model.interval if times is None else jnp.pad(times[:-1], (1, 0))

    def advance(state: State, inputs: tuple) -> tuple[State, State]:
        key, start, end = inputs
        state = model.advance(key, state, start, end)
        return state, state

    def observe(key: PRNGKeyArray, state: State) -> Observed:
        return jnp.atleast_1d(model.observation.sample(key, state)).astype(state.dtype)

    _, states = jax.lax.scan(
        advance, vary_like(state, keys, model, times), (keys[:, 0], starts, times)
    )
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
    if times is not None:
        times = as_times(times, cycles, 0.0)
    if initial_state is not None:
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
    times = (numbers + 1.0) * model.interval if times is None else times
    return Twin(state, states, observations, times)
