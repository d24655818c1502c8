"""The one place where the bytes of a text file become cells."""

import collections
import csv
import itertools
import re
import warnings
from collections.abc import Callable, Iterator

from ..files import PathLike
from .dialect import Dialect

CellRows = list[tuple[int, list[str]]]
"""Rows of cells, each with its line number."""

_DELIMITERS = ("\t", ";", "|", ",")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200
COMMENT_MARKS = ("#", "%")


def skipped_lines(dialect: Dialect) -> Callable[[int], bool]:
    """Whether --skip-rows names a line."""
    spans = []
    for part in (dialect.skip_rows or "").replace(",", " ").split():
        found = re.fullmatch(r"([0-9]+)(-([0-9]*))?", part)
        if found is None:
            raise ValueError(f"--skip-rows takes lines such as 3,7-9,200-, got {part!r}")
        first = int(found[1])
        spans.append((first, float(found[3] or "inf") if found[2] else first))
    return lambda line: any(first <= line <= last for first, last in spans)


def _decode(path: PathLike, data: bytes, encoding: str | None) -> str:
    head = data[:400]
    if encoding is None and head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encoding = "utf-32"
    elif encoding is None and head.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{path} is not {encoding} text; give its --encoding") from None
    # Numbers are the same in every code page, so only names can suffer.
    message = f"{path} is not UTF-8, so it is read as cp1252; if names look wrong, give --encoding"
    warnings.warn(message, stacklevel=2)
    return data.decode("cp1252", errors="replace")


def _detect_delimiter(lines: list[str]) -> str:
    """The first that splits most lines. A comma comes last, since it may be a decimal mark."""
    for delimiter in _DELIMITERS:
        rows = csv.reader((line.strip(" ") for line in lines), delimiter=delimiter)
        if 2 * sum(len(row) > 1 for row in rows) > len(lines):
            return delimiter
    widths = collections.Counter(len(line.split()) for line in lines)
    return " " if lines and widths.most_common(1)[0][0] > 1 else "\t"


def read_text(path: PathLike, data: bytes, dialect: Dialect) -> tuple[CellRows, str]:
    """The cells of a text file, and its delimiter."""
    text = _decode(path, data, dialect.encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(
            f"{path} is not text; give its --encoding, or save it as CSV, xlsx, NetCDF or Parquet"
        )
    text = re.sub(r"\r+(\n?)", lambda end: end[1] or "\n" * len(end[0]), text)
    delimiter = _DELIMITER_NAMES.get(dialect.delimiter or "", dialect.delimiter)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', got {delimiter!r}")

    is_skipped = skipped_lines(dialect)
    lines = text.removesuffix("\n").split("\n")
    numbers = [line for line in range(1, len(lines) + 1) if not is_skipped(line)]
    lines, grid = [lines[line - 1] for line in numbers], []
    quoted = "'" in text
    try:
        delimiter = delimiter or _detect_delimiter(_sample(lines))
        reader = csv.reader(
            _for_reader(lines, delimiter), delimiter=delimiter, skipinitialspace=True
        )
        for row in reader:
            grid.append(
                (numbers[reader.line_num - 1], list(map(_unquoted, row)) if quoted else row)
            )
    except csv.Error:
        line = grid[-1][0] + 1 if grid else 1
        raise ValueError(
            f"{path}, near line {line}: a cell has over {csv.field_size_limit():,} characters, "
            "or a quote is not closed; mend the line, or leave it out with --skip-rows"
        ) from None
    return grid, delimiter


def _unquoted(cell: str) -> str:
    """Some programs put single quotes around text."""
    found = re.fullmatch(r"\s*'([^']*)'\s*", cell)
    return found[1] if found else cell


def _sample(lines: list[str]) -> list[str]:
    """The first lines that are no comments; those with a digit, if there are any."""
    plain = (x for x in lines if x.strip(" ") and not x.lstrip(" ").startswith(COMMENT_MARKS))
    sample = list(itertools.islice(plain, _SAMPLE_LINES))
    first = next((k for k, line in enumerate(sample) if re.search(r"\d", line)), 0)
    return sample[max(first - 1, 0) :]


def _for_reader(lines: list[str], delimiter: str) -> Iterator[str]:
    for line in lines:
        if line.startswith(COMMENT_MARKS) and line.count('"') % 2:
            line = line.replace('"', "'")  # Prose may open a quote, which would swallow the data.
        yield (" ".join(line.split()) if delimiter == " " else line) + "\n"
