"""A series in a few plain numbers, to see that it was read as meant."""

from typing import Any, NamedTuple

import numpy as np

from .series import Series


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
