"""Cells as dates, in UTC where they name a zone."""

import re
from collections.abc import Sequence

import numpy as np

from .cells import LONGEST_VALUE, Place, is_date
from .dialect import Dialect

DATE_TYPE = "datetime64[us]"

_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,4})日?[.,]?(.*)", re.DOTALL)
_HOUR_24 = re.compile(r"(?<=[ T])24(?=:00(:00(\.0+)?)?(?![:.\d]))")
_ZONE = re.compile(r"(?<=[\dMm]) ?\(?([A-Z]{3,5})\)?( ?[+-]\d\d?(:?\d\d)?)?$")
# Hours east of Greenwich. Names with several meanings, such as CST, IST and BST, are left out.
_ZONES = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "SAST": 2, "MSK": 3, "AWST": 8, "HKT": 8, "JST": 9, "KST": 9}
_ZONES |= {"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"AKST": -9, "AKDT": -8, "HST": -10}


def _only_order(dates: list[tuple[str, ...]]) -> str | None:
    """The order of day, month and year, if all orders that are possible read the dates alike."""
    readings = {}
    for order in ["dmy", "mdy"] + ["ymd"] * all(len(date[2]) < 4 for date in dates):
        read = [tuple(int(date[order.index(part)]) for part in "ymd") for date in dates]
        if all(month <= 12 for _, month, _ in read):
            readings[order] = read
    first = next(iter(readings), None)
    return first if all(x == readings[first] for x in readings.values()) else None


def _in_iso_order(cells: list[str], order: str | None, place: Place) -> list[str]:
    """Dates such as 31/01/2024 rewritten with the year first."""
    parts = {row: m.groups() for row, c in enumerate(cells) if (m := _NUMERIC_DATE.fullmatch(c))}
    unclear = {row: groups for row, groups in parts.items() if len(groups[0]) < 4}
    if unclear and order is None:
        order = _only_order(list(unclear.values()))
        if order is None:
            row = next(iter(unclear))
            raise ValueError(
                f"{place(row)}: the order of day, month and year in {cells[row]!r} is not clear; "
                "give --date-order dmy, mdy or ymd"
            )
    rewritten = list(cells)
    for row, (*numbers, rest) in parts.items():
        date = dict(zip(order if order and row in unclear else "ymd", numbers, strict=True))
        year = int(date["y"])
        year += 0 if len(date["y"]) > 2 else 2000 if year < 69 else 1900  # As POSIX has it.
        rewritten[row] = f"{year:04}-{int(date['m']):02}-{int(date['d']):02}{rest}"
    return rewritten


def _without_zone(text: str, place: str) -> tuple[str, float]:
    """The text less the name of its zone, and that zone's hours east of Greenwich."""
    found = _ZONE.search(text)
    if found is None:
        return text, 0
    if found[1] not in _ZONES:
        raise ValueError(
            f"{place}: the zone {found[1]} is unknown or has several meanings; "
            f"give its offset, as in --replace {found[1]}=UTC-6"
        )
    digits = re.fullmatch(r" ?([+-]\d\d?):?(\d\d)?", found[2] or "+0")
    assert digits is not None
    more = int(digits[1]) + int(digits[1][0] + (digits[2] or "0")) / 60
    return text[: found.start()], _ZONES[found[1]] + more


def parse_dates(
    cells: Sequence[str], dialect: Dialect, place: Place, form: str | None = None
) -> np.ndarray:
    """`form` is a format of `strptime`; by default any that cannot be mistaken."""
    import pandas as pd

    texts = [cell.strip() if len(cell) <= LONGEST_VALUE else "" for cell in cells]
    dates = _to_dates(texts, form or "ISO8601")
    if np.isnat(dates).any():
        hours = np.zeros(len(texts))  # To add to what is read.
        for row, text in enumerate(texts):
            text, count = _HOUR_24.subn("00", text)
            texts[row], east = (text, 0) if form else _without_zone(text, place(row))
            hours[row] = 24 * count - east
        if form is None:
            texts = _in_iso_order(texts, dialect.date_order, place)
        dates = _to_dates(texts, form or "ISO8601")
        if form is None and np.isnat(dates).any():
            # Without a full year, the parser would guess at one.
            whole = [text if re.search(r"\d{4}", text) and is_date(text) else "" for text in texts]
            dates = _to_dates(whole, "mixed")
        dates = dates + pd.to_timedelta(hours, "h").to_numpy().astype("timedelta64[us]")
    check_dates(dates, cells, place, form)
    return dates


def _to_dates(texts: list[str], form: str) -> np.ndarray:
    import pandas as pd

    # pandas would take the words "now" and "today".
    texts = [text if any(map(str.isdigit, text)) else "" for text in texts]
    try:
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f"--time-format {form!r} is not one of strptime: {error}") from None
    return dates.tz_localize(None).to_numpy().astype(DATE_TYPE)


def check_dates(dates: np.ndarray, cells: Sequence, place: Place, form: str | None = None) -> None:
    if np.isnat(dates).any():
        row = int(np.argmax(np.isnat(dates)))
        wanted = f"of the form {form!r}" if form else "such as 2024-01-31"
        raise ValueError(
            f"{place(row)}: {str(cells[row])!r:.40} is not a date, {wanted}; give its "
            "--time-format, or leave the line out with --skip-rows"
        )


def from_parts(year: np.ndarray, **parts: np.ndarray) -> np.ndarray:
    """Dates from any of month, day, day_of_year, hour, minute and second; NaT if one is wrong."""
    month = parts.get("month", 1)
    day = parts.get("day", parts.get("day_of_year", 1))
    valid = (year >= 1000) & (year <= 9999) & (year % 1 == 0) & np.isin(month, range(1, 13))
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("datetime64[M]")
    ends = months + np.timedelta64(12 if "day_of_year" in parts else 1, "M")
    days = (ends.astype("datetime64[D]") - months.astype("datetime64[D]")).astype(int)
    valid &= (day >= 1) & (day < days + 1)
    dates = months.astype(DATE_TYPE) + _seconds(np.where(valid, day - 1, 0) * 86400)
    return np.where(valid, at_clock(dates, **parts), np.datetime64("NaT", "us"))


def at_clock(days: np.ndarray, **parts: np.ndarray) -> np.ndarray:
    """Dates plus any of hour, minute and second. Hour 24 is the end of the day."""
    hour, minute, second = (parts.get(name, np.zeros(1)) for name in ("hour", "minute", "second"))
    total = 3600 * hour + 60 * minute + second
    valid = (hour >= 0) & (minute >= 0) & (minute < 60) & (second >= 0) & (second < 61)
    valid &= total <= 86400
    return np.where(valid, days + _seconds(np.where(valid, total, 0)), np.datetime64("NaT", "us"))


def _seconds(count: np.ndarray) -> np.ndarray:
    return np.round(1e6 * count).astype("timedelta64[us]")


def from_stamps(stamps: np.ndarray) -> np.ndarray:
    """Dates from numbers such as 202401, up to 20240131235959; NaT where one is none."""
    digits = len(f"{np.median(stamps):.0f}")
    if digits not in (6, 8, 10, 12, 14):
        return np.full(len(stamps), np.datetime64("NaT", "us"))
    names = ["month", "day", "hour", "minute", "second"][: (digits - 4) // 2]
    parts = {name: stamps // 100 ** (len(names) - 1 - k) % 100 for k, name in enumerate(names)}
    year = stamps // 100 ** len(names)
    # Seconds since 1970 have ten digits too, and start with 17 or less.
    plausible = (year >= (1800 if digits == 10 else 1500)) & (year < 2200) & (stamps % 1 == 0)
    return from_parts(np.where(plausible, year, 0), **parts)
