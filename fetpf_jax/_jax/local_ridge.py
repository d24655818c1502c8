"""Stacks of ridge regressions, each of which updates one variable, as in the LETKF."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import lapack
from .linalg import apply, matmul, round_off
from .loops import map_blocks, redone_if, while_loop
from .ridge import SMALL_MATRIX, Data, Design, solve_ridge, widest_normal
from .rules import CustomJVP

StateRows = Float[Array, "stack columns"]
_LONG_STACK, _PIECES = 1024, 16


class LocalRidge(NamedTuple):
    """The fields of a `Ridge`, with the root replaced by two things that cost less.

    Attributes:
        transformed: The root times the variable's row of anomalies.
        factor: Some F for which `F.T @ F` is the inverse of the normal matrix.
    """

    coefficients: StateRows
    transformed: StateRows
    factor: Float[Array, "stack columns columns"]
    misfit: Float[Array, " stack"]
    log_determinant: Float[Array, " stack"]
    error: Float[Array, " stack"]


@CustomJVP
def solve_local_ridge(designs: Design, data: Data, state_rows: StateRows) -> LocalRidge:
    """Solve a stack of problems, each of which updates one variable's row of anomalies.

    One variable needs the inverse root times one vector, and not the root itself. A series of
    products gives that sooner. On a CPU, it nearly halves the LETKF's time with 20 members.
    """
    count, rows, size = designs.shape
    if size <= SMALL_MATRIX or 2 * rows <= size or count < 4:
        return _from_root(designs, data, state_rows)

    gram = jax.vmap(matmul)(designs.mT, designs)
    normal = jnp.eye(size, dtype=gram.dtype) + gram
    highest = 1 + jnp.sqrt(jnp.sum(gram**2, axis=(1, 2)))
    # The series has about 18 * sqrt(highest) terms. Past this limit, the root costs less.
    too_wide = highest.max() > min(2 * size**2, widest_normal(gram))
    transformed = _inverse_root_times(normal, jnp.where(too_wide, 1, highest), state_rows)

    root, factor = jax.vmap(lapack.cholesky)(normal)
    right_side = jax.vmap(matmul)(data[:, None], designs).mT
    coefficients = jax.vmap(lapack.solve_factorised)(root, right_side)[..., 0]
    residuals = data - apply(designs, coefficients)
    misfit = jnp.sum(residuals**2, axis=1) + jnp.sum(coefficients**2, axis=1)
    log_determinant = 2 * jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    solved = LocalRidge(coefficients, transformed, factor, misfit, log_determinant, 0 * highest)
    return redone_if(too_wide, solved, lambda: _from_root_in_pieces(designs, data, state_rows))


@solve_local_ridge.defjvp
def _solve_local_ridge_jvp(primals: tuple, tangents: tuple) -> tuple[LocalRidge, LocalRidge]:
    return jax.jvp(_from_root, primals, tangents)


def _from_root(designs: Design, data: Data, state_rows: StateRows) -> LocalRidge:
    coefficients, root, *rest = solve_ridge(designs, data)
    return LocalRidge(coefficients, apply(root, state_rows), root, *rest)


def _from_root_in_pieces(*stacks: Array) -> LocalRidge:
    """A root needs several times the series' memory, so a long stack goes a piece at a time."""
    count = len(stacks[0])
    if count < _LONG_STACK:
        return _from_root(*stacks)
    return map_blocks(lambda rows: _from_root(*(x[rows] for x in stacks)), count, _PIECES)


def _inverse_root_times(
    matrices: Float[Array, "stack columns columns"],
    highest: Float[Array, " stack"],
    state_rows: StateRows,
) -> StateRows:
    """Multiply by the inverse root, using `(1 - 2 t x + t^2)^(-1/2) = sum of t^n P_n(x)`.

    The P_n are Legendre's polynomials, and the sum is by Clenshaw's recurrence, from its last term.
    The stack lies along the vector registers.
    """
    size = state_rows.shape[1]
    t = (jnp.sqrt(highest) - 1) / (jnp.sqrt(highest) + 1)
    identity = jnp.eye(size, dtype=t.dtype)[..., None]
    tx = ((1 + t**2) * identity - (1 - t) ** 2 * jnp.moveaxis(matrices, 0, -1)) / 2
    last = jnp.ceil(jnp.log(round_off(t)) / jnp.log(t.max()))

    def add_term(carry: tuple) -> tuple:
        n, before, total = carry
        products = [tx[k] * total[k] for k in range(size)]
        product = (2 * n + 1) / (n + 1) * sum(products[1:], start=products[0])
        return n - 1, total, state_rows.T + product - (n + 1) / (n + 2) * t**2 * before

    start = last - 1, jnp.zeros_like(state_rows.T), state_rows.T
    return ((1 - t) * while_loop(lambda carry: carry[0] >= 0, add_term, start, tx)[2]).T
