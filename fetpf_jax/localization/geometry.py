"""Where a model's variables and observations are."""

import functools
import math
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.host import call_host
from ..core.checks import check_positive, check_shape, is_traced
from ..core.fields import with_private
from ..spaces.angles import shortest
from ..spaces.leaves import Leaf
from ..spaces.structure import Structure
from .neighbours import FAR
from .search import Search, has_place

EARTH_RADIUS = 6371.0  # In km.


class Geometry(eqx.Module):
    """Coordinates in any number of dimensions: a row each, or a number each on a line.

    NaN says that a variable or an observation has no place, and so concerns all: a global
    parameter, for example, or a sensor of a field's mean.

    Args:
        variables: Where each component of the state is. For a model with `like`, these may be the
            places of a grid that its fields share, or a dict of places by leaf; filters then take
            `model.geometry`.
        observations: Where each component of an observation is; for a dict, a dict of places.
        period: The length after which space repeats, for all axes or each; 0 where it does not.
        sphere: The radius of a sphere, or True for the Earth's in km. The first two coordinates are
            then latitude and longitude in degrees, and distances follow great circles. Any more
            coordinates, such as a scaled height, are at right angles to the sphere.

    Example:
        >>> geometry = fj.Geometry([[0, 179.5]], [[0, -179.5]], sphere=True)
        >>> geometry.nearest_observations(1)[1].round().tolist()
        [[111.0]]
    """

    variables: Float[np.ndarray, "state space"]
    observations: Float[np.ndarray, "observed space"]
    period: Float[np.ndarray, " space"]
    sphere: float = eqx.field(static=True)
    _counts: tuple[tuple[str, int], ...] = eqx.field(static=True, default=(), repr=False)
    # The numbers of the variables and of the observations that have no place.
    _placeless: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=((), ()), repr=False)

    def __init__(
        self,
        variables: Any,
        observations: Any,
        period: Any = None,
        *,
        sphere: float | bool = False,
    ) -> None:
        self.variables = _coordinates("variables", variables, "space")
        self._counts = tuple((x, len(points)) for x, points in _by_leaf(variables).items() if x)
        space = self.variables.shape[1]
        self.observations = _coordinates("observations", observations, space)
        self._placeless = _placeless_in(self.variables), _placeless_in(self.observations)
        lengths = np.asarray(0 if period is None else period, float)
        if lengths.shape not in [(), (space,)] or not np.all((lengths >= 0) & (lengths < np.inf)):
            raise ValueError(f"period must be 1 or {space} lengths, none negative, got {period!r}")
        self.period = np.full(space, lengths)
        self.sphere = EARTH_RADIUS if sphere is True else float(sphere)
        if sphere:
            check_positive("sphere", self.sphere)
            latitudes = np.append(self.variables[:, 0], self.observations[:, 0])
            if space < 2 or self.period.any() or np.any(np.abs(latitudes) > 90):
                raise ValueError(
                    "on a sphere, each row starts with a latitude from -90 to 90 and a longitude, "
                    "and there is no period"
                )

    @classmethod
    def grid(
        cls,
        shape: int | Sequence[int],
        observed: Any = ...,
        *,
        spacing: Any = 1.0,
        periodic: Any = False,
    ) -> "Geometry":
        """That of fields on a regular grid.

        Args:
            shape: The grid's. With `like`, a leaf may have further axes before or after these.
            observed: Any index for which `field[observed]` is what is observed, such as a mask or
                `np.s_[::4, ::4]`; indices into the raveled field; or rows of positions, in cells.
            spacing: The length of a cell, along all axes or each.
            periodic: Whether all axes wrap round, or each.

        Example:
            >>> fj.Geometry.grid((32, 32), np.s_[::4, ::4], periodic=True).observations.shape
            (64, 2)
        """
        shape = tuple(np.atleast_1d(shape).tolist())
        cells = np.moveaxis(np.indices(shape), 0, -1)
        index = (
            observed if isinstance(observed, tuple | slice | EllipsisType) else np.asarray(observed)
        )
        if not isinstance(index, np.ndarray) or index.dtype == bool:
            seen = cells.reshape(-1, len(shape))[np.arange(math.prod(shape)).reshape(shape)[index]]
        elif index.ndim == 1 and index.dtype.kind in "iu":
            seen = cells.reshape(-1, len(shape))[index]
        elif index.shape[1:] == (len(shape),) or index.ndim == len(shape) == 1:
            seen = index
        else:
            raise ValueError(
                f"observed must have {len(shape)} positions in a row, got {index.shape}"
            )
        cells, seen = (x.reshape(-1, len(shape)) * np.asarray(spacing) for x in (cells, seen))
        return cls(cells, seen, np.multiply(shape, spacing) * np.asarray(periodic, bool))

    def over(self, like: Structure) -> "Geometry":
        """Place each component of a structure. A leaf that is not on the grid has no place.

        A discrete leaf needs one, to be resampled by the weights there, so it gets the middle.
        """
        if len(self.variables) == like.size and not self._counts:
            return self
        given: Any = np.asarray(self.variables)
        if self._counts:
            names, counts = zip(*self._counts, strict=True)
            given = dict(zip(names, np.split(given, np.cumsum(counts)[:-1]), strict=True))
        pairs = list(zip(like.leaves, like.per_leaf("the geometry", given), strict=True))
        rows = [None if points is None else _spread_over(leaf, points) for leaf, points in pairs]
        unplaced = [leaf for leaf, own in zip(like.leaves, rows, strict=True) if own is None]
        for leaf, points in pairs:
            if points is None or leaf.is_discrete or leaf not in unplaced:
                continue
            if self._counts or leaf.kind == "complex" or len(unplaced) == len(rows):
                raise ValueError(
                    f"the geometry's {len(points)} places do not fit {leaf.name or 'the state'}, "
                    f"of shape {leaf.field}"
                    + (
                        ("; if it is a half spectrum, give spectral=")
                        if (leaf.kind == "complex")
                        else ""
                    )
                )
        middle = self._middle()
        filled = (
            np.tile(middle + (0 if leaf.is_discrete else np.nan), (leaf.size, 1))
            if own is None
            else own
            for leaf, own in zip(like.leaves, rows, strict=True)
        )
        variables = np.concatenate(list(filled))
        placeless = _placeless_in(variables), self._placeless[1]
        return with_private(self, variables=variables, _counts=(), _placeless=placeless)

    def _middle(self) -> Float[np.ndarray, " space"]:
        """Find the observation nearest to the middle of all; if none has a place, the variable."""
        for points in map(np.asarray, (self.observations, self.variables)):
            if len(points := points[has_place(points)]):
                return points[np.argmin(np.sum((points - points.mean(axis=0)) ** 2, axis=1))]
        return np.zeros_like(self.period)

    def with_stand_ins(self) -> "Geometry":
        """Put what has no place in the middle, for the uses that need a place for everything."""
        if not any(self._placeless):
            return self
        filled = {
            x: np.where(np.isnan(getattr(self, x)), self._middle(), getattr(self, x))
            for x in ("variables", "observations")
        }
        return with_private(self, **filled, _placeless=((), ()))

    def _search(self, points: Any) -> Search:
        return Search(points, self.period, self.sphere)

    def neighbours(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """For each variable, indices of and distances to the observations within `reach`.

        Rows are padded to one length with entries at distance `reach`.
        """
        table = self._search(self.observations).within(self.variables, reach).nearest_first()
        return table.indices, np.minimum(table.distances, reach)

    def check(self, size: int, seen: int) -> None:
        """Refuse to serve a state of another size, or another number of observations."""
        check_places(len(self.variables), len(self.observations), size, seen)

    def nearest_observations(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each variable, indices of and distances to its `count` nearest observations."""
        count = min(count, len(self.observations))
        return self._search(self.observations).nearest(self.variables, count)[:2]

    def earlier_observations(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each observation, indices of and distances to the nearest `count` of those before it.

        They are sought among its `4 * count` nearest. Rows are padded with entries at distance -1.
        """
        own = np.arange(len(self.observations))[:, None]
        search = self._search(self.observations)
        indices, distances, _ = search.nearest(self.observations, min(4 * count, len(own)))
        order = np.argsort(indices >= own, axis=1, kind="stable")[:, :count]
        indices, distances = (np.take_along_axis(x, order, axis=1) for x in (indices, distances))
        return indices, np.where(indices < own, distances, -1.0)

    def spacing(self) -> float:
        """The median distance from a variable's place to the next; 1 if there is only one place."""
        tree = self._search(np.unique(self.variables, axis=0)).tree
        sample = tree.data[:: max(len(tree.data) // 10_000, 1)]
        gaps = np.reshape(tree.query(sample, 2)[0], (-1, 2))[:, 1]
        gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
        return float(np.median(gaps)) if len(gaps) else 1.0

    def distance(
        self, one: Float[Array, "... space"], other: Float[Array, "... space"]
    ) -> Float[Array, "..."]:
        """The distances between points, which broadcast, the short way round.

        What has no place is at no distance from its like, and far from all else.
        """
        one, other, period = jax.lax.stop_gradient((one, other, self.period))
        if self.sphere:
            distances = on_sphere(jnp, one, other, self.sphere)
        else:
            distances = jnp.sqrt(jnp.sum(shortest(one - other, period) ** 2, axis=-1))
        unlike = jnp.isnan(one[..., 0]) != jnp.isnan(other[..., 0])
        return jnp.where(unlike, FAR, jnp.nan_to_num(distances))

    def nearest_variables(self, count: int) -> Int[Array, "state near"]:
        """For each variable, itself and then the nearest others: `count` in all, at most."""
        size = len(self.variables)
        search = functools.partial(_nearest, sphere=self.sphere, count=min(count, size))
        if not is_traced(self):
            return jnp.asarray(search(np.asarray(self.variables), np.asarray(self.period))[0])
        shape = jax.ShapeDtypeStruct((size, min(count, size)), np.int32)
        arrays = (jax.lax.stop_gradient(jnp.asarray(x)) for x in (self.variables, self.period))
        return call_host(search, [shape], *arrays)[0]

    def stencil(self, count: int) -> Int[np.ndarray, "state near"]:
        """For each variable, itself and the nearest others.

        Those that are equally far come in the order of their directions. So on a regular grid, a
        column is the same step from every variable.
        """
        points, period = np.asarray(self.with_stand_ins().variables), np.asarray(self.period)
        if len(points) < count:
            raise ValueError(f"a stencil of {count} variables does not fit among {len(points)}")
        # More are fetched than needed, so that a tie for the last place is settled alike.
        (found,) = _nearest(points, period, self.sphere, min(3 * count, len(points)))
        steps = points[found] - points[:, None]
        wraps = np.where(np.arange(len(period)) == 1, 360, 0) if self.sphere else period
        steps -= wraps * np.round(steps / np.where(wraps > 0, wraps, np.inf))
        distances = np.linalg.norm(steps, axis=2)
        if self.sphere:
            distances = on_sphere(np, points[found], points[:, None], self.sphere)
        directions = np.sign(steps) * np.round(
            steps**2 / (np.sum(steps**2, axis=2, keepdims=True) + 1e-300), 4
        )
        others = found != np.arange(len(points))[:, None]
        ranks = (
            found,
            *np.moveaxis(directions, 2, 0),
            np.round(distances / self.spacing(), 4),
            others,
        )
        return np.take_along_axis(found, np.lexsort(ranks), axis=1)[:, :count]


def check_places(variables: int, observations: int, size: int, seen: int) -> None:
    if (variables, observations) != (size, seen):
        raise ValueError(
            f"the geometry must place {size} variables and {seen} observations, "
            f"but places {variables} and {observations}; with like=, take model.geometry"
        )


def on_sphere(numpy: Any, one: Any, other: Any, radius: float) -> Any:
    """Great-circle distances by the haversine, with any further coordinates at right angles."""
    north, east = (numpy.radians(one[..., k] - other[..., k]) / 2 for k in (0, 1))
    widths = numpy.cos(numpy.radians(one[..., 0])) * numpy.cos(numpy.radians(other[..., 0]))
    haversine = numpy.clip(numpy.sin(north) ** 2 + widths * numpy.sin(east) ** 2, 0, 1)
    arcs = 2 * radius * numpy.arcsin(numpy.sqrt(haversine))
    return numpy.sqrt(arcs**2 + numpy.sum((one[..., 2:] - other[..., 2:]) ** 2, axis=-1))


def _nearest(points: np.ndarray, period: np.ndarray, sphere: float, count: int) -> list[np.ndarray]:
    if points.ndim > 2:  # A batch of geometries.
        return [
            np.stack([_nearest(*x, sphere, count)[0] for x in zip(points, period, strict=True)])
        ]
    if not (placed := has_place(points)).all():
        # One more coordinate sets those without a place apart, and keeps them together.
        points = np.column_stack([np.nan_to_num(points), FAR * ~placed])
        period = np.append(period, 0)
    found = Search(points, period, sphere).nearest(points, count).indices
    # Among variables at one place, a variable need not come first, or be found at all.
    own = np.arange(len(points))[:, None]
    others = np.take_along_axis(found, np.argsort(found == own, axis=1, kind="stable"), axis=1)
    return [np.hstack([own, others[:, :-1]]).astype(np.int32)]


def _spread_over(leaf: Leaf, points: np.ndarray) -> np.ndarray | None:
    """A place for each of a leaf's components, if its last or first axes are the places'."""
    copies = leaf.size // len(points)
    if len(points) in np.cumprod(leaf.field[::-1]) or len(points) == 1:
        return np.tile(points, (copies, 1))
    if len(points) in np.cumprod(leaf.field):
        return np.tile(np.repeat(points, copies // leaf.parts, axis=0), (leaf.parts, 1))
    return None


def _by_leaf(value: Any) -> dict[str, np.ndarray]:
    """Rows of coordinates, in the order in which JAX flattens a dict."""
    given = dict(sorted(value.items())) if isinstance(value, Mapping) else {"": value}
    arrays = {name: np.array(x, float, ndmin=1) for name, x in given.items()}
    return {k: x[:, None] if x.ndim == 1 else x.reshape(-1, x.shape[-1]) for k, x in arrays.items()}


def _coordinates(name: str, value: Any, space: int | str) -> np.ndarray:
    points = np.concatenate(list(_by_leaf(value).values()))
    check_shape(f"the coordinates of {name}", points.shape, name, space)
    if not (np.isfinite(points).all(axis=1) | np.isnan(points).all(axis=1)).all():
        raise ValueError(f"the coordinates of {name} must be finite, or all NaN for no place")
    return points


def _placeless_in(points: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(~has_place(points)).tolist())
