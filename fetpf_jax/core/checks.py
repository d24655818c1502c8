"""Checks of shapes and concrete values, made before anything is compiled."""

import math
import numbers
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.unstable import is_tracer

MAX_ARRAY_ENTRIES = 2**28


def is_traced(value: Any) -> bool:
    """Whether any part of the value is a placeholder of `jit`, `vmap` or `grad`."""
    return any(map(is_tracer, jax.tree.leaves(value)))


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, with NaN where it is masked or missing; or None while it is traced."""
    if is_traced(value):
        return None
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "isna"):  # pandas' nullable columns.
        array = np.where(value.isna(), np.nan, array)
        if all(isinstance(cell, numbers.Real) for cell in array.flat):
            return array.astype(float)
    return array


def is_real_array(value: Any) -> bool:
    """Whether it is a JAX array in a precision that the filters work in."""
    usual = np.float32, jax.dtypes.canonicalize_dtype(float)
    return isinstance(value, jax.Array) and value.dtype in usual and not value.weak_type


def as_real(name: str, value: Any) -> Array:
    """An array of float32 or float64. What is concrete stays so, even inside `jit`."""
    if is_real_array(value):
        return value  # It need not leave its device.
    try:
        known = concrete(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if known is None:
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise ValueError(f"{name} must be real, got {array.dtype}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    if known.dtype.kind not in "biuf" and known.dtype != jnp.bfloat16:
        raise ValueError(f"{name} must be real, got {value!r:.60}")
    with jax.ensure_compile_time_eval():
        return jnp.asarray(known if known.dtype == np.float32 else known.astype(float))


def returned(what: str, value: Any, dtype: Any) -> Array:
    """The value of a user's function in this precision, which must not drop an imaginary part."""
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(
            f"{what} must be real, got {array.dtype}; take its real part if that is meant, or "
            "give the model like=, a state with complex leaves"
        )
    return array.astype(dtype)


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def check_positive(name: str, value: Any) -> None:
    """Check a static setting, which must be a Python number and cannot be traced."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive Python number, got {value!r}")


def check_shape(name: str, shape: tuple[int, ...], *wanted: int | str) -> None:
    """A string in `wanted` names an axis of any size but zero."""
    if len(shape) != len(wanted) or not all(
        size > 0 if isinstance(want, str) else size == want
        for size, want in zip(shape, wanted, strict=True)
    ):
        axes = ", ".join(map(str, wanted)) + ("," if len(wanted) == 1 else "")
        raise ValueError(f"{name} must have shape ({axes}), got {shape}")


def check_instance(name: str, value: Any, kind: type | types.UnionType, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, got {value!r:.60}")


def check_size(
    what: str, shape: tuple[int, ...], copies: int, remedy: str, limit: int | None = None
) -> None:
    """Refuse an array past the size limit, of which the computation would hold `copies`."""
    entries, limit = math.prod(shape), limit or MAX_ARRAY_ENTRIES
    if entries > limit:
        raise ValueError(
            f"{what} of {' x '.join(f'{size:,}' for size in shape)} needs about "
            f"{copies * 8 * entries / 2**30:,.0f} GiB of memory, and the limit is "
            f"{limit:,} entries; {remedy}"
        )


def check_positive_definite(name: str, matrix: np.ndarray, *, semi: bool = False) -> None:
    """Judged on the correlations, so that the components' units do not matter."""
    wanted = "positive semi-definite" if semi else "positive definite"
    varying = np.diagonal(matrix) > 0
    constant = semi and not (matrix[~varying].any() or matrix[:, ~varying].any())
    if not (np.isfinite(matrix).all() and (varying.all() or constant)):
        raise ValueError(
            f"{name} must be {wanted}, but has an entry that is not finite "
            "or a variance that is not positive"
        )
    if not varying.any():
        return
    matrix = matrix[varying][:, varying]
    scale = np.sqrt(np.diagonal(matrix).astype(float))
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-3:
        raise ValueError(f"{name} must be symmetric {wanted}, but is not symmetric")
    eigenvalues = np.linalg.eigvalsh(correlation)
    noise = np.finfo(matrix.dtype).eps * eigenvalues[-1]
    if eigenvalues[0] <= (-4 * len(matrix) * noise if semi else noise):
        raise ValueError(
            f"{name} must be {wanted}, but its correlation matrix has the "
            f"eigenvalue {eigenvalues[0]:.3g}"
        )
