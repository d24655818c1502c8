"""One cycle: forecast, analyse, summarise."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from .._jax.draws import subkey, subkeys
from ..core.ensemble import Ensemble, State, Weights, mean, variance
from ..core.fields import cast, with_private
from ..core.status import Status, StatusCode, first_failure, require
from ..filters.base import AbstractFilter
from ..filters.guarded import guarded_update
from ..filters.info import AnalysisInfo
from ..models.clock import anchored, tick
from ..models.driven import Inputs, Model, model_at
from ..models.observations import AbstractObservation, Observed, observed_periods, on_space
from ..spaces.angles import shortest, unwrap
from ..spaces.space import Space
from ..spaces.structure import Structure
from ..transport.consistent import LogRatios, moments_moved
from .forecasters import Analysed, Forecaster, Passage, forecaster_for
from .state import FilterState, with_initial_memory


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
    space: Space
    observation: AbstractObservation
    y: Observed
    keys: PRNGKeyArray


class Setting(NamedTuple):
    """What is known of a cycle before any member moves.

    Attributes:
        origin: That of the clock after this cycle.
        status: The run's first failure so far, which may be this cycle's time.
    """

    keys: PRNGKeyArray
    passage: Passage
    observation: AbstractObservation
    y: Observed
    origin: Scalar
    status: StatusCode


def cycle_keys(key: PRNGKeyArray, cycle: Array) -> PRNGKeyArray:
    """The keys of a cycle's forecast and analysis."""
    return subkeys(subkey(key, cycle), 2)


class Cycler(NamedTuple):
    """A filter and a model that are ready to run, with the forecaster that suits them."""

    filter: AbstractFilter
    model: Model
    forecaster: Forecaster

    def run(self, keys: PRNGKeyArray, state: FilterState, row: Row, repeats: bool = False) -> Cycle:
        """Forecast to the row's time, analyse its observation, and summarise both.

        With `repeats`, any row may have the time of the state, and not only the first.
        """
        setting = self.setting(keys, state, row, repeats)
        passage = setting.passage
        members = passage.model.space.reflect(state.ensemble)
        forecast = self.forecaster.forecast(passage, members, state.weights, state.model_memory)

        space = with_private(passage.model.space, unchanged=(forecast.members == members).all(0))
        problem = (
            forecast.members,
            forecast.weights,
            on_space(setting.observation, space),
            setting.y,
        )
        extras = state.memory, forecast.rerun, state._log_ratios
        analysis = guarded_update(self.filter, keys[1], *problem, *extras)

        done = self.forecaster.finish(passage, state.weights, Analysed(forecast, *analysis))
        return self.summarise(setting, state, done)

    def setting(self, keys: PRNGKeyArray, state: FilterState, row: Row, repeats: bool) -> Setting:
        model = model_at(self.model, row.inputs, state.ensemble.dtype)
        origin, status = state.origin, state.status
        time = end = row.time
        if time is None:
            origin = anchored(origin, state.time, state.cycle, model.interval)
            time = tick(origin, state.cycle + 1, model.interval)
            _, end = model.span(origin, state.cycle)
        else:
            in_order = (time > state.time) | ((time == state.time) & ((state.cycle == 0) | repeats))
            status = first_failure(status, require(in_order, Status.INVALID_TIME))
        return Setting(
            keys=keys,
            passage=Passage(keys[0], model, row.inputs, state.time, end, time),
            observation=model.likelihood(state.ensemble, row.form, len(row.y)),
            y=row.y.astype(state.ensemble.dtype),
            origin=origin,
            status=status,
        )

    def summarise(self, setting: Setting, state: FilterState, done: Analysed) -> Cycle:
        keys, passage, observation, y, origin, status = setting
        forecast, analysis, info = done
        status = first_failure(status, jnp.asarray(info.status))

        def unless_failed(value: ArrayLike) -> Array:
            return jnp.where(status == 0, value, jnp.nan)

        analysis = unless_failed(analysis)
        space, weights = passage.model.space, _normalised(forecast.weights)
        innovation, innovation_variance = _innovation(
            observation, forecast.members, weights, y, state._log_ratios
        )
        centre, spread = _moments(space, analysis, info.weights, info.log_ratios)
        forecast_mean, forecast_spread = _moments(
            space, forecast.members, weights, state._log_ratios
        )
        learnt = {} if info.memory is None else self.filter.report(info.memory)
        estimate = Estimate(
            time=passage.time,
            mean=centre,
            spread=spread,
            forecast_mean=forecast_mean,
            forecast_spread=forecast_spread,
            effective_size=unless_failed(info.effective_size),
            gamma=unless_failed(info.gamma),
            mu=unless_failed(info.mu),
            target_index=jnp.asarray(info.target_index),
            status=status,
            innovation=innovation,
            innovation_variance=innovation_variance,
            failed_members=None
            if forecast.failed is None
            else forecast.failed.sum(dtype=jnp.int32),
            learnt=jax.tree.map(unless_failed, learnt | (forecast.learnt or {})),
            model_runs=forecast.runs,
            log_likelihood=unless_failed(info.log_likelihood),
        )
        after = with_private(
            state,
            ensemble=analysis,
            weights=info.weights,
            time=passage.time.astype(state.time.dtype),
            cycle=state.cycle + 1,
            status=status,
            memory=info.memory,
            model_memory=forecast.memory,
            origin=origin,
            _log_ratios=info.log_ratios,
        )
        before = with_private(state, weights=forecast.weights)
        return Cycle(before, after, estimate, forecast.members, info, space, observation, y, keys)


def inconsistency(
    filter: AbstractFilter, model: Model, inputs: Inputs, members: int, size: int
) -> str | None:
    """Say why a run has no consistent gradient, or return None if it has one."""
    if model_at(model, inputs)._multifidelity is not None:
        return "the forecast of Multifidelity is learnt from the members, and is not the model's"
    return filter._inconsistency(members, size)


def prepare(
    filter: AbstractFilter, model: Model, inputs: Inputs, state: FilterState
) -> tuple[Cycler, FilterState]:
    """Do once what all cycles share. The inputs are those of any one cycle."""
    shape = state.ensemble.shape
    if state._log_ratios is not None and (flaw := inconsistency(filter, model, inputs, *shape)):
        raise ValueError(f'there is no gradient="consistent" here, since {flaw}')
    filter = cast(filter, state.ensemble.dtype)
    forecaster = forecaster_for(filter, model, inputs)
    cycler = Cycler(filter._for_run(state.ensemble.shape[1]), model, forecaster)
    return cycler, with_initial_memory(state, filter, model, inputs)


def _normalised(weights: Weights | None) -> Weights | None:
    return None if weights is None else weights / weights.sum()


def seen_alone(
    space: Space, members: Ensemble, weights: Weights | None, log_ratios: LogRatios | None
) -> Ensemble:
    """Give the members the whole derivative of their moments, for a reader without log ratios."""
    if log_ratios is None:
        return members
    unwrapped = jax.lax.stop_gradient(space.unwrap(members, weights))
    return members + (moments_moved(unwrapped, weights, log_ratios) - unwrapped)


def _moments(
    space: Space, members: Ensemble, weights: Weights | None, log_ratios: LogRatios | None
) -> tuple[State, State]:
    return space.moments(seen_alone(space, members, weights, log_ratios), weights)


def _innovation(
    observation: AbstractObservation,
    forecast: Ensemble,
    weights: Weights | None,
    y: Observed,
    log_ratios: LogRatios | None,
) -> tuple[Observed, Observed]:
    moments = jax.vmap(observation.moments)(forecast)
    if moments is None:
        return jnp.full_like(y, jnp.nan), jnp.full_like(y, jnp.nan)
    means, variances = (x.reshape(len(forecast), -1).astype(y.dtype) for x in moments)
    periods = observed_periods(observation, forecast[0])
    means = moments_moved(unwrap(means, periods, weights), weights, log_ratios)
    variances = moments_moved(variances, weights, log_ratios)
    innovation = shortest(y - mean(means, weights), periods)
    return innovation, variance(means, weights) + mean(variances, weights)
