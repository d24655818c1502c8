"""Which variables are updated, and what an analysis must keep of each: bounds, sums, classes."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..io.labels import listing
from .fields import Field, read_field
from .horizontal import grid_of
from .layout import Layout, attribute
from .members import JOIN_TILES

_MAX_CLASSES = 64
# What no forecast changes: the ground, the sea floor, the coast and the grid itself.
_FIXED = re.compile(
    r"phis|orog\w*|hgt|ter|topo\w*|bathy\w*|deptho|land_?sea_?mask"
    r"|(geo|grid_|x)?(lat|lon)(itude|gitude|g|t|cell)?"
    r"|surface_altitude|surface_geopotential|sea_floor_depth\w*|land_binary_mask"
)


Bounds = tuple[float, float]


class Selection(NamedTuple):
    """The fields that are updated or observed, the names of the first, and why others are left."""

    fields: dict[str, Field]
    updated: list[str]
    left: dict[str, str]


def select(
    layout: Layout, variables: Sequence[str] | str | None, observed: Sequence[str]
) -> Selection:
    members = layout.members
    fields = {name: read_field(layout, name) for name in observed}
    if variables is not None:
        variables = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    named, left = {members.home(name) for name in variables or ()}, {}
    updated = list(variables or ())
    for name, home in members.homes.items():
        is_number = members.variable(0, name).dtype.kind in "biuf"
        in_all = all(home[1] in x.get(home[0], ()) for x in members.parts)
        if home in named or not is_number or (named and not in_all) or not members.differ_in(name):
            continue
        standard_name = attribute(members.variable(0, name), "standard_name")
        if not named and (_FIXED.fullmatch(home[1].lower()) or _FIXED.fullmatch(standard_name)):
            raise ValueError(
                f"{name!r} should be fixed but differs among the members, so they are no ensemble. "
                f"If they are tiles, {JOIN_TILES}. If it differs on purpose, give --variables"
            )
        if reason := "not among the variables" if named else _reason_to_leave(layout, name):
            left[name] = reason
        else:
            updated.append(name)
    fields |= {name: read_field(layout, name) for name in updated if name not in fields}
    if not updated:
        raise ValueError(
            "no variable with places differs among the members"
            + (
                (f"; to update {listing(list(left))}, give --grid, --coordinates or --variables")
                if (left)
                else ""
            )
        )
    return Selection(fields, updated, left)


def _reason_to_leave(layout: Layout, name: str) -> str | None:
    if holds_classes(layout, name):
        return "whole numbers"
    return "no place" if grid_of(layout, name) is None else None


def holds_classes(layout: Layout, name: str) -> bool:
    """Whether it is stored as integers that are not packed, or is a few whole numbers anyway."""
    variable = layout.members.variable(0, name)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if {"scale_factor", "add_offset"} & (variable.encoding.keys() | variable.attrs.keys()):
        return False
    if stored.kind in "biu" or {"flag_values", "flag_masks"} & variable.attrs.keys():
        return True
    seen: set[float] = set()
    for k in range(len(layout.members)):
        values = layout.members.variable(k, name).values
        values = values[np.isfinite(values)]
        if (values != np.round(values)).any():
            return False
        seen.update(np.unique(values).tolist())
    return len(seen) <= min(_MAX_CLASSES, variable.size / 2)


def checked_bounds(bounds: Mapping[str, Any], updated: Sequence[str]) -> dict[str, Bounds]:
    limits = {}
    for name, (lower, upper) in bounds.items():
        if name not in updated:
            raise ValueError(
                f"there are bounds for {name!r}, but the variables updated are {listing(updated)}"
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


def within_limits(
    field: Field, analysis: np.ndarray, bounds: Bounds | None, layout: Layout
) -> np.ndarray:
    if not analysis.size:
        return analysis
    if holds_classes(layout, field.name):
        return np.clip(np.round(analysis), field.values.min(), field.values.max())
    if bounds is not None:
        return _with_bounded_sum(field, analysis, bounds, layout)
    if field.values.min() >= 0 > analysis.min():
        warnings.warn(
            f"{field.name!r} was never negative, and now is at {np.sum(analysis < 0)} values, down "
            f"to {analysis.min():.3g}; if it must not be, give --bounds {field.name}=0,",
            stacklevel=3,
        )
    return analysis


def _with_bounded_sum(
    field: Field, analysis: np.ndarray, bounds: Bounds, layout: Layout
) -> np.ndarray:
    """Shares of a whole, such as ice categories: if no member's sum was past the upper bound."""
    by_level = field.levels is not None and not field.levels.is_vertical
    if bounds[0] != 0 or np.isinf(bounds[1]) or field.grid is None:
        return analysis
    axis = int(by_level)
    if field.valid.shape[axis] == 1:
        return analysis

    def sums(values: np.ndarray) -> np.ndarray:
        return np.nansum(field.whole(values), axis=axis, keepdims=True, dtype=float)

    most = bounds[1] * (1 + 8 * np.finfo(analysis.dtype).eps)
    if any(sums(member).max() > most for member in field.values):
        return analysis
    for member in analysis:
        totals = np.broadcast_to(sums(member), field.valid.shape)[field.valid]
        over = totals > most
        member[over] *= bounds[1] / totals[over]
    along = field.levels.dim if field.levels and by_level else ", ".join(field.extras)
    layout.note(f"The sum of {field.name} along {along} is kept to {bounds[1]:g}, as it was.")
    return analysis
