"""Fields of modules. A field's domain is declared once, for checking and for tuning."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .checks import as_real, check_positive_definite, concrete

Module = TypeVar("Module", bound=eqx.Module)

Real = Array | float
"""A hyperparameter: given as either, held as an array."""


class Domain(enum.StrEnum):
    REAL = "real"
    POSITIVE = "positive"
    NON_NEGATIVE = "non-negative"
    FRACTION = "fraction"
    COVARIANCE = "covariance"
    SEMI_DEFINITE = "semi-definite"


_WANTED: dict[Domain, tuple[str, Callable[[np.ndarray], Any]]] = {
    Domain.REAL: ("finite", np.isfinite),
    Domain.POSITIVE: ("positive and finite", lambda x: (x > 0) & np.isfinite(x)),
    Domain.NON_NEGATIVE: ("finite and not negative", lambda x: (x >= 0) & np.isfinite(x)),
    Domain.FRACTION: ("between 0 and 1", lambda x: (x >= 0) & (x <= 1)),
    Domain.COVARIANCE: ("positive definite", lambda x: (x > 0) & np.isfinite(x)),
    Domain.SEMI_DEFINITE: ("positive semi-definite", lambda x: (x >= 0) & np.isfinite(x)),
}


def check_domain(name: str, value: ArrayLike, domain: Domain) -> None:
    """A covariance is a scalar, a diagonal, a matrix or a stack of matrices."""
    shape, known = np.shape(value), concrete(value)
    matrices = domain in (Domain.COVARIANCE, Domain.SEMI_DEFINITE) and len(shape) >= 2
    if matrices and (len(shape) > 3 or len(set(shape[-2:])) > 1 or 0 in shape):
        raise ValueError(f"{name} must be a scalar, a diagonal or square, got shape {shape}")
    if known is None:
        return
    if matrices:
        for index, matrix in enumerate(known.reshape(-1, *shape[-2:])):
            label = f"{name}[{index}]" if len(shape) == 3 else name
            check_positive_definite(label, matrix, semi=domain is Domain.SEMI_DEFINITE)
        return
    wanted, holds = _WANTED[domain]
    if not np.all(holds(known)):
        raise ValueError(f"{name} must be {wanted}, got {known[~holds(known)].flat[0]:g}")


def as_setting(
    name: str, value: Any, domain: Domain, dtype: Any = None, *, scalar: bool = True
) -> Array:
    """A real array, which is checked unless it is traced."""
    array = as_real(name, value)
    if scalar and array.ndim:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}; vmap over a batch")
    check_domain(name, array, domain)
    return array if dtype is None else array.astype(dtype)


def parameter(
    name: str,
    domain: Domain,
    *,
    scalar: bool = True,
    bound: str | None = None,
    by_leaf: bool = False,
    **options: Any,
) -> Any:
    """A field that holds a checked array leaf. Modules pass through, as does a default of None.

    `bound` names the static field that limits it from above. With `by_leaf`, it may be a
    mapping of arrays.
    """

    def convert(value: Any) -> Any:
        if isinstance(value, eqx.Module) or (value is None and options.get("default", 0) is None):
            return value
        if by_leaf and isinstance(value, Mapping):
            arrays = {key: as_real(name, x) for key, x in value.items()}
            for array in arrays.values():
                check_domain(name, array.ravel(), domain)
            return arrays
        return as_setting(name, value, domain, scalar=scalar)

    return eqx.field(converter=convert, metadata={"domain": domain, "bound": bound}, **options)


def function(name: str, adapt: Callable = lambda value: value, **options: Any) -> Any:
    """A field that holds a callable. A module's arrays stay leaves; a plain function is static."""

    def convert(value: Any) -> Any:
        if value is None and options.get("default", 0) is None:
            return value
        if not callable(value := adapt(value)):
            raise TypeError(f"{name} must be callable, got {value!r:.60}")
        return jax.tree_util.Partial(value) if jax.tree_util.all_leaves([value]) else value

    return eqx.field(converter=convert, **options)


def domain_of(owner: Any, name: str) -> tuple[Domain | None, float | None]:
    """The domain and the upper bound that a module declares for one of its fields."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    declared = next((field.metadata for field in fields if field.name == name), {})
    bound = declared.get("bound")
    return declared.get("domain"), bound and getattr(owner, bound)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Every real or complex array in this precision, so that float32 work stays float32."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(
            leaf, np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
        )

    return jax.tree.map(convert, tree)


def with_private(module: Module, **values: Any) -> Module:
    """A copy of the module with these fields set, without running its constructor again."""
    # Equinox would take a `copy.copy` to be still under construction, and would never free it.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **values)
    return changed


def held_fixed(tree: PyTree) -> PyTree:
    """`jax.lax.stop_gradient`, for a tree that may hold other things than arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
