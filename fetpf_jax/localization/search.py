"""The search for neighbours, in a box that may repeat or on a sphere. It runs in NumPy."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .neighbours import FAR, Neighbours


class Search:
    """A k-d tree of some points, with the coordinates and the distances of a `Geometry`.

    On a sphere, the tree holds the points in three dimensions and so measures chords. Those order
    the points as arcs do, and they are turned into arcs at the end. A point or a place
    that is NaN has no neighbours.
    """

    def __init__(self, points: Any, period: Any, sphere: float) -> None:
        from scipy.spatial import KDTree

        self._period = np.asarray(period, float)
        self._sphere = sphere
        self._placed = np.flatnonzero(has_place(points))
        points = self._embedded(np.asarray(points)[self._placed])
        self.tree = KDTree(points, boxsize=self._period if np.any(period) else None)

    def nearest(self, places: Any, count: int, reach: float = np.inf) -> Neighbours:
        """Find so many of the nearest points to each place, within the reach, nearest first."""
        placed, places = has_place(places), self._embedded(np.nan_to_num(places))
        found = self.tree.query(places, count, distance_upper_bound=reach)
        chords, indices = (np.reshape(x, (len(places), count)) for x in found)
        is_found = np.isfinite(chords) & placed[:, None]
        indices = np.where(is_found, indices, 0).astype(np.int32)
        if not len(self._placed):
            return Neighbours(indices, np.full(indices.shape, FAR))
        distances = self._distances(chords, places[:, None, 3:], indices)
        return Neighbours(
            self._placed[indices].astype(np.int32), np.where(is_found, distances, FAR)
        )

    def within(self, places: Any, reach: float) -> Neighbours:
        """Find all points within the reach of each place, in no order.

        Two trees find all such pairs several times sooner than a query for each place does.
        """
        other = Search(places, self._period, self._sphere)
        tree = other.tree
        pairs: Any = tree.sparse_distance_matrix(self.tree, reach, output_type="ndarray")
        rows = pairs["i"].astype(np.min_scalar_type(tree.n))  # Short integers sort faster.
        order = np.argsort(rows, kind="stable")
        counts = np.zeros(len(places), int)
        counts[other._placed] = np.bincount(rows, minlength=tree.n)
        distances = self._distances(pairs["v"], tree.data[:, 3:][rows], pairs["j"])

        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        table = Neighbours(np.zeros(filled.shape, np.int32), np.full(filled.shape, FAR))
        table.indices[filled] = self._placed[pairs["j"][order]]
        table.distances[filled] = distances[order]
        return table

    def _embedded(self, points: Any) -> Float[np.ndarray, "points space"]:
        points = np.asarray(points, float)
        if self._sphere:
            surface = self._sphere * unit_vectors(points[:, 0], points[:, 1])
            return np.hstack([surface, points[:, 2:]])
        # The remainder is taken twice, since that of a tiny negative number rounds to the period.
        length = np.where(self._period > 0, self._period, 1)
        return np.where(self._period > 0, points % length % length, points)

    def _distances(
        self, chords: np.ndarray, heights: np.ndarray, indices: np.ndarray
    ) -> np.ndarray:
        """Bend the part of each chord that runs along the sphere. The heights stay straight."""
        if not self._sphere:
            return chords
        upright = np.sum((heights - self.tree.data[:, 3:][indices]) ** 2, axis=-1)
        sines = np.sqrt(np.maximum(chords**2 - upright, 0)) / (2 * self._sphere)
        return np.sqrt((2 * self._sphere * np.arcsin(np.minimum(sines, 1))) ** 2 + upright)


def has_place(points: Any) -> Bool[np.ndarray, " points"]:
    return ~np.isnan(np.asarray(points, float)[:, 0])


def unit_vectors(latitude: Any, longitude: Any) -> Float[np.ndarray, "*points 3"]:
    """Places on the unit sphere, from degrees."""
    north = np.radians(np.asarray(latitude, float))
    east = np.radians(np.asarray(longitude, float))
    return np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1
    )
