"""The second-order correction for a plan of any shape."""

from collections.abc import Callable

from .._jax.boundary import entry_point
from .._jax.linalg import from_contrasts, matmul, safe_sqrt, to_contrasts
from .._jax.spectral import leading_basis, polar_factor
from ..core.ensemble import mean
from .base import Destinations, Sources, SourceWeights


@entry_point
def match_moments(
    points: Destinations,
    sources: Sources,
    weights: SourceWeights,
    coordinates: Callable[[Sources], Sources] = lambda points: points,
) -> Destinations:
    """The points nearest to `points` with the sources' weighted mean and covariance (divisor N).

    N points span N - 1 directions at most; the covariance is matched along the leading ones.
    This is the second-order correction of the FETPF2.

    Args:
        points: An analysis, of shape `(N, state)`.
        sources, weights: The posterior, whose weights sum to 1.
        coordinates: A linear map, in which distance is Euclidean.

    Returns:
        An array of the shape of `points`.
    """
    size = len(points)
    centre = mean(sources, weights)
    scaled = safe_sqrt(weights)[:, None] * (sources - centre)
    rank = min(size - 1, *sources.shape)
    root = matmul(leading_basis(coordinates(scaled), rank).T, scaled)
    free = to_contrasts(points - centre)
    rotation = polar_factor(matmul(coordinates(free), coordinates(root).T))
    return centre + size**0.5 * from_contrasts(matmul(rotation, root))
