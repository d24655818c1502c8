"""Small dense linear algebra, with derivatives that stay finite where JAX's own do not."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "rows columns"]
Square = Float[Array, "size size"]
Values = Float[Array, " size"]


def matmul(left: Float[Array, "rows inner"], right: Float[Array, "inner columns"]) -> Matrix:
    """`left @ right` in full precision, even in a derivative rule that is traced after our call."""
    return jnp.matmul(left, right, precision="highest")


def chain(*matrices: Matrix) -> Matrix:
    """The product of several, from the left."""
    return functools.reduce(matmul, matrices)


def apply(
    matrix: Float[Array, "*stack rows columns"], vector: Float[Array, "*stack columns"]
) -> Float[Array, "*stack rows"]:
    """`matrix @ vector`, for one of each or for stacks."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0. NaN and negative numbers still give NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_divide(numerator: Array | float, denominator: Array, floor: Array | float = 0) -> Array:
    """The quotient, or 0 where the denominator is no larger than `floor`."""
    small = denominator <= floor
    return jnp.where(small, 0, numerator / jnp.where(small, 1, denominator))


def round_off(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def smallest_divisor(x: Array) -> float:
    """Below this, the derivative of a quotient would overflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.5


def variance_ratio(numerator: Array, denominator: Array) -> Array:
    """`safe_divide` for sums of squares, which in small units lie far below `smallest_divisor`."""
    smallest = float(jnp.finfo(denominator.dtype).tiny) / round_off(denominator)
    unit = jax.lax.stop_gradient(safe_divide(1.0, denominator, smallest))
    return safe_divide(numerator * unit, denominator * unit)


def reflect(normal: Float[Array, " rows"], matrix: Matrix) -> Matrix:
    """The Householder reflection of each column."""
    along = jnp.sum(normal[:, None] * matrix, axis=0)
    return matrix - normal[:, None] * (2 / jnp.sum(normal**2) * along)


def _mean_normal(size: int, like: Array) -> Float[Array, " rows"]:
    """The reflection along this takes the mean of the rows to the first row."""
    return jnp.full(size, size**-0.5, like.dtype).at[0].add(1)


def to_contrasts(matrix: Matrix) -> Float[Array, "contrasts columns"]:
    """The rows less their mean, in an orthonormal basis. Unlike centred rows, these vary freely."""
    return reflect(_mean_normal(len(matrix), matrix), matrix)[1:]


def from_contrasts(contrasts: Float[Array, "contrasts columns"]) -> Matrix:
    """The centred rows that have these contrasts."""
    normal = _mean_normal(len(contrasts) + 1, contrasts)
    return reflect(normal, jnp.pad(contrasts, ((1, 0), (0, 0))))
