"""`fetpf simulate`, `fetpf climatology` and `fetpf plot`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
from cyclopts import Parameter

from .. import experiments, io, models, plots
from ..core.checks import check_count
from ..core.status import FilterError, Status
from ..io.files import check_output, header
from ..io.objects import check_json_name
from ..io.results import labels
from ..io.series import TRUTH_PREFIX
from ..io.states import read_named_states
from ..io.writing import TABLE_SUFFIXES, write_table
from ..plots.canvas import FIGURE_SUFFIXES, save_figure
from .filters import Builder, climate_cycles
from .models import build_model
from .options import FilterFlags, ModelFlags, Reading, Seed, given, refuse
from .terminal import note, print_table

Output = Annotated[Path, Parameter(alias="-o")]


def simulate(
    *,
    output: Output = Path("twin.csv"),
    cycles: int = 1000,
    seed: Seed = 0,
    model: ModelFlags = ModelFlags(),
) -> None:
    """Write simulated observations with their truth, as a table that `assimilate` reads.

    Args:
        output: A .csv, .tsv, .xlsx or .nc file.
        cycles: The number of rows. The first is at time 0.
    """
    check_output(output, TABLE_SUFFIXES)
    system = build_model(model)
    times = np.round(np.arange(max(cycles, 0)) * system.interval, 12)
    twin = jax.device_get(
        models.simulate(jax.random.key(seed), system, cycles, times=times if cycles > 0 else None)
    )
    if not np.isfinite(twin.states).all():
        raise FilterError(Status.NON_FINITE_TRUTH.message)
    names = labels(system.observed_names, "y", twin.observations.shape[1])
    names += [TRUTH_PREFIX + name for name in labels(system.names, "x", twin.states.shape[1])]
    if len({"time", "metadata", *names}) < len(names) + 2:
        raise ValueError("the model's observed_names must differ from time, metadata and true_NAME")
    columns = dict(zip(names, np.hstack([twin.observations, twin.states]).T, strict=True))
    metadata = header("twin") | {"settings": {"seed": seed, "flags": given(model)}}
    write_table(output, {"time": times} | columns, metadata)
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
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    dialect: Reading = io.Dialect(),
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
    check_output(output)
    check_json_name(output)
    if clusters is None:
        refuse(given(filter), "without --clusters")
    else:
        refuse(["rank"] * (rank is not None), "with --clusters")
    if states is not None:
        refuse(
            [name for name, x in {"clusters": clusters, "cycles": cycles}.items() if x],
            "to a file of states",
        )
        if states.resolve() == output.resolve():
            raise ValueError(f"{states} is an input, and would be overwritten")
        rows, names = read_named_states(
            states, build_model(model).names if given(model) else None, dialect
        )
        target = experiments.climatology(rows, rank)
    else:
        system, key = build_model(model), jax.random.key(seed)
        names = system.names
        if clusters is None:
            cycles = climate_cycles(system.state_shape().size) if cycles is None else cycles
            target = experiments.climatology(experiments.free_run(key, system, cycles), rank)
        else:
            flags = dataclasses.replace(filter, filter=filter.filter or "etpf")
            setup = Builder(system, dialect).setup(flags, members=100)
            length = {} if cycles is None else {"cycles": cycles}
            target = experiments.forecast_clusters(key, *setup, clusters=clusters, **length)

    io.save_target(output, target, names)
    if isinstance(target, np.ndarray) and target.shape[-1] <= 8:
        for matrix in target if target.ndim == 3 else [np.atleast_2d(target)]:
            print_table(
                [[f"{x:7.4f}" for x in row] for row in matrix], labels(names, "x", matrix.shape[1])
            )
    note(f"Wrote the target to {output}.")


def plot(
    result: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    components: str | None = None,
    last: int | None = None,
) -> None:
    """Draw the estimates of `assimilate`, or the scores of `sweep`.

    Args:
        result: The file that either wrote.
        output: A .png, .pdf or .svg file (default the result's name with .png).
        components: Which of the state to draw, separated by commas (default the first four).
        last: Draw only this many last cycles.
    """
    output = output or result.with_suffix(".png")
    check_output(output, FIGURE_SUFFIXES)
    dataset = io.load_result(result)
    if dataset.attrs["format"] == "fetpf-sweep":
        refuse(["components"] * bool(components) + ["last"] * (last is not None), "to a sweep")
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
    save_figure(output, plots.plot(dataset))
    note(f"Wrote {output}.")
