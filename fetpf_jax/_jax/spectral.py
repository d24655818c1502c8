"""Roots, polar factors and leading subspaces, with derivatives of every order.

JAX's own rules for `eigh` and `svd` are infinite where values repeat, though these functions of a
matrix are smooth there. So each decomposition is frozen, and serves only as a basis in which the
function's value is diagonal. The rules are implicit equations in that basis. They hold for any
matrix and call the function itself, so JAX can differentiate them again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import lapack
from .linalg import Matrix, Square, Values, chain, matmul, round_off, safe_divide
from .rules import CustomJVP


def _solve_sylvester(matrix: Square, right_side: Square, values: Values, floor: Array) -> Square:
    """The X of `matrix X + X matrix = right_side`, for a matrix whose value is `diag(values)`."""
    inverse = safe_divide(1.0, values + values[:, None], floor)
    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrix, x) + matmul(x, matrix),
        right_side,
        solve=lambda _, b: inverse * b,
        symmetric=True,
    )


def _frozen_roots(matrix: Square) -> tuple[Values, Square]:
    values, vectors = lapack.eigh(jax.lax.stop_gradient(matrix))
    # The root of round-off is far above round-off, and would leak out of the matrix's range.
    noise = 4 * len(matrix) * round_off(matrix) * values[-1]
    return jnp.sqrt(jnp.where(values <= noise, 0, values)), vectors


@CustomJVP
def symmetric_root(matrix: Square) -> Square:
    """The root of a positive semi-definite matrix."""
    roots, vectors = _frozen_roots(matrix)
    return matmul(vectors * roots, vectors.T)


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    roots, vectors = _frozen_roots(*primals)
    root = symmetric_root(*primals)
    own, change = (chain(vectors.T, x, vectors) for x in (root, *tangents))
    return root, chain(vectors, _solve_sylvester(own, change, roots, 0 * roots[0]), vectors.T)


class Polar(NamedTuple):
    """A matrix as `factor @ stretch`, where `stretch` is symmetric, and the stretch's inverse."""

    factor: Matrix
    stretch: Square
    inverse: Square


@CustomJVP
def polar_in_own_basis(matrix: Matrix, factor: Matrix, values: Values, floor: Array) -> Polar:
    """The polar form of a tall matrix whose value is `factor * values`; only `matrix` may vary.

    It may also be the upper rows of a matrix whose others are constant. Values up to `floor` are 0.
    """
    return Polar(factor, jnp.diag(values), jnp.diag(safe_divide(1.0, values, floor)))


@polar_in_own_basis.defjvp
def _polar_in_own_basis_jvp(primals: tuple, tangents: tuple) -> tuple[Polar, Polar]:
    factor, stretch, inverse = polar = polar_in_own_basis(*primals)
    inside = matmul(factor.T, tangents[0])
    turn = _solve_sylvester(stretch, inside - inside.T, *primals[2:])
    return polar, Polar(
        matmul(factor, turn) + matmul(tangents[0] - matmul(factor, inside), inverse),
        inside - matmul(turn, stretch),
        matmul(inverse, turn - matmul(inside, inverse)),
    )


def frozen_svd(matrix: Matrix) -> tuple[Array, Array, Array]:
    return lapack.svd(jax.lax.stop_gradient(matrix))


def polar_factor(matrix: Matrix, svd: tuple[Array, Array, Array] | None = None) -> Matrix:
    """The nearest matrix with orthonormal columns to a tall or square one. Its SVD may be given."""
    left, values, right = svd or frozen_svd(matrix)
    floor = len(left) * round_off(values) * values[0]
    return matmul(polar_in_own_basis(matmul(matrix, right.T), left, values, floor).factor, right)


def leading_basis(matrix: Matrix, rank: int) -> Float[Array, "rows rank"]:
    """The leading left singular vectors.

    The derivative turns the subspace, but not the basis within it. That is right for any result
    that does not depend on the choice of basis, and is finite when leading singular values repeat.
    """
    left, values, _ = frozen_svd(matrix)
    scale = safe_divide(1.0, values[0])
    return _leading(scale * matrix, left[:, :rank], left[:, rank:], (scale * values) ** 2)


@CustomJVP
def _leading(
    matrix: Matrix,
    basis: Float[Array, "rows kept"],
    rest: Float[Array, "rows rest"],
    squares: Values,
) -> Float[Array, "rows kept"]:
    return basis


@_leading.defjvp
def _leading_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    (matrix, _, rest, squares), basis = primals, _leading(*primals)
    own, others = jnp.split(squares, [basis.shape[1]])
    floor = len(basis) * round_off(squares)

    def outside(columns: Matrix) -> Matrix:
        return columns - matmul(basis, matmul(basis.T, columns))

    def solve(_: object, columns: Matrix) -> Matrix:
        along = matmul(rest.T, columns)
        within = matmul(rest, along * safe_divide(1.0, own - others[:, None], floor))
        return within + (columns - matmul(rest, along)) * safe_divide(1.0, own, floor)

    seen, left_out = matmul(matrix.T, basis), outside(matrix)
    turn = jax.lax.custom_linear_solve(
        lambda x: matmul(x, matmul(seen.T, seen)) - matmul(left_out, matmul(left_out.T, x)),
        outside(matmul(tangents[0], seen)) + matmul(left_out, matmul(tangents[0].T, basis)),
        solve=solve,
        symmetric=True,
    )
    return basis, turn
