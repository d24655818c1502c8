"""From flags and a file to observations on the model's clock."""

import csv
import dataclasses
from pathlib import Path

import numpy as np

from ..core.dates import TimeUnit
from ..models import StateSpaceModel
from ..tables import Dialect, Series, read_observations
from ..tables.cells import parse_dates, parse_numbers
from .choices import SeriesFlags, refuse


@dataclasses.dataclass(frozen=True)
class Clock:
    """How a file's times become the model's. A saved state keeps it.

    Attributes:
        kind: "numbers", "dates", or "rows" for a file without times.
        start: The model's time of its initial distribution.
        origin, unit: For dates, the one that is time 0, and the length of a unit of time.
    """

    kind: str
    start: float = 0.0
    origin: str | None = None
    unit: TimeUnit = "day"

    def times(self, series: Series, interval: float, done: int = 0) -> np.ndarray:
        """Those of a series that follows `done` earlier rows."""
        if _kind(series) != self.kind:
            raise ValueError(
                f"the saved run is timed by {self.kind}, and this file by {_kind(series)}"
            )
        if series.times is None:
            return self.start + interval * (done + np.arange(len(series.values)))
        return series.elapsed(
            self.unit, None if self.origin is None else np.datetime64(self.origin)
        )

    def describe(self, interval: float) -> str:
        if self.kind == "rows":
            return f"no column of times, so rows are {interval:g} apart"
        if self.kind == "dates":
            return f"{self.unit}s since {str(self.origin).removesuffix('T00:00:00.000000')}"
        return f"as in the file, from {self.start:g}"


def _kind(series: Series) -> str:
    if series.times is None:
        return "rows"
    return "dates" if series.times.dtype.kind == "M" else "numbers"


def read_series(path: Path, flags: SeriesFlags, model: StateSpaceModel, dialect: Dialect) -> Series:
    columns = None if flags.columns is None else next(csv.reader([flags.columns]))
    names = {"expected": model.observed_names, "state_names": model.names}
    if model.names is None:
        names["state_names"] = [f"x{index}" for index in range(model.state_shape().size)]
    series = read_observations(path, columns, time=flags.time, dialect=dialect, **names)
    try:
        wanted = model.observed_size()
    except TypeError:  # A likelihood that cannot be sampled does not tell its size.
        wanted = len(model.observed_names or series.names)
    if len(series.names) != wanted:
        raise ValueError(
            f"the model observes {wanted} of a row's values, but {path} gives {len(series.names)} "
            f"({', '.join(series.names[:12])}); choose with --columns and --time, or give --model"
        )
    return series


def start_clock(series: Series, flags: SeriesFlags, dialect: Dialect) -> Clock:
    kind = _kind(series)
    if kind != "dates":
        refuse(["time_unit"] * bool(flags.time_unit), "where times are not dates")
    if series.times is None:
        refuse(["start"] * bool(flags.start), "to a file without times")
        return Clock(kind)
    if flags.start is None:
        start = series.times[0]
    elif kind == "dates":
        start = parse_dates([flags.start], dialect, lambda _: "--start")[0]
    else:
        start = parse_numbers([flags.start], Dialect(), ",", lambda _: "--start")[0]
    if not start <= series.times[0]:
        raise ValueError(f"--start {flags.start} is after the first time, {series.times[0]}")
    if kind == "dates":
        return Clock(kind, origin=str(start), unit=flags.time_unit or "day")
    return Clock(kind, float(start))
