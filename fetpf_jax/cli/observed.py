"""A file of observations with its model: the columns, inputs, errors, and a default fit."""

import csv
import dataclasses
import functools
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..batch.tuning.parameters import ModelFunction
from ..io.labels import component_names, find_names, listing
from ..io.tables.dialect import Dialect
from ..io.tables.formats import read_table
from ..io.tables.series import Series, series_in, settled
from ..io.tables.table import Table, rows_where, split
from ..io.tables.times import NUMBERS
from ..models.driven import Inputs, Model, first_model, input_names
from ..models.flat_observations import labels_of, observed_form
from ..models.level_fit import NothingToFit, fit_local_level
from ..models.probes import drawn_size
from ..models.state_space import StateSpaceModel
from ..models.systems import local_level
from ..spaces.structure import Structure
from .filters import Builder
from .flags import ModelFlags, SeriesFlags, given
from .models import build_model, model_function
from .timing import Clock, later_times, start_clock

_log = logging.getLogger(__name__)
_MAX_FORECAST = 2**24  # Rows times components. About ten numbers are kept for each.


class OpenSeries(NamedTuple):
    """A series, and what a run on it needs.

    Attributes:
        model: The model, before --error.
        errors: The columns of --error, which are among the series' inputs.
        fit: The arguments of a local level that was fitted to the series, if one was.
        function: That which made the model.
        label: Its name in the column of --by.
    """

    series: Series
    clock: Clock
    model: Model
    errors: list[str]
    fit: dict[str, float] | None
    function: ModelFunction
    label: str | None = None

    @property
    def first(self) -> StateSpaceModel:
        return first_model(self.model, self.inputs)

    @property
    def inputs(self) -> Inputs:
        return self.series.inputs  # pyright: ignore[reportReturnType]

    def arguments(self) -> dict[str, Any]:
        """Give the arguments that describe this series to `tune` and `check`."""
        return {
            "observations": self.series.values,
            "times": self.clock.times(self.series, self.first.interval),
            "inputs": self.series.inputs or None,
            "start": self.clock.start,
        }

    def builder(self, dialect: Dialect, **options: Any) -> Builder:
        return Builder(self.model, dialect, inputs=self.inputs, function=self.function, **options)

    def describe_model(self, flags: ModelFlags) -> str:
        if self.fit is None:
            return ", ".join([flags.model or "local-level", *(flags.set or ())])
        fitted = ["level_variance"] if self.errors else ["level_variance", "observation_variance"]
        return "local-level, fitted: " + ", ".join(f"{x}={self.fit[x]:.4g}" for x in fitted)


class _Needs(NamedTuple):
    """What a model wants of a table, found once for all its series.

    Attributes:
        size: That of an observation, if the model tells it.
        form: The structure of an observation, if it is a dict.
    """

    observed: Sequence[str] | None
    state: Sequence[str]
    size: int | None
    form: Structure | None

    @classmethod
    def of(cls, model: Model) -> "_Needs":
        first = first_model(model, {name: np.ones(1) for name in input_names(model)})  # pyright: ignore[reportArgumentType]
        state = model.state_shape()
        form = observed_form(first.observation, state)
        names = labels_of(form, model.observed_names)
        # A likelihood that cannot be sampled does not tell its size.
        size = (first.initial and drawn_size(first, state)) or len(names or ()) or None
        keyed = form if form is not None and form.names != [""] else None
        return cls(names, model.names or component_names(None, "x", state.size), size, keyed)

    def has_keys(self, columns: Sequence[str]) -> bool:
        return self.form is not None and None not in find_names("", columns, self.observed or ())


def _split(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in next(csv.reader([text]))]


def open_series(
    path: Path,
    model_flags: ModelFlags,
    flags: SeriesFlags,
    dialect: Dialect,
    notes: dict | None = None,
) -> OpenSeries:
    """Read the file for this model. `notes` are a saved state's, whose clock and fit hold."""
    model = build_model(model_flags, "local-level")
    if notes is not None and notes["clock"]["kind"] == "numbers":  # Even if they look like dates.
        flags = dataclasses.replace(flags, time_format=flags.time_format or NUMBERS)
    table = _chosen_rows(path, flags, dialect)
    return _opened(table, model, _Needs.of(model), model_flags, flags, notes)


def open_each(
    path: Path, by: str, model_flags: ModelFlags, flags: SeriesFlags, dialect: Dialect
) -> dict[str, OpenSeries]:
    """A series for each label in the column `by`, all with one model unless each gets a fit."""
    model, opened, empty = build_model(model_flags, "local-level"), {}, []
    needs, whole = _Needs.of(model), _chosen_rows(path, flags, dialect, by)
    columns = _split(flags.columns) or (None if flags.spread else needs.observed)
    whole = settled(whole, columns, _labelling(flags, by), _split(flags.time), flags.time_format)
    for label, table in split(whole, by).items():
        try:
            opened[label] = _opened(table, model, needs, model_flags, flags, None, by)._replace(
                label=label
            )
        except NothingToFit:
            empty.append(label)
        except ValueError as error:
            raise ValueError(f"the series {label!r}: {error}") from None
    if not opened:
        raise ValueError(f"no series of {path} has a value to fit a local level to; give --model")
    if empty:
        warnings.warn(f"the series {listing(empty)} has no values, and is left out", stacklevel=2)
    return opened


def _opened(
    table: Table,
    model: Model,
    needs: _Needs,
    model_flags: ModelFlags,
    flags: SeriesFlags,
    notes: dict | None,
    by: str | None = None,
) -> OpenSeries:
    path = Path(table.path)
    dialect = table.dialect
    errors = _split(flags.error) or []
    series = _read(table, model, needs, errors, flags, by)
    if notes is not None:
        if not needs.has_keys(series.names):  # Names that match a model's keys settle the order.
            series, errors = _as_saved(path, series, errors, notes.get("columns"), flags)
        clock, fit = Clock(**notes["clock"]), notes.get("fit")
    else:
        clock, fit = start_clock(series, flags, dialect), None
    if notes is None and not given(model_flags):
        deviations = series.inputs[errors[0]] if errors else None
        fit = fit_local_level(
            clock.times(series, 1.0), series.values[:, 0], deviations, clock.start
        )
        if by is None:
            _log.info("With no --model or --set, a local level was fitted to the series.")
    function = model_function(model_flags, "local-level")
    if fit is not None and not given(model_flags):
        model = local_level(**fit)
        function = functools.partial(local_level, **fit)
    return OpenSeries(series, clock, model, errors, fit, function)


def _as_saved(
    path: Path, series: Series, errors: list[str], saved: list[str] | None, flags: SeriesFlags
) -> tuple[Series, list[str]]:
    """The columns and their errors in the order of the run that is resumed."""
    found = find_names(path, series.names, saved or ())
    order = [column for column in found if column is not None]
    if sorted(order) == list(range(len(series.names))):
        names = [series.names[column] for column in order]
        series = dataclasses.replace(series, values=series.values[:, order], names=names)
        return series, [errors[column] for column in order] if len(errors) > 1 else errors
    if saved and flags.columns is None:
        raise ValueError(
            f"the saved run observed {listing(saved)}, and {path} has {listing(series.names)}; "
            "if they are the same, name them in that order with --columns"
        )
    return series, errors


def read_series(path: Path, flags: SeriesFlags, dialect: Dialect, **of_model: Any) -> Series:
    """`read_observations`, with the flags of a command."""
    return _series_in(_chosen_rows(path, flags, dialect), flags, None, **of_model)


def _wanted(flags: SeriesFlags) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for text in flags.where or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"--where takes NAME=VALUE, got {text!r}")
        where.setdefault(name.strip(), []).append(value.strip())
    return where


def _labelling(flags: SeriesFlags, by: str | None) -> list[str]:
    return [*_wanted(flags), *filter(None, (by, flags.spread))]


def _chosen_rows(path: Path, flags: SeriesFlags, dialect: Dialect, by: str | None = None) -> Table:
    options = {"dates": flags.time_format != NUMBERS, "labelling": _labelling(flags, by)}
    return rows_where(read_table(path, dialect, **options), _wanted(flags))


def _series_in(table: Table, flags: SeriesFlags, by: str | None, **of_model: Any) -> Series:
    return series_in(
        table,
        _split(flags.columns),
        labelling=[*_wanted(flags), *([by] if by else [])],
        time=_split(flags.time),
        time_format=flags.time_format,
        spread=flags.spread,
        sort=bool(flags.sort),
        repeated_times=bool(flags.repeated_times),
        **of_model,
    )


def _read(
    table: Table, model: Model, needs: _Needs, errors: list[str], flags: SeriesFlags, by: str | None
) -> Series:
    path = Path(table.path)
    series = _series_in(
        table,
        flags,
        by,
        expected=needs.observed,
        state_names=needs.state,
        inputs=list(dict.fromkeys([*input_names(model), *errors])),
    )
    series = dataclasses.replace(series, inputs=_complete_inputs(path, series, model, errors))
    wanted = needs.size or len(series.names)
    if len(series.names) != wanted:
        raise ValueError(
            f"the model observes {wanted} of a row's values, but {path} gives {len(series.names)} "
            f"({', '.join(series.names[:12])}); choose with --columns and --time, or give --model"
        )
    if needs.form is None or needs.observed is None:
        return series
    if not needs.has_keys(series.names):
        needs.form.warn_of_order(str(path), needs.observed)
        return series
    # --columns may have named them in another order than JAX gives a dict's keys.
    order = [k for k in find_names(path, series.names, needs.observed) if k is not None]
    errors[:] = [errors[k] for k in order] if len(errors) > 1 else errors
    return dataclasses.replace(
        series, values=series.values[:, order], names=[series.names[k] for k in order]
    )


def _complete_inputs(
    path: Path, series: Series, model: Model, errors: list[str]
) -> dict[str, np.ndarray]:
    """The inputs, none missing. An error may be left out where its observation is."""
    if len(errors) not in (0, 1, len(series.names)):
        raise ValueError(
            f"--error must name one column, or {len(series.names)}: one per observed one"
        )
    inputs = {}
    for name, column in series.inputs.items():
        needed = np.ones(len(column), bool)
        if name in errors and name not in input_names(model):
            served = [k for k in range(len(series.names)) if errors[k % len(errors)] == name]
            needed = ~np.isnan(series.values[:, served]).all(axis=1)
        wrong = needed & ~(column > 0 if name in errors else np.isfinite(column))
        if wrong.any():
            row = int(np.argmax(wrong))
            fault = "missing" if np.isnan(column[row]) else "not positive"
            raise ValueError(
                f"{path}, row {series.lines[row]}: the input {name!r} is {fault}; fill it in"
            )
        inputs[name] = _carried_over(column, needed | (column > 0))
    return inputs


def _carried_over(column: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Each row's own value if usable, and otherwise the latest that is, or the first."""
    if not usable.any():
        return np.ones_like(column)
    latest = np.maximum.accumulate(np.where(usable, np.arange(len(column)), np.argmax(usable)))
    return column[latest]


def split_forecast(path: Path, observed: OpenSeries, count: int) -> tuple[Series, Series]:
    """The rows up to the last observation, and at least `count` rows after it.

    The file's own empty rows come first. More can be made only for a model without inputs.
    """
    series = observed.series
    most = _MAX_FORECAST // (observed.first.state_shape().size + len(series.names))
    if count > most:
        raise ValueError(f"--forecast is {count:,}, and the limit for this model is {most:,} rows")
    seen = np.flatnonzero(~np.isnan(series.values).all(axis=1))
    end = seen[-1] + 1 if len(seen) else 0
    spare = len(series.values) - end
    if spare < count and input_names(observed.model):
        raise ValueError(
            f"--forecast {count} needs the inputs of {count} rows after the last observation, and "
            f"{path} has {spare}; add rows with inputs and no observation"
        )
    more = max(count - spare, 0)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.vstack([values, np.full((more, values.shape[1]), np.nan)])

    times = series.times
    if times is not None and more:
        times = np.concatenate(
            [times, later_times(times, more, observed.clock, observed.first.interval)]
        )
    longer = Series(
        padded(series.values),
        series.names,
        times,
        None if series.truth is None else padded(series.truth),
        [*series.lines, *range(series.lines[-1] + 1, series.lines[-1] + 1 + more)],
        {name: np.pad(column, (0, more), "edge") for name, column in series.inputs.items()},
    )
    return longer.rows(slice(end)), longer.rows(slice(end, None))
