"""Where a model's variables and observations are."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..core.checks import check_shape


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
        from scipy.spatial import KDTree

        period = np.asarray(self.period)

        def wrapped(points: np.ndarray) -> np.ndarray:
            # Twice, since the remainder of a tiny negative number rounds to the period itself.
            length = np.where(period > 0, period, 1)
            return np.where(period > 0, np.asarray(points) % length % length, points)

        tree = KDTree(wrapped(self.observations), boxsize=period if period.any() else None)
        variables = wrapped(self.variables)
        most = max(1, np.max(tree.query_ball_point(variables, reach, return_length=True)))
        nearest = tree.query(variables, int(most), distance_upper_bound=reach)
        distances, indices = (np.reshape(x, (len(variables), most)) for x in nearest)
        found = np.isfinite(distances)
        return np.where(found, indices, 0).astype(np.int32), np.where(found, distances, reach)


def _coordinates(name: str, value: ArrayLike, space: int | str) -> np.ndarray:
    points = np.array(value, float)
    points = points[:, None] if points.ndim == 1 else points
    check_shape(f"the coordinates of {name}", points.shape, name, space)
    if not np.isfinite(points).all():
        raise ValueError(f"the coordinates of {name} must be finite")
    return points
