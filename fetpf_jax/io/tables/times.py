"""Which columns of a table give its times, and those times."""

from collections.abc import Sequence

import numpy as np

from .cells import is_clock, is_value
from .dates import at_clock, check_dates, from_parts, from_stamps, parse_dates
from .names import PARTS, TIME_NAMES, plain_name, promises_dates
from .table import Table

NUMBERS = "number"
"""The format of times that are no dates, whatever they look like."""

_CLOCK = ("hour", "minute", "second")
_IN_ORDER = ("year", "month", "day", *_CLOCK)


def time_columns(table: Table, names: Sequence[str] = (), taken: Sequence[int] = ()) -> list[int]:
    """The named ones, or else those that are plainly the time. The name "none" asks for none."""
    if list(names) == ["none"] and table.find(names) == [None]:
        return []
    if names:
        return table.require(names)
    left_out = set(taken)
    free = {k: plain_name(table.name(k)) for k in range(len(table.columns)) if k not in left_out}
    named = [column for column, name in free.items() if name in TIME_NAMES]
    dated = [k for k in free if table.holds_dates(k) or _holds_stamps(table, k)]
    dated = [k for k in dated if k in named] or dated

    if len(dated) == 1:
        parts = [*_parts_after_date(table, free, dated[0]).values()]
        # Beside a date, its year, month or day is no rival.
        rivals = [k for k in named if k not in parts and free[k] not in PARTS]
    else:
        parts = [*_parts_from_year(table, free).values()]
        rivals = [k for k in named if k not in parts] or (dated if len(parts) < 2 else [])
    # Beside a time that never repeats, a column such as "doy" or "hour" may be what is observed.
    sure = any(table.holds_clocks(k) or free[k] in {*PARTS["month"], "quarter"} for k in parts[1:])
    if len(named) == 1 and (rivals or not sure):
        texts = table.texts(named[0])
        if named[0] not in parts[1:] and (len(set(texts)) == len(texts) > 1 or rivals):
            return named
    found = parts if not rivals else [*parts[:1], *rivals]
    if rivals and len(found) > 1:
        raise ValueError(
            f"{table.path}: any of {table.listing(sorted(found))} could be the time; choose one or "
            "several with --time"
        )
    return found


def _take(
    table: Table, names: dict[int, str], found: dict[str, int], part: str, *more: str
) -> bool:
    """Add the column of a part of the time to those found, if there is one."""
    for column, name in names.items():
        if name in {*PARTS[part], *more} and column not in found.values():
            plain = name == part or (
                _is_count(table, column, part) and not _means_another(names, column, part)
            )
            if plain and (name != "time" or max(map(len, table.texts(column))) >= 3):
                found[part] = column
                return True
    return False


def _means_another(names: dict[int, str], column: int, part: str) -> bool:
    """A "min" beside a "max" is no minute, and an "mm" after the hour is no month."""
    after_hour = any(name in PARTS["hour"] for k, name in names.items() if k < column)
    is_minute = (part, names[column]) == ("month", "mm") and after_hour
    return is_minute or (names[column] == "min" and "max" in names.values())


def _is_count(table: Table, column: int, part: str) -> bool:
    """Rain in "mm" is seldom all small whole numbers."""
    most = {"month": 12, "day": 31, "day_of_year": 366, "hour": 2400, "year": 9999}.get(part, 60)
    return all(x.isdecimal() and len(x) < 5 and int(x) <= most for x in table.texts(column))


def _parts_from_year(table: Table, names: dict[int, str]) -> dict[str, int]:
    """The columns of the year, and of as many finer parts as follow it."""
    found: dict[str, int] = {}
    if not _take(table, names, found, "year"):
        return found
    if _take(table, names, found, "month"):
        has_day = _take(table, names, found, "day")
    elif _take(table, names, found, "quarter"):
        has_day = False
    else:
        has_day = _take(table, names, found, "day_of_year", "day")
    return _with_clock(table, names, found) if has_day else found


def _parts_after_date(table: Table, names: dict[int, str], date: int) -> dict[str, int]:
    first = table.texts(date)[0]
    has_clock = (":" in first and "00:00" not in first) or (first.isdecimal() and len(first) > 8)
    return {"date": date} if has_clock else _with_clock(table, names, {"date": date})


def _with_clock(table: Table, names: dict[int, str], found: dict[str, int]) -> dict[str, int]:
    clocks = [column for column in names if table.holds_clocks(column)]
    clocks = [k for k in clocks if names[k] in {"time", "clock", *PARTS["hour"]}] or clocks
    if len(clocks) == 1:
        return found | {"clock": clocks[0]}
    if _take(table, names, found, "hour", "time") and _take(table, names, found, "minute"):
        _take(table, names, found, "second")
    return found


def _holds_stamps(table: Table, column: int) -> bool:
    """Whether its name or its many rows show that its whole numbers are dates."""
    cells = table.columns[column]
    first = f"{cells[0]:.15g}" if isinstance(cells[0], float) else str(cells[0]).strip()
    if not (first.isdecimal() and len(first) in (6, 8, 10, 12, 14)):
        return False
    texts, name = table.texts(column), table.name(column)
    if not all(text.isdecimal() and len(text) == len(first) for text in texts):
        return False
    valid = ~np.isnat(from_stamps(np.array(texts, float)))
    if promises_dates(name) or plain_name(name) in TIME_NAMES:
        return bool(valid.any())
    return bool(valid.all()) and len(set(texts)) >= 3 and (len(first) > 6 or column == 0)


def read_times(table: Table, columns: list[int], form: str | None = None) -> np.ndarray:
    """Numbers or dates, in the table's order. `form` is one of `strptime`, or "number"."""

    def place(row: int) -> str:
        return table.place(columns[0], row)

    def joined() -> list[str]:
        return [" ".join(cells) for cells in zip(*map(table.texts, columns), strict=True)]

    if form == NUMBERS:
        if len(columns) > 1:
            raise ValueError(f"{table.path}: choose the one column of numbers with --time")
        return _numbers(table, columns[0])
    if form is not None:
        return parse_dates(joined(), table.dialect, place, form)
    if len(columns) == 1:
        return _one_column(table, columns[0])
    dates = _combined(table, columns)
    if np.isnat(dates).any():
        check_dates(dates, joined(), place)
    return dates


def _numbers(table: Table, column: int) -> np.ndarray:
    cells = table.columns[column]
    if isinstance(cells[0], str) and not any(is_value(x) and not is_clock(x) for x in cells):
        check_dates(np.array(["NaT"], "M8[s]"), cells, lambda row: table.place(column, row))  # pyright: ignore[reportArgumentType]
    values = table.plain_numbers(column)
    table.check([column], values[:, None], complete=True)
    return values


def _one_column(table: Table, column: int) -> np.ndarray:
    if table.holds_dates(column):
        return table.dates(column)
    numbers = _numbers(table, column)
    dates = from_stamps(numbers)
    valid, name = ~np.isnat(dates), table.name(column)
    if valid.all() and (numbers.min() > 1e7 or plain_name(name) != "t"):
        return dates
    whole = np.all(numbers % 1 == 0) and numbers.min() >= 1e4
    # Days of Julian and spreadsheet counts, and seconds since 1970, are numbers under such names.
    counted = numbers.max() < 1e5 or 2.3e6 < numbers.min() < 2.5e6 or 1e9 <= numbers.min() < 1.9e9
    if whole and (
        valid.mean() > 0.5 or (promises_dates(name) and not counted and numbers.max() < 1e9)
    ):
        row = int(np.argmin(valid))
        raise ValueError(
            f"{table.place(column, row)}: {numbers[row]:.0f} is not a date such as 20240131; give "
            "its --time-format, or --time-format number if it is no date"
        )
    return numbers


def _combined(table: Table, columns: list[int]) -> np.ndarray:
    """Parts are known by their names, or else taken in order from the year."""
    first, *others = columns
    names = {column: plain_name(table.name(column)) for column in columns}
    is_date = table.holds_dates(first) or _holds_stamps(table, first)
    roles = (
        _with_clock(table, names, {"date": first}) if is_date else _parts_from_year(table, names)
    )
    if len(roles) < len(columns):
        if "week" in names.values():
            raise ValueError(f"{table.path}: weeks are counted in several ways; give --time-format")
        roles = dict(zip(("date", *_CLOCK) if is_date else _IN_ORDER, columns, strict=False))
    worded = [k for k in others if not is_value(x := table.texts(k)[0]) or is_clock(x)]
    if "month" in roles and roles["month"] in worded:
        worded.remove(roles["month"])

    parts = {x: _part(table, k, x) for x, k in roles.items() if x != "date" and k not in worded}
    if "quarter" in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    if "hour" in parts and "minute" not in parts and _is_hhmm(table, roles["hour"], parts["hour"]):
        parts["hour"], parts["minute"] = np.divmod(parts["hour"], 100)
    dates = at_clock(_one_column(table, first), **parts) if is_date else from_parts(**parts)
    if not worded or np.isnat(dates).any():
        return dates
    # A clock, and perhaps a zone.
    days = np.datetime_as_string(dates, "D" if is_clock(table.texts(worded[0])[0]) else "s")
    texts = [" ".join(cells) for cells in zip(days, *map(table.texts, worded), strict=True)]
    return parse_dates(texts, table.dialect, lambda row: table.place(worded[0], row))


def _part(table: Table, column: int, part: str) -> np.ndarray:
    texts = table.texts(column)
    if part != "month" or is_value(texts[0]):
        return _numbers(table, column)
    names = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
    return np.array(
        [names.index(x) + 1 if x in names else 0 for x in (y[:3].lower() for y in texts)]
    )


def _is_hhmm(table: Table, column: int, hours: np.ndarray) -> bool:
    """Loggers write half past nine as 930."""
    padded = all(len(text) == 4 and text.isdecimal() for text in table.texts(column))
    return bool(hours.max() > 24) or padded or plain_name(table.name(column)) == "hhmm"
