"""The scan over cycles."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from ..core.checks import as_real, check_count, check_instance, check_shape, concrete
from ..core.ensemble import Ensemble
from ..core.labels import by_name
from ..core.space import Space
from ..core.status import FilterError, Status
from ..filters import AbstractFilter
from ..models import StateSpaceModel
from ..models.clock import Times
from ..numerics.loops import vary_like
from ..transport.sensitivity import KEEP_SMALL_SOLUTIONS
from .cycle import AbstractSummary, checked_state, cycle_keys, prepare, run_cycle
from .diagnosis import explain
from .state import FilterState, dated_like, timed, undated

Observations = Float[Array, "cycles observed"]


class Result(AbstractSummary):
    """The summaries of a run, with cycles along the first axis.

    Attributes:
        log_likelihoods: The log predictive density of each observation.
        state: Pass it to `assimilate` in place of the ensemble, with the same key, to go on.
        ensembles, weights: The analysis members, if kept, and their weights, unless equal.
        last_forecast: The members that the last analysis was given, or the one that failed.
        space: The model's bounds and periods.
    """

    log_likelihoods: Float[Array, " cycles"]
    state: FilterState
    ensembles: Float[Array, "cycles members state"] | None
    weights: Float[Array, "cycles members"] | None
    last_forecast: Ensemble | None = None
    space: Space = eqx.field(default_factory=Space)

    @property
    def log_likelihood(self) -> Scalar:
        """The total over these cycles."""
        return self.log_likelihoods.sum(axis=-1)


def as_observations(observations: Any, names: Sequence[str] | None) -> Observations:
    checked = as_real("observations", by_name("observations", observations, names))
    checked = checked[:, None] if checked.ndim == 1 else checked
    check_shape("observations", checked.shape, "cycles", "observed")
    known = concrete(checked)
    if known is not None and np.isinf(known).any():
        row = np.flatnonzero(np.isinf(known).any(axis=1))[0]
        raise ValueError(f"observations must be finite, or NaN if missing; row {row} is infinite")
    return checked


def assimilate(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: StateSpaceModel,
    ensemble: ArrayLike | FilterState,
    observations: ArrayLike,
    *,
    times: ArrayLike | None = None,
    gradient_window: int | None = None,
    throw: bool = True,
    keep_ensembles: bool = False,
) -> Result:
    """Run a filter over a series. Each cycle forecasts to its observation, then analyses.

    Args:
        key: The run's key. A cycle's draws depend on it and on the cycle's number alone.
        ensemble: The members at time 0, as rows, or a `FilterState`. Their precision is the run's.
        observations: One row per cycle; NaN is missing. The columns of a DataFrame, Dataset or
            mapping are found by the model's `observed_names`, if any of them matches.
        times: When they were made; by default `model.interval` apart. The first may be the time of
            a fresh ensemble, which is then analysed without a forecast. Dates count in days from
            the first, unless a `FilterState` has a date and a unit of its own.
        gradient_window: Stop derivatives from crossing every so many cycles. No value changes.
        throw: Raise if a cycle fails. Otherwise the result has its status, and NaN from there on.
        keep_ensembles: Keep every analysis ensemble, and not only its summary.
    """
    check_instance("model", model, StateSpaceModel, "lorenz63()")
    observations = as_observations(observations, model.observed_names)
    state = checked_state(filter, model, ensemble, observations.shape[1])
    state, times = timed(state, times, len(observations), model.interval)
    if gradient_window is not None:
        check_count("gradient_window", gradient_window)
    result = _compiled(
        key, filter, model, undated(state), observations, times, gradient_window, keep_ensembles
    )
    result = dataclasses.replace(result, state=dated_like(result.state, state))
    return raise_on_failure(result, filter, model, observations) if throw else result


def raise_on_failure(
    result: Result, filter: AbstractFilter, model: StateSpaceModel, observations: Observations
) -> Result:
    """The result, unless a cycle failed. Under `jit`, the error comes when the program runs."""
    codes, last = concrete(result.status), result.status[-1]
    if codes is None:
        messages = [f"{status.name}: {status.message}" for status in Status]
        return eqx.branched_error_if(result, last != 0, last, messages)
    if codes.any():
        row = int(np.flatnonzero(codes)[0])
        cause = explain(Status(codes[row]), filter, model, result.last_forecast, observations[row])
        raise FilterError(f"cycle {row} failed with {cause}")
    return result


def scan_cycles(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    observations: Observations,
    times: Times | None = None,
    gradient_window: int | None = None,
    keep_ensembles: bool = False,
) -> Result:
    """`assimilate` without its checks."""
    filter, model, state = prepare(filter, model, state)
    numbers = state.cycle + jnp.arange(len(observations), dtype=jnp.int32)
    keys = jax.vmap(cycle_keys, (None, 0))(key, numbers)

    ensemble, weights, status, memory = vary_like(
        (state.ensemble, state.weights, state.status, state.memory),
        keys,
        filter,
        model,
        state,
        observations,
        times,
    )
    time, origin = vary_like((state.time, state.origin), times, state.cycle)
    state = FilterState(ensemble, weights, time, state.cycle, status, memory=memory, origin=origin)

    # Reverse mode recomputes each cycle, so it stores little more than one ensemble per cycle.
    @eqx.filter_checkpoint(prevent_cse=False, policy=KEEP_SMALL_SOLUTIONS)
    def cycle(carry: tuple[FilterState, Ensemble], inputs: tuple) -> tuple[tuple, tuple]:
        (before, last_forecast), (keys, y, time) = carry, inputs
        state, estimate, forecast, _ = run_cycle(keys, filter, model, before, y, time)
        last_forecast = jnp.where(
            before.status == 0, jax.lax.stop_gradient(forecast), last_forecast
        )
        kept = (state.ensemble, state.weights) if keep_ensembles else (None, None)
        if gradient_window is not None:
            cut = state.cycle % gradient_window == 0
            state = jax.tree.map(lambda x: jnp.where(cut, jax.lax.stop_gradient(x), x), state)
        return (state, last_forecast), (estimate, kept)

    (state, last_forecast), (estimates, kept) = jax.lax.scan(
        cycle, (state, state.ensemble), (keys, observations, times)
    )
    summaries = dict(vars(estimates))
    summaries["log_likelihoods"] = summaries.pop("log_likelihood")
    return Result(
        **summaries,
        state=state,
        ensembles=kept[0],
        weights=kept[1],
        last_forecast=last_forecast,
        space=model.space,
    )


_compiled = eqx.filter_jit(scan_cycles)
