"""The second-order corrections, which give transported points the weighted covariance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._jax import lapack
from .._jax.boundary import entry_point
from .._jax.linalg import Square, from_contrasts, matmul, round_off, safe_sqrt, to_contrasts
from .._jax.loops import vary_like, while_loop
from .._jax.rules import CustomJVP
from .._jax.spectral import leading_basis, polar_factor
from ..core.ensemble import mean
from ..core.status import Status, StatusCode, require
from .base import Destinations, Sources, SourceWeights

_MAX_DOUBLINGS = 40
_SHIFT = 0.6  # Of the Cayley transform, near the middle of the spectrum.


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


@entry_point
def riccati_correction(plan: Square, weights: Float[Array, " size"]) -> tuple[Square, StatusCode]:
    """The D for which `(plan + D).T @ X` has the weighted covariance of X, with divisor N.

    It is the symmetric positive semi-definite solution of `(B + D) (B + D)' = C`, where
    `B = T - w 1'` and `C = N (diag(w) - w w')`. This is the correction of the ETPF2.

    Args:
        plan: T, of shape `(N, N)`, whose columns sum to 1.
        weights: The posterior's w, which sum to 1.

    Returns:
        D, and a status that is 0 on success.
    """
    size, rows = len(plan), plan.sum(axis=1)
    # B, C and D all annihilate the ones. Adding 1 / N lifts that zero eigenvalue of B and C, which
    # would slow the iteration, and changes no solution.
    excess = weights - 1 / size
    drift = plan - excess[:, None]
    crossed = jnp.outer(rows - size * excess / 2, excess)
    root, residual = _root((drift - drift.T) / 2, jnp.diag(rows) - crossed - crossed.T)
    # Round-off along the ones would move the ensemble by a multiple of its mean.
    correction = root - drift
    correction -= correction.mean(axis=0)
    correction -= correction.mean(axis=1, keepdims=True)
    return correction, require(residual <= round_off(plan) ** 0.5, Status.RICCATI_NOT_CONVERGED)


@CustomJVP
def _root(skew: Square, square: Square) -> tuple[Square, Scalar]:
    """The stable Z with `Z Z' = square` and this skew-symmetric part, and its relative defect.

    Members without weight, or duplicates, put Z on the edge of stability, where round-off may leave
    no solution. So a ridge is added, and raised if that was too little.
    """
    scale = 1 + jnp.max(square)

    def attempt(carry: tuple) -> tuple:
        ridge = 8 * carry[2]
        root = _by_cyclic_reduction(skew, square, ridge * scale)
        return root, jnp.max(jnp.abs(matmul(root, root.T) - square)) / scale, ridge

    def failed(carry: tuple) -> Array:
        _, defect, ridge = carry
        return ~(defect <= 64 * ridge) & (ridge < 1000 * round_off(square))

    start = (square, jnp.full_like(scale, jnp.inf), jnp.full_like(scale, 2 * round_off(square)))
    return while_loop(failed, attempt, start, skew)[:2]


def _by_cyclic_reduction(skew: Square, square: Square, ridge: Scalar) -> Square:
    """With the shift s, `X = (Z + s) (Z + s)'` is the largest solution of `X + A' X^-1 A = Q`.

    Here `A = square - s^2 - 2 s skew` and `Q = 2 (square + s^2)`. Each step doubles its digits.
    """
    size, identity = len(square), jnp.eye(len(square), dtype=square.dtype)
    shifted = square + (ridge + _SHIFT**2) * identity

    def unfinished(carry: tuple) -> Array:
        coupling, _, _, count = carry
        return (jnp.max(coupling**2) > ridge) & (count < _MAX_DOUBLINGS)

    def reduce(carry: tuple) -> tuple:
        coupling, pivot, solution, count = carry
        both = lapack.solve_lower(lapack.cholesky(pivot)[0], jnp.hstack([coupling, coupling.T]))
        one, other = both[:, :size], both[:, size:]
        taken = matmul(one.T, one)
        pivot -= taken + matmul(other.T, other)
        return matmul(other.T, one), pivot, solution - taken, count + 1

    coupling = shifted - 2 * _SHIFT * (_SHIFT * identity + skew)
    solution = while_loop(unfinished, reduce, (coupling, 2 * shifted, 2 * shifted, 0))[2]
    return (solution - shifted) / (2 * _SHIFT) + skew


@_root.defjvp
def _root_jvp(primals: tuple[Square, Square], tangents: tuple[Square, Square]) -> tuple:
    root, residual = _root(*primals)
    d_skew, d_square = tangents
    turned = matmul(d_skew, root.T)
    change = _lyapunov(root, d_square - turned - turned.T) + d_skew
    return (root, residual), (change, jnp.zeros_like(residual))


def _lyapunov(matrix: Square, right_side: Square) -> Square:
    """Solves `M X + X M' = right_side` by Smith's doubling, for a stable `-M`."""
    # Inside `shard_map`, all that a linear solve captures must vary as its right side does.
    identity = vary_like(jnp.eye(len(matrix), dtype=matrix.dtype), matrix)
    # A member without weight gives M a zero eigenvalue, and the right side nothing along it.
    matrix = matrix + round_off(matrix) ** 0.5 * identity

    def solve(matrix: Square, right_side: Square) -> Square:
        def unfinished(carry: tuple) -> Array:
            return (jnp.sum(carry[0] ** 2) > round_off(matrix)) & (carry[2] < _MAX_DOUBLINGS)

        def double(carry: tuple) -> tuple:
            step, total, count = carry
            return matmul(step, step), total + matmul(matmul(step, total), step.T), count + 1

        inverse = lapack.inv(matrix + identity)
        start = (identity - 2 * inverse, 2 * matmul(matmul(inverse, right_side), inverse.T), 0)
        return while_loop(unfinished, double, start)[1]

    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrix, x) + matmul(x, matrix.T),
        right_side,
        solve=lambda _, b: solve(matrix, b),
        transpose_solve=lambda _, b: solve(matrix.T, b),
    )
