"""Where a model's variables and observations are."""

import functools
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..core.angles import shortest
from ..core.checks import check_shape, is_traced
from ..numerics.host import call_host

if TYPE_CHECKING:
    from scipy.spatial import KDTree


class Geometry(eqx.Module):
    """Coordinates in any number of dimensions: a row each, or a number each on a line.

    Args:
        variables: Where each component of the state is.
        observations: Where each component of an observation is.
        period: The length after which space repeats, for all axes or each; 0 where it does not.
    """

    variables: Float[np.ndarray, "state space"]
    observations: Float[np.ndarray, "observed space"]
    period: Float[np.ndarray, " space"]

    def __init__(
        self, variables: ArrayLike, observations: ArrayLike, period: ArrayLike | None = None
    ) -> None:
        self.variables = _coordinates("variables", variables, "space")
        space = self.variables.shape[1]
        self.observations = _coordinates("observations", observations, space)
        lengths = np.asarray(0 if period is None else period, float)
        if lengths.shape not in [(), (space,)] or not np.all((lengths >= 0) & (lengths < np.inf)):
            raise ValueError(f"period must be 1 or {space} lengths, none negative, got {period!r}")
        self.period = np.full(space, lengths)

    def neighbours(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """For each variable, indices of and distances to the observations within `reach`.

        Rows are padded to one length with index 0 at distance `reach`.
        """
        tree, variables = (
            _tree(self.observations, self.period),
            _wrapped(self.variables, self.period),
        )
        most = max(1, np.max(tree.query_ball_point(variables, reach, return_length=True)))
        nearest = tree.query(variables, int(most), distance_upper_bound=reach)
        distances, indices = (np.reshape(x, (len(variables), most)) for x in nearest)
        found = np.isfinite(distances)
        return np.where(found, indices, 0).astype(np.int32), np.where(found, distances, reach)

    def check(self, size: int, seen: int) -> None:
        """Refuse to serve a state of another size, or another number of observations."""
        placed = len(self.variables), len(self.observations)
        if placed != (size, seen):
            raise ValueError(
                f"the geometry must place {size} variables and {seen} observations, "
                f"but places {placed[0]} and {placed[1]}"
            )

    def nearest_observations(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each variable, indices of and distances to its `count` nearest observations."""
        count, tree = min(count, len(self.observations)), _tree(self.observations, self.period)
        found = tree.query(_wrapped(self.variables, self.period), count)
        distances, indices = (np.reshape(x, (len(self.variables), count)) for x in found)
        return indices.astype(np.int32), distances

    def spacing(self) -> float:
        """The median distance from a variable's place to the next; 1 if there is only one place."""
        tree = _tree(np.unique(self.variables, axis=0), self.period)
        gaps = np.reshape(tree.query(tree.data, 2)[0], (-1, 2))[:, 1]
        gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
        return float(np.median(gaps)) if len(gaps) else 1.0

    def distance(self, one: Float[Array, "*points space"], other: Array) -> Float[Array, "*points"]:
        """The distances between points, the short way round."""
        offsets = jax.lax.stop_gradient(shortest(one - other, self.period))
        return jnp.sqrt(jnp.sum(offsets**2, axis=-1))

    def nearest_variables(self, count: int) -> Int[Array, "state near"]:
        """For each variable, itself and then the nearest others: `count` in all, at most."""
        size = len(self.variables)
        search = functools.partial(_nearest, count=min(count, size))
        if not is_traced(self):
            return jnp.asarray(search(np.asarray(self.variables), np.asarray(self.period))[0])
        shape = jax.ShapeDtypeStruct((size, min(count, size)), np.int32)
        arrays = (jax.lax.stop_gradient(jnp.asarray(x)) for x in (self.variables, self.period))
        return call_host(search, [shape], *arrays)[0]


def _wrapped(points: np.ndarray, period: np.ndarray) -> np.ndarray:
    # Twice, since the remainder of a tiny negative number rounds to the period itself.
    points, length = np.asarray(points, float), np.where(period > 0, period, 1).astype(float)
    return np.where(period > 0, points % length % length, points)


def _tree(points: np.ndarray, period: np.ndarray) -> "KDTree":
    from scipy.spatial import KDTree

    period = np.asarray(period, float)
    return KDTree(_wrapped(points, period), boxsize=period if period.any() else None)


def _nearest(points: np.ndarray, period: np.ndarray, count: int) -> list[np.ndarray]:
    if points.ndim > 2:  # A batch of geometries.
        return [np.stack([_nearest(*each, count)[0] for each in zip(points, period, strict=True)])]
    tree = _tree(points, period)
    found = np.reshape(tree.query(tree.data, count)[1], (len(points), count))
    # Among variables at one place, a variable need not come first, or be found at all.
    own = np.arange(len(points))[:, None]
    others = np.take_along_axis(found, np.argsort(found == own, axis=1, kind="stable"), axis=1)
    return [np.hstack([own, others[:, :-1]]).astype(np.int32)]


def _coordinates(name: str, value: ArrayLike, space: int | str) -> np.ndarray:
    points = np.array(value, float)
    points = points[:, None] if points.ndim == 1 else points
    check_shape(f"the coordinates of {name}", points.shape, name, space)
    if not np.isfinite(points).all():
        raise ValueError(f"the coordinates of {name} must be finite")
    return points
