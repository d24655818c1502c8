"""One analysis of xarray Datasets."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..batch.progress import Progress
from ..core.checks import check_count, check_instance, check_positive
from ..filters.adaptive.filter import Adaptive
from ..filters.base import AbstractFilter, as_memory
from ..localization.geometry import Geometry
from ..shrinkage.local import LocalLearnedShrinkage
from .fields import Field, is_checksum
from .layout import Layout, PerVariable
from .members import Members, check_dates, date_of
from .observations import read_observation_table
from .operators import (
    as_predicted,
    in_units_of,
    interpolating,
    why_unused,
    with_errors_in_their_units,
    without_outliers,
)
from .prior import offset_rows, target_rows
from .search import Surface
from .selection import checked_bounds, within_limits
from .selection import select as select_fields
from .summary import summarise
from .tiles import Route
from .units import conversion
from .update import (
    Observed,
    StatePart,
    Work,
    after_placeless,
    update_at_once,
    update_in_tiles,
    update_parameters,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ANYWHERE = Geometry(np.zeros((1, 2)), np.zeros((1, 2)), sphere=True)  # The members give places.


@dataclasses.dataclass(frozen=True)
class MemberAnalysis:
    """What `analyse` gives.

    Attributes:
        members: The analysis, in the form in which the forecast was given.
        feedback: The observations, with the mean and spread of the forecast and of the analysis at
            each, and its fate: used, missing, flagged, outside the window, no place, no level, no
            error, off the grid, out of the levels, on land, not predicted or outlier.
        summary: For each variable, `NAME_mean`, `NAME_increment` and `NAME_spread`, for `plot`.
        memory: What a filter with a memory has learnt, for the next cycle's call.
        learnt: What it reports of that: for `Adaptive`, its inflation, shrinkage and radius.
        updated: The variables that were analysed.
        left: Those that differ among the members but were left as they are, each with the reason.
        notes: What was assumed about the members and the observations, and what was ignored.
    """

    members: Any
    feedback: "pd.DataFrame"
    summary: "xr.Dataset"
    memory: Any
    learnt: dict[str, float]
    updated: list[str] = dataclasses.field(default_factory=list)
    left: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)


def analyse(
    key: PRNGKeyArray,
    members: Any,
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
    grid: "xr.Dataset | None" = None,
    coordinates: PerVariable = None,
    levels: PerVariable = None,
    mask: PerVariable = None,
    select: Mapping[str, int] | None = None,
    period: tuple[float, float] | None = None,
    radius: float | None = None,
    max_radius: float | None = None,
    date: Any = None,
    window: Any = None,
    quality: Mapping[str, Sequence[Any]] | None = None,
    any_date: bool = False,
    units: Mapping[str, str] | None = None,
) -> MemberAnalysis:
    """Update an ensemble of fields with a table of observations. It works in float64.

    What no observation reaches stays as it was, unless a Kalman filter inflates or rotates.

    Args:
        key: Fixes every random draw. Give another in each cycle.
        members: A Dataset each, or one with a dimension of members. In place of a Dataset, a
            DataTree or a mapping of Datasets will do. NaN marks land.
        observations: A DataFrame or mapping with the columns `variable`, `value`, `error` (a
            standard deviation), and `latitude` and `longitude` or else `x` and `y`. A variable with
            levels needs `depth` or `height` in metres, `pressure` in hPa, or `level` in the file's
            own terms. `units` are converted to the members'.
        filter: By default `Adaptive()`, which is localized here. Of a localized filter only the
            radius counts, and not its geometry. Its own target is replaced by `target`.
        variables: Those to update; by default all that differ among the members, have places, and
            are not whole numbers. One without a place takes the Kalman update by all observations.
        member_dimension: Its name, unless that is member, realization, ensemble, ens or number.
        predicted: Each member's prediction by an operator of your own, in place of interpolation:
            a row per observation and a column per member. It does not go with a `target`. An
            observation then needs no place, and without one it concerns all.
        target: Past states, along any one dimension, whose covariance the filter shrinks toward.
        bounds: `(lower, upper)` for some variables, by name. Either may be None.
        vertical_radius: In the units of the levels; by default there is no vertical localization.
        outlier: Set aside observations that are this many standard deviations from the forecast.
        memory: That of the previous cycle's result.
        tile_size: How many variables are analysed at once.
        executor: Any of `concurrent.futures`, for the tiles.
        progress: Called with the tiles done and their total.
        grid: A dataset with coordinates or masks that the members lack.
        coordinates, levels, mask: The names of a variable's latitude and longitude (or y and x),
            as "lat,lon"; of its vertical coordinate; and of what is 0 on its land. Each is a text
            for all variables, or a mapping by variable. "none" says that there is none.
        select: For each dimension that is neither levels nor places, the index that is observed. Of
            levels, it is the index for the rows that give none.
        period: The lengths in metres after which a plane repeats along x and y; 0 if it does not.
        radius, max_radius: Fix or cap the adaptive filter's: in km, or on a plane in metres.
        date, window: Use only observations whose `time` is within `window`, such as "12h", of
            `date`; by default of the members' own.
        quality: For some columns, the values with which an observation is used.
        any_date: Accept members of different dates.
        units: Those of coordinates or levels that lack them, by name, such as "rad".

    Returns:
        A `MemberAnalysis`: the new members in the form that they came in, and the feedback.
    """
    import pandas as pd

    filter = Adaptive() if filter is None else filter
    check_instance("filter", filter, AbstractFilter, "Adaptive()")
    route = Route.of(filter)
    if route is Route.ADAPTIVE:
        filter = dataclasses.replace(filter, geometry=_ANYWHERE, target=None)
    _check_options(filter, route, predicted, target, vertical_radius, outlier, tile_size)
    radii = _radii(route, radius, max_radius)
    ensemble, notes = Members.of(members, member_dimension), []
    if not any_date:
        check_dates(ensemble)
    date = date_of(ensemble.parts[0]) if date is None and window is not None else date
    table = read_observation_table(
        observations, predicted is None, date, window, quality or {}, notes
    )
    layout = Layout(
        ensemble,
        table.on_plane,
        grid,
        coordinates,
        levels,
        mask,
        select or {},
        notes,
        units or {},
        bool(np.isfinite(table.level).any()),
    )
    if not len(table.value):  # Nothing says how the members are placed, and nothing changes them.
        warnings.warn(
            "the table has no observations, so the members are as they were", stacklevel=2
        )
        feedback = pd.DataFrame(table.columns() | {"fate": table.fate})
        return MemberAnalysis(members, feedback, summarise({}, {}, np.zeros((0, 2))), memory, {})
    surface = _surface(table.on_plane, period)

    # 1. What is updated, and what the members predict for the observations.
    names = sorted(set(table.variable[table.fate == "used"].tolist())) if predicted is None else []
    fields, updated, left = select_fields(layout, variables, names)
    limits = checked_bounds(bounds or {}, updated)
    rows = target_rows(target, fields, layout)
    offsets = offset_rows(fields, names if route is Route.ADAPTIVE and memory is None else [])
    forecasts = {name: field.values for name, field in fields.items()}
    if vertical_radius is not None:
        _check_levels_agree(fields)
    levelled = {name: x.levels.columns() for name, x in fields.items() if x.levels is not None}
    if predicted is not None:  # The first field's levels then stand for those of all.
        levelled = {"": next(iter(levelled.values()))} if levelled else {}
    table = with_errors_in_their_units(table.with_levels(levelled), fields)
    if predicted is None:
        table = in_units_of(table, fields, layout)
        operator, places, fate = interpolating(table, fields, layout, surface)
        seen = StatePart(operator(forecasts), operator(rows), operator(offsets), places)
    else:
        operator = None
        values, places, fate = as_predicted(predicted, table, fields, layout, bool(vertical_radius))
        seen = StatePart(values, values[:0], values[:0], places)
    fate = without_outliers(fate, table, seen.members, outlier)
    used, placed = fate == "used", (fate == "used") | (fate == "outlier")

    # 2. The analysis. A user's own predicted values are updated like any other variable,
    # under names that no file has.
    states = {
        x: StatePart(forecasts[x], rows[x], offsets[x], fields[x].places(), limits.get(x))
        for x in updated
    }
    nowhere = np.isnan(places[:, 0])
    extra = {"": placed & ~nowhere, " ": placed & nowhere} if operator is None else {}
    states |= {name: seen.chosen(chosen) for name, chosen in extra.items()}
    observed = Observed(seen.chosen(used), table.value[used], table.error[used] ** 2)
    work = Work(route, surface, radii, vertical_radius, tile_size, executor, progress)
    with jax.enable_x64():
        memory = None if memory is None else _structured(filter, memory)
        if used.any():
            analyses, memory = _update(key, filter, states, observed, memory, work)
        else:
            analyses = {name: state.members for name, state in states.items()}
            reason = why_unused(fate, places, fields, surface)
            warnings.warn(
                f"no observation could be used, so the members are as they were: {reason}",
                stacklevel=2,
            )
        learnt = {} if memory is None else {k: float(x) for k, x in filter.report(memory).items()}
        memory = jax.device_get(memory)

    # 3. The members in their own form, and the feedback.
    after = np.zeros_like(seen.members)
    for name, chosen in extra.items():
        after[:, chosen] = analyses.pop(name)
    if used.any():
        analyses = {
            k: within_limits(fields[k], x, limits.get(k), layout) for k, x in analyses.items()
        }
    after = after if operator is None else operator(forecasts | analyses)
    feedback = pd.DataFrame(table.columns(), index=getattr(observations, "index", None))
    for name, values in {"forecast": seen.members, "analysis": after}.items():
        feedback[name] = np.where(placed, values.mean(axis=0), np.nan)
        feedback[f"{name}_spread"] = np.where(placed, values.std(axis=0, ddof=1), np.nan)
    feedback["fate"] = fate
    result = _with_analyses(layout, fields, analyses if used.any() else {})
    summary = summarise(fields, analyses, places[used & ~nowhere])
    return MemberAnalysis(result, feedback, summary, memory, learnt, updated, left, notes)


def _update(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    states: dict[str, StatePart],
    observed: Observed,
    memory: Any,
    work: Work,
) -> tuple[dict[str, np.ndarray], Any]:
    analyses = {name: x.members for name, x in states.items() if not x.members.size}
    rest = {name: x for name, x in states.items() if name not in analyses}
    if filter.is_localized() and np.isnan(observed.predicted.places[:, 0]).any():
        parts, observed = after_placeless(key, list(rest.values()), observed, work.surface)
        rest = dict(zip(rest, parts, strict=True))
        if not len(observed.y):
            return {k: (states | rest)[k].members for k in states}, memory
    unplaced = {k: x for k, x in rest.items() if np.isnan(x.places[0, 0]) and filter.is_localized()}
    if unplaced:
        found = update_parameters(key, list(unplaced.values()), observed, work.surface)
        analyses |= zip(unplaced, found, strict=True)
    if placed := {name: x for name, x in rest.items() if name not in unplaced}:
        problem = key, filter, list(placed.values()), observed, memory
        found, memory = (
            update_in_tiles(*problem, work)
            if work.route is not Route.WHOLE
            else update_at_once(*problem, work.surface)
        )
        analyses |= zip(placed, found, strict=True)
    return {name: analyses[name] for name in states}, memory


def _with_analyses(
    layout: Layout, fields: dict[str, Field], analyses: dict[str, np.ndarray]
) -> Any:
    members = layout.members
    if summed := [x for x in analyses if any(map(is_checksum, members.variable(0, x).attrs))]:
        layout.note(f"The checksum is dropped from {', '.join(summed)}, as it no longer holds.")
    return members.with_variables(
        {
            name: [fields[name].like(members.variable(k, name), x) for k, x in enumerate(values)]
            for name, values in analyses.items()
        }
    )


def _surface(on_plane: bool, period: tuple[float, float] | None) -> Surface:
    if period is None:
        return Surface(on_plane)
    if (
        not on_plane
        or np.shape(period) != (2,)
        or not np.all(np.isfinite(period) & (np.array(period) >= 0))
    ):
        raise ValueError(
            f"period takes two lengths, for observations placed by x and y; got {period!r}"
        )
    return Surface(on_plane, (float(period[1]), float(period[0])))


def _radii(route: Route, radius: float | None, most: float | None) -> tuple[float, float]:
    for name, value in {"radius": radius, "max_radius": most}.items():
        if value is not None:
            check_positive(name, value)
            if route is not Route.ADAPTIVE:
                raise ValueError(f"{name} is the adaptive filter's; another has its Localization")
    if radius is not None and most is not None:
        raise ValueError("a radius that is fixed needs no max_radius; give one of them")
    return radius or 0.0, radius or most or np.inf


def _check_levels_agree(fields: dict[str, Field]) -> None:
    kinds = {
        x.levels.units if x.levels.name else "numbers": k for k, x in fields.items() if x.levels
    }
    if len(kinds) > 1 and any(conversion(x, next(iter(kinds))) != (1, 0) for x in kinds):
        listed = ", ".join(f"{name} in {units or 'no units'}" for units, name in kinds.items())
        raise ValueError(
            f"a vertical radius needs levels of one kind, and there are {listed}; name them with "
            "--levels, or update fewer --variables"
        )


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
    route: Route,
    predicted: Any,
    target: Any,
    vertical_radius: float | None,
    outlier: float,
    tile_size: int,
) -> None:
    check_count("tile_size", tile_size)
    name = type(filter).__name__
    needs_target = filter.target_use() == "required"
    if any(map(_is_convolutional, jax.tree.leaves(filter, is_leaf=_is_convolutional))):
        raise ValueError("a convolutional network needs a model's own grid; use it in assimilate")
    if not outlier > 0:
        raise ValueError(f"outlier must be positive, got {outlier!r}")
    if vertical_radius is not None:
        check_positive("vertical_radius", vertical_radius)
        if route is Route.WHOLE:
            cause = "knows no levels here" if filter.is_localized() else "is not localized"
            raise ValueError(f"the {name} {cause}, so it has no use for a vertical radius")
    if filter._leaves_weights():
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
