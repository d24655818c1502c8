"""Pytrees as flat vectors. Filters see only those; drivers convert at their boundary."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.boundary import warn_caller
from ..core.checks import as_real, concrete, is_traced
from ..io.labels import by_name, find_names, labelled_columns, listing
from .leaves import Leaf, Shape, is_key

Flat = Float[Array, "*leading size"]

_MANY_NAMES = 10**5
LIKE_REMEDY = "for a state that is a pytree or a field, give StateSpaceModel(..., like=a_state)"


def path_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def is_column(value: Any) -> bool:
    """Whether it stands for one array, though JAX may take it for a container."""
    if isinstance(value, list):
        return all(
            isinstance(x, numbers.Number) or (type(x) is list and is_column(x)) for x in value
        )
    return hasattr(value, "shape") and jax.tree_util.all_leaves([value])


def is_structured(value: Any, axes: int) -> bool:
    """Whether it is more than real vectors behind `axes` leading axes, or a table's columns."""
    if isinstance(value, Mapping):
        return any(isinstance(x, Mapping) or is_structured(x, axes - 1) for x in value.values())
    if type(value) in (list, tuple):
        if not value or isinstance(value[0], numbers.Real):
            return axes < 0
        shapes = {np.shape(x) for x in value if hasattr(x, "shape") or np.isscalar(x)}
        uneven = type(value) is tuple and len(shapes) > 1
        return uneven or isinstance(value[0], Mapping) or is_structured(value[0], axes - 1)
    if is_column(value):
        return len(value.shape) > axes + 1
    return value is not None and not jax.tree_util.all_leaves([value])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The form of a pytree of arrays, and its place in a vector of precision `dtype`."""

    tree: Any
    leaves: tuple[Leaf, ...]
    dtype: np.dtype

    @classmethod
    def of(
        cls, example: PyTree, *, exact: bool = True, grid: Shape = (), axes: int = 0
    ) -> "Structure":
        """That of an example, without its first `axes` axes.

        Args:
            exact: Split whole numbers into as many digits as the precision needs.
            grid: Complex leaves of the right shape are half spectra of real fields on this grid.
        """
        found, tree = jax.tree.flatten_with_path(example, is_leaf=is_column)
        shapes = {path_name(path): _shape_of(path_name(path), x, axes) for path, x in found}
        if len(shapes) < max(len(found), 1):
            raise ValueError(f"{example!r:.60} must hold arrays, each with a path of its own")
        inexact = [x.dtype for x in shapes.values() if jnp.issubdtype(x.dtype, jnp.inexact)]
        widest = max(jnp.finfo(x).bits for x in inexact or [jnp.result_type(float)])
        dtype, bits = (np.float64, 48) if widest > 32 else (np.float32, 24)
        leaves = (Leaf.of(name, x, bits * exact, grid) for name, x in shapes.items())
        return cls(tree, tuple(leaves), np.dtype(dtype))

    @functools.cached_property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @property
    def names(self) -> list[str]:
        return [leaf.name for leaf in self.leaves]

    @property
    def is_vector(self) -> bool:
        """Whether it is one array of at most one axis, and not complex."""
        leaf = self.leaves[0]
        return self.names == [""] and len(leaf.shape) <= 1 and leaf.kind in ("real", "whole")

    def spans(self) -> Iterator[tuple[Leaf, slice]]:
        ends = np.cumsum([leaf.size for leaf in self.leaves]).tolist()
        return ((x, slice(end - x.size, end)) for x, end in zip(self.leaves, ends, strict=True))

    def mask(self, *kinds: str) -> Bool[np.ndarray, " size"]:
        """The components of the leaves of these kinds."""
        return np.repeat([x.kind in kinds for x in self.leaves], [x.size for x in self.leaves])

    def flatten(
        self, what: str, value: PyTree, axes: int = 0, *, summary: bool = False, xp: Any = jnp
    ) -> Flat:
        """Vectors behind the value's `axes` leading axes. Such vectors pass as they are.

        Args:
            what: Names the value in an error.
            summary: The value is a mean or a spread, whose whole numbers may have fractions.
        """
        if self.names != [""] and is_column(value):
            value = self._by_label(what, value, axes)
        if is_column(value) and np.shape(value)[axes:] == (self.size,):
            flat = self._array(value, xp)
            if self.names != [""] or flat.dtype.kind == "f" or self.leaves[0].kind == "real":
                return (
                    flat.astype(self.dtype) if xp is np else as_real(what, flat).astype(self.dtype)
                )
        parts, leading = [], None
        for leaf, given in zip(self.leaves, self._given(what, value), strict=True):
            where = f"{leaf.name} of {what}" if leaf.name else what
            array = self._array(given, xp)
            if summary and leaf.key_dtype is not None:
                array = xp.zeros(array.shape[:axes] + leaf.shape, self.dtype)
            leading = array.shape[:axes] if leading is None else leading
            _check(where, leaf, array, leading, axes, summary)
            parts.append(leaf.encode(xp, array, axes, self.dtype).reshape(*leading, leaf.size))
        return xp.concatenate(parts, axis=-1)

    def _by_label(self, what: str, table: Any, axes: int) -> Any:
        """Match a table's columns to the leaves or to the components. Anything else passes."""
        columns = labelled_columns(table, axes + 1)
        if columns is None:
            return table
        labels = [label for label, _ in columns]
        found = find_names(what, labels, self.names)
        if None not in found:
            return {name: columns[k][1] for name, k in zip(self.names, found, strict=True)}  # pyright: ignore[reportCallIssue, reportArgumentType]
        return self.in_order(what, table, self.component_names(), axes)

    def in_order(
        self, what: str, table: Any, names: Sequence[str], axes: int, dates: Any = None
    ) -> Any:
        """Put a table's columns in the order of the components, which have these names."""
        labels = [label for label, _ in labelled_columns(table, axes + 1) or ()]
        if labels and all(k is None for k in find_names(what, labels, names)):
            self.warn_of_order(what, names)
        return by_name(what, table, names, axes + 1, dates)

    def warn_of_order(self, what: str, names: Sequence[str]) -> None:
        if len(self.leaves) > 1:
            warn_caller(
                f"no column of {what} has one of the model's names, so they are taken in the order "
                f"{listing(names)}, in which JAX sorts a dict's keys; name the columns so"
            )

    @staticmethod
    def _array(value: Any, xp: Any) -> Any:
        if isinstance(value, jax.Array):
            return xp.asarray(jax.random.key_data(value) if is_key(value.dtype) else value)
        return xp.asarray(value if is_traced(value) else concrete(value))

    def _given(self, what: str, value: PyTree) -> list[Any]:
        """The value's leaves, found by their paths. A mapping may spell those out."""
        wanted = set(self.names)
        found = _by_path(value, wanted)
        if found.keys() != wanted:
            ours, theirs = (
                "one array" if list(x) == [""] else f"the leaves {listing(list(x))}"
                for x in (self.names, found)
            )
            raise ValueError(f"{what} must have {ours}, and has {theirs}")
        return [found[name] for name in self.names]

    def _rebuild(self, flat: Any, build: Callable[[Leaf, list], Any]) -> PyTree:
        def parts(leaf: Leaf, span: slice) -> list:
            rows = flat[..., span].reshape(*flat.shape[:-1], leaf.parts, leaf.size // leaf.parts)
            return [
                rows[..., k, :].reshape(flat.shape[:-1] + leaf.field) for k in range(leaf.parts)
            ]

        return self.tree.unflatten([build(x, parts(x, span)) for x, span in self.spans()])

    def unflatten(self, flat: Any, xp: Any = jnp) -> PyTree:
        return self._rebuild(flat, lambda leaf, parts: leaf.decode(xp, parts))

    def averages(self, flat: Flat) -> PyTree:
        """Means in this structure, as floats."""
        return self._rebuild(flat, lambda leaf, parts: leaf.average(jnp, parts))

    def pointwise(self, flat: Flat) -> PyTree:
        """Spreads or quantiles in this structure, as floats."""
        return self._rebuild(flat, Leaf.pointwise)

    def per_leaf(self, what: str, value: PyTree) -> list[Any]:
        """Each leaf's own of a prefix of the structure, or of a mapping by path; or else None."""
        given = _by_path(value, set(self.names))
        for path in given:
            if not any(_is_within(name, path) for name in self.names):
                raise ValueError(f"{what} names {path!r}, but the leaves are {listing(self.names)}")
        paths = ([x for x in given if _is_within(name, x)] for name in self.names)
        return [given[max(each, key=len)] if each else None for each in paths]

    def per_component(
        self, what: str, value: PyTree, default: Any, *, discrete: bool = False
    ) -> Any:
        """A vector from values per leaf, which broadcast. Without `discrete`, those get none."""
        if self._is_per_component(value):
            return value
        xp, parts = jnp if is_traced(value) else np, []
        for leaf, own in zip(self.leaves, self.per_leaf(what, value), strict=True):
            own = default if own is None or (leaf.is_discrete and not discrete) else own
            own = (
                [default if x is None else x for x in own] if isinstance(own, list | tuple) else own
            )
            try:
                parts.append(xp.broadcast_to(xp.asarray(own), (leaf.parts, *leaf.field)).ravel())
            except ValueError:
                raise ValueError(
                    f"{what} has shape {np.shape(own)} for {leaf.name or 'a state'}, "
                    f"of shape {leaf.field}"
                ) from None
        return xp.concatenate(parts)

    def _is_per_component(self, value: Any) -> bool:
        if type(value) in (list, tuple):
            return len(value) == self.size and np.isscalar(value[0])
        return getattr(value, "shape", None) == (self.size,)

    def component_names(self, given: PyTree = None) -> Sequence[str]:
        """`given` may name all components, or the entries of some leaves."""
        if given is None or isinstance(given, LazyNames):
            return LazyNames(self) if self.size > _MANY_NAMES else _default_names(self)
        if self._is_per_component(given):
            # The components' own names in another order would label each as another.
            return _default_names(self) if set(given) == set(_default_names(self)) else tuple(given)
        own = ([x] if isinstance(x, str) else x for x in self.per_leaf("names", given))
        pairs = zip(self.leaves, own, strict=True)
        return tuple(name for leaf, entries in pairs for name in leaf.component_names(entries))


class LazyNames(Sequence):
    """A large structure's names, which are spelled out only if they are read."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, LazyNames):
            return self.structure == other.structure
        return _default_names(self.structure) == other

    def __len__(self) -> int:
        return self.structure.size

    def __getitem__(self, index: Any) -> Any:
        return _default_names(self.structure)[index]

    def __iter__(self) -> Iterator[str]:
        return iter(_default_names(self.structure))

    def __repr__(self) -> str:
        return repr(_default_names(self.structure))


@functools.lru_cache(maxsize=16)
def _default_names(structure: Structure) -> tuple[str, ...]:
    return tuple(name for leaf in structure.leaves for name in leaf.component_names())


def _is_within(name: str, path: str) -> bool:
    return not path or f"{name}.".startswith(f"{path}.")


def _by_path(value: PyTree, names: set[str]) -> dict[str, Any]:
    """The leaves of a value, which end at these paths at the latest."""

    def ends(path: tuple, node: Any) -> bool:
        return path_name(path) in names and not isinstance(node, Mapping)

    if hasattr(value, "data_vars") or hasattr(value, "columns"):
        value = dict(value.items())
    found = jax.tree.leaves_with_path(value, ends, is_leaf_takes_path=True)
    return {path_name(path): leaf for path, leaf in found}


def _shape_of(name: str, leaf: Any, axes: int) -> jax.ShapeDtypeStruct:
    if not (eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)):
        leaf = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    if not is_key(leaf.dtype) and not (
        leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jnp.number)
    ):
        raise ValueError(f"{name or 'it'} must be an array of numbers or keys, got {leaf!r:.60}")
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape[axes:], dtype)


def _check(where: str, leaf: Leaf, array: Any, leading: Shape, axes: int, summary: bool) -> None:
    shapes = [leading + leaf.shape, leading + leaf.field][: 1 + summary]
    if array.shape not in shapes or len(leading) < axes:
        rows = (
            (f" behind {axes} leading {'axes' if axes > 1 else 'axis'} like the others")
            if (axes > 0)
            else ""
        )
        raise ValueError(f"{where} must have shape {leaf.shape}{rows}, got {array.shape}")
    if jnp.iscomplexobj(array) and leaf.kind not in ("complex", "spectrum"):
        raise ValueError(f"{where} must be real, got {array.dtype}")
    if leaf.kind == "spectrum" and not (summary or jnp.iscomplexobj(array)):
        raise ValueError(f"{where} must be complex, got {array.dtype}")
    if leaf.is_discrete and leaf.bits and not summary and jnp.issubdtype(array.dtype, jnp.inexact):
        raise ValueError(f"{where} must be of {leaf.dtype}, as in like, got {array.dtype}")
