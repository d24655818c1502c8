"""`fetpf inspect`."""

from typing import Any, NamedTuple

import numpy as np

from ..core.checks import check_count
from ..io.tables.series import Series
from .commands import Inspect
from .observed import read_series
from .terminal import print_json, print_table

_MAX_SHOWN = 16  # Columns. The JSON has them all.


def main(flags: Inspect) -> None:
    check_count("--rows", flags.rows, least=0)
    seen = overview(read_series(flags.observations, flags.series, flags.dialect), flags.rows)
    if flags.json:
        print_json(seen._asdict())
        return
    facts = [("Rows", seen.rows), ("Time from", ", ".join(seen.time_columns) or "no column")]
    facts += [(name.capitalize(), value) for name, value in seen.times.items()]
    print_table([*facts, ("Not used", ", ".join(seen.unused[:_MAX_SHOWN]) or "no column")])
    for records in (seen.columns[:_MAX_SHOWN], seen.first_rows):
        if records:
            print()
            header = list(records[0])[:_MAX_SHOWN]
            print_table([[record[name] for name in header] for record in records], header)


class Overview(NamedTuple):
    """`times` has their range and steps. `columns` and `first_rows` have a record each."""

    rows: int
    time_columns: list[str]
    times: dict[str, Any]
    unused: list[str]
    columns: list[dict[str, Any]]
    first_rows: list[dict[str, Any]]


def overview(series: Series, rows: int) -> Overview:
    times, labels = {}, [None] * rows
    if series.times is not None:
        times = {"first": _plain(series.times[0]), "last": _plain(series.times[-1])}
        labels = list(map(_plain, series.times[:rows]))
        if len(steps := np.sort(np.diff(series.times))):
            usual = steps[(len(steps) - 1) // 2]
            times |= {"usual step": _plain(usual), "longest step": _plain(steps[-1])}
    columns = [
        {"column": name, "missing": int(np.isnan(values).sum())}
        | {"least": float(np.fmin.reduce(values)), "greatest": float(np.fmax.reduce(values))}
        for name, values in zip(series.names, series.values.T, strict=True)
    ]
    first_rows = [
        {"(line)": line, "(time)": label} | dict(zip(series.names, values.tolist(), strict=True))
        for line, label, values in zip(series.lines, labels, series.values, strict=False)
    ]
    named = list(series.time_names), times, list(series.unused)
    return Overview(len(series.values), *named, columns, first_rows)


def _plain(time: np.generic) -> str | float:
    return str(time.item()) if time.dtype.kind in "mM" else float(time.item())
