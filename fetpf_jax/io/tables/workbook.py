"""The cells of one sheet of an xlsx workbook."""

import datetime
import io
from collections.abc import Iterator
from typing import Any

from ..files import PathLike
from ..labels import simplify
from .cells import UNCOMPUTED, StoredNumber, is_value
from .dialect import Dialect
from .files import MAX_CELLS, check_extent, unless_damaged
from .text import CellRows, skipped_lines

Cells = dict[tuple[int, int], str]
"""By row and column, from 1. Cells that hold nothing are left out, however they are styled."""

_TOO_FAR = "clear the cells far from the table, leave them out with --skip-rows, or save it as CSV"


def read_sheet(path: PathLike, data: bytes, dialect: Dialect) -> CellRows:
    with unless_damaged(path, "a workbook"):
        sheets = {sheet.title: _stored(sheet) for sheet in _open(data, values=True).worksheets}
    filled = [title for title, (cells, _) in sheets.items() if cells]
    wanted = [t for t in filled if dialect.sheet is None or simplify(t) == simplify(dialect.sheet)]
    if len(wanted) > 1:  # Leave out sheets of notes.
        wanted = [title for title in wanted if any(map(is_value, sheets[title][0].values()))]
    if len(wanted) != 1:
        raise ValueError(f"{path} has data in the sheets {filled}; choose one with --sheet")

    cells, has_blanks = sheets[wanted[0]]
    if has_blanks:  # Some may be formulas that were never computed.
        with unless_damaged(path, "a workbook"):
            formulas = _written(_open(data, values=False)[wanted[0]])
            cells = {(x.row, x.column): UNCOMPUTED for x in formulas if x.data_type == "f"} | cells
    is_skipped = skipped_lines(dialect)
    places = [place for place in cells if not is_skipped(place[0])]
    rows, columns = (max((place[axis] for place in places), default=0) for axis in (0, 1))
    check_extent(path, rows * columns, _TOO_FAR)
    lines = (line for line in range(1, rows + 1) if not is_skipped(line))
    return [(line, [cells.get((line, k), "") for k in range(1, columns + 1)]) for line in lines]


def _open(data: bytes, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _written(sheet: Any) -> Iterator[Any]:
    """The cells that the file mentions. openpyxl fills each row up to its last."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()
    passed = 0
    for row in sheet.rows:
        passed += len(row) + 1
        if passed > MAX_CELLS:
            raise ValueError(f"a sheet spans over {MAX_CELLS:,} cells; {_TOO_FAR}")
        yield from (cell for cell in row if cell is not EMPTY_CELL)


def _stored(sheet: Any) -> tuple[Cells, bool]:
    """The values, and whether any cell has none. A formula may have an empty string as its own."""
    cells, has_blanks = {}, False
    for cell in _written(sheet):
        if cell.value is not None or cell.data_type in ("s", "str"):
            cells[cell.row, cell.column] = _text(cell.value)
        else:
            has_blanks = True
    return cells, has_blanks


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else str(value)
