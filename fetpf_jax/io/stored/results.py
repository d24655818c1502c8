"""A run's result as a labelled dataset, and that dataset in files."""

import collections
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._jax.boundary import entry_point
from ...core.checks import check_shape, concrete
from ...diagnostics import metrics
from ...drivers.forecast import PROBABILITIES
from ...drivers.scan import Result
from ...drivers.structured import flat_result
from ...models.flat_observations import labels_of
from ..dates import as_dates
from ..files import PathLike, check_header, check_output, header, versions
from ..labels import at_dates, by_name, component_names, listing
from ..tables.files import reading, sniff
from ..tables.netcdf import open_netcdf
from ..tables.series import METADATA
from .fields import describe_leaves, with_leaves, without_leaves
from .writing import TEXT_SUFFIXES, as_attributes, as_text, write_netcdf, write_table

if TYPE_CHECKING:
    import xarray as xr

RESULT_SUFFIXES = (*TEXT_SUFFIXES, ".nc")
LEARNT_PREFIX = "learnt_"
SERIES = "series"  # In a result of several, the label of each row.
CHOOSE_SERIES = "choose one, as by result.isel(time=result.series == LABEL)"


@entry_point
def to_xarray(
    result: Result,
    *,
    names: Sequence[str] | None = None,
    observed_names: Sequence[str] | None = None,
    times: Any = None,
    observations: Any = None,
    truth: Any = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> "xr.Dataset":
    """One run as a dataset over `time`, `component` and `observed`.

    A result that kept its ensembles also gets quantiles and, with a truth, CRPS and ranks. One
    that kept its predictions gets their quantiles, as `predicted`. For a model with `like`, each
    leaf also has variables with its own axes, such as `mean_q`, `spread_q` and `truth_q`.

    Args:
        result: That of `assimilate` or `smooth`.
        names, observed_names: Labels, such as those of the model.
        times: Labels such as dates, in place of the model's times.
        observations, truth: Of shape `(cycles, observed)` and `(cycles, state)`, to keep too.
        dims: For a model with `like`, the names of the axes of some leaves.
        settings: Stored as JSON.

    Returns:
        An xarray Dataset, for `plot` and `save_result`.
    """
    import xarray as xr

    check_shape("the times of one run's result", result.time.shape, "cycles")
    result, like, form = flat_result(result), result.space.structure, result.form
    names = names or (like and like.component_names())
    names = like.component_names(list(names)) if like and isinstance(names, list | tuple) else names
    observed_names = labels_of(form, observed_names) or (
        None if form is None or form.is_vector else form.component_names()
    )
    state, observed = ("time", "component"), ("time", "observed")
    variables: dict[str, tuple] = {"mean": (state, result.mean), "spread": (state, result.spread)}
    coordinates = {
        "time": _time_labels(result, times),
        "component": component_names(names, "x", result.mean.shape[1]),
        "observed": component_names(observed_names, "y", result.innovation.shape[1]),
    }
    dates = as_dates("times", coordinates["time"])
    if result.ensembles is not None:
        levels = np.array(PROBABILITIES)
        quantiles = metrics.wrapped_quantiles(
            result.space, result.ensembles, levels, result.weights
        )
        variables["quantiles"] = (*state, "probability"), quantiles
        coordinates["probability"] = levels
    if result.filtered_mean is not None:
        variables["filtered_mean"] = state, result.filtered_mean
        variables["filtered_spread"] = state, result.filtered_spread
    if truth is not None:
        truth = (
            by_name("truth", truth, names, dates=dates)
            if like is None
            else like.flatten("truth", truth, 1)
        )
        truth = np.asarray(concrete(truth))
        variables["truth"] = state, truth
        if result.ensembles is not None:
            errors = result.space.shortest(result.ensembles - truth[:, None])
            variables["crps"] = state, metrics.crps(errors, 0 * truth, result.weights)
            variables["ranks"] = state, metrics.ranks(errors, 0 * truth, result.weights)
    if observations is not None:
        if form is not None and not form.is_vector and not hasattr(observations, "columns"):
            observations = form.flatten(
                "observations", at_dates("observations", observations, dates), 1
            )
        values = np.asarray(
            concrete(by_name("observations", observations, observed_names, dates=dates))
        )
        variables["observation"] = observed, values.reshape(result.innovation.shape)
    if result.predictions is not None:
        coordinates["probability"] = levels = np.array(PROBABILITIES)
        draws = np.sort(np.asarray(result.predictions).mT, axis=-1)
        predicted = draws[..., (levels * draws.shape[-1]).astype(int)]
        variables["predicted"] = (*observed, "probability"), predicted
    for name in ("innovation", "innovation_variance"):
        variables[name] = observed, getattr(result, name)
    variables["log_likelihood"] = "time", result.log_likelihoods
    for name in ("effective_size", "gamma", "mu", "target_index", "status"):
        variables[name] = "time", getattr(result, name)

    if result.failed_members is not None:
        variables["failed_members"] = "time", result.failed_members
    if result.state.model_memory is not None or "iterations" in result.learnt:
        variables["model_runs"] = "time", result.model_runs
    for name, values in result.learnt.items():
        variables[LEARNT_PREFIX + name] = "time", values

    notes = {"members": len(result.state.ensemble), "settings": settings or {}}
    if result.space.periods is not None:
        periods = np.broadcast_to(result.space.periods, result.mean.shape[1]).tolist()
        notes["periods"] = dict(zip(coordinates["component"], periods, strict=True))
    if like is not None:
        notes["leaves"] = describe_leaves(like, dims or {})
    attributes = as_attributes({**header("result"), **notes, "versions": versions()})
    arrays = {name: (axes, np.asarray(values)) for name, (axes, values) in variables.items()}
    return with_leaves(xr.Dataset(arrays, coordinates, attributes))


def periods_of(dataset: "xr.Dataset") -> np.ndarray:
    """The period of each of a result's components, or 0."""
    periods = json.loads(dataset.attrs.get("periods", "{}"))
    return np.array([periods.get(name, 0.0) for name in dataset["component"].values])


def _time_labels(result: Result, times: Any) -> np.ndarray:
    if times is not None:
        dates = as_dates("times", times)
        return np.asarray(times) if dates is None else dates
    calendar, numbers = result.state.calendar, np.asarray(result.time)
    return numbers if calendar is None else calendar.dates(numbers)


def save_result(path: PathLike, dataset: "xr.Dataset") -> None:
    """Store a run's estimates.

    Args:
        path: The file, which is replaced atomically. Its name ends in .nc, .csv or .tsv.
        dataset: That of `to_xarray`.
    """
    check_output(path, RESULT_SUFFIXES)
    check_header("the dataset", dataset.attrs, "result")
    if Path(path).suffix.lower() == ".nc":
        return write_netcdf(path, dataset)
    dataset = without_leaves(dataset)
    layout = {
        "variables": {n: [v.transpose("time", ...).dims, v.dtype.name] for n, v in dataset.items()},
        "coordinates": {n: c.values for n, c in dataset.coords.items() if n != "time"},
        "time": dataset["time"].dtype.name,
        "rows": dataset.sizes["time"],
    }
    columns = {"time": dataset["time"].values}
    for name, headers in _headers(layout).items():
        values = dataset[name].transpose("time", ...).values.reshape(-1, len(headers))
        columns |= zip(headers, values.T, strict=True)
    if SERIES in dataset:
        layout["variables"][SERIES][1], labels = "object", dataset[SERIES].values.tolist()
        layout["labels"] = {as_text(label): label for label in labels if as_text(label) != label}
        columns[SERIES] = np.array([as_text(label) for label in labels], object)
    write_table(path, columns, {**dataset.attrs, "layout": layout})


def _headers(layout: Mapping[str, Any]) -> dict[str, list[str]]:
    """The columns of each variable: its name, with each combination of its labels."""
    headers, taken = {}, set()
    for name, (axes, _) in layout["variables"].items():
        combinations = itertools.product(*(layout["coordinates"][axis] for axis in axes[1:]))
        joined = ["_".join(map(str, (name, *each))) for each in combinations]
        # The innovation of "variance_x" would otherwise meet the innovation_variance of "x".
        headers[name] = [text + ("_" if text in taken else "") for text in joined]
        taken.update(headers[name])
    return headers


def _exact_floats() -> dict[str, Any]:
    """Before release 3.1, pandas must be asked to read back the very floats that it wrote."""
    import pandas as pd

    release = tuple(int(part) for part in pd.__version__.split(".")[:2])
    return {"float_precision": "round_trip"} if release < (3, 1) else {}


def _check_whole(path: PathLike, separator: str, shape: tuple[int, int], rows: int) -> None:
    """Older files do not say how many rows they have, but the last must have all its cells."""
    with open(path, "rb") as file:
        last = collections.deque((line for line in file if line.strip()), maxlen=1)[0]
    # Only the first row has the metadata, so a spreadsheet may have dropped that last cell.
    cells = last.count(separator.encode()) + 1 + last.endswith(b"\n")
    if shape[0] < rows or cells < shape[1]:
        raise ValueError(
            f"it is cut short after {shape[0]} rows; write it again, or read those with pandas"
        )


def load_result(path: PathLike) -> "xr.Dataset":
    """Open stored estimates or scores.

    Args:
        path: A file of `save_result` or of `sweep`, or the summary of `fetpf analyse`.

    Returns:
        An xarray Dataset, which `plot` can draw.
    """
    if sniff(path) == "netcdf":
        dataset = open_netcdf(path)
        check_header(path, dataset.attrs, "result", "sweep", "analysis")
        return dataset

    import pandas as pd
    import xarray as xr

    with reading(path, "a result of fetpf"):
        separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
        # The colon keeps pandas from reading a label such as NA as missing.
        texts: Any = {
            "dtype": {METADATA: str},
            "converters": {SERIES: lambda x: f":{x}" if x else None},
        }
        frame = pd.read_csv(path, sep=separator, **texts, **_exact_floats())
        if METADATA not in frame:
            raise ValueError(f"it has no {METADATA} column")
        attributes = json.loads(frame[METADATA].dropna().iloc[0])
    check_header(path, attributes, "result")
    with reading(path, "a result of fetpf"):
        layout = attributes.pop("layout")
        variables = {}
        frame = frame.dropna(how="all")
        _check_whole(path, separator, frame.shape, layout.get("rows", 0))
        if "labels" in layout:
            frame[SERIES] = frame[SERIES].map(lambda x: layout["labels"].get(x[1:], x[1:]))
        for name, headers in _headers(layout).items():
            axes, dtype = layout["variables"][name]
            shape = [len(layout["coordinates"][axis]) for axis in axes[1:]]
            variables[name] = axes, frame[headers].to_numpy(dtype).reshape(-1, *shape)
        times = frame["time"].to_numpy().astype(layout["time"])
        return with_leaves(
            xr.Dataset(variables, {"time": times, **layout["coordinates"]}, attributes)
        )


def one_series(dataset: "xr.Dataset", label: str | None, remedy: str) -> "xr.Dataset":
    """The rows of one label, from a result of `--by`. Any other result passes, without a label."""
    labels = list(dict.fromkeys(dataset[SERIES].values.tolist())) if SERIES in dataset else []
    if label is None and len(labels) <= 1:
        return dataset
    if label not in labels:
        held = f"the series {listing(labels)}" if labels else "one series, without a label"
        raise ValueError(f"this result holds {held}; {remedy}")
    return dataset.isel(time=dataset[SERIES].values == label)
