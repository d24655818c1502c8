"""The scan over cycles, for `assimilate`, `smooth`, `check` and `tune`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.draws import subkey, subkeys
from .._jax.loops import vary_like
from ..core.ensemble import Ensemble, equal_weights
from ..core.fields import with_private
from ..filters.base import AbstractFilter
from ..models.driven import Model, first_model, row_of
from ..models.observations import can_sample, observed_periods
from ..models.simulation import draw_observation
from ..spaces.angles import shortest, unwrap
from ..spaces.space import Space
from ..spaces.structure import Structure
from ..transport.sensitivity import KEEP_SMALL_SOLUTIONS
from .cycle import AbstractSummary, Cycle, Row, cycle_keys, prepare, seen_alone
from .state import FilterState
from .whole_series import solve_series, takes_whole_series

Recorder = Callable[[PyTree, Cycle], tuple[PyTree, PyTree]]
"""Takes its own notes and a cycle, and gives new notes and something to keep of that cycle."""
_NUMBERS, _FEWEST_DRAWS, _MAX_DRAWS = 4000, 100, 400


class Result(AbstractSummary):
    """What is kept of a run, with cycles along the first axis. After a failure, it is NaN.

    States have the structure of the model's `like`, and innovations that of the observations.

    Attributes:
        time: That of the observation.
        mean, spread: The analysis's mean and standard deviation, of shape `(cycles, state)`.
        forecast_mean, forecast_spread: Those of the forecast, before the analysis.
        effective_size, gamma, mu, target_index, status: As in `AnalysisInfo`.
        innovation: The observation less the forecast's prediction, of shape `(cycles, observed)`.
            NaN where it is missing, or where the observation model has no `moments`.
        innovation_variance: The variance that the forecast predicts for the innovation.
        learnt: What a filter with a memory reports of it, by name.
        failed_members: How many were left out and rebuilt, where `HostDynamics` may drop them.
        model_runs: How often the model, or its costly part, advanced one member by one cycle.
        log_likelihoods: The log predictive density of each observation.
        state: Pass it to `assimilate` in place of the ensemble, with the same key, to go on.
        ensembles, weights: The analysis members, if kept, and their weights, unless equal.
        predictions: Draws of each observation from the forecast, if kept.
        filtered_mean, filtered_spread: Of a smoothed run, those that used no later observation.
        last_forecast: The members that the last analysis was given, or the one that failed.
        space, form: The model's bounds, periods and structure, and the observations' structure.
    """

    log_likelihoods: Float[Array, " cycles"]
    state: FilterState
    ensembles: Float[Array, "cycles members state"] | None
    weights: Float[Array, "cycles members"] | None
    predictions: Float[Array, "cycles draws observed"] | None = None
    filtered_mean: Float[Array, "cycles state"] | None = None
    filtered_spread: Float[Array, "cycles state"] | None = None
    last_forecast: Ensemble | None = None
    space: Space = eqx.field(default_factory=Space)
    form: Structure | None = eqx.field(static=True, default=None)

    @property
    def log_likelihood(self) -> Float[Array, " *runs"]:
        """The log of the marginal likelihood: the total over these cycles."""
        return self.log_likelihoods.sum(axis=-1)


class Options(NamedTuple):
    """The arguments of `assimilate` that change the compiled program."""

    gradient_window: int | None = None
    keep_ensembles: bool = False
    keep_predictions: bool = False
    repeated_times: bool = False


class Scanned(NamedTuple):
    """The result, the recorder's last notes, and what it kept of every cycle."""

    result: Result
    notes: PyTree
    records: PyTree


class _Carry(NamedTuple):
    state: FilterState
    last_forecast: Ensemble
    notes: PyTree


def scan_cycles(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    rows: Row,
    options: Options,
    recorder: Recorder = lambda notes, cycle: (None, None),
    blank: Callable[[Cycle], PyTree] | None = None,
) -> Scanned:
    """`assimilate` without its checks, and with a recorder for drivers that need more.

    `blank` gives the shapes of the recorder's notes from a cycle. They start as zeros.
    """
    cycler, state = prepare(filter, model, row_of(rows.inputs, 0), state)
    numbers = state.cycle + jnp.arange(len(rows.y), dtype=jnp.int32)
    keys = jax.vmap(cycle_keys, (None, 0))(key, numbers)
    solved = None
    if takes_whole_series(filter):
        solved = solve_series(keys, cycler.filter, model, state, rows)

    # Reverse mode recomputes each cycle, so it stores little more than one ensemble per cycle.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=KEEP_SMALL_SOLUTIONS)
    def advance(carry: _Carry, given: tuple) -> tuple[_Carry, tuple]:
        keys, row, solved = given
        problem = keys, carry.state, row, options.repeated_times
        if solved is None:
            cycle = cycler.run(*problem)
        else:
            cycle = cycler.summarise(cycler.setting(*problem), carry.state, solved)
        notes, record = recorder(carry.notes, cycle)
        forecast = jnp.where(carry.state.status == 0, cycle.forecast, carry.last_forecast)
        state = _truncated(cycle.after, options.gradient_window)
        after = cycle.after
        members = seen_alone(cycle.space, after.ensemble, after.weights, after._log_ratios)
        kept = {
            "ensembles": members if options.keep_ensembles else None,
            "weights": cycle.after.weights if options.keep_ensembles else None,
            "predictions": predict(cycle) if options.keep_predictions else None,
        }
        return _Carry(state, jax.lax.stop_gradient(forecast), notes), (cycle.estimate, kept, record)

    notes = None
    if blank is not None:
        first = jax.tree.map(lambda x: x[0], rows)
        shapes = jax.eval_shape(lambda: blank(cycler.run(keys[0], state, first)))
        notes = jax.tree.map(jnp.zeros_like, shapes)
    state, notes = _varying(state, notes, rows, keys, cycler.filter, model)
    start = _Carry(state, state.ensemble, notes)
    end, (estimates, kept, records) = jax.lax.scan(advance, start, (keys, rows, solved))
    summaries = dict(vars(estimates))
    summaries["log_likelihoods"] = summaries.pop("log_likelihood")
    space = first_model(model, rows.inputs).space
    result = Result(
        **summaries,
        **kept,
        state=end.state,
        last_forecast=end.last_forecast,
        space=space,
        form=rows.form,
    )
    return Scanned(result, end.notes, records)


def _truncated(state: FilterState, window: int | None) -> FilterState:
    """Cut the state's derivative if this cycle ends a window."""
    if window is None:
        return state
    cut = state.cycle % window == 0
    return jax.tree.map(lambda x: jnp.where(cut, jax.lax.stop_gradient(x), x), state)


def _varying(
    state: FilterState, notes: PyTree, rows: Row, *others: PyTree
) -> tuple[FilterState, PyTree]:
    """Inside `shard_map`, a carry must from the start vary over the devices as it will later."""
    clock = vary_like({"time": state.time, "origin": state.origin}, rows.time, state.cycle)
    rest = {
        name: getattr(state, name)
        for name in ("ensemble", "weights", "status", "memory", "model_memory", "_log_ratios")
    }
    rest, notes = vary_like((rest, notes), state, rows, others)
    return with_private(state, **clock, **rest), notes


def filtered(*run: Any) -> Result:
    """The result of `scan_cycles`, without a recorder."""
    return scan_cycles(*run).result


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
