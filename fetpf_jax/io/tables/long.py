"""Long tables, which have a row for each site or variable at each time."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ..labels import listing, simplify
from .files import check_extent
from .table import Table

Wanted = Mapping[str, object]
"""For some columns, the value or list of values that a row must have."""


def _label(text: object) -> str | float:
    try:
        return float(str(text))
    except ValueError:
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

    codes, labels = pd.factorize(np.array(table.texts(by), object))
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
