"""What the members predict for each observation, and which observations can be used."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.checks import check_shape, concrete
from ..io.labels import listing
from ..io.missing import undeclared_fills
from .fields import Field
from .interpolation import interpolation
from .layout import Layout
from .observations import ObservationTable
from .search import Places, Surface
from .units import conversion
from .vertical import Levels

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Operator(NamedTuple):
    """For each observed variable, some rows of the table and the matrix that interpolates."""

    size: int
    parts: list[tuple[str, np.ndarray, "csr_array"]]

    def __call__(self, values: Mapping[str, np.ndarray]) -> Float[np.ndarray, "members observed"]:
        """Predict the observations from each variable's values, which have a row per member."""
        predicted = np.zeros((len(next(iter(values.values()))), self.size))
        for name, rows, matrix in self.parts:
            for prediction, member in zip(predicted, values[name], strict=True):
                prediction[rows] = matrix @ member
        return predicted


def with_errors_in_their_units(
    table: ObservationTable, fields: Mapping[str, Field]
) -> ObservationTable:
    """Convert the errors that have units of their own to those of their values."""
    error, used = table.error.copy(), (table.fate == "used") & (table.error_units != "")
    kinds = (x[used].tolist() for x in (table.variable, table.units, table.error_units))
    for name, units, own in set(zip(*kinds, strict=True)):
        wanted = units or (fields[name].units if name in fields else "") or own
        if (change := conversion(own, wanted)) is None:
            raise ValueError(
                f"the errors of {name!r} are in {own!r}, and its values in {wanted!r}; "
                "convert them, or give --error"
            )
        rows = (table.variable == name) & (table.units == units) & (table.error_units == own)
        error[used & rows] *= change[0]
    return dataclasses.replace(table, error=error)


def in_units_of(
    table: ObservationTable, fields: Mapping[str, Field], layout: Layout
) -> ObservationTable:
    """The values and errors in the units of the variables that they observe."""
    value = table.value.copy()
    error = table.error.copy()
    used = table.fate == "used"
    for name, units in sorted(
        {*zip(table.variable[used].tolist(), table.units[used].tolist(), strict=True)}
    ):
        if units and not fields[name].units:
            layout.note(f"{name} has no units, and is taken to be in the observations' {units}.")
        elif units:
            if (change := conversion(units, fields[name].units)) is None:
                raise ValueError(
                    f"observations of {name!r} are in {units!r}, and the members in "
                    f"{fields[name].units!r}; convert them, or spell the units alike"
                )
            rows = (table.variable == name) & (table.units == units)
            value[rows], error[rows] = change[0] * value[rows] + change[1], change[0] * error[rows]
            if change != (1, 0):
                layout.note(
                    f"Observations of {name} are converted from {units} to {fields[name].units}."
                )
    return dataclasses.replace(table, value=value, error=error)


def _points(table: ObservationTable, rows: np.ndarray, field: Field, factor: float) -> Places:
    """On a plane, places that declare no units have those of the field's coordinates."""
    units = [(field.grid and field.grid.unit) or 1.0] * 2
    for axis, name in enumerate("yx"):
        if table.on_plane and name in table.declared:
            if (change := conversion(table.declared[name], "m")) is None:
                raise ValueError(
                    f"the observations' {name} is in {table.declared[name]}, and not a length"
                )
            units[axis] = change[0]
    return np.column_stack(
        [units[0] * table.north[rows], units[1] * table.east[rows], factor * table.level[rows]]
    )


def interpolating(
    table: ObservationTable, fields: Mapping[str, Field], layout: Layout, surface: Surface
) -> tuple[Operator, Places, np.ndarray]:
    """The operator, the observations' places in the fields' terms, and their fates so far."""
    fate = table.fate.copy()
    parts = []
    places = np.full((len(table.fate), 3), np.nan)
    for name in sorted(set(table.variable[fate == "used"].tolist())):
        own = (fate == "used") & (table.variable == name)
        _check_observable(fields[name], layout, table.level[own])
    # A row without a level is at the one that is selected, or else it is set aside.
    vertical = np.where(np.isnan(table.level), "", table.vertical)
    used = fate == "used"
    for name, column in sorted({*zip(table.variable[used].tolist(), vertical[used], strict=True)}):
        rows = np.flatnonzero(used & (table.variable == name) & (vertical == column))
        field, levels, factor = fields[name], None, np.nan
        if field.levels is not None and column:
            levels, factor = field.levels.facing(column, layout, table.declared.get(column))
        elif field.levels is not None and field.levels.dim not in layout.select:
            fate[rows] = "no level"
            continue
        chosen = [layout.select[dim] % size for dim, size in field.extras.items()]
        extra = int(np.ravel_multi_index(chosen, tuple(field.extras.values()))) if chosen else 0
        points = _points(table, rows, field, factor)
        if field.levels is not None and not column:
            count = len(field.levels.values)
            levels = Levels(field.levels.dim, "", np.arange(count, dtype=float)[:, None], "", "")
            points[:, 2] = layout.select[levels.dim] % count
        matrix, fate[rows] = interpolation(surface, field, levels, extra, points)
        parts.append((name, rows, matrix))
        places[rows, :2] = points[:, :2]
        if field.levels is not None:  # Interpolating them serves any kind of level.
            places[rows, 2] = matrix @ field.places()[:, 2]
        if field.zero_land:
            layout.note(
                f"Where every member has {name} = 0 is taken for land; --mask says otherwise."
            )
    return Operator(len(fate), parts), places, fate


def _check_observable(field: Field, layout: Layout, levels: np.ndarray) -> None:
    name = field.name
    if field.grid is None:
        wanted = "y and x" if layout.on_plane else "latitude and longitude"
        raise ValueError(
            f"{layout.members.labels[0]}: {name!r} has no {wanted}; give --grid, "
            "name them with --coordinates, or place the observations as it is placed"
        )
    if open_dims := [dim for dim in field.extras if dim not in layout.select]:
        raise ValueError(
            f"{name!r} has the dimensions {listing(open_dims)} too; say which entry is observed, "
            f"as in --select {open_dims[0]}=0, name its levels with --levels, or give --predicted"
        )
    sizes = field.extras | ({field.levels.dim: len(field.levels.values)} if field.levels else {})
    for dim, size in sizes.items():
        if not -size <= layout.select.get(dim, 0) < size:
            raise ValueError(f"--select {dim}={layout.select[dim]} is past its {size} entries")
    if field.levels and field.levels.dim not in layout.select and np.isnan(levels).all():
        raise ValueError(
            f"{name!r} has levels along {field.levels.dim!r}, so each of its observations needs a "
            f"depth, height, pressure or level; or give --select {field.levels.dim}=0"
        )


def as_predicted(
    predicted: Any,
    table: ObservationTable,
    fields: Mapping[str, Field],
    layout: Layout,
    vertical: bool,
) -> tuple[np.ndarray, Places, np.ndarray]:
    """A user's own predicted values with a row per member, their places, and their fates.

    Only with `vertical` are their levels needed, in the terms of the first field that has any.
    """
    members = layout.members
    if members.dimension is not None and hasattr(predicted, "columns"):
        labels = [x[members.dimension] for x in members.parts[0].values() if members.dimension in x]
        if labels:
            own = [
                next(y[members.dimension].item() for y in x.values() if members.dimension in y)
                for x in members.parts
            ]
            predicted = predicted[own] if set(own) == set(predicted.columns) else predicted
    values = np.asarray(concrete(predicted), float)
    if len(table.value) or values.size:
        check_shape("predicted", values.shape, len(table.value), len(members))
    values = values.reshape(len(table.value), len(members))
    for fill in undeclared_fills(values):
        poorest = members.labels[np.argmax((values == fill).sum(axis=0))]
        values = np.where(values == fill, np.nan, values)
        warnings.warn(
            f"the predicted values of {poorest} hold {fill:g}, which is taken for missing, so "
            "those observations are not used",
            stacklevel=3,
        )
    usable, rows = np.isfinite(values).all(axis=1), np.arange(len(values))
    fate = np.where((table.fate == "used") & ~usable, "not predicted", table.fate).astype(object)
    placed = [x for x in fields.values() if x.grid is not None] or list(fields.values())
    places = _points(table, rows, placed[0], np.nan)
    levels = next((x.levels for x in placed if x.levels is not None), None)
    for column in (
        set(table.vertical[~np.isnan(table.level)]) if vertical and levels is not None else ()
    ):
        assert levels is not None
        own, factor = levels.facing(column, layout, table.declared.get(column))
        if own is not levels:
            raise ValueError("a vertical radius needs the observations' depth, height or pressure")
        places[:, 2] = np.where(
            table.vertical == column, levels.upward * factor * table.level, places[:, 2]
        )
    return np.where(usable, values.T, 0), places, fate


def without_outliers(
    fate: np.ndarray, table: ObservationTable, predicted: np.ndarray, limit: float
) -> np.ndarray:
    """Set aside what is over `limit` standard deviations of the innovation from the forecast."""
    spread = np.sqrt(predicted.var(axis=0, ddof=1) + table.error**2)
    far = np.abs(table.value - predicted.mean(axis=0)) > limit * spread
    return np.where((fate == "used") & far, "outlier", fate)


def why_unused(
    fate: np.ndarray, places: Places, fields: Mapping[str, Field], surface: Surface
) -> str:
    """Explain why no observation of a table could be used."""
    kinds, counts = np.unique(fate.astype(str), return_counts=True)
    reasons = [f"{count} {kind}" for kind, count in zip(kinds, counts, strict=True)]
    field = next((x for x in fields.values() if x.grid is not None and x.values.size), None)
    if field is not None and (off := places[fate == "off the grid"]).size:
        nearest = surface.search(field.places()).nearest(off[:, :2], 1).distances.min()
        reasons.append(f"the nearest is {nearest:.3g} {surface.unit} from a point of {field.name}")
    if field is not None and field.levels is not None and "out of the levels" in kinds:
        values = field.levels.values
        span = f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g} {field.levels.units}"
        reasons.append(f"those of {field.name} are from {span}".strip())
    if "outlier" in kinds:
        reasons.append("check the units, or raise --outlier")
    return "; ".join(reasons) or "the table has no rows"
