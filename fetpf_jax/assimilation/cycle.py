"""One cycle: forecast, analyse, summarise."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from ..core.angles import shortest, unwrap
from ..core.checks import as_real, check_instance, check_shape, concrete
from ..core.ensemble import (
    Ensemble,
    Weights,
    equal_weights,
    mean,
    variance,
)
from ..core.fields import cast, with_private
from ..core.labels import by_name, component_names
from ..core.status import Status, first_failure, require
from ..filters.base import AbstractFilter, AnalysisInfo, as_memory, check_problem, guarded_update
from ..models import StateSpaceModel
from ..models.clock import anchored, tick
from ..models.observations import AbstractObservation, Observed, observed_periods, on_space
from ..numerics.draws import subkey, subkeys
from .state import FilterState, dated_like, timed, undated


class AbstractSummary(eqx.Module):
    """What is kept of a cycle. From a failure on, the numbers are NaN and the status stays.

    Attributes:
        time: That of the observation.
        mean, spread: The analysis mean and standard deviation of each component.
        effective_size, gamma, mu, target_index, status: As in `AnalysisInfo`.
        innovation: The observation less the forecast's prediction; NaN where missing, or where
            the observation model has no `moments`.
        innovation_variance: The variance that the forecast predicts for it.
        learnt: What a filter with a memory reports of it, by name.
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


class Estimate(AbstractSummary):
    """The summary of one cycle, with the log predictive density of its observation."""

    log_likelihood: Scalar


class Cycle(NamedTuple):
    """All that one cycle produced. Drivers keep what they need, and XLA drops the rest."""

    state: FilterState
    estimate: Estimate
    forecast: Ensemble
    info: AnalysisInfo


def cycle_keys(key: PRNGKeyArray, cycle: Array) -> PRNGKeyArray:
    """The keys of a cycle's forecast and analysis."""
    return subkeys(subkey(key, cycle), 2)


def checked_state(
    filter: AbstractFilter, model: StateSpaceModel, start: Any, seen: int
) -> FilterState:
    is_state = isinstance(start, FilterState)
    state = start if is_state else FilterState(by_name("ensemble", start, model.names))
    check_shape("ensemble", state.ensemble.shape, "members", "state")
    check_problem(filter, state.ensemble, on_space(model.observation, model.space), seen)
    check_inside(model, state.ensemble)
    return state


def check_inside(model: StateSpaceModel, ensemble: Ensemble) -> None:
    """Refuse members outside the model's bounds, if they are known before the run."""
    model.space.check(ensemble.shape[1])
    outside = None if model.bounds is None else concrete(model.space.outside(ensemble))
    if outside is not None and outside.any():
        member, component = np.argwhere(outside)[0]
        name = component_names(model.names, "x", ensemble.shape[1])[component]
        raise ValueError(
            f"member {member} of the ensemble has {name} = {ensemble[member, component]:g}, "
            "outside the model's bounds; model.sample_ensemble draws members within them"
        )


def prepare(
    filter: AbstractFilter, model: StateSpaceModel, state: FilterState
) -> tuple[AbstractFilter, StateSpaceModel, FilterState]:
    """Cast the filter and the model to the ensemble's precision, and factorise the targets once."""
    filter, model = cast((filter, model), state.ensemble.dtype)
    return filter._for_run(state.ensemble.shape[1]), model, completed(state, filter)


def completed(state: FilterState, filter: AbstractFilter) -> FilterState:
    """The state with the weights and the memory that this filter carries."""
    weights = state.weights
    if filter.weighted and weights is None:
        weights = equal_weights(state.ensemble)
    memory = as_memory(filter, state.ensemble, state.memory)
    return with_private(state, weights=weights, memory=memory)


def forecast_members(
    key: PRNGKeyArray, model: StateSpaceModel, ensemble: Ensemble, start: Scalar, end: Scalar | None
) -> Ensemble:
    """Each member advanced with a key of its own, to `end` or else by one interval."""
    advance = jax.vmap(model.advance, (0, 0, None, None))
    return advance(subkeys(key, len(ensemble)), ensemble, start, end)


def run_cycle(
    keys: PRNGKeyArray,
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    y: Observed,
    time: Scalar | None,
) -> Cycle:
    origin, end, status = state.origin, time, state.status
    if time is None:
        origin = anchored(origin, state.time, state.cycle, model.interval)
        time, end = (
            tick(origin, state.cycle + 1, model.interval),
            model.span(origin, state.cycle)[1],
        )
    else:
        # Only the first observation may be at the ensemble's own time.
        in_order = (time > state.time) | ((time == state.time) & (state.cycle == 0))
        status = first_failure(status, require(in_order, Status.INVALID_TIME))
    forecast = forecast_members(
        keys[0], model, model.space.reflect(state.ensemble), state.time, end
    )
    observation = on_space(model.observation, model.space)
    y = y.astype(forecast.dtype)
    analysis, info = guarded_update(
        filter, keys[1], forecast, state.weights, observation, y, state.memory
    )

    status = first_failure(status, jnp.asarray(info.status))

    def unless_failed(value: ArrayLike) -> Array:
        return jnp.where(status == 0, value, jnp.nan)

    analysis = unless_failed(analysis)
    innovation, innovation_variance = _innovation(observation, forecast, state.weights, y)
    centre, spread = model.space.moments(analysis, info.weights)
    estimate = Estimate(
        time=time,
        mean=centre,
        spread=spread,
        effective_size=unless_failed(info.effective_size),
        gamma=unless_failed(info.gamma),
        mu=unless_failed(info.mu),
        target_index=jnp.asarray(info.target_index),
        status=status,
        innovation=innovation,
        innovation_variance=innovation_variance,
        learnt={}
        if info.memory is None
        else jax.tree.map(unless_failed, filter.report(info.memory)),
        log_likelihood=unless_failed(info.log_likelihood),
    )
    state = FilterState(
        analysis, info.weights, time, state.cycle + 1, status, memory=info.memory, origin=origin
    )
    return Cycle(state, estimate, forecast, info)


def _innovation(
    observation: AbstractObservation, forecast: Ensemble, weights: Weights | None, y: Observed
) -> tuple[Observed, Observed]:
    moments = jax.vmap(observation.moments)(forecast)
    if moments is None:
        return jnp.full_like(y, jnp.nan), jnp.full_like(y, jnp.nan)
    means, variances = (x.reshape(len(forecast), -1).astype(y.dtype) for x in moments)
    weights = None if weights is None else weights / weights.sum()
    periods = observed_periods(observation, forecast[0])
    means = unwrap(means, periods, weights)
    innovation = shortest(y - mean(means, weights), periods)
    return innovation, variance(means, weights) + mean(variances, weights)


def step(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    y: ArrayLike,
    *,
    time: ArrayLike | None = None,
) -> tuple[FilterState, Estimate]:
    """One cycle of `assimilate`, for a loop of your own. It raises nothing: look at the status.

    Args:
        key: The run's key, the same in every cycle.
        state: `FilterState(ensemble)` at first. In a scan it must be whole from the start: with
            weights for a `Bootstrap`, and with `memory=filter.initial_memory(ensemble)`.
        y: The observation.
        time: Its time or date; by default one interval after the state's.
    """
    check_instance("model", model, StateSpaceModel, "lorenz63()")
    y = jnp.atleast_1d(as_real("y", by_name("y", y, model.observed_names, axes=1)))
    check_shape("y", y.shape, "observed")
    state = checked_state(filter, model, state, len(y))
    state, times = timed(state, None if time is None else [time], 1, model.interval)
    after, estimate = _step(
        key, filter, model, undated(state), y, None if times is None else times[0]
    )
    return dated_like(after, state), estimate


@eqx.filter_jit
def _step(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    y: Observed,
    time: Scalar | None,
) -> tuple[FilterState, Estimate]:
    cycle = run_cycle(cycle_keys(key, state.cycle), *prepare(filter, model, state), y, time)
    return cycle.state, cycle.estimate
