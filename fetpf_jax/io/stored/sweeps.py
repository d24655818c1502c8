"""A sweep's scores as a labelled dataset, whose file is also its checkpoint."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ...batch.fingerprint import differences
from ...batch.grid import Grid, ScoreTable
from ..files import PathLike, check_header
from ..tables.netcdf import open_netcdf
from .writing import as_attributes

if TYPE_CHECKING:
    import xarray as xr


def load_scores(path: PathLike, points: Grid, settings: dict[str, Any]) -> ScoreTable:
    """The scores so far, from a file that must belong to this very sweep."""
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


def sweep_dataset(points: Grid, table: ScoreTable, attributes: Mapping[str, Any]) -> "xr.Dataset":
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
