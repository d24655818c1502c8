"""`fetpf simulate`, `fetpf climatology` and `fetpf plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, ModelFlags
from .options import FilterGroup, ModelGroup, Reading, Seed

if TYPE_CHECKING:
    import xarray as xr

Output = Annotated[Path, Parameter(alias="-o")]


def simulate(
    *,
    output: Output = Path("twin.csv"),
    cycles: int | None = None,
    inputs: Path | None = None,
    seed: Seed = 0,
    model: ModelGroup = ModelFlags(),
    dialect: Reading = Dialect(),
) -> None:
    """Write simulated observations with their truth, as a table that `assimilate` reads.

    Args:
        output: A .csv, .tsv, .xlsx or .nc file.
        cycles: The number of rows (default 1000, or all of --inputs). The first is at time 0.
        inputs: A table of the inputs of a driven model, and perhaps of the times.
    """
    from ..workflows.twin import simulate_to_file
    from .terminal import note

    cycles = simulate_to_file(output, cycles, seed, model, inputs, dialect)
    note(f"Wrote {cycles:,} rows to {output}.")


def climatology(
    states: Path | None = None,
    /,
    *,
    output: Output = Path("target.json"),
    rank: int | None = None,
    clusters: int | None = None,
    cycles: int | None = None,
    seed: Seed = 0,
    model: ModelGroup = ModelFlags(),
    filter: FilterGroup = FilterFlags(),
    dialect: Reading = Dialect(),
) -> None:
    """Write a target covariance for --target, from a model or from a file of states.

    Args:
        states: A table with a row per state. Without it, the model is run.
        output: The JSON file to write.
        rank: 0 for a diagonal target, more for low rank plus diagonal (default dense).
        clusters: In place of one covariance, this many k-means centres of a filter's forecast
            covariances (by default an ETPF's, with 100 members).
        cycles: The length of the model's run (default 50,000, or 20,000 for clusters).
    """
    import numpy as np

    from ..io.labels import component_names
    from ..workflows.target import make_target
    from .terminal import note, print_table

    target, names = make_target(
        output,
        states,
        rank=rank,
        clusters=clusters,
        cycles=cycles,
        seed=seed,
        model=model,
        filter=filter,
        dialect=dialect,
    )
    if isinstance(target, np.ndarray) and target.shape[-1] <= 8:
        for matrix in target if target.ndim == 3 else [np.atleast_2d(target)]:
            print_table(
                [[f"{x:7.4f}" for x in row] for row in matrix],
                component_names(names, "x", matrix.shape[1]),
            )
    note(f"Wrote the target to {output}.")


def plot(
    result: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    components: str | None = None,
    last: int | None = None,
    series: str | None = None,
    panels: Literal["all", "estimates", "diagnostics"] = "all",
) -> None:
    """Draw the estimates of `assimilate`, the scores of `sweep`, or the maps of `analyse`.

    Args:
        result: The file or folder that it wrote.
        output: A .png, .pdf or .svg file (default the result's name with .png).
        components: Which of the state to draw, separated by commas (default the first eight).
        last: Draw only this many last cycles.
        series: Which one to draw, from a result of --by.
        panels: The estimates alone; or the innovations, effective sample size and ranks alone.
    """
    from ..core.checks import check_count
    from ..diagnostics.plots import plot as plots
    from ..diagnostics.plots.canvas import FIGURE_SUFFIXES, save_figure
    from ..io.files import check_apart, check_output
    from ..io.stored.results import load_result, one_series
    from ..workflows.choices import refuse
    from ..workflows.members import SUMMARY
    from .terminal import note

    output = output or result.with_suffix(".png")
    check_output(output, FIGURE_SUFFIXES)
    check_apart([output], [result])
    dataset = load_result(result / SUMMARY if result.is_dir() else result)
    if dataset.attrs["format"] == "fetpf-analysis":
        refuse(["last"] if last is not None else [], "to maps")
        dataset, components = _chosen_maps(dataset, components), None
    if dataset.attrs["format"] == "fetpf-sweep":
        refuse(["components"] * bool(components) + ["last"] * (last is not None), "to a sweep")
    dataset = one_series(dataset, series, "name one by --series")
    if last is not None:
        check_count("--last", last)
        dataset = dataset.isel(time=slice(-last, None))
    if components is not None:
        known, wanted = (
            dataset["component"].values.tolist(),
            [x.strip() for x in components.split(",")],
        )
        if not set(wanted) <= set(known):
            raise ValueError(
                f"--components must be among {', '.join(known[:12])}, got {components}"
            )
        dataset = dataset.sel(component=list(dict.fromkeys(wanted)))
    save_figure(output, plots.plot(dataset, panels))
    note(f"Wrote {output}.")


def _chosen_maps(summary: "xr.Dataset", components: str | None) -> "xr.Dataset":
    from ..diagnostics.plots.maps import variables_of

    known = variables_of(summary)
    wanted = known if components is None else [name.strip() for name in components.split(",")]
    if not set(wanted) <= set(known):
        raise ValueError(f"--components must be among {', '.join(known[:12])}, got {components}")
    chosen = summary[[f"{x}_{kind}" for x in wanted for kind in ("mean", "increment", "spread")]]
    return chosen.assign_coords(
        {k: x for k, x in summary.coords.items() if "observation" in x.dims}
    )
