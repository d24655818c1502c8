"""What a driver does with a user's state, filter and model before any cycle runs."""

from typing import Any

import jax
from jaxtyping import PyTree

from .._jax.arguments import holds_users_code
from .._jax.boundary import Parts
from ..core.checks import is_real_array, is_traced
from ..core.ensemble import as_ensemble
from ..core.fields import cast, with_private
from ..filters.base import AbstractFilter, check_problem
from ..filters.guarded import guarded_update
from ..models.driven import Model, model_at
from ..models.emulation.forecast import Emulation
from ..models.rehearsal import model_parts
from ..models.state_space import StateSpaceModel
from .cycle import Row, prepare
from .diagnosis import warn_of_leaves
from .state import FilterState, undated


def flat_state(model: StateSpaceModel, start: Any) -> FilterState:
    """Turn a user's ensemble or state into a state whose members are real vectors."""
    if not isinstance(start, FilterState):
        return FilterState(as_ensemble("ensemble", model.vectors("ensemble", start, 1)))
    members = start.ensemble
    # A state's constructor has already checked a plain array of members.
    if model.space.structure is not None or not (is_real_array(members) and members.ndim == 2):
        members = as_ensemble("ensemble", model.vectors("ensemble", members, 1))
    weights = None if start.weights is None else cast(start.weights, members.dtype)
    return with_private(start, ensemble=members, weights=weights)


def check_start(
    filter: AbstractFilter, model: StateSpaceModel, state: FilterState, row: Row
) -> None:
    seen = row.y.shape[-1]
    check_problem(filter, state.ensemble, model.likelihood(state.ensemble, row.form, seen), seen)
    model.check_inside("the ensemble", state.ensemble)
    if model._multifidelity is not None:
        Emulation(model, state.ensemble.shape[1], state.time, None, {}).check(state.ensemble)
    if model.space.structure is not None and not is_traced(state):
        warn_of_leaves(model, state.ensemble)


def run_parts(
    filter: AbstractFilter, model: Model, state: FilterState, row: Row, draws: bool = False
) -> Parts | None:
    """List what such cycles ask of the user's code. None means that only the run can show it."""
    parts = model_parts(model, row.inputs, state.ensemble, row.y, row.form, draws=draws)
    if not holds_users_code(filter):
        return parts
    if filter.cycles_rerun() != 0:
        return None
    return {**parts, "the filter": (rehearse_filter, filter, model, undated(state), row)}


def rehearse_filter(filter: AbstractFilter, model: Model, state: FilterState, row: Row) -> PyTree:
    """The analysis of the state's own members, and all else that a cycle asks of the filter."""
    cycler, state = prepare(filter, model, row.inputs, state)
    filter = cycler.filter
    members, y = state.ensemble, row.y.astype(state.ensemble.dtype)
    observation = model_at(model, row.inputs, members.dtype).likelihood(members, row.form, len(y))
    problem = members, state.weights, observation, y, state.memory
    analysis, info = guarded_update(filter, jax.random.key(0), *problem)
    return analysis, info, info.memory is not None and filter.report(info.memory)
