"""The arguments of a compiled function: its arrays, and a key for all the rest."""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from .unstable import ARRAY_TYPES, function_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    """A pytree without its arrays. It passes through `jit` as it is.

    Attributes:
        others: For each leaf, its type and its value; or None for an array.
    """

    structure: Any
    others: tuple[tuple[type, Any] | None, ...]

    def with_arrays(self, arrays: list) -> PyTree:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x[1] for x in self.others])


class Arguments:
    """A pytree, taken apart.

    Attributes:
        arrays: Its arrays, or their shapes.
        users_code: The functions and objects in it that are not this package's own.
    """

    def __init__(self, tree: PyTree) -> None:
        self.tree, self.users_code = tree, []
        leaves, structure = jax.tree.flatten(tree, is_leaf=self._note)
        self.arrays = [x for x in leaves if _is_data(type(x))]
        others = tuple([None if _is_data(type(x)) else (type(x), x) for x in leaves])
        self.outline = Outline(structure, others)

    def _note(self, node: Any) -> bool:
        if _may_be_users(type(node)):
            code = function_of(node) if isinstance(node, Partial) else node
            if not _is_our_function(code):
                self.users_code.append(code)
        return False

    def key(self) -> Hashable:
        """Make a key of everything but the arrays. It keeps none of the user's functions alive."""
        return _weak_key(self.tree) if self.users_code else self.outline


def holds_users_code(tree: PyTree) -> bool:
    return bool(Arguments(tree).users_code)


@functools.cache
def _is_data(kind: type) -> bool:
    return issubclass(kind, (*ARRAY_TYPES, np.ndarray, np.generic, jax.ShapeDtypeStruct))


@functools.cache
def _may_be_users(kind: type) -> bool:
    """A class of ours says by `_calls_users_code` that it holds such code in a static field."""
    library = kind.__module__.partition(".")[0]
    if library == "fetpf_jax":
        return getattr(kind, "_calls_users_code", False)
    is_library = library in ("builtins", "equinox", "jax", "jaxlib", "numpy")
    return not is_library or "__call__" in dir(kind)


def _is_our_function(value: Any) -> bool:
    """A function that is made inside another may close over the user's."""
    return (
        isinstance(value, types.FunctionType)
        and "<locals>" not in value.__code__.co_qualname
        and value.__globals__.get("__name__", "").startswith("fetpf_jax.")
    )


def _weak_key(tree: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, Partial))

    def of(leaf: Any) -> Hashable:
        if isinstance(leaf, Partial):
            return Weak(function_of(leaf)), _weak_key((leaf.args, leaf.keywords))
        if _is_data(type(leaf)):
            return None
        return Weak(leaf) if callable(leaf) else (type(leaf), leaf)

    return structure, tuple(map(of, leaves))


class Weak:
    """A callable as part of a key. It is held weakly if Python allows, and need not be hashable."""

    def __init__(self, value: Any, on_death: Callable | None = None) -> None:
        self._kind = type(value)
        self._hash = id(getattr(value, "__func__", value))
        # A bound method is made anew at each access, so it is its object that must be watched.
        reference = weakref.WeakMethod if isinstance(value, types.MethodType) else weakref.ref
        try:
            self._value = reference(value, on_death)
        except TypeError:
            self._value = lambda: value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Weak) or (own := self._value()) is None:
            return False
        # `==` may compare arrays, so it is asked only of methods, which it compares by identity.
        return own is other._value() or (self._kind is types.MethodType and own == other._value())

    def __hash__(self) -> int:
        return self._hash
