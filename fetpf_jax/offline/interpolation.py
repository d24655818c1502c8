"""From a field's values to those at the observations' places: a sparse matrix."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..localization.neighbours import FAR
from ..localization.search import unit_vectors
from .fields import Field
from .horizontal import Grid
from .search import Places, Surface, columns_of
from .units import quantity_of
from .vertical import Levels

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Points = Float[np.ndarray, " points"]

_SLACK = 1e-5  # In degrees, or as a share of a level: coordinates are often stored in float32.
_BESIDE_KM = 5.0  # An observation this near a lone place, or a grid's edge, is taken to be there.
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


def _around(axis: np.ndarray, points: Points, period: float, slack: float) -> Stencil:
    """An axis that repeats may start anywhere. One that goes all the way round is closed up."""
    if not period:
        return _along(axis, points, slack)
    axis = np.unwrap(axis, period=period)
    first, gap = axis.min(), period - np.ptp(axis)
    closed = len(axis) > 2 and slack < gap <= 1.5 * np.abs(np.diff(axis)).max()
    points = (points - first + slack) % period + first - slack
    stencil = _along(np.append(axis, first + period) if closed else axis, points, slack)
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


def _nearest(surface: Surface, grid: Grid, points: Places, scattered: bool) -> Stencil:
    """The nodes at the nearest place, alike. Scattered ones reach as far as their neighbours."""
    nodes = np.column_stack([grid.north.ravel(), grid.east.ravel()])
    known = np.flatnonzero(np.isfinite(nodes).all(axis=1))
    columns, back = columns_of(nodes[known])
    search = surface.search(columns)
    nearest, distances = (x[:, 0] for x in search.nearest(points[:, :2], 1)[:2])
    spacing = search.nearest(columns[nearest], 2).distances[:, 1]
    beside = _BESIDE_KM * (1000 if surface.on_plane else 1)
    limit = np.where(scattered & (spacing < FAR), spacing, np.minimum(spacing / 2, beside))
    order = known[np.argsort(back, kind="stable")]
    counts = np.bincount(back)
    steps, there = np.arange(counts[nearest].max()), counts[nearest, None]
    found = order[(np.cumsum(counts) - counts)[nearest, None] + np.minimum(steps, there - 1)]
    return Stencil(found, (steps < there) / there, distances <= limit * (1 + _SLACK))


def _horizontal(surface: Surface, grid: Grid, points: Places) -> Stencil:
    north, east = points[:, 0], points[:, 1]
    if grid.rectilinear:
        periods = surface.period if surface.on_plane else (0, 360)
        rows = _around(grid.north[:, 0], north, periods[0], _SLACK)
        stencil = rows.across(_around(grid.east[0], east, periods[1], _SLACK), grid.north.shape[1])
    elif grid.north.ndim == 2 and min(grid.north.shape) > 1:
        pairs = [(grid.north, grid.east), (north, east)]
        if surface.on_plane:  # A small patch of the sphere is a plane.
            centre = np.nanmean(grid.north), np.nanmean(grid.east)
            size = np.nanmax(np.hypot(grid.north - centre[0], grid.east - centre[1]))
            pairs = [
                [np.clip((x - c) / size, -9, 9) for x, c in zip(xs, centre, strict=True)]
                for xs in pairs
            ]
        stencil = _curvilinear(*(unit_vectors(*pair) for pair in pairs))
    else:
        return _nearest(surface, grid, points, scattered=True)
    if not stencil.inside.all():
        outside = np.flatnonzero(~stencil.inside)
        beside = _nearest(surface, grid, points[outside], scattered=False)
        stencil.nodes[outside] = beside.nodes[:, :1]
        stencil.weights[outside] = 1 / stencil.weights.shape[1]
        stencil.inside[outside] = beside.inside
    return stencil


def _vertical(levels: Levels, horizontal: Stencil, points: Points) -> Stencil:
    """Interpolate in the nearest node's column. A top layer reaches the surface, which is at 0."""
    nearest = np.take_along_axis(horizontal.nodes, horizontal.weights.argmax(axis=1)[:, None], 1)
    columns = levels.values.T[nearest[:, 0] if levels.values.shape[1] > 1 else 0 * nearest[:, 0]]
    order = np.argsort(columns, axis=1)  # Any that are NaN come last.
    columns = np.take_along_axis(columns, order, axis=1)
    rows = np.arange(len(points))
    last = np.maximum(np.isfinite(columns).sum(axis=1) - 1, 0)
    low = np.clip(np.sum(columns <= points[:, None], axis=1) - 1, 0, np.maximum(last - 1, 0))
    high = np.minimum(low + 1, last)
    gaps = columns[rows, high] - columns[rows, low]
    share = np.clip(
        np.nan_to_num((points - columns[rows, low]) / np.where(gaps > 0, gaps, 1)), 0, 1
    )
    least, most = columns[:, 0], columns[rows, last]
    if quantity_of(levels.units) == "length" or not (levels.units or levels.is_dimensionless()):
        least = np.where((least > 0) & (least <= gaps), 0, least)
        most = np.where((most < 0) & (-most <= gaps), 0, most)
    slack = _SLACK * np.maximum(abs(least), abs(most))
    return Stencil(
        np.column_stack([order[rows, low], order[rows, high]]),
        np.column_stack([1 - share, share]),
        (points >= least - slack) & (points <= most + slack),
    )


def interpolation(
    surface: Surface, field: Field, levels: Levels | None, extra: int, points: Places
) -> tuple["csr_array", np.ndarray]:
    """The matrix from the field's valid values to the points, and each point's fate.

    A point whose nearest node has no value is on land. Other nodes without one are left out.

    Args:
        levels: The field's, in the terms of the points' own.
        extra: The index along the field's other dimensions.
    """
    from scipy.sparse import csr_array

    assert field.grid is not None
    stencil = _horizontal(surface, field.grid, points)
    fate = np.where(stencil.inside, "used", "off the grid").astype(object)
    if levels is not None:
        vertical = _vertical(levels, stencil, points[:, 2])
        fate[stencil.inside & ~vertical.inside] = "out of the levels"
        stencil = vertical.across(stencil, field.valid.shape[2])
    nodes = stencil.nodes + extra * field.valid[0].size
    valid = field.valid.ravel()[nodes]
    heaviest = stencil.weights == stencil.weights.max(axis=1, keepdims=True)
    fate[(fate == "used") & ~(valid & heaviest).any(axis=1)] = "on land"
    weights = np.where(valid & (fate == "used")[:, None], stencil.weights, 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    rows, corners = np.nonzero(weights)
    columns = (np.cumsum(field.valid.ravel()) - 1)[nodes[rows, corners]]
    shape = len(points), field.values.shape[1]
    return csr_array((weights[rows, corners], (rows, columns)), shape=shape), fate
