"""A filter over a series: the checks before the scan, and the error after it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core.checks import as_real, check_count, check_shape, concrete, is_traced
from ..core.dates import as_dates
from ..core.fields import with_private
from ..core.labels import by_name, dates_of
from ..core.status import FilterError, Status
from ..filters import AbstractFilter
from ..models.clock import run_dates, tick
from ..models.driven import Inputs, Model, as_inputs, first_model
from ..models.host import reporting_host_errors
from ..numerics.meshes import jit_on_any_mesh
from .cycle import Row, checked_state
from .diagnosis import warn_of_findings, warn_of_undeclared
from .failures import explain
from .scan import Options, Result, scan_cycles
from .state import FilterState, dated_like, timed, undated

Observations = Float[Array, "cycles observed"]


@reporting_host_errors
def assimilate(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    ensemble: ArrayLike | FilterState,
    observations: ArrayLike,
    *,
    times: ArrayLike | None = None,
    repeated_times: bool = False,
    inputs: Any = None,
    gradient_window: int | None = None,
    throw: bool = True,
    keep_ensembles: bool = False,
    keep_predictions: bool = False,
) -> Result:
    """Run a filter over a series. Each cycle forecasts to its observation, then analyses.

    Args:
        key: The run's key. A cycle's draws depend on it and on the cycle's number alone.
        filter: How each observation updates the members.
        model: A `StateSpaceModel`, or a `Driven` one.
        ensemble: The members at time 0, as rows, or a `FilterState`. Their precision is the run's.
        observations: One row per cycle; NaN is missing. The columns of a DataFrame, Dataset or
            mapping are found by the model's `observed_names`, if any of them matches.
        times: When they were made; by default `model.interval` apart. The first may be the time of
            a fresh ensemble, which is then analysed without a forecast. Dates count in days from
            the first, unless a `FilterState` has a date and a unit of its own.
        repeated_times: Let rows share a time. Each is then analysed in turn, with no forecast.
        inputs: Those of a `Driven` model: a mapping, DataFrame or Dataset with a row per cycle.
            Where they and the run have dates, rows are matched by date.
        gradient_window: Stop derivatives from crossing every so many cycles. No value changes.
        throw: Raise if a cycle fails. Otherwise the result has its status, and NaN from there on.
        keep_ensembles: Keep every analysis ensemble, and not only its summary.
        keep_predictions: Keep draws of each observation from its forecast, if the observation
            model has `sample`. A plot then shows their band.

    Returns:
        The mean, spread and diagnostics of every cycle, and the state after the last. Outside
        `jit`, what `diagnose` finds in them is given as a `FilterWarning`.

    Example:
        >>> model, key = fj.local_level(), jax.random.key(0)
        >>> ensemble = model.sample_ensemble(key, 50)
        >>> fj.assimilate(key, fj.ETKF(), model, ensemble, [1120.0, 1160.0, 963.0]).mean.shape
        (3, 1)
    """
    state, rows = checked_run(filter, model, ensemble, observations, times, inputs, repeated_times)
    options = checked_options(gradient_window, keep_ensembles, keep_predictions, repeated_times)
    result = _compiled(key, filter, model, undated(state), rows, options).result
    return finished(result, filter, model, state, rows, throw)


_compiled = jit_on_any_mesh(scan_cycles)


def as_observations(
    observations: Any, names: Sequence[str] | None, dates: np.ndarray | None
) -> Observations:
    checked = as_real("observations", by_name("observations", observations, names, dates=dates))
    checked = checked[:, None] if checked.ndim == 1 else checked
    check_shape("observations", checked.shape, "cycles", "observed")
    known = concrete(checked)
    if known is not None and np.isinf(known).any():
        row = np.flatnonzero(np.isinf(known).any(axis=1))[0]
        raise ValueError(f"observations must be finite, or NaN if missing; row {row} is infinite")
    return checked


def checked_series(
    model: Model, observations: Any, inputs: Any, dates: np.ndarray | None
) -> tuple[Observations, Inputs]:
    """The observations in the model's order, and an input of each name for each of them."""
    names = first_model(model, as_inputs(model, inputs, dates=dates)).observed_names
    observations = as_observations(observations, names, dates)
    return observations, as_inputs(model, inputs, len(observations), dates=dates)


def dates_ahead(
    state: FilterState, times: Any, model: Model, inputs: Any, cycles: int, otherwise: np.ndarray
) -> np.ndarray:
    """The dates of the next cycles, if the state has a calendar and `times` do not spell them."""
    now = concrete(state.time)
    if state.calendar is None or now is None or is_traced(times):
        return otherwise
    if times is None:
        interval = first_model(model, as_inputs(model, inputs)).interval
        times = tick(float(now), np.arange(1, cycles + 1), interval)
    elif as_dates("times", times) is not None:
        return otherwise
    # The clock's round-off must not part a date from the label that it stands for.
    dates = state.calendar.dates(times)
    elapsed, labels = abs(dates - state.calendar.dates(np.zeros(1))), np.sort(otherwise)
    blur: Any = elapsed * (4 * float(np.finfo(now.dtype).eps))
    blur += np.timedelta64(1, "ms")
    near = labels[np.minimum(np.searchsorted(labels, dates - blur), len(labels) - 1)]
    return np.where(abs(near - dates) <= blur, near, dates)


def checked_run(
    filter: AbstractFilter,
    model: Model,
    start: Any,
    observations: Any,
    times: Any,
    inputs: Any,
    repeats: bool = False,
) -> tuple[FilterState, Row]:
    """The first state and all rows, from the arguments of `assimilate`."""
    dates = run_dates(times, observations, inputs)
    if isinstance(start, FilterState) and dates is not None and dates_of(observations) is None:
        dates = dates_ahead(start, times, model, inputs, len(observations), dates)
    observations, inputs = checked_series(model, observations, inputs, dates)
    first = first_model(model, inputs)
    state = checked_state(filter, first, start, observations.shape[1])
    state, times = timed(state, times, len(observations), first.interval, repeats)
    return state, Row(observations, times, inputs)


def checked_options(
    gradient_window: int | None, ensembles: bool, predictions: bool, repeats: bool
) -> Options:
    if gradient_window is not None:
        check_count("gradient_window", gradient_window)
    return Options(gradient_window, ensembles, predictions, repeats)


def finished(
    result: Result, filter: AbstractFilter, model: Model, start: FilterState, rows: Row, throw: bool
) -> Result:
    """The result with its calendar back. Under `jit`, a failure is raised when the program runs."""
    result = with_private(result, state=dated_like(result.state, start))
    if throw:
        result = _unless_failed(result, filter, model, start, rows)
    if not is_traced(result):
        first = first_model(model, rows.inputs)
        warn_of_undeclared(first, start, result)
        warn_of_findings(first, result)
    return result


def _unless_failed(
    result: Result, filter: AbstractFilter, model: Model, start: FilterState, rows: Row
) -> Result:
    codes = concrete(result.status)
    if codes is None:
        messages, worst = [f"{x.name}: {x.message}" for x in Status], result.status.max()
        return eqx.branched_error_if(result, worst != 0, worst, messages)
    if codes.any():
        row, cause = explain(result, filter, model, start, rows)
        raise FilterError(f"cycle {row} failed with {cause}")
    return result
