"""A sweep as a labelled dataset, whose file is also its checkpoint."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..assimilation.progress import Progress
from ..experiments.fingerprint import differences
from ..experiments.grid import Grid, Table
from .files import PathLike, check_header, check_output, header, versions
from .tables import open_netcdf
from .writing import as_attributes, write_netcdf

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    setup: Callable[..., tuple],
    grid: Mapping[str, Sequence[Any]],
    *,
    runs: int = 20,
    cycles: int = 10_000,
    spinup: int = 1_000,
    seed: int = 0,
    path: PathLike | None = None,
    batch: int | None = None,
    notes: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> "xr.Dataset":
    """Twin experiments at every point of a grid, on all devices of all hosts.

    Points that differ only in real values share one compiled program. Run `r` of every point has
    the truth of run `r` of `twin_experiment(jax.random.key(seed), ...)`.

    Args:
        setup: Takes a value of each axis by name, and returns `(filter, model, members)`.
        grid: The numbers or strings along each axis.
        path: A NetCDF file, rewritten after every chunk. If it exists, the sweep resumes from it.
        batch: The most runs that a device takes at once, which bounds memory.
        notes: Stored with the settings, as JSON.
        progress: Called with the cycles done and their total.

    Returns:
        The fields of `Scores` over the axes and `run`, and `failed_runs` over the axes. A failed
        run scores NaN, which xarray's `mean` skips unless given `skipna=False`.
    """
    points = Grid(setup, grid, runs, cycles, spinup, seed)
    precision = jax.dtypes.canonicalize_dtype(float).name
    settings = {"runs": runs, "cycles": cycles, "spinup": spinup, "seed": seed}
    settings |= {"precision": precision, "grid": points.axes}
    attributes = {**header("sweep"), "seed": seed, "settings": {**(notes or {}), **settings}}
    attributes |= {"versions": versions(), "fingerprint": points.fingerprint}

    table, refusal = points.empty_table(), None
    keeps_file = path is not None and jax.process_index() == 0
    if path is not None and keeps_file:
        try:
            check_output(path)
            if Path(path).exists():
                table = _resume(path, points, settings)
        except (OSError, ValueError) as error:
            refusal = error
    table = _agree(table, refusal)
    for _ in points.fill(table, batch, progress):
        if path is not None and keeps_file:
            write_netcdf(path, _dataset(points, table, attributes))
    return _dataset(points, table, attributes)


def _agree(table: Table, refusal: Exception | None) -> Table:
    """The first host's table, or its refusal, on every host."""
    refused = refusal is not None
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import broadcast_one_to_all

        table, refused = jax.tree.map(np.array, broadcast_one_to_all((table, refused)))
    if refused:
        raise refusal or ValueError("process 0 refused the sweep's file; see its message")
    return table


def _resume(path: PathLike, points: Grid, settings: dict[str, Any]) -> Table:
    dataset = open_netcdf(path)
    check_header(path, dataset.attrs, "sweep")
    stored = json.loads(dataset.attrs["settings"])
    changed = [name for name, value in settings.items() if stored.get(name) != value]
    if not changed and list(stored["grid"]) != list(points.axes):
        changed = ["the order of the grid"]
    changed = changed or differences(json.loads(dataset.attrs["fingerprint"]), points.fingerprint)
    if changed:
        raise ValueError(
            f"{path} holds a sweep with other settings ({', '.join(changed[:5])}); "
            "resume with the same ones, or write to another file"
        )
    return {name: dataset[name].values.reshape(x.shape) for name, x in points.empty_table().items()}


def _dataset(points: Grid, table: Table, attributes: Mapping[str, Any]) -> "xr.Dataset":
    import xarray as xr

    axes = {**points.axes, "run": list(range(points.runs))}
    shape = [len(values) for values in axes.values()]
    variables = {name: (list(axes), values.reshape(shape)) for name, values in table.items()}
    dataset = xr.Dataset(variables, axes, as_attributes(attributes))
    return dataset.assign(failed_runs=(dataset["status"] > 0).sum("run"))


def summarise(dataset: "xr.Dataset", score: str = "rmse") -> "xr.Dataset":
    """A score's mean and standard error over the runs that succeeded, and how many did not."""
    import xarray as xr

    count = dataset[score].count("run")
    mean = dataset[score].sum("run") / count.where(count > 0)
    variance = ((dataset[score] - mean) ** 2).sum("run") / (count - 1).where(count > 1)
    return xr.Dataset(
        {
            "value": mean,
            "standard_error": (variance / count) ** 0.5,
            "failed_runs": dataset["failed_runs"],
            "pending_runs": (dataset["status"] < 0).sum("run"),
        }
    )
