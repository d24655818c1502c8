"""The members' variables as one matrix, with a place on the sphere for each of its columns."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..core.labels import listing

if TYPE_CHECKING:
    import xarray as xr

_USUAL_NAMES = {
    "latitude": ("latitude", "lat", "nav_lat"),
    "longitude": ("longitude", "lon", "nav_lon"),
}


@dataclasses.dataclass(frozen=True)
class Field:
    """One variable of all members.

    Attributes:
        dims: The variable's dimensions, in the order of level, then the one or two of the grid.
        latitude, longitude: In degrees, over the grid.
        rectilinear: Whether latitude varies along the grid's first axis alone, and longitude along
            its second.
        levels: The values of its vertical coordinate, or None.
        valid: Where it has a value. It has one level if it has no levels.
        values: Those values, for each member.
    """

    name: str
    dims: tuple[str, ...]
    latitude: Float[np.ndarray, "*grid"]
    longitude: Float[np.ndarray, "*grid"]
    rectilinear: bool
    levels: Float[np.ndarray, " levels"] | None
    valid: Bool[np.ndarray, " levels *grid"]
    values: Float[np.ndarray, "members valid"]

    def places(self) -> Float[np.ndarray, "valid 3"]:
        """The latitude, longitude and level of each value; the last is NaN without levels."""
        level, *cell = np.nonzero(self.valid)
        levels = np.full(1, np.nan) if self.levels is None else self.levels
        return np.column_stack([self.latitude[*cell], self.longitude[*cell], levels[level]])

    def of(self, dataset: "xr.Dataset") -> Float[np.ndarray, " levels *grid"]:
        """This variable of one member, in the field's order of dimensions."""
        return dataset[self.name].transpose(..., *self.dims).values.reshape(self.valid.shape)

    def like(self, original: "xr.DataArray", values: Float[np.ndarray, " valid"]) -> "xr.DataArray":
        """One member's variable with these values where it is valid, and all else as it was."""
        ordered = original.transpose(..., *self.dims)
        whole = np.array(ordered.values, order="C")
        rounded = np.round(values) if whole.dtype.kind in "iu" else values
        whole.reshape(self.valid.shape)[self.valid] = rounded
        return ordered.copy(data=whole).transpose(*original.dims)


def _coordinate(dataset: "xr.Dataset", name: str, kind: str) -> "xr.DataArray | None":
    """A variable's latitude or longitude: by the CF conventions, or else by its usual name."""
    import cf_xarray  # noqa: F401  It adds `.cf` to xarray's objects.

    variable = dataset[name]
    candidates = [*dataset.cf.coordinates.get(kind, ()), *dataset.cf.standard_names.get(kind, ())]
    candidates += [each for each in dataset.variables if str(each).lower() in _USUAL_NAMES[kind]]
    fitting = [
        x
        for x in dict.fromkeys(candidates)
        if x != name and dataset[x].ndim and set(dataset[x].dims) <= set(variable.dims)
    ]
    # On a staggered grid several fit, and the variable says which is its own.
    own = str(variable.encoding.get("coordinates") or variable.attrs.get("coordinates")).split()
    fitting.sort(key=lambda each: each not in own)
    return dataset[fitting[0]] if fitting else None


def gridded_names(dataset: "xr.Dataset") -> list[str]:
    """The variables of numbers that lie on latitudes and longitudes."""
    names = [str(name) for name, x in dataset.data_vars.items() if x.dtype.kind in "iuf"]
    placed = [
        name
        for name in names
        if all(_coordinate(dataset, name, kind) is not None for kind in _USUAL_NAMES)
    ]
    return [
        name for name in placed if name not in {x for y in dataset.cf.bounds.values() for x in y}
    ]


def read_field(name: str, members: Sequence["xr.Dataset"], labels: Sequence[str]) -> Field:
    """`labels` name the members in messages. Each must have the first one's grid and mask."""
    import xarray as xr

    for member, label in zip(members, labels, strict=True):
        if name not in member.data_vars:
            raise ValueError(
                f"{label} has no variable {name!r}; it has {listing(list(member.data_vars))}"
            )
    first, variable = members[0], members[0][name]
    latitude, longitude = (_coordinate(first, name, kind) for kind in _USUAL_NAMES)
    if latitude is None or longitude is None:
        raise ValueError(
            f"{labels[0]}: {name!r} has no latitude and longitude; "
            "give its coordinates the units degrees_north and degrees_east"
        )
    compared = [latitude.name, longitude.name]
    latitude, longitude = (
        x.squeeze([d for d in x.dims[:-2] if x.sizes[d] == 1]) for x in (latitude, longitude)
    )
    rectilinear = latitude.ndim == longitude.ndim == 1 and latitude.dims != longitude.dims
    latitude, longitude = xr.broadcast(latitude, longitude)
    vertical = [
        str(dim) for dim in variable.dims if dim not in latitude.dims and variable.sizes[dim] > 1
    ]
    timed = set(vertical) & {
        *first.cf.axes.get("T", ()),
        *first.cf.coordinates.get("time", ()),
        "time",
    }
    if len(vertical) > 1 or timed or latitude.ndim > 2:
        raise ValueError(
            f"{labels[0]}: {name!r} has the dimensions {listing(variable.dims)}, and a member may "
            "have only a grid and levels; keep one time, or name the dimension of the members"
        )
    levels = first[vertical[0]].values.astype(float) if vertical else None
    if levels is not None and not (np.all(np.diff(levels) > 0) or np.all(np.diff(levels) < 0)):
        raise ValueError(f"{labels[0]}: the levels of {name!r} neither rise nor fall throughout")

    dims = (*vertical, *map(str, latitude.dims))
    north, east = latitude.values.astype(float), longitude.values.astype(float)
    shape = (len(levels) if levels is not None else 1, *latitude.shape)
    empty = Field(name, dims, north, east, rectilinear, levels, np.empty(shape, bool), np.empty(0))
    placed = np.isfinite(north + east)
    valid = np.isfinite(empty.of(first)) & placed
    values = np.empty((len(members), valid.sum()), np.result_type(variable.dtype, np.float32))
    for row, member, label in zip(values, members, labels, strict=True):
        fault = _mismatch(member, first, name, [*compared, *vertical])
        if fault is None and not np.array_equal(
            np.isfinite(whole := empty.of(member)) & placed, valid
        ):
            fault = "missing values in other places"
        if fault is not None:
            raise ValueError(f"{label} does not match {labels[0]}: {name!r} has {fault}")
        row[:] = whole[valid]  # pyright: ignore[reportPossiblyUnboundVariable]
    return dataclasses.replace(empty, valid=valid, values=values)


def _mismatch(
    member: "xr.Dataset", first: "xr.Dataset", name: str, coordinates: list
) -> str | None:
    if dict(member[name].sizes) != dict(first[name].sizes):
        return f"the sizes {dict(member[name].sizes)}, not {dict(first[name].sizes)}"
    units = [each[name].attrs.get("units") for each in (member, first)]
    if units[0] != units[1]:
        return f"the units {units[0]!r}, not {units[1]!r}"
    for each in coordinates:
        known = each in member.variables or each in member.dims
        if not known or not np.allclose(
            member[each].values, first[each].values, atol=1e-5, equal_nan=True
        ):
            return f"another {each}"
    return None
