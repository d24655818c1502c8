"""A variable's horizontal places: on the sphere in degrees, or on a plane in metres."""

import dataclasses
import itertools
import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..localization.search import unit_vectors
from .layout import Layout, attribute
from .units import conversion

if TYPE_CHECKING:
    import xarray as xr

# For each axis: its CF standard name, its CF units or axis, and the names that models give it.
_ON_SPHERE = (
    (
        "latitude",
        r"degrees?_?n(orth)?",
        r"(nav_|geo|grid1d_|[xtuc])?lat(itude|s|cell|_\w+)?|gphi[tuvf]",
    ),
    (
        "longitude",
        r"degrees?_?e(ast)?",
        r"(nav_|geo|grid1d_|[xtuc])?lon(g|gitude|s|cell|_\w+)?|glam[tuvf]",
    ),
)
_ON_PLANE = (
    ("projection_y_coordinate", "y", r"y(c|t|cell|_\w+)?|northing"),
    ("projection_x_coordinate", "x", r"x(c|t|cell|_\w+)?|easting"),
)
_ROTATED = ("grid_latitude", "grid_longitude")
_NOT_PLACES = re.compile(r".*(bnds|bounds|vertices)$")


@dataclasses.dataclass(frozen=True)
class Grid:
    """Places over any number of dimensions, or none.

    Attributes:
        north, east: Latitude and longitude, or y and x. They are NaN where a cell has no place.
        rectilinear: Whether each varies along one of two dimensions alone, in this order.
        unit: On a plane, the metres in one unit of the file's coordinates; None on the sphere.
        names: Those of the coordinates in the file.
    """

    dims: tuple[str, ...]
    north: Float[np.ndarray, "*grid"]
    east: Float[np.ndarray, "*grid"]
    rectilinear: bool
    unit: float | None
    names: tuple[str, ...]


def grid_of(layout: Layout, name: str) -> Grid | None:
    """Find a variable's places. Return None if it has none, as a parameter does."""
    import xarray as xr

    pair = layout.named("coordinates", name)
    if pair and len(pair) != 2:
        raise ValueError("--coordinates takes two names: LATITUDE,LONGITUDE, or Y,X")
    if pair is None:
        pair = _found(layout, name, _ON_PLANE if layout.on_plane else _ON_SPHERE)
    if pair is None and not layout.on_plane:
        pair = _found(layout, name, tuple((x, "(?!)", "(?!)") for x in _ROTATED))
    if not pair:
        return None
    # Coordinates may repeat for each time, as WRF's do.
    pair = [x.isel({dim: 0 for dim in x.dims[:-2] if x.sizes[dim] == 1}) for x in pair]
    rectilinear = pair[0].ndim == pair[1].ndim == 1 and pair[0].dims != pair[1].dims
    spread = xr.broadcast(*pair)
    north, east = (x.values.astype(float) for x in spread)
    dims = tuple(map(str, spread[0].dims))
    names = tuple(str(x.name) for x in pair)
    if layout.on_plane:
        units = attribute(pair[0], "units") or "m"
        if (factor := conversion(units, "m")) is None:
            raise ValueError(f"{names[0]!r} is in {units}, and x and y must be lengths")
        return Grid(dims, factor[0] * north, factor[0] * east, rectilinear, factor[0], names)
    north, east = _in_degrees(pair[0], north), _in_degrees(pair[1], east)
    if attribute(pair[0], "standard_name") == _ROTATED[0]:
        north, east = _unrotated(layout, name, north, east)
        rectilinear = False
    return Grid(dims, np.where(abs(north) <= 90.001, north, np.nan), east, rectilinear, None, names)


def _found(
    layout: Layout, name: str, axes: tuple[tuple[str, str, str], ...]
) -> list["xr.DataArray"] | None:
    """Find a pair of coordinates: the variable's own, or else the one with most dimensions."""
    variable = layout.members.variable(0, name)
    own = attribute(variable, "coordinates").split()

    def fits(x: "xr.DataArray", standard: str, mark: str, usual: str) -> bool:
        label, known = str(x.name).lower(), attribute(x, "standard_name")
        units = attribute(x, "units")
        if _NOT_PLACES.match(label) or known in set(_ROTATED) - {standard}:
            return False
        if layout.on_plane:
            marked = attribute(x, "axis") == mark or re.fullmatch(usual, label)
            return known == standard or bool(marked and not units.startswith(("deg", "rad")))
        angular = not units or units.startswith(("deg", "rad"))
        named = angular and re.fullmatch(usual, label)
        return known == standard or bool(re.fullmatch(mark, units) or named)

    beside = list(layout.beside(name))
    norths, easts = ([x for x in beside if fits(x, *axis)] for axis in axes)

    def rank(pair: tuple["xr.DataArray", "xr.DataArray"]) -> tuple:
        alike = set(pair[0].dims) == set(pair[1].dims) or pair[0].ndim == pair[1].ndim == 1
        return alike, sum(x.ndim for x in pair), sum(str(x.name).lower() in own for x in pair)

    pairs = sorted(itertools.product(norths, easts), key=rank, reverse=True)  # It is stable.
    if not pairs or _lies_elsewhere(layout, name, pairs[0][0]):
        return None
    chosen = list(pairs[0])
    others = {str(x.name) for x in norths} - {str(chosen[0].name)}
    if others and not all(str(x.name).lower() in own for x in chosen):
        layout.note(
            f"Places are from {chosen[0].name} and {chosen[1].name}, and not from "
            f"{', '.join(sorted(others))}; --coordinates names others."
        )
    return chosen


def _lies_elsewhere(layout: Layout, name: str, north: "xr.DataArray") -> bool:
    """A scalar place, such as a projection's centre, is none of a variable on a horizontal grid."""
    dims = {str(dim).lower() for dim in layout.members.variable(0, name).squeeze().dims}
    return not north.ndim and bool(dims & {"x", "y", "rlat", "rlon"})


def _in_degrees(coordinate: "xr.DataArray", values: np.ndarray) -> np.ndarray:
    units = attribute(coordinate, "units")
    if units.startswith("rad"):
        return np.degrees(values)
    if (
        not units
        and 2.8 < np.nanmax(values) - np.nanmin(values) <= np.pi
        and np.nanmin(values) < -1
    ):
        warnings.warn(
            f"{coordinate.name!r} has no units and is read in degrees; if it is in radians, give "
            f"--units {coordinate.name}=rad",
            stacklevel=2,
        )
    return values


def _unrotated(
    layout: Layout, name: str, north: np.ndarray, east: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """True latitudes and longitudes, by CF's `rotated_latitude_longitude`."""
    mappings = [
        dataset[each].attrs
        for dataset in layout.datasets_for(name)
        for each in dataset.variables
        if "grid_north_pole_latitude" in dataset[each].attrs
    ]
    if not mappings:
        raise ValueError(
            f"{name!r} is on a rotated grid, and no variable has its grid_north_pole_latitude; "
            "give a file with the true places as --grid"
        )
    pole = [float(mappings[0][f"grid_north_pole_{x}"]) for x in ("latitude", "longitude")]
    # The rotated meridian of this longitude runs through the true pole.
    through_pole = float(mappings[0].get("north_pole_grid_longitude", 0))
    up = unit_vectors(*pole)
    origin = unit_vectors(90 - pole[0], pole[1] + 180)
    true = unit_vectors(north, east - through_pole) @ np.stack([origin, np.cross(up, origin), up])
    x, y, z = np.moveaxis(true, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
