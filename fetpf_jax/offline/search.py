"""Distances between places, and the observations that are near each one."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..filters.adaptive.nearby import Nearby
from ..localization.geometry import EARTH_RADIUS, Geometry, embedded, tree_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Places = Float[np.ndarray, "places 3"]
"""North, east and level. A place whose level is NaN is at every level."""

FAR = 1e15  # The distance of a row's padding.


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

    def points(self, places: np.ndarray) -> np.ndarray:
        """In the space in which `tree` searches."""
        return embedded(places[:, :2], *self._shape)

    def tree(self, places: np.ndarray) -> "KDTree":
        return tree_of(places[:, :2], *self._shape)

    def along(self, chords: np.ndarray) -> np.ndarray:
        """The distances over the surface, from those that a tree gives."""
        if self.on_plane:
            return chords
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1))


def columns_of(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different horizontal places, and which of them each place has."""
    columns, back = np.unique(places[:, 0] + 1j * places[:, 1], return_inverse=True)
    return np.column_stack([columns.real, columns.imag]), back


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """A search among the observations' places.

    Attributes:
        width: How many of the nearest to take. With None, all in reach are taken.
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
    def _tree(self) -> "KDTree":
        return self.surface.tree(self.places)

    def reached(self, places: Places) -> np.ndarray:
        """Which places have an observation within reach, along the surface."""
        chords = self._tree.query(self.surface.points(places), distance_upper_bound=self.reach)[0]
        return np.isfinite(chords) & (self.surface.along(np.asarray(chords)) < self.reach)

    def __call__(self, places: Places) -> Nearby:
        columns, back = columns_of(places)
        found = self._nearest(columns) if self.width else self._in_reach(columns)
        indices, distances = (x[back] for x in found)
        if self.stretch:
            heights = np.nan_to_num(places[:, 2:] - self.places[indices, 2])
            distances = np.hypot(distances, self.stretch * heights)
            width = self.width or np.sum(distances < self.reach, axis=1).max(initial=1)
            indices, distances = _nearest_first(indices, distances, width)
        return Nearby(indices, distances, np.array(self.spacing))  # pyright: ignore[reportArgumentType]

    def _nearest(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's observations and the distances to them."""
        assert self.width
        # The nearest along the surface may be far above or below.
        count = self.width * (8 if self.stretch and 8 * self.width <= 1024 else 1)
        points = self.surface.points(columns)
        chords, indices = self._tree.query(points, count, distance_upper_bound=self.reach)
        chords, indices = (np.reshape(x, (-1, count)) for x in (chords, indices))
        within = np.isfinite(chords)
        distances = np.where(within, self.surface.along(chords), FAR)
        return np.where(within, indices, 0).astype(np.int32), distances

    def _in_reach(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Likewise. Two trees find all pairs several times sooner than a query for each place."""
        tree = self.surface.tree(columns)
        pairs: Any = tree.sparse_distance_matrix(self._tree, self.reach, output_type="ndarray")
        rows = pairs["i"].astype(np.min_scalar_type(len(columns)))  # Short integers sort faster.
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(columns))
        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        indices, distances = np.zeros(filled.shape, np.int32), np.full(filled.shape, FAR)
        indices[filled] = pairs["j"][order]
        distances[filled] = self.surface.along(pairs["v"][order])
        if self.in_order and not self.stretch:  # With levels, each variable's row is sorted later.
            return _nearest_first(indices, distances)
        return indices, distances


def _nearest_first(
    indices: np.ndarray, distances: np.ndarray, width: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(distances, axis=1, kind="stable")[:, :width]
    return np.take_along_axis(indices, order, axis=1), np.take_along_axis(distances, order, axis=1)


def widened(nearby: Nearby, width: int) -> Nearby:
    """With padding, up to so many observations for each variable."""
    more = (0, 0), (0, width - nearby.indices.shape[1])
    distances = np.pad(nearby.distances, more, constant_values=FAR)
    return Nearby(np.pad(nearby.indices, more), distances, nearby.spacing)  # pyright: ignore[reportArgumentType]


def elsewhere(nearby: Nearby, places: Places) -> Nearby:
    """The observations' own neighbours, without those in each one's column."""
    same = (places[nearby.indices, :2] == places[:, None, :2]).all(axis=2)
    indices, distances = _nearest_first(
        np.asarray(nearby.indices), np.where(same, FAR, nearby.distances)
    )
    return Nearby(indices, distances, nearby.spacing)  # pyright: ignore[reportArgumentType]
