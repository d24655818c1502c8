"""A file's times on the model's clock."""

import dataclasses

import numpy as np

from ..io.dates import Calendar, TimeUnit
from ..io.tables.cells import parse_numbers
from ..io.tables.dates import parse_dates
from ..io.tables.dialect import Dialect
from ..io.tables.series import Series
from .flags import SeriesFlags, refuse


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
        """Give the model's times for a series that follows `done` earlier rows."""
        if _kind(series) != self.kind:
            raise ValueError(
                f"the saved run is timed by {self.kind}, and this file by {_kind(series)}; "
                "give --time, --time none or --time-format to read it in the same way"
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


def start_clock(series: Series, flags: SeriesFlags, dialect: Dialect) -> Clock:
    kind = _kind(series)
    if kind != "dates":
        refuse("where times are not dates", time_unit=flags.time_unit)
    if series.times is None:
        refuse("to a file without times", start=flags.start)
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


def later_times(times: np.ndarray, count: int, clock: Clock, interval: float) -> np.ndarray:
    """Times that go on from a file's at its usual step, which may be one of calendar months."""
    steps, times = np.arange(1, count + 1), np.unique(times)
    if times.dtype.kind != "M":
        return times[-1] + steps * (np.median(np.diff(times)) if len(times) > 1 else interval)
    if len(times) == 1:
        calendar = Calendar(str(times[0]), clock.unit)
        return calendar.dates(steps * interval)
    # A series of months keeps its distance from their starts, or else from their ends.
    for shift in (0, 1):
        months = times.astype("datetime64[M]") + np.timedelta64(shift, "M")
        offsets = times - months
        if (offsets == offsets[0]).all():
            step = np.timedelta64(int(np.median(np.diff(months).astype(int))), "M")
            return months[-1] + steps * step + offsets[0]
    return times[-1] + steps * np.sort(np.diff(times))[(len(times) - 2) // 2]
