"""Ridge regression in square-root form: the linear algebra of a Kalman update.

For a design Y and data d, the coefficients w minimise `|d - Y w|^2 + |w|^2`. The normal matrix
`I + Y'Y` squares the range of Y's rows, so a precise sensor would drown a rough one in round-off.
It is formed only where that range is small. Otherwise all follows from the SVD of Y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from . import lapack
from .linalg import apply, chain, matmul, round_off
from .loops import redone_if, while_loop
from .rules import CustomJVP
from .spectral import Polar, polar_in_own_basis

Design = Float[Array, "*stack rows columns"]
Data = Float[Array, "*stack rows"]
Vectors = Float[Array, "*stack columns vectors"]

# Up to this size, many matrices at once are multiplied faster than each on its own.
SMALL_MATRIX = 12
# The normal matrix may lose this share of the precision's digits.
_DIGITS_LOST = 0.42


class Ridge(NamedTuple):
    """The solution of one problem, or of each of a stack.

    Attributes:
        root: The symmetric inverse root of the normal matrix, times any vectors that were given.
        misfit: The minimum itself.
        log_determinant: That of the normal matrix.
        error: An estimate of what round-off in Y does to the solution, relative to its spread.
    """

    coefficients: Float[Array, "*stack columns"]
    root: Vectors
    misfit: Float[Array, "*stack"]
    log_determinant: Float[Array, "*stack"]
    error: Float[Array, "*stack"]


def solve_ridge(designs: Design, data: Data, vectors: Vectors | None = None) -> Ridge:
    """The solutions of a stack of problems. Derivatives are finite where singular values repeat.

    With few rows, the root times a few `vectors` costs far less than the root itself.
    """
    if designs.shape[1] == 1:
        return jax.vmap(_of_one_row)(designs[:, 0], data[:, 0], vectors)
    return _of_several_rows(designs, data, vectors)


def _times(root: Float[Array, "columns columns"], vectors: Vectors | None) -> Array:
    return root if vectors is None else matmul(root, vectors)


def _identity_less(left: Array, right: Array, vectors: Vectors | None) -> Array:
    """`(I - left @ right) @ vectors`, for factors of low rank."""
    if vectors is None:
        return jnp.eye(len(left), dtype=left.dtype) - matmul(left, right)
    return vectors - matmul(left, matmul(right, vectors))


def _of_one_row(row: Float[Array, " columns"], datum: Scalar, vectors: Vectors | None) -> Ridge:
    """Solve by Potter's update: with `s^2 = 1 + |Y|^2`, the root is `I - Y'Y / (s^2 + s)`.

    An SVD in its place makes the ETKF on Lorenz '63 take half as long again.
    """
    largest = jax.lax.stop_gradient(jnp.abs(row).max())
    unit = 1 / jnp.maximum(largest, 1)  # In which no square overflows.
    row, datum = unit * row, unit * datum
    length = jnp.sqrt(unit**2 + jnp.sum(row**2))
    return Ridge(
        row * (datum / length**2),
        _identity_less(row[:, None] / (length * (length + unit)), row[None], vectors),
        (datum / length) ** 2,
        2 * jnp.log(length / unit),
        jax.lax.stop_gradient(round_off(row) * largest * unit / length),
    )


@CustomJVP
def _of_several_rows(designs: Design, data: Data, vectors: Vectors | None) -> Ridge:
    _, rows, size = designs.shape
    if 2 * rows <= size:  # The normal matrix would be the larger problem.
        return jax.vmap(_by_svd)(designs, data, vectors)

    too_wide = jnp.sum(designs**2, axis=(1, 2)).max() > widest_normal(designs)
    usual = _by_normal_equations(designs, data)
    ridge = redone_if(too_wide, usual, lambda: jax.vmap(_by_svd)(designs, data))
    return ridge._replace(root=jax.vmap(_times)(ridge.root, vectors))


def widest_normal(like: Array) -> float:
    """The largest eigenvalue that a normal matrix may have in this precision."""
    return round_off(like) ** -_DIGITS_LOST


@_of_several_rows.defjvp
def _of_several_rows_jvp(primals: tuple, tangents: tuple) -> tuple[Ridge, Ridge]:
    return jax.jvp(jax.vmap(_differentiable), primals, tangents)


class _Spectrum(NamedTuple):
    """`Y = left @ diag(values) @ right`; `roots` are those of the normal matrix's eigenvalues."""

    left: Float[Array, "rows rank"]
    values: Float[Array, " rank"]
    right: Float[Array, "rank columns"]
    roots: Float[Array, " rank"]

    @classmethod
    def of(cls, design: Design) -> "_Spectrum":
        # With the largest rows first, Householder's reflections keep the digits of the small ones.
        order = jnp.argsort(-jnp.abs(design).max(axis=1))
        left, values, right = lapack.svd(design[order])
        return cls(jnp.zeros_like(left).at[order].set(left), values, right, jnp.hypot(1, values))

    def gain(self, data: Data) -> Float[Array, " columns"]:
        """The coefficients for these data."""
        along = apply(self.left.T, data) * (self.values / self.roots) / self.roots
        return apply(self.right.T, along)

    def split(self, data: Data) -> tuple[Float[Array, " rank"], Data]:
        """The data's coordinates in the design's range, and the part that lies outside it."""
        inside = apply(self.left.T, data)
        if len(inside) == len(data):
            return inside, jnp.zeros_like(data)
        outside = data - apply(self.left, inside)
        # Once more, for the round-off that precise rows leave.
        return inside, outside - apply(self.left, apply(self.left.T, outside))

    def solve(self, design: Design, data: Data, vectors: Vectors | None = None) -> Ridge:
        inside, outside = self.split(data)
        noise = round_off(design) * apply(jnp.abs(self.left.T), jnp.abs(design).max(axis=1))
        return Ridge(
            self.gain(data),
            _identity_less(self.right.T * (1 - 1 / self.roots), self.right, vectors),
            jnp.sum((inside / self.roots) ** 2) + jnp.sum(outside**2),
            2 * jnp.log(self.roots).sum(),
            jnp.max(noise / self.roots),
        )


def _by_svd(design: Design, data: Data, vectors: Vectors | None = None) -> Ridge:
    return _Spectrum.of(design).solve(design, data, vectors)


def _differentiable(design: Design, data: Data, vectors: Vectors | None) -> Ridge:
    """The solution from the polar form of Y stacked on the identity, in Y's singular vectors."""
    frozen, frozen_data = jax.lax.stop_gradient((design, data))
    left, values, right, roots = spectrum = _Spectrum.of(frozen)
    error, zero = spectrum.solve(frozen, frozen_data).error, 0 * roots[0]
    rows, size = design.shape

    if rows < size:  # The same form of Y' is smaller, and has all that is needed.
        turned = matmul(design.T, left)
        polar = polar_in_own_basis(turned, right.T * (values / roots), roots, zero)
        whitened = apply(polar.inverse, apply(left.T, data))
        _, halving = lapack.cholesky(jnp.eye(rows, dtype=data.dtype) + polar.inverse)
        taken = matmul(halving, polar.factor.T)
        root = _identity_less(taken.T, taken, vectors)
        coefficients = apply(polar.factor, whitened)
        misfit = jnp.sum(whitened**2)
    else:
        turned = matmul(design, right.T)
        polar = polar_in_own_basis(turned, left * (values / roots), roots, zero)
        inside, outside = spectrum.split(frozen_data)
        fit = inside * (values / roots) / roots, apply(left, inside / roots / roots) + outside
        along, residuals = _fit(turned, data, polar, *fit)
        root = _times(chain(right.T, polar.inverse, right), vectors)
        coefficients = apply(right.T, along)
        misfit = jnp.sum(residuals**2) + jnp.sum(along**2)
    return Ridge(coefficients, root, misfit, _log_determinant(turned, polar), error)


@CustomJVP
def _fit(design: Design, data: Data, polar: Polar, coefficients: Array, residuals: Data) -> tuple:
    """The last two arguments, as functions of the first two."""
    return coefficients, residuals


@_fit.defjvp
def _fit_jvp(primals: tuple, tangents: tuple) -> tuple:
    coefficients, residuals = _fit(*primals)
    factor, _, inverse = primals[2]
    d_design, d_data = tangents[:2]
    unexplained = d_data - apply(d_design, coefficients)
    change = apply(inverse, apply(d_design.T, residuals)) + apply(factor.T, unexplained)
    return (coefficients, residuals), (apply(inverse, change), unexplained - apply(factor, change))


@CustomJVP
def _log_determinant(design: Design, polar: Polar) -> Array:
    return 2 * jnp.log(jnp.diag(polar.stretch)).sum()


@_log_determinant.defjvp
def _log_determinant_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, _, inverse = primals[1]
    return _log_determinant(*primals), 2 * jnp.sum(matmul(factor, inverse) * tangents[0])


def _by_normal_equations(designs: Design, data: Data) -> Ridge:
    identity = jnp.eye(designs.shape[2], dtype=designs.dtype)
    normal = identity + jax.vmap(matmul)(designs.mT, designs)
    root = _inverse_roots(normal)
    factors = jnp.diagonal(jax.vmap(lapack.cholesky)(normal)[0], axis1=1, axis2=2)
    coefficients = apply(root, apply(root, apply(designs.mT, data)))
    residuals = data - apply(designs, coefficients)
    misfit = jnp.sum(residuals**2, axis=1) + jnp.sum(coefficients**2, axis=1)
    return Ridge(coefficients, root, misfit, 2 * jnp.log(factors).sum(axis=1), 0 * misfit)


def _inverse_roots(stack: Float[Array, "stack size size"]) -> Float[Array, "stack size size"]:
    """Take inverse roots by the scaled Newton-Schulz iteration, for eigenvalues of at least 1.

    It needs only products, which every platform batches. On a CPU, it makes the LETKF with 10
    members nearly four times as fast as an SVD does.
    """
    count, size, _ = stack.shape
    identity = jnp.broadcast_to(jnp.eye(size, dtype=stack.dtype), stack.shape)
    scale = 1 + jnp.sqrt(jnp.sum((stack - identity) ** 2, axis=(1, 2), keepdims=True))
    lowest = jnp.min(scale**-0.5)
    # Past this, `solve_ridge` has no use for the result.
    lowest = jnp.where(lowest**-2 > 2 * widest_normal(stack), 1, lowest)

    # Many small matrices are multiplied fastest with the stack along the vector registers.
    axis = 2 if size <= min(count, SMALL_MATRIX) else 0
    start, identity = (jnp.moveaxis(x, 0, axis) for x in (stack / scale, identity))

    def product(left: Array, right: Array) -> Array:
        if axis == 0:
            return jax.vmap(matmul)(left, right)
        terms = [left[:, k, None] * right[k] for k in range(size)]
        return sum(terms[1:], start=terms[0])

    # The roots of the eigenvalues of `inverse @ root` lie between `lowest` and 1, and rise to 1.
    def step_for(joint: Array, lowest: Array) -> tuple[Array, Array]:
        stretch = jnp.sqrt(3 / (1 + lowest + lowest**2))
        step = stretch / 2 * (3 * identity - stretch**2 * joint)
        return step, stretch * lowest / 2 * (3 - (stretch * lowest) ** 2)

    def refine(carry: tuple) -> tuple:
        root, inverse, step, lowest = carry
        root, inverse = product(root, step), product(step, inverse)
        return root, inverse, *step_for(product(inverse, root), lowest)

    def unfinished(carry: tuple) -> Array:
        return carry[3] < 1 - 8 * round_off(stack)

    inverse, lowest = step_for(start, lowest)
    root = product(start, inverse)
    carry = (root, inverse, *step_for(product(inverse, root), lowest))
    _, inverse, step, _ = while_loop(unfinished, refine, carry)
    return jnp.moveaxis(product(step, inverse), axis, 0) / jnp.sqrt(scale)
