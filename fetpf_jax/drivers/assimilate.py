"""A filter over a series: the checks before the scan, and the error after it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.boundary import Parts, compiled, entry_point
from .._jax.unstable import varying_axes
from ..core.checks import check_count, check_shape, check_size, concrete, is_traced
from ..core.fields import with_private
from ..core.status import FilterError, Status
from ..filters.base import AbstractFilter
from ..io.dates import as_dates
from ..io.labels import dates_of
from ..models.clock import run_dates, tick
from ..models.driven import Model, as_inputs, first_model
from ..models.flat_observations import flat_data
from ..spaces.structure import is_column
from .cycle import Row
from .derivatives import guarded_derivative, pathwise_flaw, warning_if_differentiated
from .diagnosis import warn_of_findings, warn_of_undeclared
from .failures import explain
from .preparing import check_start, flat_state, run_parts
from .scan import Options, Result, filtered
from .state import FilterState, Gradient, dated_like, for_gradient, timed, undated
from .structured import structured_result

Observations = Float[Array, "cycles observed"]

_MAX_KEPT = 2**31  # Numbers. Nothing is computed on them, so they may exceed the usual limit.


@entry_point
def assimilate(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    ensemble: Any,
    observations: Any,
    *,
    times: Any = None,
    repeated_times: bool = False,
    inputs: Any = None,
    gradient: Gradient = "pathwise",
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
        ensemble: The members at time 0, along the first axis, or a `FilterState`. The run has their
            precision, or that of the model's `like`.
        observations: Vectors, images or a dict of arrays, with cycles first; NaN is missing. A
            table's columns are found by the model's `observed_names`, if any of them matches.
        times: When they were made; by default `model.interval` apart. The first may be the time of
            a fresh ensemble, which is then analysed without a forecast. Dates count in days from
            the first, unless a `FilterState` has a date and a unit of its own.
        repeated_times: Let rows share a time. Each is then analysed in turn, with no forecast.
        inputs: Those of a `Driven` model: a mapping, DataFrame or Dataset with a row per cycle.
            Where they and the run have dates, rows are matched by date.
        gradient: Which derivative the result has. "pathwise" is that of this run, with this key.
            "consistent" tends to the exact filter's as the ensemble grows, which for a particle
            filter the other does not. No value depends on it.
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
    state = for_gradient(state, gradient)
    options = Options(gradient_window, keep_ensembles, keep_predictions, repeated_times)
    return run_compiled(filtered, key, filter, model, state, rows, options, throw=throw)


def run_compiled(
    driver: Callable[..., Result],
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    rows: Row,
    options: Options,
    *more: Any,
    throw: bool,
) -> Result:
    """Run a driver under `jit`, report any trouble, and give its result the user's structure."""
    if options.gradient_window is not None:
        check_count("gradient_window", options.gradient_window)
    if options.keep_ensembles:
        kept = len(rows.y), *state.ensemble.shape
        check_size(
            "keep_ensembles, with a record",
            kept,
            2,
            "leave it out, or run the series in parts",
            _MAX_KEPT,
        )

    def parts() -> Parts | None:
        return run_parts(filter, model, state, rows.one_of(), options.keep_predictions)

    arguments = key, filter, model, undated(state), rows, options, *more
    run = functools.partial(compiled, driver, *arguments, parts=parts)
    may_be_batched = not throw and is_traced(arguments)
    result = guarded_derivative(run, lambda x: x.state.status) if may_be_batched else run()
    result = with_private(result, state=dated_like(result.state, state))
    if throw:
        result = _unless_failed(result, filter, model, state, rows)
    if not is_traced(result):
        first = first_model(model, rows.inputs)
        warn_of_undeclared(filter, first, state, result)
        warn_of_findings(first, result)
    else:
        uncut = len(rows.y) if options.gradient_window is None else 0
        result = warning_if_differentiated(
            pathwise_flaw(filter, result.space, state, uncut), result
        )
    return structured_result(result)


def checked_series(
    model: Model, observations: Any, inputs: Any, dates: np.ndarray | None, state: Any = None
) -> Row:
    """The observations in the model's order, and an input of each name for each of them.

    `state` is a flat one, for a model that may have no initial distribution.
    """
    first = first_model(model, as_inputs(model, inputs, dates=dates))
    state = first.state_shape() if state is None else state
    ys, form = flat_data(
        "observations", observations, first.observation, state, first.observed_names, dates
    )
    check_shape("observations", ys.shape, "cycles", "observed")
    known = concrete(ys)
    if known is not None and np.isinf(known).any():
        row = np.flatnonzero(np.isinf(known).any(axis=1))[0]
        raise ValueError(f"observations must be finite, or NaN if missing; row {row} is infinite")
    return Row(ys, None, as_inputs(model, inputs, len(ys), dates=dates), form)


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
    elapsed = abs(dates - state.calendar.dates(np.zeros(1)))
    labels = np.sort(otherwise)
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
        cycles = (
            len(jax.tree.leaves(observations, is_column)[0])
            if isinstance(observations, dict)
            else len(observations)
        )
        dates = dates_ahead(start, times, model, inputs, cycles, dates)
    first = first_model(model, as_inputs(model, inputs, dates=dates))
    state = flat_state(first, start)
    rows = checked_series(model, observations, inputs, dates, state.ensemble)
    check_start(filter, first, state, rows)
    state, times = timed(state, times, len(rows.y), first.interval, repeats)
    return state, rows._replace(time=times)


def _unless_failed(
    result: Result, filter: AbstractFilter, model: Model, start: FilterState, rows: Row
) -> Result:
    """Raise if a cycle failed. Under `jit`, the error is raised as the program runs."""
    codes = concrete(result.status)
    if codes is None:
        messages = [f"{x.name}: {x.message}" for x in Status]
        worst = result.status.max()
        if not (axes := tuple(varying_axes(worst))):
            return eqx.branched_error_if(result, worst != 0, worst, messages)
        # Under `shard_map`, Equinox can guard only a value that all devices share.
        worst = jax.lax.pmax(worst, axes)
        passed = eqx.branched_error_if(worst, worst != 0, worst, messages) == 0
        arrays, rest = eqx.partition(result, eqx.is_array)
        return eqx.combine(
            jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), arrays), rest
        )
    if codes.any():
        row, cause = explain(result, filter, model, start, rows)
        raise FilterError(f"cycle {row} failed with {cause}")
    return result
