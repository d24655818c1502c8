"""The second-order correction of a square plan (Acevedo, de Wiljes and Reich, 2017)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..linalg import Square, matmul, round_off
from ..status import Status, StatusCode, require

_MAX_DOUBLINGS = 40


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


@jax.custom_jvp
def _solve(drift: Square, deficit: Square) -> tuple[Square, Scalar]:
    """Structure-preserving doubling after a Cayley transform. Returns the relative residual too."""
    size = len(drift)
    identity = jnp.eye(size, dtype=drift.dtype)
    scale = 1 + jnp.max(deficit)

    def residual(solution: Square) -> Scalar:
        half = matmul(drift + solution / 2, solution)
        return jnp.max(jnp.abs(half + half.T - deficit)) / scale

    def unfinished(carry: tuple) -> Array:
        *_, error, count = carry
        return (error > 16 * round_off(drift)) & (count < _MAX_DOUBLINGS)

    def double(carry: tuple) -> tuple:
        step, dual, solution, error, count = carry
        both = jnp.linalg.solve(identity + matmul(dual, solution), jnp.hstack([step, dual]))
        advanced = matmul(step, both)
        better = solution + matmul(step.T, matmul(solution, both[:, :size]))
        better = (better + better.T) / 2
        new_error = residual(better)
        # Near round-off, further doublings only amplify it.
        stalled = (error < 256 * round_off(drift)) & ~(new_error < error / 2)
        return (
            advanced[:, :size],
            dual + matmul(advanced[:, size:], step.T),
            jnp.where(stalled, solution, better),
            jnp.where(stalled, error, new_error),
            jnp.where(stalled, _MAX_DOUBLINGS, count + 1),
        )

    shift = 0.5
    shifted = drift + shift * identity
    inverse = jnp.linalg.inv(shifted)
    carried = matmul(deficit, inverse.T)
    core = 2 * shift * jnp.linalg.inv(shifted + carried)
    solution = matmul(core, carried)
    start = (identity - core.T, matmul(inverse.T, core), solution, residual(solution), 0)
    _, _, solution, error, _ = jax.lax.while_loop(unfinished, double, start)
    return solution, error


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

        inverse = jnp.linalg.inv(matrix + identity)
        start = (identity - 2 * inverse, 2 * matmul(matmul(inverse, right_side), inverse.T), 0)
        return jax.lax.while_loop(unfinished, double, start)[1]

    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrix, x) + matmul(x, matrix.T),
        right_side,
        solve=lambda _, b: solve(matrix, b),
        transpose_solve=lambda _, b: solve(matrix.T, b),
    )
