"""From a field's values to those at the observations' places: a sparse matrix."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..models.geometry import unit_vectors
from .fields import Field

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Points = Float[np.ndarray, " points"]

_SLACK = 1e-5  # In degrees, or as a share of a level: coordinates are often stored in float32.
_RING = ((0, 1), (1, 0), (0, -1), (-1, 0))


class Stencil(NamedTuple):
    """For each point, the nodes around it and their weights, and whether it lies among them."""

    nodes: Int[np.ndarray, "points corners"]
    weights: Float[np.ndarray, "points corners"]
    inside: Bool[np.ndarray, " points"]

    def across(self, other: "Stencil", size: int) -> "Stencil":
        """The product with the stencil of a faster axis, which has `size` nodes."""
        nodes = self.nodes[:, :, None] * size + other.nodes[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        corners = nodes.shape[1] * nodes.shape[2]
        return Stencil(
            nodes.reshape(-1, corners), weights.reshape(-1, corners), self.inside & other.inside
        )


def _along(axis: np.ndarray, points: Points, slack: float) -> Stencil:
    order = np.argsort(axis)
    position = np.interp(np.nan_to_num(points), axis[order], np.arange(len(axis)))
    low = np.minimum(position.astype(int), max(len(axis) - 2, 0))
    nodes = order[np.column_stack([low, np.minimum(low + 1, len(axis) - 1)])]
    inside = (points >= axis.min() - slack) & (points <= axis.max() + slack)
    return Stencil(nodes, np.column_stack([1 - (position - low), position - low]), inside)


def _around(longitudes: np.ndarray, points: Points) -> Stencil:
    """Longitudes may start anywhere. A grid that goes round the globe is closed up."""
    axis = np.unwrap(longitudes, period=360)
    west, gap = axis.min(), 360 - np.ptp(axis)
    closed = len(axis) > 2 and _SLACK < gap <= 1.5 * np.abs(np.diff(axis)).max()
    points = (points - west + _SLACK) % 360 + west - _SLACK
    stencil = _along(np.append(axis, west + 360) if closed else axis, points, _SLACK)
    return stencil._replace(
        nodes=np.where(stencil.nodes == len(axis), axis.argmin(), stencil.nodes)
    )


def _curvilinear(
    nodes: Float[np.ndarray, "rows columns 3"], points: Float[np.ndarray, "points 3"]
) -> Stencil:
    """Linear within a triangle of the cells around one of the nearest nodes."""
    from scipy.spatial import KDTree

    rows, columns = nodes.shape[:2]
    flat = np.nan_to_num(nodes.reshape(-1, 3), nan=9.0)
    seam, step = (
        np.linalg.norm(nodes[:, 0] - nodes[:, k], axis=1) for k in (-1, min(1, columns - 1))
    )
    closed = columns > 2 and np.nanmedian(seam) <= 1.5 * np.nanmedian(step)
    nearest = np.reshape(KDTree(flat).query(points, min(4, len(flat)))[1], (len(points), -1))
    found = Stencil(
        np.repeat(nearest[:, :1], 3, axis=1),
        np.tile([1.0, 0, 0], (len(points), 1)),
        np.zeros(len(points), bool),
    )
    found.inside[:] = np.linalg.norm(flat[nearest[:, 0]] - points, axis=1) < np.radians(_SLACK)
    for row, column in (np.divmod(start, columns) for start in nearest.T):
        for one, other in zip(_RING, (*_RING[1:], _RING[0]), strict=True):
            for side in (one, other):
                offsets = np.array([(0, 0), side, np.add(one, other)])
                down, across = row[:, None] + offsets[:, 0], column[:, None] + offsets[:, 1]
                across = across % columns if closed else across
                corners = np.clip(down, 0, rows - 1) * columns + np.clip(across, 0, columns - 1)
                weights = _barycentric(flat[corners], points)
                hit = ~found.inside & (weights >= -1e-6).all(axis=1)
                found.nodes[hit], found.weights[hit], found.inside[hit] = (
                    corners[hit],
                    weights[hit],
                    True,
                )
    return found


def _barycentric(corners: Float[np.ndarray, "points 3 3"], points: np.ndarray) -> np.ndarray:
    """The weights of where each point's ray meets its triangle; NaN if that has no area."""
    offsets = corners - points[:, None]
    volumes = np.sum(
        np.cross(np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1)) * points[:, None],
        axis=2,
    )
    total = volumes.sum(axis=1, keepdims=True)
    usable = (np.abs(total) > 1e-16) & (
        np.linalg.norm(offsets, axis=2).max(axis=1, keepdims=True) < 1
    )
    return np.where(usable, volumes / np.where(usable, total, 1), np.nan)


def _scattered(nodes: Float[np.ndarray, "nodes 3"], points: np.ndarray) -> Stencil:
    """The nearest node, if it is no further than that node's own nearest neighbour."""
    from scipy.spatial import KDTree

    tree = KDTree(np.nan_to_num(nodes, nan=9.0))
    distances, nearest = tree.query(points)
    spacing = np.nan_to_num(np.asarray(tree.query(tree.data[nearest], 2)[0])[:, 1], posinf=0)
    return Stencil(
        np.reshape(nearest, (-1, 1)),
        np.ones((len(points), 1)),
        distances <= spacing + np.radians(_SLACK),
    )


def interpolation(
    field: Field, latitude: Points, longitude: Points, level: Points
) -> tuple["csr_array", np.ndarray]:
    """The matrix from the field's valid values to the points, and each point's fate.

    A point whose nearest node has no value is on land. Other nodes without one are left out.
    """
    from scipy.sparse import csr_array

    if field.rectilinear:
        north = _along(field.latitude[:, 0], latitude, _SLACK)
        stencil = north.across(_around(field.longitude[0], longitude), field.latitude.shape[1])
    else:
        find = _curvilinear if field.latitude.ndim == 2 else _scattered
        stencil = find(
            unit_vectors(field.latitude, field.longitude), unit_vectors(latitude, longitude)
        )
    if field.levels is not None:
        vertical = _along(field.levels, level, _SLACK * np.abs(field.levels).max())
        stencil = vertical.across(stencil, field.latitude.size)

    valid = field.valid.ravel()[stencil.nodes]
    wet = np.take_along_axis(valid, stencil.weights.argmax(axis=1)[:, None], axis=1)[:, 0]
    fate = np.where(stencil.inside, np.where(wet, "used", "on land"), "off the grid")
    weights = np.where(valid & (fate == "used")[:, None], stencil.weights, 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    rows, corners = np.nonzero(weights)
    columns = (np.cumsum(field.valid.ravel()) - 1)[stencil.nodes[rows, corners]]
    shape = len(latitude), field.values.shape[1]
    return csr_array((weights[rows, corners], (rows, columns)), shape=shape), fate
