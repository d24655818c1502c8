"""Dates as numbers: so many units of time since an epoch."""

import dataclasses
import datetime
import typing
from typing import Any, Literal

import numpy as np

from ..core.checks import is_traced

TimeUnit = Literal["second", "minute", "hour", "day", "week", "month", "year"]

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_MONTHS = {"month": 1, "year": 12}
_DATE_TYPE = "datetime64[us]"


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Which date a model's time 0 is, in ISO form, and how long one unit of its time."""

    epoch: str
    unit: TimeUnit = "day"

    def __post_init__(self) -> None:
        if self.unit not in (units := typing.get_args(TimeUnit)):
            raise ValueError(f"the unit of time must be one of {units}, got {self.unit!r}")

    def elapsed(self, dates: np.ndarray) -> np.ndarray:
        """The model's time at each date. Months and years are those of the calendar."""
        epoch = np.array(self.epoch, _DATE_TYPE)
        if self.unit in _SECONDS:
            return (dates - epoch) / np.timedelta64(_SECONDS[self.unit], "s")
        return (_months(dates.astype(_DATE_TYPE)) - _months(epoch)) / _MONTHS[self.unit]

    def dates(self, times: np.ndarray) -> np.ndarray:
        """The inverse of `elapsed`, to the millisecond."""
        epoch = np.array(self.epoch, _DATE_TYPE)
        times = np.asarray(times, float)
        if self.unit in _SECONDS:
            return epoch + np.round(1e3 * _SECONDS[self.unit] * times).astype("timedelta64[ms]")
        whole, part = np.divmod(_months(epoch) + times * _MONTHS[self.unit], 1)
        start, end = ((whole + k).astype(int).astype("datetime64[M]") for k in (0, 1))
        length = (end.astype(_DATE_TYPE) - start) / np.timedelta64(1, "ms")
        return start.astype(_DATE_TYPE) + np.round(part * length).astype("timedelta64[ms]")


def _months(dates: np.ndarray) -> np.ndarray:
    """Calendar months since 1970, so that the firsts of months are whole numbers."""
    month = dates.astype("datetime64[M]")
    start = month.astype(dates.dtype)
    end = (month + np.timedelta64(1, "M")).astype(dates.dtype)
    return month.astype(int) + (dates - start) / (end - start)


def index_dates(value: Any) -> np.ndarray | None:
    """The dates that label the rows of a pandas or xarray object, if dates do."""
    index = getattr(value, "index", None)
    if hasattr(value, "indexes"):
        index = next((x for x in value.indexes.values() if x.dtype.kind == "M"), None)
    if hasattr(index, "to_timestamp"):  # Periods, such as months.
        index = index.to_timestamp()  # pyright: ignore[reportOptionalMemberAccess]
    if getattr(index, "inferred_type", None) not in ("datetime64", "datetime", "date"):
        return None
    return as_dates("the index", index)


def is_even(dates: np.ndarray) -> bool:
    """Whether they rise in equal steps, as far as calendar months and summer time allow."""
    gaps = np.diff(dates) / np.timedelta64(1, "s")
    return not len(gaps) or 0 < gaps.max() <= 31 / 28 * gaps.min()


def by_date(what: str, value: Any, dates: np.ndarray | None) -> Any:
    """The rows at these dates. Without dates on both sides, rows go by position."""
    own = index_dates(value)
    if own is None or dates is None or np.array_equal(own, dates):
        return value
    order = np.argsort(own)
    rising = own[order]
    rows = order[np.minimum(np.searchsorted(rising, dates), len(own) - 1)]
    absent = own[rows] != dates
    repeated = np.isin(dates, rising[1:][rising[1:] == rising[:-1]])
    if (wrong := absent | repeated).any():
        date = str(dates[wrong][0]).removesuffix("T00:00:00.000000")
        raise ValueError(
            f"{what} has {'no row' if absent[wrong][0] else 'several rows'} for {date}, a date of "
            "this run; reindex it, or give plain arrays to take its rows by position"
        )
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    return value.isel({next(k for k, x in value.indexes.items() if x.dtype.kind == "M"): rows})


def as_dates(name: str, value: Any) -> np.ndarray | None:
    """Dates of NumPy, pandas, xarray or Python, or ISO texts, in UTC; None for anything else."""
    if is_traced(value):
        return None
    array = np.asarray(value)
    first = array.flat[0] if array.size else None
    spelled = isinstance(first, str) and "-" in first[1:]
    if array.dtype.kind != "M" and (spelled or isinstance(first, datetime.date)):
        import pandas as pd

        parsed = pd.to_datetime(array.ravel(), format="ISO8601", errors="coerce", utc=True)
        array = parsed.tz_localize(None).to_numpy().reshape(array.shape)
    if array.dtype.kind != "M":
        return None
    if np.isnat(array).any():
        row = np.flatnonzero(np.isnat(array))[0]
        raise ValueError(f"{name} must be dates such as 2024-01-31, but row {row} is not")
    return array.astype(_DATE_TYPE)
