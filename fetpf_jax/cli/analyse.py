"""`fetpf analyse`."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, GridFlags, TableFlags
from .options import FilterGroup, Json, Reading, Seed, Workers


def analyse(
    *files: Path,
    observations: Path,
    output: Annotated[Path, Parameter(alias="-o")] = Path("analysis"),
    variables: str | None = None,
    member_dimension: str | None = None,
    predicted: Path | None = None,
    bounds: list[str] | None = None,
    vertical_radius: float | None = None,
    outlier: float = 5.0,
    memory: Path | None = None,
    tile_size: int = 8192,
    config: Path | None = None,
    seed: Seed = 0,
    grid: Annotated[GridFlags, Parameter(name="*", group="Members")] = GridFlags(),
    table: Annotated[TableFlags, Parameter(name="*", group="Observations")] = TableFlags(),
    filter: FilterGroup = FilterFlags(),
    dialect: Reading = Dialect(),
    workers: Workers = None,
    json: Json = False,
) -> None:
    """Update members' NetCDF files with a table of observations.

    The default filter is adaptive, whose radius --radius fixes and --max-radius caps. They are in
    km, or on a plane in metres. --target is a file of past states.

    Args:
        files: One or several for each member, or one with a dimension of members. They are not
            changed.
        observations: A table with the columns variable, latitude and longitude (or x and y), depth,
            height, pressure or level, value, and error (a standard deviation). Or NetCDF: in
            IODA's groups, or a gridded product.
        output: A new folder for the updated files, the feedback, the maps and the memory.
        variables: Those to update, separated by commas (default all that differ among members,
            have places, and are not whole numbers).
        member_dimension: Its name, in a single file.
        predicted: A table of the members' own predictions, with a row per observation.
        bounds: NAME=LOWER,UPPER, of which either may be empty. May be repeated.
        vertical_radius: Of the localization, in the units of the levels (default none).
        outlier: Set aside observations this many standard deviations from the forecast.
        memory: The memory.json of the previous cycle's folder.
        tile_size: How many variables are analysed at once.
        config: A TOML file of any of these flags, which those of the command line override.
    """
    from ..workflows.executors import workers_for
    from ..workflows.members import analyse_files
    from .settings import host_threads
    from .terminal import print_json, print_table, progress_bar

    threads = ThreadPoolExecutor(host_threads()) if workers is None else contextlib.nullcontext()
    with threads as executor, workers_for(workers), progress_bar("Analysing") as progress:
        result = analyse_files(
            files,
            observations,
            output,
            variables=variables,
            member_dimension=member_dimension,
            predicted=predicted,
            bounds=bounds or (),
            vertical_radius=vertical_radius,
            outlier=outlier,
            memory=memory,
            tile_size=tile_size,
            seed=seed,
            filter=filter,
            grid=grid,
            table=table,
            dialect=dialect,
            executor=executor,
            progress=progress,
        )
    fates = {
        str(fate): int(count) for fate, count in result.feedback["fate"].value_counts().items()
    }
    if json:
        facts = {name: getattr(result, name) for name in ("learnt", "updated", "left", "notes")}
        print_json({"observations": fates, **facts, "output": output})
        return
    rows: list[tuple] = [
        (f"Observations {fate}" if fate != "outlier" else "Outliers", count)
        for fate, count in fates.items()
    ]
    rows += [(f"Learnt {name}", value) for name, value in result.learnt.items()]
    rows.append(("Updated", ", ".join(result.updated) or "nothing"))
    if result.left:
        left = ", ".join(f"{name} ({reason})" for name, reason in result.left.items())
        rows.append(("Differ, but are left", f"{left}; --variables can name them"))
    print_table([("Filter", filter.filter or "adaptive"), *rows, ("Analysis", output)])
