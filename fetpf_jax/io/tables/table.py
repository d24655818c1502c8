"""A table with columns by name, whose cells become numbers or dates when they are asked for."""

import contextlib
import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from decimal import Decimal, InvalidOperation

import numpy as np

from ..files import PathLike
from ..labels import find_names, listing, simplify
from .cells import LONGEST_VALUE, is_clock, is_date, is_missing, is_value, parse_numbers
from .dates import DATE_TYPE, check_dates, parse_dates
from .dialect import Dialect
from .files import check_extent

_LIKE_A_TIME = re.compile(
    r"\d[:h]\d\d|\d([-/._])\d\d?\1\d|\d{4}[-/ ]?[qwm]\d|q[1-4][-/ ]?\d{4}"
    r"|\d[-/ ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)",
    re.IGNORECASE,
)
_ALWAYS_SUSPECT = (-999, -9999, -99999, -999.9)
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 8) for part in range(4)]
_CODES = (*_NINES, *(-x for x in _NINES), -9.99, -9.999, 32767, -32767, -32768, 1e20, -1e20, 1e30)


Wanted = Mapping[str, object]
"""For some columns, the value or list of values that a row must have."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns hold cells of text, or arrays of numbers or dates.

    Attributes:
        names: None if the file has no header.
        lines: Where each row is in the file.
        gaps: Lines that might be rows with everything missing.
        groups: Names that stand for several columns, as a NetCDF variable on a grid does.
        clock: The columns of the times and their values, if those have been read already.
        labels: For some columns, the labels that a larger table has there, in their order.
    """

    path: PathLike
    dialect: Dialect
    names: list[str] | None
    columns: list[Sequence[str] | np.ndarray]
    lines: Sequence[int]
    gaps: Sequence[int] = ()
    delimiter: str = ","
    groups: Mapping[str, list[int]] = dataclasses.field(default_factory=dict)
    clock: tuple[list[int], np.ndarray | None] | None = None
    labels: Mapping[int, list[str]] = dataclasses.field(default_factory=dict)

    def rows(self, chosen: np.ndarray) -> "Table":
        """The rows of these numbers, in this order."""
        columns = [
            x[chosen] if isinstance(x, np.ndarray) else [x[k] for k in chosen] for x in self.columns
        ]
        clock = self.clock and (
            self.clock[0],
            None if self.clock[1] is None else self.clock[1][chosen],
        )
        lines = [self.lines[k] for k in chosen]
        return dataclasses.replace(self, columns=columns, lines=lines, clock=clock)

    def name(self, column: int) -> str:
        return self.names[column] if self.names else str(column + 1)

    def listing(self, columns: Sequence[int] | None = None) -> str:
        columns = range(len(self.columns)) if columns is None else columns
        return listing([self.name(k) for k in columns])

    def place(self, column: int, row: int) -> str:
        return f"{self.path}, row {self.lines[row]}, column {self.name(column)!r}"

    def find(self, names: Sequence[str]) -> list[int | None]:
        """The column of each name, in any case and spacing. Without a header, count from 1."""
        labels = [self.name(k) for k in range(len(self.columns))]
        found = find_names(self.path, labels, names)
        if None not in found:
            return found
        # A header may have been taken for a comment, and lost its mark.
        bare = [[x.lstrip("#% ") for x in each] for each in (labels, names)]
        return [
            x if x is not None else y
            for x, y in zip(found, find_names(self.path, *bare), strict=True)
        ]

    def require(self, names: Sequence[str]) -> list[int]:
        """Find columns that must exist. A name may also be a group's, or a number from 1."""
        columns, groups = [], list(self.groups)
        in_groups = find_names(self.path, groups, names)
        for name, column, group in zip(names, self.find(names), in_groups, strict=True):
            if column is not None:
                columns.append(column)
            elif group is not None:
                columns += self.groups[groups[group]]
            elif name.isdecimal() and 1 <= int(name) <= len(self.columns):
                columns.append(int(name) - 1)
            else:
                raise ValueError(
                    f"{self.path} has no column {name!r}; it has {self.listing()}; name one of "
                    "those or give its number, or give --header-row if they are not its names"
                )
        return columns

    def texts(self, column: int) -> list[str]:
        """The cells as text; whole numbers have no decimal mark."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            return [f"{x:.0f}" if x.is_integer() else f"{x:.15g}" for x in cells.tolist()]
        return [str(cell).strip() for cell in cells]

    def holds_remarks(self, column: int) -> bool:
        """Whether it has words, and not a single value."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray) or any(map(is_value, cells)):
            return False
        return not all(is_missing(cell, self.dialect) for cell in cells)

    def holds_dates(self, column: int) -> bool:
        values = self.columns[column]
        if isinstance(values, np.ndarray):
            return values.dtype.kind == "M"
        return is_date(values[0]) or is_date(values[-1])

    def holds_clocks(self, column: int) -> bool:
        first = self.columns[column][0]
        return isinstance(first, str) and is_clock(first)

    def looks_like_times(self, column: int) -> bool:
        """Whether its first cells hold a date or a clock time, in a form that we read or not."""
        cells = self.columns[column][:5]
        if isinstance(cells, np.ndarray):
            return cells.dtype.kind == "M"
        return all(_LIKE_A_TIME.search(x[:LONGEST_VALUE]) or is_date(x) for x in cells)

    def dates(self, column: int) -> np.ndarray:
        values = self.columns[column]
        place = functools.partial(self.place, column)
        if not isinstance(values, np.ndarray):
            return parse_dates(values, self.dialect, place)
        check_dates(values, values, place)  # pyright: ignore[reportArgumentType]
        return values.astype(DATE_TYPE)

    def numbers(self, columns: Sequence[int], *, complete: bool = False) -> np.ndarray:
        """These columns side by side, with NaN where a value is missing, unless `complete`."""
        values = np.stack([self.plain_numbers(column) for column in columns], axis=1)
        for spelling in self.dialect.missing:
            with contextlib.suppress(ValueError):
                code = float(spelling)
                values[(values == code) | (values == float(np.float32(code)))] = np.nan
        self.check(columns, values, complete)
        suspects = ((k, row) for k, x in enumerate(values.T) if (row := _suspect(x)) is not None)
        for k, row in itertools.islice(suspects, 4):
            value = f"{values[row, k]:.7g}"
            message = f"{value} is read as a number; if it means missing, give --missing={value}"
            warnings.warn(f"{self.place(columns[k], row)}: {message}", stacklevel=2)
        return values

    def check(self, columns: Sequence[int], values: np.ndarray, complete: bool) -> None:
        wrong = ~np.isfinite(values) if complete else np.isinf(values)
        if wrong.any():
            row, k = np.argwhere(wrong)[0]
            state = "missing" if np.isnan(values[row, k]) else "infinite"
            raise ValueError(
                f"{self.place(columns[k], row)}: the value is {state}; mend it, or leave the line "
                f"out with --skip-rows {self.lines[row]}"
            )

    def plain_numbers(self, column: int) -> np.ndarray:
        """One column, in which no number is a code for missing."""
        cells = self.columns[column]
        if not isinstance(cells, np.ndarray):
            return parse_numbers(
                cells, self.dialect, self.delimiter, lambda row: self.place(column, row)
            )
        if cells.dtype.kind not in "biuf":
            raise ValueError(
                f"{self.place(column, 0)}: {cells[0]} is not a real number; "
                "choose other columns with --columns"
            )
        return cells.astype(float)


def _suspect(values: np.ndarray) -> int | None:
    """The first row with a usual code for missing, such as 999.0, that lies far from the rest."""
    with np.errstate(over="ignore"):
        coded = np.isin(values.astype(np.float32), np.array(_CODES, "f4"))
        always = np.isin(values.astype(np.float32), np.array(_ALWAYS_SUSPECT, "f4"))
    if not coded.any():
        return _lone_negative(values)
    rest = values[~coded & ~np.isnan(values)]
    if len(rest):
        distance = np.maximum(values - rest.max(), rest.min() - values)
        coded &= distance > np.maximum(np.ptp(rest) / 2, abs(values) / 3)
    return next((int(row) for row in np.flatnonzero(coded | always)), None)


def _lone_negative(values: np.ndarray) -> int | None:
    """The first -1 or -9 of a column that is otherwise not negative, unless it fits in there."""
    negative, rest = values[values < 0], values[values >= 0]
    if len(rest) < 2 or set(negative.tolist()) not in ({-1}, {-9}):
        return None
    far = rest.min() - negative[0] > np.ptp(rest)
    return int(np.argmax(values < 0)) if far or len(negative) > max(np.sum(rest == 0), 1) else None


def _label(text: object) -> str | Decimal:
    try:
        number = Decimal(str(text))  # A float would merge long identifiers.
        return number if number.is_finite() else simplify(text)
    except InvalidOperation:
        return simplify(text)


def rows_where(table: Table, where: Wanted) -> Table:
    for name, wanted in where.items():
        cells = table.texts(table.require([name])[0])
        values = {_label(x) for x in (wanted if isinstance(wanted, list | tuple) else [wanted])}
        matches = {cell: _label(cell) in values for cell in cells}
        if not any(matches.values()):
            raise ValueError(
                f"{table.path}: no row has {name} = {wanted}; give --where one of "
                f"{listing(list(matches))}"
            )
        table = table.rows(np.flatnonzero([matches[cell] for cell in cells]))
    return table


def split(table: Table, by: str) -> dict[str, Table]:
    """The rows of each label in a column, in the order in which the labels first come."""
    column = table.require([by])[0]
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(table.texts(column)):
        if not cell or cell == "nan":
            raise ValueError(f"{table.place(column, row)}: the row has no label; fill it in")
        groups.setdefault(cell, []).append(row)
    spellings: dict[str, str] = {}
    for label in groups:
        if (other := spellings.setdefault(simplify(label).rstrip("."), label)) != label:
            warnings.warn(
                f"{table.path}: {other!a} and {label!a} in the column {by!r} are taken for two "
                "series; spell them alike if they are one",
                stacklevel=2,
            )
    return {label: table.rows(np.array(rows)) for label, rows in groups.items()}


def label_columns(table: Table, one: int, other: int) -> list[int]:
    """The columns in which two rows differ, and whose few values look like labels."""
    differing = [k for k, cells in enumerate(table.columns) if cells[one] != cells[other]]
    worded = [k for k in differing if table.holds_remarks(k)]
    return worded or [k for k in differing if 2 * len(set(table.columns[k])) <= len(table.lines)]


def spread_out(
    table: Table, by: int, columns: Sequence[int], times: np.ndarray, shared: Sequence[int]
) -> tuple[Table, np.ndarray]:
    """A table with a column for each label and each of `columns`, and its times, in order.

    A label that comes twice at one time makes a second row. `shared` columns stay as they are.
    """
    import pandas as pd

    labels = table.labels.get(by) or list(dict.fromkeys(table.texts(by)))
    codes = pd.Index(labels).get_indexer(table.texts(by))
    turn = pd.DataFrame({"time": times, "label": codes}).groupby(["time", "label"]).cumcount()
    rows = pd.DataFrame({"time": times, "turn": turn}).groupby(["time", "turn"]).ngroup().to_numpy()
    firsts = np.unique(rows, return_index=True)[1]
    check_extent(table.path, len(firsts) * len(labels) * len(columns), "choose rows with --where")

    values = np.full((len(firsts), len(columns), len(labels)), np.nan)
    values[rows, :, codes] = table.numbers(columns)
    prefixes = [f"{table.name(k)}_" if len(columns) > 1 else "" for k in columns]
    names = [f"{prefix}{label}" for prefix in prefixes for label in labels]
    spread: list = list(values.reshape(len(firsts), -1).T)
    groups = {
        table.name(column): list(range(k * len(labels), (k + 1) * len(labels)))
        for k, column in enumerate(columns)
    }
    for column in shared:
        by_row = pd.Series(table.numbers([column])[:, 0]).groupby(rows)
        if np.any(by_row.nunique().to_numpy() > 1):
            raise ValueError(
                f"{table.path}: {table.name(column)!r} differs between rows of one time; spread it "
                f"too, by naming it as {table.name(column)}_{labels[0]} and so on"
            )
        names.append(table.name(column))
        spread.append(by_row.first().to_numpy())
    lines = [table.lines[row] for row in firsts]
    wide = dataclasses.replace(table, names=names, columns=spread, lines=lines, groups=groups)
    return wide, times[firsts]
