"""`fetpf inspect`."""

from ..core.checks import check_count
from ..io.tables.overview import overview
from .commands import Inspect
from .observed import read_series
from .terminal import print_json, print_table

_MAX_SHOWN = 16  # Columns. The JSON has them all.


def main(flags: Inspect) -> None:
    check_count("--rows", flags.rows, least=0)
    seen = overview(read_series(flags.observations, flags.series, flags.dialect), flags.rows)
    if flags.json:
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
