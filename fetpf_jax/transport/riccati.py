"""The second-order correction of a square plan (Acevedo, de Wiljes and Reich, 2017)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..core.status import Status, StatusCode, require
from ..numerics import lapack
from ..numerics.lapack import Square
from ..numerics.linalg import matmul, round_off
from ..numerics.loops import while_loop

_MAX_DOUBLINGS, _MAX_ROUNDS = 40, 4
_SHIFT = 0.5  # Of the Cayley transform, near the middle of the spectrum.


def riccati_correction(plan: Square, weights: Float[Array, " size"]) -> tuple[Square, StatusCode]:
    """The D for which `(plan + D).T @ X` has the weighted covariance of X, with divisor N.

    It is the symmetric positive semi-definite solution of `B D + D B' + D D = A`, where
    `B = T - w 1'` and `A = N diag(w) - T T'`.
    """
    size = len(plan)
    # B, A and D all annihilate the ones. Adding 1 / N lifts that zero eigenvalue of B, which would
    # slow the iteration, and changes no solution.
    drift = plan - weights[:, None] + 1 / size
    deficit = jnp.diag(plan.sum(axis=1)) - matmul(plan, plan.T)
    correction, residual = _solve(drift, deficit)
    # Round-off along the ones would move the ensemble by a multiple of its mean.
    correction -= correction.mean(axis=0)
    correction -= correction.mean(axis=1, keepdims=True)
    return correction, require(residual <= round_off(plan) ** 0.5, Status.RICCATI_NOT_CONVERGED)


def _defect(drift: Square, deficit: Square, solution: Square) -> Square:
    half = matmul(drift + solution / 2, solution)
    return deficit - half - half.T


def _doubling(drift: Square, deficit: Square, goal: Scalar) -> Square:
    """Structure-preserving doubling after a Cayley transform: the iterate of least defect."""
    size = len(drift)
    identity = jnp.eye(size, dtype=drift.dtype)

    def error(solution: Square) -> Scalar:
        return jnp.max(jnp.abs(_defect(drift, deficit, solution)))

    def unfinished(carry: tuple) -> Array:
        *_, least, count = carry
        return (least > goal) & (count < _MAX_DOUBLINGS)

    def double(carry: tuple) -> tuple:
        step, dual, solution, best, least, count = carry
        both = lapack.solve(identity + matmul(dual, solution), jnp.hstack([step, dual]))
        advanced = matmul(step, both)
        solution += matmul(step.T, matmul(solution, both[:, :size]))
        solution = (solution + solution.T) / 2
        dual += matmul(advanced[:, size:], step.T)
        latest = error(solution)
        better = latest < least
        # Near round-off, further doublings only amplify it.
        count = jnp.where(~better & (least < 64 * goal), _MAX_DOUBLINGS, count + 1)
        best, least = jnp.where(better, solution, best), jnp.where(better, latest, least)
        return advanced[:, :size], dual, solution, best, least, count

    shifted = drift + _SHIFT * identity
    inverse = lapack.inv(shifted)
    carried = matmul(deficit, inverse.T)
    core = 2 * _SHIFT * lapack.inv(shifted + carried)
    solution = matmul(core, carried)
    start = (identity - core.T, matmul(inverse.T, core), solution, solution, error(solution), 0)
    return while_loop(unfinished, double, start)[3]


@jax.custom_jvp
def _solve(drift: Square, deficit: Square) -> tuple[Square, Scalar]:
    """The solution, and its relative defect.

    Duplicate members can make the plan a permutation, where doubling loses digits. What is missing
    then solves an equation of the same form, so a further round recovers it.
    """
    scale = 1 + jnp.max(deficit)
    goal = 16 * round_off(drift) * scale

    def unfinished(carry: tuple) -> Array:
        _, defect, rounds = carry
        return (jnp.max(jnp.abs(defect)) > 2 * goal) & (rounds < _MAX_ROUNDS)

    def refine(carry: tuple) -> tuple:
        solution, defect, rounds = carry
        solution += _doubling(drift + solution, defect, goal)
        return solution, _defect(drift, deficit, solution), rounds + 1

    solution, defect, _ = while_loop(unfinished, refine, (0 * deficit, deficit, 0), drift)
    return solution, jnp.max(jnp.abs(defect)) / scale


@_solve.defjvp
def _solve_jvp(primals: tuple[Square, Square], tangents: tuple[Square, Square]) -> tuple:
    solution, residual = _solve(*primals)
    moved = matmul(tangents[0], solution)
    change = _lyapunov(primals[0] + solution, tangents[1] - moved - moved.T)
    return (solution, residual), (change, jnp.zeros_like(residual))


def _lyapunov(matrix: Square, right_side: Square) -> Square:
    """Solves `M X + X M' = right_side` by Smith's doubling, for a stable `-M`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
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
