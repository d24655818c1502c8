"""The second-order correction for a plan of any shape."""

from collections.abc import Callable

import jax.numpy as jnp

from ..ensemble import mean
from ..linalg import leading_basis, matmul, polar_factor, reflect, safe_sqrt
from .base import Sources, SourceWeights, Targets


def match_moments(
    points: Targets,
    sources: Sources,
    weights: SourceWeights,
    coordinates: Callable[[Sources], Sources],
) -> Targets:
    """The points nearest to `points` with the sources' weighted mean and covariance (divisor N).

    N points span N - 1 directions at most; the covariance is matched along the leading ones.
    Distance is Euclidean in `coordinates`, a linear map.
    """
    size = len(points)
    centre = mean(sources, weights)
    scaled = safe_sqrt(weights)[:, None] * (sources - centre)
    rank = min(size - 1, *sources.shape)
    root = matmul(leading_basis(coordinates(scaled), rank).T, scaled)

    # After this reflection the first row is the mean, and the others vary freely.
    normal = jnp.full(size, size**-0.5, points.dtype).at[0].add(1)
    free = reflect(normal, points - centre)[1:]
    rotation = polar_factor(matmul(coordinates(free), coordinates(root).T))
    return centre + size**0.5 * reflect(normal, jnp.pad(matmul(rotation, root), ((1, 0), (0, 0))))
