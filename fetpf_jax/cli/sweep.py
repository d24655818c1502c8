"""`fetpf sweep`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, ModelFlags
from .options import (
    Batch,
    FilterGroup,
    Json,
    ModelGroup,
    Precision,
    ProtocolFlags,
    Reading,
    Workers,
)

if TYPE_CHECKING:
    import xarray as xr


@Parameter(name="*", group="Several hosts")
@dataclasses.dataclass(frozen=True, kw_only=True)
class HostFlags:
    """The arguments of jax.distributed.initialize.

    Args:
        distributed: Share the work among processes. Under Slurm or Open MPI this is enough.
        coordinator: HOST:PORT of process 0.
        processes: How many there are.
        process_id: This one's number, from 0.
    """

    distributed: bool | None = None
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None


def sweep(
    *,
    grid: list[str],
    output: Annotated[Path, Parameter(alias="-o")] = Path("sweep.nc"),
    batch: Batch = None,
    model: ModelGroup = ModelFlags(),
    filter: FilterGroup = FilterFlags(),
    protocol: ProtocolFlags = ProtocolFlags(),
    hosts: HostFlags = HostFlags(),
    dialect: Reading = Dialect(),
    workers: Workers = None,
    precision: Precision = "float64",
    json: Json = False,
) -> None:
    """Score every combination of some settings. The same command resumes an interrupted sweep.

    Args:
        grid: NAME=A,B,C: values of a filter's flag or of a model's argument. May be repeated.
        output: The NetCDF file of results.
    """
    import jax

    from ..batch import sweep as sweeps
    from ..io.files import check_apart
    from ..workflows.axes import grid_axes, grid_setups, sweep_notes
    from ..workflows.choices import given, named_files
    from ..workflows.executors import workers_for
    from .settings import set_precision
    from .terminal import progress_bar, report_failures

    set_precision(precision)
    axes = grid_axes(grid, filter)
    in_grid = [str(value) for values in axes.values() for value in values]
    check_apart([output], named_files(model, filter, values=in_grid))
    if given(hosts):
        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        jax.distributed.initialize(hosts.coordinator, hosts.processes, hosts.process_id)

    setup = grid_setups(axes, model, filter, dialect, output)
    with workers_for(workers, model), progress_bar("Sweeping") as progress:
        options = {"seed": protocol.seed, "path": output, "batch": batch, "progress": progress}
        notes = sweep_notes(model, filter, output)
        dataset = sweeps.sweep(setup, axes, **protocol.lengths(), notes=notes, **options)
    if jax.process_index() == 0:
        _report(dataset, list(axes), json)
        report_failures(dataset["status"].values)


def _report(dataset: "xr.Dataset", axes: list[str], json: bool) -> None:
    from ..io.stored.sweeps import summarise
    from .terminal import print_json, print_table, with_error

    rmse, time_mean = (
        summarise(dataset, score).to_dataframe(axes) for score in ("rmse", "rmse_time_mean")
    )
    scores = {
        "rmse": rmse["value"],
        "rmse_standard_error": rmse["standard_error"],
        "rmse_time_mean": time_mean["value"],
        "rmse_time_mean_standard_error": time_mean["standard_error"],
        "failed_runs": rmse["failed_runs"],
    }
    points = rmse.index.to_frame().assign(**scores)
    if json:
        print_json({"points": points.to_dict("records")})
        return
    rows = [
        (*row[: len(axes)], with_error(*row[-5:-3]), with_error(*row[-3:-1]), row[-1])
        for row in points.itertuples(index=False)
    ]
    print_table(rows, [*axes, "RMSE", "time-mean RMSE", "failed runs"])
