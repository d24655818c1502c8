"""A sweep's scores as a labelled dataset, whose file is also its checkpoint."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...batch.fingerprint import Fingerprint, differences
from ...batch.grid import PENDING, Grid, ScoreTable
from ..files import PathLike, check_header
from ..tables.netcdf import open_netcdf
from .writing import as_attributes

if TYPE_CHECKING:
    import xarray as xr


def load_scores(
    path: PathLike, points: Grid, settings: dict[str, Any], fingerprint: Fingerprint
) -> ScoreTable:
    """The scores so far, from a file that must belong to this sweep, or to a smaller one."""
    dataset = open_netcdf(path)
    check_header(path, dataset.attrs, "sweep")
    stored = json.loads(dataset.attrs["settings"])
    axes: dict[str, list] = stored["grid"]
    fixed = "cycles", "spinup", "seed", "precision", "scores", "tune", "true_model"
    changed = [name for name in fixed if stored.get(name) != settings.get(name)]
    if stored["runs"] > settings["runs"]:
        changed.append("more runs")
    if axes.keys() != points.axes.keys():
        changed.append("the axes of the grid")
    elif list(axes) != list(points.axes):
        changed.append("the order of the grid")
    elif any(not set(values) <= set(points.axes[name]) for name, values in axes.items()):
        changed.append("values that this grid lacks")
    if not changed:
        if axes != points.axes:  # A fingerprint is of a whole grid, so the stored one is rebuilt.
            fingerprint = Grid(points.study, axes).fingerprint(probed=True)
        changed = differences(json.loads(dataset.attrs["fingerprint"]), fingerprint)
    if changed:
        raise ValueError(
            f"{path} holds a sweep with other settings ({', '.join(changed[:5])}); "
            "resume with the same ones, or write to another file"
        )
    places = [[points.axes[name].index(x) for x in values] for name, values in axes.items()]
    numbers = np.arange(len(points.points)).reshape([len(x) for x in points.axes.values()])
    rows, table = numbers[np.ix_(*places)].ravel(), points.empty_table()
    for name, column in table.items():
        place = rows if name == "tuned" else (rows, slice(stored["runs"]))
        column[place] = dataset[name].values.reshape(column[place].shape)
    return table


def sweep_dataset(points: Grid, table: ScoreTable, attributes: Mapping[str, Any]) -> "xr.Dataset":
    import xarray as xr

    axes = {**points.axes, "run": list(range(points.study.runs))}
    names, shape = list(axes), [len(values) for values in axes.values()]
    variables = {name: (names, x.reshape(shape)) for name, x in table.items() if name != "tuned"}
    if "tuned" in table:
        variables["tuned"] = names[:-1], table["tuned"].reshape(shape[:-1]).astype(str)
        values = [json.loads(text or "{}") for text in table["tuned"]]
        for path in sorted({path for x in values for path in x if np.ndim(x[path]) == 0}):
            column = [x[path] if path in x and np.ndim(x[path]) == 0 else np.nan for x in values]
            variables[path] = names[:-1], np.reshape(column, shape[:-1])
    dataset = xr.Dataset(variables, axes, as_attributes(attributes))
    return dataset.assign(failed_runs=(dataset["status"] > 0).sum("run"))


def check_score(dataset: "xr.Dataset", score: str) -> None:
    scores = [str(x) for x in dataset.data_vars if "run" in dataset[x].dims and x != "status"]
    if score not in scores:
        raise ValueError(f"the score must be one of {', '.join(scores)}, got {score!r}")


def summarise(dataset: "xr.Dataset", score: str = "rmse") -> "xr.Dataset":
    """A score's mean and standard error over the runs that succeeded, and how many did not."""
    import xarray as xr

    check_score(dataset, score)
    count = dataset[score].count("run")
    mean = dataset[score].sum("run") / count.where(count > 0)
    variance = ((dataset[score] - mean) ** 2).sum("run") / (count - 1).where(count > 1)
    return xr.Dataset(
        {
            "value": mean,
            "standard_error": (variance / count) ** 0.5,
            "failed_runs": dataset["failed_runs"],
            "pending_runs": (dataset["status"] == PENDING).sum("run"),
        }
    )
