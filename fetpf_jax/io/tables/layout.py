"""Which rows of a grid of cells are the title, the header and the data."""

import collections
import itertools
import logging
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from ..files import PathLike
from ..labels import simplify
from .cells import is_missing, is_value
from .dialect import Dialect
from .files import NoRows
from .names import is_time_name
from .text import COMMENT_MARKS, CellRows

_log = logging.getLogger(__name__)

_HEAD = 200  # The header is within this many rows, not counting comments.
_ERROR_CODE = re.compile(r"#{4,}|#[A-Z/0]+[!?]|#N/?A", re.IGNORECASE)  # Of a spreadsheet's cell.
# A unit in brackets but not an accountant's (5), a format such as 14n, or a piece of a ruler.
_NO_NAME = re.compile(r"\s*([(\[][^\d].*[)\]]|\d+[sdn]|[-=_:+]{3,})?\s*")


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _is_comment(cells: list[str]) -> bool:
    first = cells[0].strip() if cells else ""
    return first.startswith(COMMENT_MARKS) and not _ERROR_CODE.fullmatch(first)


class _Body(NamedTuple):
    """What most rows of numbers are like: their width, and the columns that hold values."""

    width: int
    valued: list[int]
    dialect: Dialect

    @classmethod
    def of(cls, rows: list[list[str]], dialect: Dialect) -> "_Body | None":
        body = [cells for cells in reversed(rows) if any(map(is_value, cells))]
        if not body:
            return None
        width = collections.Counter(map(len, body)).most_common(1)[0][0]
        columns = list(zip(*(cells for cells in body if len(cells) == width), strict=True))
        counts = [sum(map(is_value, column)) for column in columns]
        filled = [sum(not is_missing(cell, dialect) for cell in column) for column in columns]
        valued = [k for k in range(width) if counts[k] and 2 * counts[k] >= filled[k]]
        return cls(width, valued or [counts.index(max(counts))], dialect)

    def words_in(self, cells: list[str]) -> int:
        """How many of the columns of values hold something else, or are not reached."""
        return sum(
            k >= len(cells) or not (is_value(cells[k]) or is_missing(cells[k], self.dialect))
            for k in self.valued
        )

    def is_data(self, cells: list[str], words: int = 0) -> bool:
        return self.words_in(cells) <= words and not _is_ruler(cells)

    def is_header(self, cells: list[str]) -> bool:
        """An index column may have no name."""
        named = self.valued[1:] if len(self.valued) > 1 and not cells[0].strip() else self.valued
        if len(cells) <= self.valued[-1] or all(map(_NO_NAME.fullmatch, cells)):
            return False
        return not any(is_value(cells[k]) or is_missing(cells[k]) for k in named)


def _is_ruler(cells: list[str]) -> bool:
    return all(len(cell.strip()) > 3 and not cell.strip(" -") for cell in cells)


def _likeliest(headers: CellRows, width: int) -> CellRows:
    """Keep the lines that fit best, where several could be the header."""
    for fits in (lambda x: len(x) == width, lambda x: any(map(is_time_name, x))):
        headers = [row for row in headers if fits(row[1])] or headers
    return headers


def _in_comments(comments: CellRows, body: _Body) -> list[str] | None:
    """The names in the first comment or one of the last, as NumPy and many agencies write them."""
    headers = []
    for line, cells in [*comments[:-3][:1], *comments[-3:]]:
        bare = [cells[0].strip().lstrip("#% "), *cells[1:]]
        words = [x.rstrip(",") for x in (bare if bare[0] else bare[1:])]
        # A mark that fills a cell of its own is the name of a counter.
        whole = cells if len(cells) == body.width and not bare[0] else words
        for names in (words, whole, " ".join(bare).split(","), " ".join(bare).split()):
            if len(names) == body.width and body.is_header(names):
                headers.append((line, names))
                break
    headers = _likeliest(headers, body.width)
    if headers and any(map(is_time_name, headers[0][1])):
        return headers[0][1]  # Units may follow.
    return headers[-1][1] if headers and headers[-1][0] == comments[-1][0] else None


def _find_header(
    path: PathLike, grid: CellRows, head: CellRows, body: _Body
) -> tuple[list[str] | None, int]:
    """The names, and the last line before the data."""
    # A title in a column of text, with empty cells beside it, would pass for missing values.
    first = next((x for x in head if body.is_data(x[1]) and any(map(is_value, x[1]))), None)
    first = first or min(head, key=lambda row: body.words_in(row[1]))
    above = [row for row in head if row[0] < first[0]]
    headers = [row for row in above if body.is_header(row[1])]
    start = len(headers) - 1
    while start > 0 and headers[start - 1][0] + 1 == headers[start][0]:
        start -= 1
    headers = _likeliest(headers[max(start, 0) :], body.width)
    if len(headers) > 1:
        raise ValueError(
            f"{path}: line {headers[0][0]} or {headers[1][0]} could be the header; "
            "give --header-row"
        )
    if headers:
        return headers[0][1], headers[0][0]

    while above and body.is_data(above[-1][1], (len(body.valued) - 1) // 2):
        first = above.pop()  # A word among its values does not make a row a title.
    if above and len(above[-1][1]) < body.width and (body.dialect.delimiter or body.width > 2):
        above = []  # A title.
    line, cells = first
    comments = [row for row in grid[:line] if row[0] < line and _is_comment(row[1])]
    names = _in_comments(comments, body)
    # Columns may be named 0, 1, 2 or by years.
    labels = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 5]
    counts = (
        len(labels) >= sum(is_value(cell) for cell in cells) > (1 if cells[0] else 0)
        and bool(labels)
        and body.width > 1
    )
    counts = counts and labels == list(range(labels[0], labels[0] + len(labels)))
    numbered = counts and (labels[0] == 0 or (labels[0] > 1000 and len(labels) > 2))
    if names is None and (above or numbered):
        raise ValueError(
            f"{path}: line {above[-1][0] if above else line} is neither clearly the header nor "
            "data; give --header-row (0 for none) or --skip-rows, or --delimiter tab if this is "
            "one column with decimal commas"
        )
    return names, line - 1


def _is_caption(cells: list[str], dialect: Dialect, timed: bool) -> bool:
    """Whether a row under the header has no value, but units, formats or dashes.

    In a table with times, it cannot be a row of missing values, which would have its time.
    """
    says_something = timed or not all(is_missing(x, dialect) for x in cells) or _is_ruler(cells)
    return says_something and not any(map(is_value, cells))


def _marked_labels(path: PathLike, rows: CellRows, body: _Body) -> set[int]:
    """Find the lines that are data but for a mark, unless a label of the others follows it."""
    labels = {cells[0].strip() for _, cells in rows if cells and not _is_comment(cells)}
    others = body._replace(valued=[k for k in body.valued if k])
    marked = [
        x for x in rows if _is_comment(x[1]) and len(x[1]) == body.width and others.is_data(x[1])
    ]
    left_out = [line for line, cells in marked if cells[0].strip().lstrip("#% ") in labels]
    if left_out:
        warnings.warn(
            f"{path}: line {left_out[0]} and {len(left_out) - 1} like it are taken for comments, "
            "as their labels are others' with a mark; if they are data, change it with --replace",
            stacklevel=2,
        )
    return {line for line, _ in marked} - set(left_out)


def split_grid(
    path: PathLike, grid: CellRows, dialect: Dialect, labelling: Sequence[str] = ()
) -> tuple[list[str] | None, CellRows, list[int]]:
    """The names, the rows of data, and the lines that might be rows with everything missing.

    If the first column is among the `labelling` ones, its labels may start as comments do.
    """
    last = dialect.header_row or 0
    plain = (x for x in grid if x[0] > last and not _is_blank(x[1]) and not _is_comment(x[1]))
    head = list(itertools.islice(plain, _HEAD))
    body = _Body.of([cells for _, cells in head], dialect)
    if dialect.header_row is not None:
        names = next((cells for line, cells in reversed(grid) if line <= last), None)
        if names and _is_comment(names):
            names = (body and _in_comments([(last, names)], body)) or names
    elif body is not None:
        names, last = _find_header(path, grid, head, body)
    else:
        kind = NoRows if len(head) <= 1 else ValueError
        raise kind(f"{path} has no rows of numbers; check --delimiter and --header-row")

    below, labelled = [row for row in grid if row[0] > last], set()
    if body and {"1", simplify(names[0] if names else "1")} & set(map(simplify, labelling)):
        labelled = _marked_labels(path, below, body)
    rest = [row for row in below if row[0] in labelled or not _is_comment(row[1])]
    data = [row for row in rest if not _is_blank(row[1])]
    timed = len(names or ()) > 1 and any(map(is_time_name, names or ()))
    captions = list(itertools.takewhile(lambda row: _is_caption(row[1], dialect, timed), data))
    if names is not None and 0 < len(captions) < len(data):
        lines = ", ".join(str(line) for line, _ in captions[:8])
        _log.info(f"{path}: under the header, no value is in line {lines}, which is skipped.")
        data = data[len(captions) :]
        rest = [row for row in rest if row[0] > captions[-1][0]]
    if not data:
        raise NoRows(f"{path} has no rows of data; check --header-row and --skip-rows")

    width = len(names) if names else len(data[0][1]) if body is None else body.width
    while names and width > 1 and not names[width - 1].strip():
        width -= 1  # A delimiter at the end of each line.
    data = [row if len(row[1]) == width else _fitted(path, row, width, body) for row in data]
    # Empty lines at the end are how files end; empty cells there were written on purpose.
    gaps = [
        line
        for line, cells in rest
        if _is_blank(cells) and max(len(cells), 1) >= width and (cells or line < data[-1][0])
    ]
    return names and [name.strip() for name in names[:width]], data, gaps


def _fitted(
    path: PathLike, row: tuple[int, list[str]], width: int, body: _Body | None
) -> tuple[int, list[str]]:
    """A row less the remark at its end, or with an empty one, if its values are all in place."""
    line, cells = row
    beyond = [cell for cell in cells[width:] if cell.strip()]
    if len(cells) > width and not beyond:
        return line, cells[:width]
    # A stray delimiter would push the last value out, and a lost line break would add a row.
    values = [is_value(cell) or is_missing(cell) for cell in cells[width:]]
    is_remark = bool(beyond) and not values[0] and not (any(values) and len(values) >= width - 1)
    if body is not None and is_remark and (body.valued[-1] == width - 1 or body.is_data(cells)):
        return line, cells[:width]
    if body is not None and body.valued[-1] < len(cells) < width and body.is_data(cells):
        return line, cells + [""] * (width - len(cells))
    raise ValueError(
        f"{path}, line {line}: there are {len(cells)} cells, and {width} columns; mend the line, "
        f"leave it out with --skip-rows {line}, or give --delimiter or --header-row"
    )
