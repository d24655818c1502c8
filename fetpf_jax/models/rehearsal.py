"""Short calls that exercise the user's code in a model, by whose traces the boundary knows it.

They are only traced, and never run. A part that holds none of the user's code is passed over.
"""

import contextlib
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree, Scalar

from .._jax.boundary import Parts
from ..core.ensemble import State
from ..core.fields import with_private
from ..spaces.structure import Structure
from .driven import Driven, Inputs, Model, model_at
from .observations import AbstractObservation, GaussianObservation, can_sample


def model_parts(
    model: Model,
    inputs: Inputs,
    state: Any,
    y: Any = None,
    form: Structure | None = None,
    *,
    starts: bool = False,
    draws: bool = False,
) -> Parts:
    """Those that a run calls, for one cycle's inputs and for flat states like this one.

    Args:
        y, form: An observation and its form, if the run weighs any.
        starts: Whether it draws initial states.
        draws: Whether it draws observations.
    """
    state = jax.ShapeDtypeStruct(state.shape[-1:], state.dtype)
    time = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
    y = None if y is None else jax.ShapeDtypeStruct(y.shape[-1:], y.dtype)
    parts = {
        "the dynamics": (_advance, _only("dynamics", model), inputs, state, time),
        "the observation model": (
            _observe,
            _only("observation", model),
            inputs,
            state,
            y,
            form,
            draws,
        ),
    }
    if starts:
        parts["the initial distribution"] = _start, _only("initial", model), inputs
    return parts


def _only(name: str, model: Model) -> Model:
    """The model without its other callables, whose being the user's says nothing of this one."""
    others = {"dynamics", "observation", "initial"} - {name}
    return model if isinstance(model, Driven) else with_private(model, **dict.fromkeys(others))


def _key() -> PRNGKeyArray:
    return jax.random.key(0)


def _start(model: Model, inputs: Inputs) -> PyTree:
    model = model_at(model, inputs)
    return model.draw_initial(_key()), model.burn_in, model.initial_error


def _advance(model: Model, inputs: Inputs, state: State, time: Scalar) -> PyTree:
    """The model's other settings come along, since a `Driven` one's are made by the user's code."""
    model = model_at(model, inputs, state.dtype)
    moved = [model.advance(_key(), state, time, None), model.interval, model.space, model.geometry]
    if (parts := model._multifidelity) is not None:
        cheap = with_private(model, dynamics=parts.surrogate)
        moved += [parts.runs, parts.surrogate and cheap.advance(_key(), state, time, None)]
    return moved


def _observe(
    model: Model, inputs: Inputs, state: State, y: Any, form: Structure | None, draws: bool
) -> PyTree:
    size = None if y is None else y.shape[-1]
    observation = model_at(model, inputs, state.dtype).likelihood(state, form, size)
    return rehearse_observation(observation, state, y, draws)


def rehearse_observation(
    observation: AbstractObservation, state: State, y: Any, draws: bool = False
) -> PyTree:
    """All that the built-in filters and the drivers ask of a flat observation model."""
    if type(observation) is GaussianObservation:
        return observation.predict(state), observation.covariance, observation.periods
    asked: list = [eqx.filter(jax.tree.leaves(observation), eqx.is_array)]
    if draws and can_sample(observation):
        asked.append(observation.sample(_key(), state))
    if y is not None:
        members, y = state[None], y.astype(state.dtype)
        asked += [observation.moments(state), observation.log_likelihoods(members, y)]
        if isinstance(observation, GaussianObservation):
            asked.append(observation.whitened_residuals(members, y))
        with contextlib.suppress(NotImplementedError):  # Only localization needs these.
            asked.append(observation.log_likelihood_terms(members, y))
    return asked
