"""Samplers draw independent rows of mean zero and unit covariance.

Their signature is that of `jax.random.normal`: `(key, shape, dtype)`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.draws import gaussian, subkeys

__all__ = ["Sampler", "gaussian", "laplace"]

Sampler = Callable[[PRNGKeyArray, tuple[int, int], Any], Float[Array, "members white"]]


def laplace(
    key: PRNGKeyArray, shape: tuple[int, int], dtype: Any = float
) -> Float[Array, "members white"]:
    """The symmetric multivariate Laplace: a Gaussian row times the root of a unit exponential.

    Args:
        key: Fixes the draws.
        shape: The numbers of rows and of columns.
        dtype: A real floating-point type.

    Returns:
        Independent rows of mean 0 and unit covariance.
    """
    row_key, scale_key = subkeys(key, 2)
    scale = jnp.sqrt(jax.random.exponential(scale_key, (shape[0], 1), dtype))
    return scale * gaussian(row_key, shape, dtype)
