"""One analysis of xarray Datasets."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..core.checks import check_count, check_instance, check_positive
from ..core.files import header
from ..core.labels import listing
from ..core.progress import Progress
from ..filters import AbstractFilter, Adaptive
from ..filters.base import as_memory
from ..models import Geometry
from ..shrinkage import LocalLearnedShrinkage
from .fields import Field, gridded_names, read_field
from .observations import Sightings, as_predicted, interpolating, without_outliers
from .offsets import offset_rows
from .tiles import goes_in_tiles
from .update import StatePart, Work, update_at_once, update_in_tiles

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MEMBER_DIMENSIONS = ("member", "realization", "ensemble", "ens", "number")
_MOST_PAST_STATES = 64
_ANYWHERE = Geometry(np.zeros((1, 2)), np.zeros((1, 2)), sphere=True)  # The members give places.


@dataclasses.dataclass(frozen=True)
class MemberAnalysis:
    """What `analyse` gives.

    Attributes:
        members: The analysis, in the form in which the forecast was given.
        feedback: The observations, with the mean and spread of the forecast and of the analysis at
            each, and its fate: used, missing, off the grid, on land, not predicted or outlier.
        summary: For each variable, `NAME_mean`, `NAME_increment` and `NAME_spread`, for `plot`.
        memory: What a filter with a memory has learnt, for the next cycle's call.
        learnt: What it reports of that: for `Adaptive`, its inflation, shrinkage and radius.
    """

    members: Any
    feedback: "pd.DataFrame"
    summary: "xr.Dataset"
    memory: Any
    learnt: dict[str, float]


def analyse(
    key: PRNGKeyArray,
    members: "xr.Dataset | Sequence[xr.Dataset]",
    observations: Any,
    filter: AbstractFilter | None = None,
    *,
    variables: Sequence[str] | None = None,
    member_dimension: str | None = None,
    predicted: Any = None,
    target: "xr.Dataset | None" = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    vertical_radius: float | None = None,
    outlier: float = 5.0,
    memory: Any = None,
    tile_size: int = 8192,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> MemberAnalysis:
    """Update an ensemble of fields on a sphere with a table of observations. It works in float64.

    Args:
        key: Fixes every random draw. Give another in each cycle.
        members: A Dataset each, or one with a dimension of members. NaN marks land.
        observations: A DataFrame or mapping with the columns `variable`, `latitude`, `longitude`,
            `value`, `error` (a standard deviation), and `level` for a variable that has levels.
        filter: By default `Adaptive()`, which is localized here. Of a localized filter only the
            radius counts, in km, and not its geometry. Its own target is replaced by `target`.
        variables: Those to update; by default all on the grid that differ among the members.
        member_dimension: Its name, unless that is member, realization, ensemble, ens or number.
        predicted: Each member's prediction by an operator of your own, in place of interpolation:
            a row per observation and a column per member. It does not go with a `target`.
        target: Past states, along any one dimension, whose covariance the filter shrinks toward.
        bounds: `(lower, upper)` for some variables, by name. Either may be None.
        vertical_radius: In the units of the levels; by default there is no vertical localization.
        outlier: Set aside observations that are this many standard deviations from the forecast.
        memory: That of the previous cycle's result.
        tile_size: How many variables are analysed at once.
        executor: Any of `concurrent.futures`, for the tiles.
        progress: Called with the tiles done and their total.

    Returns:
        A `MemberAnalysis`: the new members in the form that they came in, and the feedback.
    """
    import pandas as pd

    filter = Adaptive() if filter is None else filter
    if isinstance(filter, Adaptive):
        filter = dataclasses.replace(filter, geometry=_ANYWHERE, target=None)
    _check_options(filter, predicted, target, vertical_radius, outlier, tile_size)
    datasets, labels, dimension = split_members(members, member_dimension)
    sightings = Sightings.of(observations, need_variable=predicted is None)
    observed = (
        []
        if predicted is not None
        else sorted(set(sightings.variable[~np.isnan(sightings.value)].tolist()))
    )
    fields, chosen = _read_fields(datasets, labels, variables, observed)
    limits = _checked_bounds(bounds or {}, chosen)
    forecasts = {name: field.values for name, field in fields.items()}
    rows = _target_rows(target, fields)
    offsets = offset_rows(fields, observed if isinstance(filter, Adaptive) else [])
    states = [
        StatePart(forecasts[x], rows[x], offsets[x], fields[x].places(), limits.get(x))
        for x in chosen
    ]

    if predicted is None:
        operator, fate = interpolating(sightings, fields)
        seen = StatePart(operator(forecasts), operator(rows), operator(offsets), sightings.places)
    else:
        operator, (values, fate) = None, as_predicted(predicted, sightings, len(datasets))
        seen = StatePart(values, values[:0], values[:0], sightings.places)
    forecast = seen.members
    fate = without_outliers(fate, sightings, forecast, outlier)
    used, placed = fate == "used", (fate == "used") | (fate == "outlier")
    if operator is None:  # The predicted values are updated like any other variable.
        states.append(seen.chosen(placed))
    problem = states, seen.chosen(used), sightings.value[used], sightings.error[used] ** 2
    with jax.enable_x64():
        memory = None if memory is None else _structured(filter, memory)
        if not used.any():
            updated = [state.members for state in states]
        elif goes_in_tiles(filter):
            work = Work(vertical_radius, tile_size, executor, progress)
            updated, memory = update_in_tiles(key, filter, *problem, memory, work)
        else:
            updated, memory = update_at_once(key, filter, *problem, memory)
        reported = {} if memory is None else filter.report(memory)
        memory = jax.device_get(memory)

    analyses = dict(zip(chosen, updated, strict=False))
    if operator is None:
        analysis = np.zeros_like(forecast)
        analysis[:, placed] = updated[-1]
    else:
        analysis = operator(forecasts | analyses)
    feedback = pd.DataFrame(vars(sightings), index=getattr(observations, "index", None))
    for name, values in {"forecast": forecast, "analysis": analysis}.items():
        feedback[name] = np.where(placed, values.mean(axis=0), np.nan)
        feedback[f"{name}_spread"] = np.where(placed, values.std(axis=0, ddof=1), np.nan)
    feedback["fate"] = fate
    learnt = {name: float(value) for name, value in reported.items()}
    result = _with_values(members, datasets, dimension, fields, analyses)
    return MemberAnalysis(result, feedback, _summary(datasets[0], fields, analyses), memory, learnt)


def _structured(filter: AbstractFilter, memory: Any) -> Any:
    """A memory that may be only its leaves, as a file holds them, in the filter's own form."""
    structure = jax.tree.structure(filter.initial_memory(jnp.zeros((2, 1))))
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(memory)]
    if len(leaves) == structure.num_leaves:
        return jax.tree.unflatten(structure, leaves)
    return as_memory(filter, jnp.zeros((2, 1)), memory)  # It ignores or refuses another's.


def _is_convolutional(part: Any) -> bool:
    return isinstance(part, LocalLearnedShrinkage)


def _check_options(
    filter: AbstractFilter,
    predicted: Any,
    target: Any,
    vertical_radius: float | None,
    outlier: float,
    tile_size: int,
) -> None:
    check_instance("filter", filter, AbstractFilter, "Adaptive()")
    check_count("tile_size", tile_size)
    name, needs_target = type(filter).__name__, filter.target_use() == "required"
    if any(map(_is_convolutional, jax.tree.leaves(filter, is_leaf=_is_convolutional))):
        raise ValueError("a convolutional network needs a model's own grid; use it in assimilate")
    if not outlier > 0:
        raise ValueError(f"outlier must be positive, got {outlier!r}")
    if vertical_radius is not None:
        check_positive("vertical_radius", vertical_radius)
        if not goes_in_tiles(filter):
            cause = "knows no levels here" if filter.is_localized() else "is not localized"
            raise ValueError(f"the {name} {cause}, so it has no use for a vertical radius")
    if filter.weighted:
        raise ValueError(
            f"the {name} leaves weights, which members cannot hold; choose another filter"
        )
    if predicted is not None and (target is not None or needs_target):
        raise ValueError(
            "predicted values say nothing of synthetic members or a target; use the adaptive "
            "filter without a target, or the LETKF, LETPF, ETKF or ETPF"
        )
    if target is None and needs_target:
        raise ValueError(f"the {name} needs a target: give past states")
    if target is not None and filter.target_use() == "never":
        raise ValueError(f"the {name} has no use for a target")


def split_members(
    members: Any, dimension: str | None
) -> tuple[list["xr.Dataset"], list[str], str | None]:
    """A Dataset for each member, its name for messages, and the dimension that they came from."""
    if isinstance(members, Sequence):
        datasets, dimension = list(members), None
        labels = [str(x.encoding.get("source", f"member {k}")) for k, x in enumerate(datasets)]
    else:
        source = members.encoding.get("source", "the dataset")
        known = [
            x
            for x in members.dims
            if x == dimension or (not dimension and str(x).lower() in MEMBER_DIMENSIONS)
        ]
        if len(known) != 1:
            raise ValueError(
                f"{source} has the dimensions {listing(list(members.dims))}; name that of the "
                "members, or give a file each"
            )
        dimension = str(known[0])
        datasets = [members.isel({dimension: k}) for k in range(members.sizes[dimension])]
        labels = [f"member {k} of {source}" for k in range(len(datasets))]
    check_count("the number of members", len(datasets), least=2)
    return datasets, labels, dimension


def _read_fields(
    datasets: list["xr.Dataset"],
    labels: list[str],
    variables: Sequence[str] | None,
    observed: list[str],
) -> tuple[dict[str, Field], list[str]]:
    """The fields that are updated or observed, and the names of those that are updated."""
    wanted = (
        gridded_names(datasets[0])
        if variables is None
        else [variables]
        if isinstance(variables, str)
        else variables
    )
    fields, chosen = {}, []
    for name in dict.fromkeys([*observed, *wanted]):
        field = read_field(name, datasets, labels)
        if name in wanted and (variables is not None or (field.values != field.values[0]).any()):
            chosen.append(name)
        if name in chosen or name in observed:
            fields[name] = field
    if not chosen:
        raise ValueError(
            "no variable on a grid of latitudes and longitudes differs among the members"
        )
    return fields, chosen


def _checked_bounds(bounds: Mapping[str, Any], chosen: list[str]) -> dict[str, tuple[float, float]]:
    limits = {}
    for name, (lower, upper) in bounds.items():
        if name not in chosen:
            raise ValueError(
                f"there are bounds for {name!r}, but the variables updated are {listing(chosen)}"
            )
        limits[name] = (
            -np.inf if lower is None else float(lower),
            np.inf if upper is None else float(upper),
        )
        if not limits[name][0] < limits[name][1]:
            raise ValueError(
                f"the bounds of {name!r} must have lower < upper, got {(lower, upper)}"
            )
    return limits


def _target_rows(target: "xr.Dataset | None", fields: dict[str, Field]) -> dict[str, np.ndarray]:
    """For each field, rows whose inner product is the covariance of the past states."""
    if target is None:
        return {name: field.values[:0] for name, field in fields.items()}
    source, rows = target.encoding.get("source", "the target"), {}
    for name, field in fields.items():
        if name not in target.data_vars:
            raise ValueError(f"{source} has no variable {name!r}")
        along = [
            dim for dim, size in target[name].sizes.items() if dim not in field.dims and size > 1
        ]
        if len(along) != 1:
            raise ValueError(
                f"{source} must hold several past states of {name!r}, along one dimension"
            )
        count = target.sizes[along[0]]
        kept = np.unique(
            np.linspace(0, count - 1, min(count, _MOST_PAST_STATES)).round().astype(int)
        )
        past = read_field(
            name, [target.isel({along[0]: k}) for k in kept], [str(source)] * len(kept)
        )
        if not (
            np.array_equal(past.valid, field.valid)
            and np.allclose(past.places(), field.places(), atol=1e-5, equal_nan=True)
        ):
            raise ValueError(
                f"{source} does not match the members: {name!r} has another grid or mask"
            )
        rows[name] = (past.values - past.values.mean(axis=0)) / (len(kept) - 1) ** 0.5
    return rows


def _with_values(
    members: Any,
    datasets: list["xr.Dataset"],
    dimension: str | None,
    fields: dict[str, Field],
    analyses: dict[str, np.ndarray],
) -> Any:
    updated = [
        dataset.assign(
            {
                name: fields[name].like(dataset[name], values[k]).variable
                for name, values in analyses.items()
            }
        )
        for k, dataset in enumerate(datasets)
    ]
    if dimension is None:
        return updated

    def stacked(name: str) -> Any:
        axis = members[name].get_axis_num(dimension)
        return members[name].variable.copy(data=np.stack([x[name].values for x in updated], axis))

    return members.assign({name: stacked(name) for name in analyses})


def _summary(
    first: "xr.Dataset", fields: dict[str, Field], analyses: dict[str, np.ndarray]
) -> "xr.Dataset":
    """Each variable's maps have dimensions and coordinates of their own, since grids may differ."""
    import xarray as xr

    summary = xr.Dataset(attrs=header("analysis"))
    for name, values in analyses.items():
        field, centre = fields[name], values.mean(axis=0, dtype=float)
        grid = [f"{name}_{axis}" for axis in ("row", "column")[: field.latitude.ndim]]
        maps = {
            "mean": centre,
            "increment": centre - field.values.mean(axis=0, dtype=float),
            "spread": values.std(axis=0, ddof=1),
        }
        for kind, valid_values in maps.items():
            whole = np.full(field.valid.shape, np.nan, values.dtype)
            whole[field.valid] = valid_values
            summary[f"{name}_{kind}"] = (
                [f"{name}_level", *grid],
                whole,
                {"units": str(first[name].attrs.get("units", ""))},
            )
        summary.coords[f"{name}_level"] = [np.nan] if field.levels is None else field.levels
        summary.coords[f"{name}_latitude"] = grid, field.latitude, {"units": "degrees_north"}
        summary.coords[f"{name}_longitude"] = grid, field.longitude, {"units": "degrees_east"}
    return summary
