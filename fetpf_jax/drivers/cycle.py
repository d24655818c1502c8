"""One cycle: forecast, analyse, summarise."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Scalar

from .._jax.arguments import holds_users_code
from .._jax.boundary import Parts
from .._jax.draws import subkey, subkeys
from ..core.checks import is_traced
from ..core.ensemble import Ensemble, Weights, as_ensemble, equal_weights, mean, variance
from ..core.fields import cast, with_private
from ..core.status import Status, StatusCode, first_failure, require
from ..filters.base import AbstractFilter, check_problem
from ..filters.guarded import guarded_update
from ..filters.info import AnalysisInfo
from ..models.clock import anchored, tick
from ..models.driven import Inputs, Model, model_at
from ..models.emulation.forecast import Emulation
from ..models.host import HostDynamics
from ..models.observations import AbstractObservation, Observed, observed_periods, on_space
from ..models.rehearsal import model_parts
from ..models.state_space import StateSpaceModel
from ..spaces.angles import shortest, unwrap
from ..spaces.structure import Structure
from .misuse import warn_of_leaves
from .propagation import Propagation
from .state import FilterState, completed, undated
from .whole_series import Solved


class AbstractSummary(eqx.Module):
    """What `Estimate` and `Result` both hold of a cycle.

    From a failure on, the numbers are NaN and the status stays.
    """

    time: Float[Array, " *cycles"]
    mean: Float[Array, "*cycles state"]
    spread: Float[Array, "*cycles state"]
    effective_size: Float[Array, " *cycles"]
    gamma: Float[Array, " *cycles"]
    mu: Float[Array, " *cycles"]
    target_index: Int[Array, " *cycles"]
    status: Int[Array, " *cycles"]
    innovation: Float[Array, "*cycles observed"]
    innovation_variance: Float[Array, "*cycles observed"]
    learnt: dict[str, Float[Array, " *cycles"]] = eqx.field(default_factory=dict, kw_only=True)
    failed_members: Int[Array, " *cycles"] | None = eqx.field(default=None, kw_only=True)
    model_runs: Int[Array, " *cycles"] | None = eqx.field(default=None, kw_only=True)
    forecast_mean: Float[Array, "*cycles state"] | None = eqx.field(default=None, kw_only=True)
    forecast_spread: Float[Array, "*cycles state"] | None = eqx.field(default=None, kw_only=True)


class Estimate(AbstractSummary):
    """What `step` keeps of one cycle. After a failure, the numbers are NaN.

    Attributes:
        time: That of the observation.
        mean, spread: The analysis's mean and standard deviation, of shape `(state,)`.
        forecast_mean, forecast_spread: Those of the forecast, before the analysis.
        effective_size, gamma, mu, target_index, status: As in `AnalysisInfo`.
        innovation: The observation less the forecast's prediction, of shape `(observed,)`. NaN
            where it is missing, or where the observation model has no `moments`.
        innovation_variance: The variance that the forecast predicts for the innovation.
        learnt: What a filter with a memory reports of it, by name.
        failed_members: How many were left out and rebuilt, where `HostDynamics` may drop them.
        model_runs: How often the model, or its costly part, advanced one member by one cycle.
        log_likelihood: The log predictive density of the observation.
    """

    log_likelihood: Scalar


class Row(NamedTuple):
    """A cycle's observation, its time unless that is regular, and its inputs; or stacks of them.

    `form` is the structure in which the model takes an observation; None for a vector of floats.
    """

    y: Float[Array, "*cycles observed"]
    time: Float[Array, " *cycles"] | None
    inputs: Inputs
    form: Structure | None = None

    def one_of(self) -> "Row":
        """The shapes of one row of a stack."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self)


class Cycle(NamedTuple):
    """All that one cycle used and produced. Drivers keep what they need, and XLA drops the rest."""

    before: FilterState
    after: FilterState
    estimate: Estimate
    forecast: Ensemble
    info: AnalysisInfo
    observation: AbstractObservation
    y: Observed
    keys: PRNGKeyArray


def cycle_keys(key: PRNGKeyArray, cycle: Array) -> PRNGKeyArray:
    """The keys of a cycle's forecast and analysis."""
    return subkeys(subkey(key, cycle), 2)


def flat_state(model: StateSpaceModel, start: Any) -> FilterState:
    """From a user's ensemble or state."""
    if not isinstance(start, FilterState):
        return FilterState(as_ensemble("ensemble", model.vectors("ensemble", start, 1)))
    members = start.ensemble
    # A state's constructor has already checked a plain array of members.
    usual = np.float32, jax.dtypes.canonicalize_dtype(float)
    is_plain = isinstance(members, jax.Array) and members.ndim == 2 and members.dtype in usual
    if model.space.structure is not None or not is_plain:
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
        warn_of_leaves(filter, model, state.ensemble)


def run_parts(
    filter: AbstractFilter, model: Model, state: FilterState, row: Row, draws: bool = False
) -> Parts | None:
    """What cycles like this one ask of the user's code; None if only the whole run can show it."""
    parts = model_parts(model, row.inputs, state.ensemble, row.y, row.form, draws=draws)
    if not holds_users_code(filter):
        return parts
    if filter.cycles_rerun() != 0:
        return None
    return {**parts, "the filter": (rehearse_filter, filter, model, undated(state), row)}


def rehearse_filter(filter: AbstractFilter, model: Model, state: FilterState, row: Row) -> PyTree:
    """The analysis of the state's own members, and all else that a cycle asks of the filter."""
    filter, state = prepare(filter, model, row.inputs, state)
    members, y = state.ensemble, row.y.astype(state.ensemble.dtype)
    observation = model_at(model, row.inputs, members.dtype).likelihood(members, row.form, len(y))
    problem = members, state.weights, observation, y, state.memory
    analysis, info = guarded_update(filter, jax.random.key(0), *problem)
    return analysis, info, info.memory is not None and filter.report(info.memory)


def prepare(
    filter: AbstractFilter, model: Model, inputs: Inputs, state: FilterState
) -> tuple[AbstractFilter, FilterState]:
    """Cast the filter to the members' precision, factorise its targets, and complete the state.

    `inputs` are those of one cycle.
    """
    filter = cast(filter, state.ensemble.dtype)
    return filter._for_run(state.ensemble.shape[1]), completed(state, filter, model, inputs)


def run_cycle(
    keys: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    row: Row,
    repeats: bool = False,
    solved: Solved | None = None,
) -> Cycle:
    """Forecast to the row's time, and analyse its observation. The filter must be prepared.

    With `repeats`, any row may have the time of the state, and not only the first. A filter whose
    window is the whole series has `solved` each cycle already.
    """
    source, model = model, model_at(model, row.inputs, state.ensemble.dtype)
    y = row.y.astype(state.ensemble.dtype)
    observation = model.likelihood(state.ensemble, row.form, len(y))
    passage = _passage(model, state, row.time, repeats)
    propagation = Propagation(
        keys[0], source, model, row.inputs, state.time, passage.end, passage.time
    )
    if solved is None:
        solved, state, failed = _advanced(keys[1], filter, propagation, state, observation, y)
    else:
        failed = None
    forecast, analysis, info, runs = solved
    status = first_failure(state.status, passage.status, jnp.asarray(info.status))

    def unless_failed(value: ArrayLike) -> Array:
        return jnp.where(status == 0, value, jnp.nan)

    analysis = unless_failed(analysis)
    innovation, innovation_variance = _innovation(observation, forecast, state.weights, y)
    centre, spread = model.space.moments(analysis, info.weights)
    before = model.space.moments(forecast, _normalised(state.weights))
    learnt = {} if info.memory is None else filter.report(info.memory)
    learnt = learnt | propagation.report(state.model_memory, forecast.shape[1])
    estimate = Estimate(
        time=passage.time,
        mean=centre,
        spread=spread,
        forecast_mean=before[0],
        forecast_spread=before[1],
        effective_size=unless_failed(info.effective_size),
        gamma=unless_failed(info.gamma),
        mu=unless_failed(info.mu),
        target_index=jnp.asarray(info.target_index),
        status=status,
        innovation=innovation,
        innovation_variance=innovation_variance,
        failed_members=None if failed is None else failed.sum(dtype=jnp.int32),
        learnt=jax.tree.map(unless_failed, learnt),
        model_runs=runs,
        log_likelihood=unless_failed(info.log_likelihood),
    )
    carried = {"memory": info.memory, "model_memory": state.model_memory, "origin": passage.origin}
    after = FilterState(analysis, info.weights, passage.time, state.cycle + 1, status, **carried)
    return Cycle(state, after, estimate, forecast, info, observation, y, keys)


def _advanced(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    propagation: Propagation,
    state: FilterState,
    observation: AbstractObservation,
    y: Observed,
) -> tuple[Solved, FilterState, Array | None]:
    """The forecast and analysis; the state, with its new model memory; and any failed members."""
    if filter.cycles_rerun() is None:
        raise ValueError("a filter with lag=None takes a whole series; give it to assimilate")
    model, members = propagation.model, propagation.model.space.reflect(state.ensemble)
    forecast, memory, runs = propagation.forecast(members, state.weights, state.model_memory)
    failed, equal = None, state.weights is None
    if isinstance(model.dynamics, HostDynamics) and model.dynamics.on_failure == "drop":
        if filter.cycles_rerun():
            raise ValueError("a filter that runs the model again needs on_failure='raise'")
        failed = ~jnp.isfinite(forecast).all(axis=1)
        forecast, weights = without_failed(forecast, state.weights, failed)
        state = with_private(state, weights=weights)
    space = with_private(model.space, unchanged=(forecast == members).all(axis=0))
    rerun, extra = None, 0
    if filter.cycles_rerun() and model._multifidelity is None:  # That has no runs to spare.
        rerun, extra = propagation.rerun(members, forecast, memory)
    problem = forecast, state.weights, on_space(observation, space), y
    analysis, info = guarded_update(filter, key, *problem, state.memory, rerun)
    if rerun is not None:
        memory, more = propagation.after(memory, rerun, jnp.asarray(extra), analysis, info)
        runs += more
    if failed is not None and equal:  # With nothing observed, the weights are still there.
        analysis, info = (
            model.space.equally_weighted(analysis, info.weights),
            with_private(info, weights=None),
        )
    solved = Solved(forecast, analysis, info, runs.astype(jnp.int32))
    return solved, with_private(state, model_memory=memory), failed


def without_failed(
    forecast: Ensemble, weights: Weights | None, failed: Array
) -> tuple[Ensemble, Weights]:
    """Failed members get a survivor's place and no weight, if at least two survive."""
    enough = jnp.sum(~failed) >= 2
    weights = jnp.where(failed & enough, 0, equal_weights(forecast) if weights is None else weights)
    stand_in = forecast[jnp.argmin(failed)]
    return jnp.where(failed[:, None] & enough, stand_in, forecast), weights / weights.sum()


class _Passage(NamedTuple):
    """The time at which a cycle ends, that time as `advance` wants it, and the clock's origin."""

    time: Scalar
    end: Scalar | None
    origin: Scalar
    status: StatusCode


def _passage(
    model: StateSpaceModel, state: FilterState, time: Scalar | None, repeats: bool
) -> _Passage:
    if time is None:
        origin = anchored(state.origin, state.time, state.cycle, model.interval)
        _, end = model.span(origin, state.cycle)
        return _Passage(tick(origin, state.cycle + 1, model.interval), end, origin, state.status)
    in_order = (time > state.time) | ((time == state.time) & ((state.cycle == 0) | repeats))
    return _Passage(time, time, state.origin, require(in_order, Status.INVALID_TIME))


def _normalised(weights: Weights | None) -> Weights | None:
    return None if weights is None else weights / weights.sum()


def _innovation(
    observation: AbstractObservation, forecast: Ensemble, weights: Weights | None, y: Observed
) -> tuple[Observed, Observed]:
    moments = jax.vmap(observation.moments)(forecast)
    if moments is None:
        return jnp.full_like(y, jnp.nan), jnp.full_like(y, jnp.nan)
    means, variances = (x.reshape(len(forecast), -1).astype(y.dtype) for x in moments)
    weights = _normalised(weights)
    periods = observed_periods(observation, forecast[0])
    means = unwrap(means, periods, weights)
    innovation = shortest(y - mean(means, weights), periods)
    return innovation, variance(means, weights) + mean(variances, weights)
