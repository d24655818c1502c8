"""Distances between places, and the observations that are near each one."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..localization.geometry import EARTH_RADIUS, Geometry
from ..localization.neighbours import FAR, Neighbours
from ..localization.search import Search

Places = Float[np.ndarray, "places 3"]
"""North, east and level. A place whose level is NaN is at every level."""


class Surface(NamedTuple):
    """The Earth, with distances in km, or a plane, with distances in metres.

    Attributes:
        period: The lengths after which a plane repeats, to the north and to the east; or 0.
    """

    on_plane: bool
    period: tuple[float, float] = (0.0, 0.0)

    @property
    def unit(self) -> str:
        return "m" if self.on_plane else "km"

    @property
    def _shape(self) -> tuple[np.ndarray, float]:
        return np.array(self.period), 0.0 if self.on_plane else EARTH_RADIUS

    def geometry(self, variables: np.ndarray, observations: np.ndarray) -> Geometry:
        period, sphere = self._shape
        return Geometry(variables[:, :2], observations[:, :2], period, sphere=sphere)

    def search(self, places: np.ndarray) -> Search:
        return Search(places[:, :2], *self._shape)


def columns_of(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different horizontal places, and which of them each place has."""
    columns, back = np.unique(places[:, 0] + 1j * places[:, 1], return_inverse=True)
    return np.column_stack([columns.real, columns.imag]), back


@dataclasses.dataclass(frozen=True, eq=False)
class Reach:
    """The observations that each variable takes, by its distance along the surface and its level.

    Attributes:
        width: How many of the nearest it takes. With None, it takes all that are in reach.
        stretch: The distance that one unit of level counts for.
        spacing: That of the grid.
        in_order: Whether all in reach must come nearest first, which takes a sort.
    """

    surface: Surface
    places: Places
    width: int | None
    reach: float
    stretch: float
    spacing: float
    in_order: bool = True

    @functools.cached_property
    def _search(self) -> Search:
        return self.surface.search(self.places)

    def reached(self, places: Places) -> np.ndarray:
        """Tell which places have an observation within reach, along the surface."""
        return self._search.nearest(places[:, :2], 1, self.reach).distances[:, 0] < self.reach

    def __call__(self, places: Places) -> Neighbours:
        """Search once for each column of variables, and then add the distances between levels."""
        columns, back = columns_of(places)
        if self.width:
            # The nearest along the surface may be far above or below, so more are fetched.
            count = self.width * (8 if self.stretch and 8 * self.width <= 1024 else 1)
            found = self._search.nearest(columns, count, self.reach)
        else:
            found = self._search.within(columns, self.reach)
            found = found.nearest_first() if self.in_order and not self.stretch else found
        nearby = Neighbours(found.indices[back], found.distances[back], np.array(self.spacing))
        if not self.stretch:
            return nearby
        heights = np.nan_to_num(places[:, 2:] - self.places[nearby.indices, 2])
        distances = np.hypot(nearby.distances, self.stretch * heights)
        width = self.width or np.sum(distances < self.reach, axis=1).max(initial=1)
        return nearby._replace(distances=distances).nearest_first().first(width)


def elsewhere(nearby: Neighbours, places: Places) -> Neighbours:
    """Leave out, from each observation's own neighbours, those that are in its column."""
    same = (places[nearby.indices, :2] == places[:, None, :2]).all(axis=2)
    return nearby._replace(distances=np.where(same, FAR, nearby.distances)).nearest_first()
