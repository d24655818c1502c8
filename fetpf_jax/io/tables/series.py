"""Observations with their times, from a table."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from ..dates import Calendar, TimeUnit
from ..files import PathLike
from ..labels import simplify
from .dialect import Dialect
from .formats import read_table
from .table import Table, Wanted, label_columns, rows_where, spread_out
from .times import NUMBERS, read_times, time_columns

_log = logging.getLogger(__name__)

TRUTH_PREFIX = "true_"
METADATA = "metadata"


@dataclasses.dataclass(frozen=True)
class Series:
    """What `read_observations` found.

    Attributes:
        values: The observations, with NaN where missing.
        names: Those of their columns.
        times: Increasing numbers or dates, or None if the table has no column of them.
        truth: The columns named `true_` and a component of the state, if all were there.
        lines: Where each row is in the file.
        inputs: The columns that were asked for as inputs, by name, with NaN where missing.
        time_names, unused: The columns that gave the times, and those that gave nothing.
    """

    values: Float[np.ndarray, "cycles observed"]
    names: list[str]
    times: np.ndarray | None
    truth: Float[np.ndarray, "cycles state"] | None
    lines: Sequence[int]
    inputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    time_names: Sequence[str] = ()
    unused: Sequence[str] = ()

    def rows(self, chosen: slice | np.ndarray) -> "Series":
        """These rows alone."""
        times, truth = (None if x is None else x[chosen] for x in (self.times, self.truth))
        inputs = {name: column[chosen] for name, column in self.inputs.items()}
        lines = self.lines[chosen] if isinstance(chosen, slice) else [self.lines[k] for k in chosen]
        return dataclasses.replace(
            self, values=self.values[chosen], times=times, truth=truth, lines=lines, inputs=inputs
        )

    def elapsed(self, unit: TimeUnit = "day", origin: np.datetime64 | None = None) -> np.ndarray:
        """The times as numbers. Dates count from `origin`, by default the first of them."""
        if self.times is None:
            raise ValueError("this series has no times")
        if self.times.dtype.kind != "M":
            return self.times
        return Calendar(str(self.times[0] if origin is None else origin), unit).elapsed(self.times)


def value_columns(table: Table, time: Sequence[int] = ()) -> list[int]:
    """List the columns that are not times, a truth, metadata, remarks, nameless or empty."""

    def is_value(column: int) -> bool:
        name = simplify(table.name(column))
        if table.holds_remarks(column) or table.holds_dates(column) or table.holds_clocks(column):
            return False
        if table.names is None:
            return any(str(cell).strip() for cell in table.columns[column])
        return name not in ("", "#", METADATA, "unnamed: 0") and not name.startswith("true ")

    return [
        column for column in range(len(table.columns)) if column not in time and is_value(column)
    ]


def _in_order(table: Table, series: Series, sort: bool, repeated_times: bool) -> Series:
    """The rows by their times, with those of one time merged where they fill different columns."""
    assert series.times is not None
    times, order = series.times, np.argsort(series.times, kind="stable")
    falls, rises = times[1:] < times[:-1], times[1:] > times[:-1]
    series = series.rows(order)
    merged = _merged(series)
    assert merged.times is not None
    repeats = np.flatnonzero(merged.times[1:] == merged.times[:-1])

    if len(repeats) and not repeated_times:
        one, other = (table.lines.index(merged.lines[repeats[0] + k]) for k in (0, 1))
        labels = label_columns(table, one, other)
        name = table.name(labels[0]) if labels else "NAME"
        raise ValueError(
            f"{table.path}, row {table.lines[other]}: the time repeats that of row "
            f"{table.lines[one]}, {merged.times[repeats[0]]}; give --repeated-times to take such "
            f"rows as separate measurements, or tell them apart by --where {name}=VALUE, "
            f"--by {name}, --spread {name} or more columns of --time"
        )
    if falls.any() and rises.any() and not sort:
        row = int(np.argmax(falls if falls.sum() <= rises.sum() else rises)) + 1
        raise ValueError(
            f"{table.path}, row {table.lines[row]}: the time is out of order ({times[row]} after "
            f"{times[row - 1]}); mend it, or give --sort"
        )
    if falls.any() and not rises.any():
        _log.info(f"{table.path} has its newest row first, so it is read from its end.")
    return merged


def _merged(series: Series) -> Series:
    """Rows of one time become one, unless an observation comes twice or an input differs."""
    assert series.times is not None
    starts = np.flatnonzero(np.r_[True, series.times[1:] != series.times[:-1]])
    if len(starts) == len(series.times):
        return series
    truth = series.values[:, :0] if series.truth is None else series.truth
    others = np.column_stack([truth, *series.inputs.values()])
    clashes = (np.add.reduceat(~np.isnan(series.values), starts, dtype=int) > 1).any(axis=1)
    clashes |= (np.fmax.reduceat(others, starts) > np.fmin.reduceat(others, starts)).any(axis=1)
    kept = np.repeat(clashes, np.diff(starts, append=len(series.times)))
    kept[starts] = True

    def merge(values: np.ndarray) -> np.ndarray:
        return np.fmax.reduceat(values, np.flatnonzero(kept))

    return dataclasses.replace(
        series.rows(np.flatnonzero(kept)),
        values=merge(series.values),
        truth=None if series.truth is None else merge(series.truth),
        inputs={name: merge(column) for name, column in series.inputs.items()},
    )


def _with_gaps(table: Table, series: Series) -> Series:
    """Settle what empty rows mean. Without times, each of them shifts all later rows."""
    if not table.gaps or table.dialect.empty_rows == "skip":
        return series
    if table.dialect.empty_rows is None:
        raise ValueError(
            f"{table.path}, row {table.gaps[0]}: an empty row could be a missing observation or "
            "spacing; give --empty-rows missing or --empty-rows skip"
        )
    before = np.searchsorted(table.lines, table.gaps)
    values, truth = (
        None if x is None else np.insert(x, before, np.nan, axis=0)
        for x in (series.values, series.truth)
    )
    inputs = {name: np.insert(x, before, np.nan) for name, x in series.inputs.items()}
    lines = sorted([*table.lines, *table.gaps])
    return dataclasses.replace(series, values=values, truth=truth, lines=lines, inputs=inputs)


def read_observations(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    where: Wanted | None = None,
    spread: str | None = None,
    sort: bool = False,
    repeated_times: bool = False,
    expected: Sequence[str] | None = None,
    state_names: Sequence[str] | None = None,
    inputs: Sequence[str] = (),
    dialect: Dialect | None = None,
) -> Series:
    """Read a series from CSV, TSV, xlsx, NetCDF, Parquet or .npy, which may be packed.

    Args:
        path: The file. Its content tells its format.
        columns: The observed components, in the model's order, by name or by number from 1. By
            default the `expected` ones if the table has any of them, and otherwise all its columns.
        time: The column or columns of times, or "none". By default those of dates, or with names
            such as time, year and month.
        time_format: How the times are written, for `strptime`, with a space between columns; or
            "number" for times that only look like dates.
        where: Keep only the rows that have these values, or one of a list, in these columns.
        spread: A column of labels, such as sites, each of which becomes a column of its own.
        sort: Sort the rows by their times. A table with its newest row first needs no sorting.
        repeated_times: Take rows that observe the same at one time as separate measurements.
        expected, state_names: A model's `observed_names`, and its `names` to look for a truth.
        inputs: The names of columns that drive the model, and are not observations.
        dialect: How the table is written, where that cannot be detected.

    Returns:
        The `values`, of shape `(cycles, observed)`, with their `names` and `times`.
    """
    labelling = [*(where or ()), *([spread] if spread else [])]
    return series_in(
        rows_where(
            read_table(path, dialect, dates=time_format != NUMBERS, labelling=labelling),
            where or {},
        ),
        [columns] if isinstance(columns, str) else columns,
        labelling=list(where or ()),
        time=time,
        time_format=time_format,
        spread=spread,
        sort=sort,
        repeated_times=repeated_times,
        expected=expected,
        state_names=state_names,
        inputs=inputs,
    )


def _clock_of(
    table: Table, time: str | Sequence[str] | None, time_format: str | None, taken: list[int]
) -> tuple[list[int], np.ndarray | None]:
    clock = time_columns(table, [time] if isinstance(time, str) else time or (), taken)
    return clock, read_times(table, clock, time_format) if clock else None


def settled(
    table: Table,
    columns: Sequence[str] | None,
    labelling: Sequence[str],
    time: Sequence[str] | None,
    time_format: str | None,
) -> Table:
    """Decide on the whole table what its parts must agree on, before it is split into series.

    That is how its times and its numbers are written, and the order of its labels.
    """
    labels = table.require(labelling)
    taken = [k for k in table.find(columns or ()) if k is not None]
    clock = _clock_of(table, time, time_format, taken + labels)
    cells = list(table.columns)
    for column in value_columns(table, [*clock[0], *labels]):
        with contextlib.suppress(ValueError):  # A series that uses this column will say so.
            cells[column] = table.plain_numbers(column)
    orders = {k: list(dict.fromkeys(table.texts(k))) for k in labels}
    return dataclasses.replace(table, columns=cells, clock=clock, labels=orders)


def series_in(
    table: Table,
    columns: Sequence[str] | None,
    *,
    labelling: Sequence[str],
    time: str | Sequence[str] | None,
    time_format: str | None,
    spread: str | None,
    sort: bool,
    repeated_times: bool,
    expected: Sequence[str] | None = None,
    state_names: Sequence[str] | None = None,
    inputs: Sequence[str] = (),
) -> Series:
    """Read a series from a table. The `labelling` columns are those that chose its rows."""
    labels = table.require([*labelling, *([spread] if spread else [])])
    if columns is None and not spread:
        columns = _if_any(table, expected)
    taken = [k for k in table.find(columns or ()) if k is not None]
    clock, times = table.clock or _clock_of(table, time, time_format, taken + labels)
    time_names = [table.name(k) for k in clock]
    not_values = [*clock, *labels]
    if times is None and (spread or time_format):
        raise ValueError(f"{table.path} has no plain column of times; choose one with --time")

    if spread and times is not None:
        shared = [k for k in table.find(inputs) if k is not None]
        wanted = taken or [k for k in value_columns(table, not_values) if k not in shared]
        table, times = spread_out(table, labels[-1], wanted or _none(table), times, shared)
        columns, not_values = columns or _if_any(table, expected), []
    driving = table.require(inputs)
    chosen = table.require(columns or ())
    chosen = chosen or [k for k in value_columns(table, not_values) if k not in driving]

    truth_names = [TRUTH_PREFIX + name for name in state_names or ()]
    truth = table.require(truth_names) if None not in table.find(truth_names) else []
    used = {*chosen, *driving, *truth, *not_values}
    series = Series(
        table.numbers(chosen or _none(table)),
        [table.name(column) for column in chosen],
        times,
        table.numbers(truth) if truth else None,
        table.lines,
        {name: table.numbers([k])[:, 0] for name, k in zip(inputs, driving, strict=True)},
        time_names,
        [table.name(k) for k in range(len(table.columns)) if k not in used],
    )
    if time is None:
        _warn_of_unused_times(table, [k for k in range(len(table.columns)) if k not in used])
    if times is None:
        return _with_gaps(table, series)
    return _in_order(table, series, sort, repeated_times)


def _warn_of_unused_times(table: Table, unused: list[int]) -> None:
    if like_times := [k for k in unused if table.looks_like_times(k)]:
        warnings.warn(
            f"{table.path}: {table.listing(like_times)} looks like times, and is not used; choose "
            "the times with --time and --time-format",
            stacklevel=4,
        )


def _if_any(table: Table, names: Sequence[str] | None) -> Sequence[str] | None:
    """The names, if the table has any of them."""
    known = {simplify(name) for name in table.groups}
    found = any(k is not None for k in table.find(names or ()))
    return names if found or known & {simplify(name) for name in names or ()} else None


def _none(table: Table) -> NoReturn:
    raise ValueError(
        f"{table.path} has no column of observations among {table.listing()}; "
        "choose one with --columns, or give --time none"
    )
