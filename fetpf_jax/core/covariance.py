"""Covariances in every accepted form, and the factors through which they are used."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._jax.draws import gaussian
from .._jax.lapack import cholesky
from .._jax.linalg import Square, matmul, round_off, safe_divide, safe_sqrt
from .._jax.spectral import symmetric_root
from .checks import check_shape
from .fields import Domain, parameter

Rows = Float[Array, "rows state"]


class LowRankCovariance(eqx.Module):
    """The covariance `factor @ factor.T + diag(diagonal)`, which is never formed.

    Args:
        factor: Of shape `(state, rank)`.
        diagonal: Positive variances, of shape `(state,)`.
    """

    factor: Float[Array, "state rank"] = parameter("factor", Domain.REAL, scalar=False)
    diagonal: Float[Array, " state"] = parameter("diagonal", Domain.POSITIVE, scalar=False)

    def __check_init__(self) -> None:
        check_shape("factor", self.factor.shape, "state", "rank")
        check_shape("diagonal", self.diagonal.shape, len(self.factor))


Covariance = Array | np.ndarray | float | LowRankCovariance
"""A scalar (times the identity), a diagonal, a matrix, or low rank plus diagonal."""


class AbstractFactor(eqx.Module):
    """A square root of a covariance P."""

    @abc.abstractmethod
    def whiten(self, rows: Rows) -> Float[Array, "rows white"]:
        """Rows whose inner products are those of `rows` under the inverse of P."""

    @abc.abstractmethod
    def colour(self, draws: Float[Array, "rows white"]) -> Rows:
        """Rows of covariance P, from rows of unit covariance."""

    @abc.abstractmethod
    def parts(self) -> tuple[Rows, Float[Array, " state"]]:
        """The rows and diagonal for which P is `rows.T @ rows + diag(diagonal)`."""

    @property
    @abc.abstractmethod
    def white_size(self) -> int: ...


class DiagonalFactor(AbstractFactor):
    root: Float[Array, " state"]

    def whiten(self, rows: Rows) -> Rows:
        return rows / self.root

    def colour(self, draws: Rows) -> Rows:
        return draws * self.root

    def parts(self) -> tuple[Rows, Float[Array, " state"]]:
        return self.root[None][:0], self.root**2

    @property
    def white_size(self) -> int:
        return len(self.root)


class DenseFactor(AbstractFactor):
    root: Float[Array, "state state"]
    inverse: Float[Array, "state state"]

    def whiten(self, rows: Rows) -> Rows:
        return matmul(rows, self.inverse.T)

    def colour(self, draws: Rows) -> Rows:
        return matmul(draws, self.root.T)

    def parts(self) -> tuple[Rows, Float[Array, " state"]]:
        return self.root.T, jnp.zeros_like(self.root[0])

    @property
    def white_size(self) -> int:
        return len(self.root)


class LowRankFactor(AbstractFactor):
    """Writes a row as `root * u + factor @ v`; the shortest such `(u, v)` is its white form."""

    root: Float[Array, " state"]
    factor: Float[Array, "state rank"]
    gain: Float[Array, "state rank"]

    def whiten(self, rows: Rows) -> Float[Array, "rows white"]:
        low = matmul(rows, self.gain)
        return jnp.hstack([(rows - matmul(low, self.factor.T)) / self.root, low])

    def colour(self, draws: Float[Array, "rows white"]) -> Rows:
        size = len(self.root)
        return draws[:, :size] * self.root + matmul(draws[:, size:], self.factor.T)

    def parts(self) -> tuple[Rows, Float[Array, " state"]]:
        return self.factor.T, self.root**2

    @property
    def white_size(self) -> int:
        return sum(self.factor.shape)


class RowsFactor(AbstractFactor):
    """The covariance `rows.T @ rows` of a sample. It may be singular, so it serves only to draw."""

    rows: Rows

    def whiten(self, rows: Rows) -> Rows:
        raise TypeError("the covariance of a sample has no inverse")

    def colour(self, draws: Float[Array, "rows white"]) -> Rows:
        return matmul(draws, self.rows)

    def parts(self) -> tuple[Rows, Float[Array, " state"]]:
        return self.rows, jnp.zeros_like(self.rows[0])

    @property
    def white_size(self) -> int:
        return len(self.rows)


def check_fits(name: str, covariance: Any, size: int, *, stack: bool = False) -> None:
    """Refuse a covariance that is not one of `size` components."""
    low_rank = isinstance(covariance, LowRankCovariance)
    shape = covariance.diagonal.shape if low_rank else np.shape(covariance)
    if (shape[1:] if stack and len(shape) == 3 else shape) not in [(), (size,), (size, size)]:
        raise ValueError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}), got {shape}"
        )


def factorise(covariance: Covariance | AbstractFactor, size: int) -> AbstractFactor:
    """A covariance that is not positive definite gives NaN."""
    if isinstance(covariance, AbstractFactor):
        return covariance
    if isinstance(covariance, LowRankCovariance):
        factor = covariance.factor
        scaled = factor / covariance.diagonal[:, None]
        capacitance = jnp.eye(factor.shape[1], dtype=factor.dtype) + matmul(factor.T, scaled)
        _, inverse = cholesky(capacitance)
        gain = matmul(scaled, matmul(inverse.T, inverse))
        return LowRankFactor(jnp.sqrt(covariance.diagonal), factor, gain)
    array = jnp.asarray(covariance)
    if array.ndim < 2:
        return DiagonalFactor(jnp.broadcast_to(jnp.sqrt(array), size))
    return DenseFactor(*cholesky(array))


def whitened(
    residuals: Float[Array, "members observed"],
    seen: Bool[Array, " observed"],
    covariance: Array,
    independent: bool = False,
) -> tuple[Float[Array, "members observed"], Float[Array, " observed"]]:
    """Rows of `R^(-1/2) residual`, and each component's share of the Gaussian density's constant.

    Both are zero for a component that is not seen. With `independent`, a correlated R gives NaN.
    """
    residuals, size = jnp.where(seen, residuals, 0), len(seen)
    if covariance.ndim == 2 and not independent:
        # With rows of the identity in their place, the missing components drop out of the factor.
        identity = jnp.eye(size, dtype=residuals.dtype)
        root, inverse = cholesky(jnp.where(seen & seen[:, None], covariance, identity))
        residuals, scales = matmul(residuals, inverse.T), jnp.diag(root)
    else:
        scales = jnp.sqrt(variances_of(covariance, size))
        if covariance.ndim == 2:
            scales = jnp.where(jnp.count_nonzero(covariance) > size, jnp.nan, scales)
        residuals = residuals / scales
    return residuals, jnp.where(seen, -jnp.log(scales) - math.log(2 * math.pi) / 2, 0)


def variances_of(covariance: Array, size: int) -> Float[Array, " size"]:
    return jnp.diag(covariance) if covariance.ndim == 2 else jnp.broadcast_to(covariance, size)


def draw(key: PRNGKeyArray, covariance: Covariance, count: int, size: int, dtype: Any) -> Rows:
    """Gaussian rows of mean zero. The covariance may be singular; if indefinite, it gives NaN."""
    if isinstance(covariance, LowRankCovariance):
        factor = factorise(covariance, size)
        return factor.colour(gaussian(key, (count, factor.white_size), dtype))
    draws = gaussian(key, (count, size), dtype)
    array = jnp.asarray(covariance)
    return draws * safe_sqrt(array) if array.ndim < 2 else matmul(draws, _any_root(array).T)


def _any_root(matrix: Square) -> Square:
    """Cholesky's factor where it is sound, and otherwise one from the correlations' spectrum."""
    deviations = safe_sqrt(jnp.diag(matrix))
    pivots = jnp.diag(cholesky(jax.lax.stop_gradient(matrix))[0])
    definite = jnp.all(pivots > round_off(matrix) ** 0.5 * deviations)
    triangle, _ = cholesky(jnp.where(definite, matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))

    inverse = safe_divide(1.0, deviations)
    correlation = matrix * inverse * inverse[:, None]
    root = symmetric_root(correlation)
    fits = jnp.abs(matmul(root, root) - correlation).max() <= round_off(matrix) ** 0.25
    return jnp.where(definite, triangle, jnp.where(fits, deviations[:, None] * root, jnp.nan))
