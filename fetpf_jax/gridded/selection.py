"""Which variables are updated, and which differ among the members but are left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.labels import listing
from .fields import Field, read_field
from .horizontal import grid_of
from .layout import Layout

_MAX_CLASSES = 64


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
        if reason := "not among the variables" if named else _reason_to_leave(layout, name):
            left[name] = reason
        else:
            updated.append(name)
    fields |= {name: read_field(layout, name) for name in updated if name not in fields}
    if not updated:
        raise ValueError(
            "no variable with places differs among the members"
            + f"; to update {listing(list(left))}, give --grid, --coordinates or --variables"
            * bool(left)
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
