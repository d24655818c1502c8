"""`fetpf check`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, ModelFlags, SeriesFlags
from .options import (
    Batch,
    FilterGroup,
    Json,
    ModelGroup,
    Precision,
    Reading,
    Seed,
    SeriesGroup,
    Workers,
)


def check(
    observations: Path | None = None,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("check.png"),
    runs: int = 40,
    batch: Batch = None,
    cycles: int | None = None,
    seed: Seed = 0,
    model: ModelGroup = ModelFlags(),
    filter: FilterGroup = FilterFlags(),
    series: SeriesGroup = SeriesFlags(),
    dialect: Reading = Dialect(),
    workers: Workers = None,
    precision: Precision = "float64",
    json: Json = False,
) -> None:
    """Find by simulation whether a filter is right on a model. Its defaults are assimilate's.

    Args:
        observations: A series, whose times, inputs and missing values the simulations share.
        output: The figure: a .png, .pdf or .svg file.
        runs: How many truths are simulated.
        cycles: The length of each (default the series', or 100).
    """
    from ..workflows.checking import check_to_file
    from ..workflows.executors import workers_for
    from .settings import set_precision
    from .terminal import note, print_json, print_lines, progress_bar

    set_precision(precision)
    with workers_for(workers, model), progress_bar("Checking") as progress:
        checked = check_to_file(
            output,
            observations,
            runs=runs,
            batch=batch,
            cycles=cycles,
            seed=seed,
            model=model,
            filter=filter,
            series=series,
            dialect=dialect,
            progress=progress,
        )
    if json:
        fields = {name: x for name, x in vars(checked).items() if not name.endswith("by_cycle")}
        print_json(fields | {"output": output})
        return
    print_lines(str(checked))
    note(f"Wrote {output}.")
