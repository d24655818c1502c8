"""Factorisations that an accelerator can do for a whole stack of matrices at once.

On a GPU, jaxlib hands a stack to cuSOLVER one matrix at a time for every Q of a QR factorisation,
and for an SVD or an eigendecomposition with a side over 32. A thin SVD of that kind also forms the
whole square factor. See `jaxlib/gpu/solver_kernels_ffi.cc`. These use only what is batched,
unless the stack holds one matrix. They have no derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .linalg import Matrix, Square, Values, matmul, round_off, safe_divide
from .loops import while_loop

Stack = Float[Array, "stack rows columns"]

LARGEST_BATCHED = 32
_MAX_SWEEPS = 30


@jax.jit
def qr(stack: Stack) -> tuple[Array, ...]:
    """The reduced QR factorisation of each matrix."""
    return tuple(jnp.linalg.qr(stack)) if len(stack) == 1 else jax.vmap(_qr)(stack)


@jax.jit
def svd(stack: Stack) -> tuple[Array, ...]:
    """The thin SVD of each matrix, from that of the triangle of its QR factorisation."""
    count, rows, columns = stack.shape
    if max(rows, columns) <= LARGEST_BATCHED or (count == 1 and rows == columns):
        return tuple(jnp.linalg.svd(stack, full_matrices=False))
    if rows < columns:
        left, values, right = svd(stack.mT)
        return right.mT, values, left.mT
    q, triangles = qr(stack)
    by_library = count == 1 or columns <= LARGEST_BATCHED
    left, values, right = svd(triangles) if by_library else jax.vmap(_jacobi_svd)(triangles)
    return jax.vmap(matmul)(q, left), values, right


@jax.jit
def eigh(stack: Stack) -> tuple[Array, ...]:
    """The rising eigenvalues of each positive semi-definite matrix, and its eigenvectors."""
    if len(stack) == 1 or stack.shape[1] <= LARGEST_BATCHED:
        return tuple(jnp.linalg.eigh(stack))
    vectors, values, _ = jax.vmap(_jacobi_svd)(stack)
    return values[:, ::-1], vectors[..., ::-1]


def _qr(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Q in the compact WY form.

    The product of Householder's reflections V is `I - V T V'`, where the inverse of T is the upper
    triangle of `V'V` with half of its diagonal (Puglisi, 1992).
    """
    rank = min(matrix.shape)
    packed, factors = jnp.linalg.qr(matrix, mode="raw")
    identity = jnp.eye(len(matrix), rank, dtype=matrix.dtype)
    used = factors != 0  # A column that is triangular already has no reflection.
    normals = (jnp.tril(packed.T[:, :rank], -1) + identity) * used
    inverse = jnp.triu(matmul(normals.T, normals), 1) + jnp.diag(1 / jnp.where(used, factors, 1))
    q = identity - matmul(normals, solve_triangular(inverse, normals[:rank].T))
    return q, jnp.triu(packed.T[:rank])


def _jacobi_svd(matrix: Square) -> tuple[Square, Values, Square]:
    """The one-sided Jacobi method: rotate pairs of rows until all are orthogonal.

    Half of the rows meet the other half in each round, as in a round-robin tournament. The identity
    is rotated along with them, which gives the left vectors.
    """
    size, half = len(matrix), (len(matrix) + 1) // 2
    scale = jnp.abs(matrix).max()
    rows = jnp.hstack([safe_divide(matrix, scale), jnp.eye(size, dtype=matrix.dtype)])
    rows = jnp.pad(rows, ((0, size % 2), (0, 0)))
    next_seats = np.r_[0, half, 1 : half - 1, half + 1 : 2 * half, half - 1]
    tolerance = size**0.5 * round_off(matrix)

    def play_round(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, lower = jnp.split(carry[0], 2)
        pairs = (upper, upper), (lower, lower), (upper, lower)
        first, second, overlap = (jnp.sum((x * y)[:, :size], axis=1) for x, y in pairs)
        lengths = jnp.sqrt(first) * jnp.sqrt(second)
        oblique = (abs(overlap) > tolerance * lengths) & (lengths > 0)
        angle = jnp.where(oblique, jnp.arctan(2 * overlap / (first - second)) / 2, 0)[:, None]
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        rotated = jnp.vstack([cosine * upper + sine * lower, cosine * lower - sine * upper])
        return rotated[next_seats], carry[1] | oblique.any()

    def sweep(carry: tuple) -> tuple:
        rows, unfinished, sweeps = carry
        return *jax.lax.fori_loop(0, 2 * half - 1, play_round, (rows, ~unfinished)), sweeps + 1

    start = rows, jnp.array(True), jnp.int32(0)
    rows = while_loop(lambda x: x[1] & (x[2] < _MAX_SWEEPS), sweep, start)[0][:size]
    values = jnp.sqrt(jnp.sum(rows[:, :size] ** 2, axis=1))
    order = jnp.argsort(-values)
    # Rows of length 0 have no direction, so a QR factorisation completes the right vectors.
    right, triangle = _qr(rows[order, :size].T)
    right = jnp.where(jnp.diag(triangle) < 0, -right, right)
    return rows[order, size:].T, scale * values[order], right.T
