"""Truths and observations simulated from a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from .._jax.boundary import Parts, compiled, entry_point
from .._jax.draws import subkey, subkeys
from .._jax.loops import vary_like
from ..core.checks import check_count, check_shape, check_size, concrete, returned
from ..core.ensemble import State
from ..core.fields import with_private
from .clock import Times, as_times, check_regular, from_first_date, run_dates, tick
from .driven import Inputs, Model, as_inputs, first_model, model_at, row_of
from .flat_observations import observed_form
from .observations import AbstractObservation, Observed
from .rehearsal import model_parts
from .state_space import StateSpaceModel


class Twin(eqx.Module):
    """A simulated truth and its observations, each in the model's own structure if it has one.

    Attributes:
        initial_state: The truth at the start, of shape `(state,)`.
        states: The truth at each observation, of shape `(cycles, state)`.
        observations: Of shape `(cycles, observed)`.
        times: When they were made, of shape `(cycles,)`.
    """

    initial_state: State
    states: Float[Array, "cycles state"]
    observations: Float[Array, "cycles observed"]
    times: Times


def first_state(key: PRNGKeyArray, model: StateSpaceModel) -> State:
    """The truth at time 0. It draws from subkey 0, and cycles from the later ones."""
    return model.sample_state(subkey(key, 0))


def simulate_cycles(
    key: PRNGKeyArray,
    model: Model,
    state: State,
    cycles: Int[Array, " cycles"],
    times: Times | None,
    inputs: Inputs,
    start: Scalar | float = 0.0,
) -> tuple[Float[Array, "cycles state"], Float[Array, "cycles observed"]]:
    """States and observations of the consecutive `cycles`, from the state before the first.

    With `times`, that state stands at `start`.
    """
    keys = jax.vmap(lambda cycle: subkeys(subkey(key, cycle + 1), 2))(cycles)
    starts = None if times is None else jnp.pad(times[:-1], (1, 0), constant_values=start)

    def advance(state: State, row: tuple) -> tuple[State, State]:
        key, cycle, start, end, inputs = row
        current = model_at(model, inputs, state.dtype)
        if times is None:
            start, end = current.span(0.0, cycle)
        state = current.advance(key, state, start, end)
        return state, state

    def observe(key: PRNGKeyArray, state: State, inputs: Inputs) -> Observed:
        return draw_observation(key, model_at(model, inputs, state.dtype).likelihood(state), state)

    state = vary_like(state, keys, model, times, inputs)
    _, states = jax.lax.scan(advance, state, (keys[:, 0], cycles, starts, times, inputs))
    return states, jax.vmap(observe)(keys[:, 1], states, inputs)


def draw_observation(key: PRNGKeyArray, observation: AbstractObservation, state: State) -> Observed:
    return jnp.atleast_1d(returned("an observation", observation.sample(key, state), state.dtype))


@entry_point
def simulate(
    key: PRNGKeyArray,
    model: Model,
    cycles: int | None = None,
    *,
    times: Any = None,
    initial_state: Any = None,
    inputs: Any = None,
) -> Twin:
    """A truth and its observations.

    Args:
        key: Fixes every random draw.
        model: What to simulate.
        cycles: How many observations to make, an interval apart; by default one for each of `times`
            or each row of `inputs`.
        times: When to make them. The truth starts at time 0, or at the first of dates.
        initial_state: The truth at that start; by default a draw from the model's `initial`.
        inputs: Those of a `Driven` model, with a row per cycle.

    Returns:
        A `Twin`, with a row for each cycle.

    Example:
        >>> twin = fj.simulate(jax.random.key(0), fj.lorenz63(), cycles=10)
        >>> twin.states.shape, twin.observations.shape
        ((10, 3), (10, 1))
    """
    if cycles is None and times is not None:
        cycles = np.size(times)
    if cycles is not None or inputs is None:
        check_count("cycles", cycles)
    check_size("a simulation", (cycles or 1,), copies=8, remedy="simulate fewer cycles")
    inputs = as_inputs(model, inputs, cycles, dates=run_dates(times, inputs))
    cycles = cycles or len(next(iter(inputs.values())))
    first = first_model(model, inputs)
    if times is None:
        check_regular(0.0, 0, cycles, first.interval)
    else:
        times = as_times(from_first_date(times), cycles, 0.0)
        if (known := concrete(times)) is not None and (
            problem := first.gap_problem(np.diff(known, prepend=0).max())
        ):
            raise ValueError(problem)
    if initial_state is not None:
        initial_state = first.vectors("initial_state", initial_state)
        check_shape("initial_state", initial_state.shape, "state")
        first.space.check(len(initial_state))
        first.check_inside("initial_state", initial_state[None])

    def parts() -> Parts:
        state = first.state_shape() if initial_state is None else initial_state
        return model_parts(
            model, row_of(inputs, 0), state, starts=initial_state is None, draws=True
        )

    twin = compiled(_simulate, key, model, cycles, times, initial_state, inputs, parts=parts)
    return structured_twin(twin, first)


def structured_twin(twin: Twin, first: StateSpaceModel) -> Twin:
    """Give a flat twin the structures of its model's states and observations."""
    form = observed_form(first.observation, twin.initial_state)
    return with_private(
        twin,
        initial_state=first.structured(twin.initial_state),
        states=first.structured(twin.states),
        observations=twin.observations if form is None else form.unflatten(twin.observations),
    )


def _simulate(
    key: PRNGKeyArray,
    model: Model,
    cycles: int,
    times: Times | None,
    state: State | None,
    inputs: Inputs,
) -> Twin:
    first, numbers = first_model(model, inputs), jnp.arange(cycles)
    state = first_state(key, first) if state is None else state
    states, observations = simulate_cycles(key, model, state, numbers, times, inputs)
    ends = tick(0.0, numbers + 1, first.interval) if times is None else times
    return Twin(state, states, observations, ends)
