"""Cells as numbers. What could be read in two ways is refused."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .dialect import Dialect

Place = Callable[[int], str]
"""Names the place of a column's cell, for a message."""

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing", "#n/a", "#na"}
    | {"<na>", "\\n", "-", "--", "?", ".", "\N{EN DASH}", "\N{EM DASH}"}
)
LONGEST_VALUE = 100
"""No cell of more characters is a number or a date."""

UNCOMPUTED = "#UNCOMPUTED!"
"""Stands for a workbook's formula that has no stored value."""

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_MARK_OR_REMARK = re.compile(r"(?<=[\d.])([*#\N{DAGGER}\N{DOUBLE DAGGER}]+|\s+[*#].*)$")
_PLAIN_SIGNS = str.maketrans(
    "\N{MINUS SIGN}\uff0d\uff0b\uff0e\uff0c", "--+.,"
)  # And full-width ones.
_GROUP_MARKS = re.compile(r"(?<=\d)[\s'\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = re.compile(
    r"\d{8}T\d\d|\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}(?![\d,])|\d{4}[-/]\d\d$|\d{4}年"
    r"|(?=.*\d).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?[ ,/-]+\d",
    re.IGNORECASE,
)


class StoredNumber(str):
    """A cell that its file holds as a number, so that its decimal mark is beyond doubt."""


def is_missing(cell: str, dialect: Dialect = Dialect()) -> bool:
    cell = cell.strip()
    return cell.casefold() in _MISSING or cell in dialect.missing or not cell.strip("-")


def is_date(cell: str) -> bool:
    return len(cell) < 48 and _DATE.match(cell.strip()) is not None


def is_clock(cell: str) -> bool:
    return re.match(r"\s*\d\d?:\d\d", cell) is not None


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date, in any spelling."""
    if len(cell) > LONGEST_VALUE:
        return False
    digits = _tidy(cell).replace(",", "").replace(".", "")
    return bool(_NUMBER.fullmatch(digits)) or is_date(cell) or is_clock(cell) or cell == UNCOMPUTED


def _tidy(cell: str) -> str:
    if len(cell) > LONGEST_VALUE:
        return "too long"
    plain = cell.strip().lstrip("'").translate(_PLAIN_SIGNS)
    return _GROUP_MARKS.sub("", _MARK_OR_REMARK.sub("", plain))


def _parse(cell: str, mark: str) -> float | None:
    other = "," if mark == "." else "."
    if other in cell:
        if not _GROUPED[mark].fullmatch(cell):
            return None
        cell = cell.replace(other, "")
    cell = cell.replace(mark, ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def _decimal_mark(cells: Sequence[str], delimiter: str, place: Place) -> str:
    marked = [row for row, cell in enumerate(cells) if "," in cell or "." in cell]
    for row in marked:
        readings = [mark for mark in ".," if _parse(cells[row], mark) is not None]
        if len(readings) == 1:
            return readings[0]
    ambiguous = [row for row in marked if _EITHER_WAY.fullmatch(cells[row])]
    if not ambiguous:
        return "."
    # Each has three digits after its mark. That is the usual decimal mark for this delimiter,
    # unless whole numbers beside them suggest that it separates thousands.
    first = cells[ambiguous[0]]
    usual = "," if delimiter == ";" else "."
    alone = len(marked) == sum(map(bool, cells))
    if delimiter and first[-4] == usual and (alone or delimiter == ","):
        return usual
    raise ValueError(
        f"{place(ambiguous[0])}: {first!r} may have a decimal mark or a thousands separator; "
        "give --decimal . or --decimal ,"
    )


def parse_numbers(
    cells: Sequence[str], dialect: Dialect, delimiter: str, place: Place
) -> np.ndarray:
    """NaN where a value is missing. The delimiter, if any, hints at the decimal mark."""
    if delimiter == "," and dialect.decimal != "," and not dialect.missing:
        try:  # Python would read 1_0 as 10.
            if "_" not in "".join(cells) and max(map(len, cells), default=0) <= LONGEST_VALUE:
                return np.array([cell or "nan" for cell in cells], float)
        except ValueError:
            pass
    stored = {row: float(cell) for row, cell in enumerate(cells) if isinstance(cell, StoredNumber)}
    tidy = ["" if k in stored or is_missing(x, dialect) else _tidy(x) for k, x in enumerate(cells)]
    mark = dialect.decimal or _decimal_mark(tidy, delimiter, place)
    numbers = [_parse(cell, mark) if cell else stored.get(k, np.nan) for k, cell in enumerate(tidy)]
    if None not in numbers:
        return np.array(numbers, float)
    row = numbers.index(None)
    if cells[row] == UNCOMPUTED:
        raise ValueError(
            f"{place(row)}: a formula has no stored value; save the workbook from a spreadsheet "
            "program, or as CSV"
        )
    raise ValueError(
        f"{place(row)}: {cells[row]!r:.40} is not a number with the decimal mark {mark!r}; if it "
        "marks a missing value, give it with --missing; otherwise use --replace, --skip-rows or "
        "--columns"
    )
