"""How a table is written. The command line shows it in its help, so it imports no JAX."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dialect:
    """How a table is written. Give only what an error asks for: the rest is detected.

    Args:
        encoding: The text encoding, such as cp1250.
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark.
        date_order: The order of day, month and year in dates.
        header_row: The line that names the columns; 0 if there is none.
        empty_rows: What an empty row means, in a table without times.
        missing: Another spelling of a missing value, such as -999. May be repeated.
        sheet: The name of a workbook's sheet, or of a file in a zip archive.
        skip_rows: Lines to leave out, such as 3,7-9,200-.
        replace: OLD=NEW: text to replace in the cells, such as T=0 or CST=UTC-6. May be repeated.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    header_row: int | None = None
    empty_rows: Literal["skip", "missing"] | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    skip_rows: str | None = None
    replace: tuple[str, ...] = ()
