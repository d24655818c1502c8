"""`fetpf inspect`."""

from pathlib import Path

from ..io.tables.dialect import Dialect
from .flags import SeriesFlags
from .options import Json, Reading, SeriesGroup

_MAX_SHOWN = 16  # Columns. The JSON has them all.


def inspect(
    observations: Path,
    /,
    *,
    rows: int = 5,
    series: SeriesGroup = SeriesFlags(),
    dialect: Reading = Dialect(),
    json: Json = False,
) -> None:
    """Show how a file of observations is read, without filtering it.

    Args:
        observations: Any file that `assimilate` takes.
        rows: How many of its first rows to show.
    """
    from ..core.checks import check_count
    from ..io.tables.overview import overview
    from ..workflows.observed import read_series
    from .terminal import print_json, print_table

    check_count("--rows", rows, least=0)
    seen = overview(read_series(observations, series, dialect), rows)
    if json:
        print_json(seen._asdict())
        return
    facts = [("Rows", seen.rows), ("Time from", ", ".join(seen.time_columns) or "no column")]
    facts += [(name.capitalize(), value) for name, value in seen.times.items()]
    print_table([*facts, ("Not used", ", ".join(seen.unused[:_MAX_SHOWN]) or "no column")])
    for records in (seen.columns[:_MAX_SHOWN], seen.first_rows):
        if records:
            print()
            header = list(records[0])[:_MAX_SHOWN]
            print_table([[record[name] for name in header] for record in records], header)
