"""Tracing and compiling functions that call users' code."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .closures import call_traced, compiled_in, versions_of
from .modes import unchecked, users_modes

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_MOST_REMEMBERED = 256


def jit(function: Callable[Arguments, Value], **options: Any) -> Callable[Arguments, Value]:
    """`eqx.filter_jit`, which compiles again when what a callable reads has changed."""

    def traced(versions: tuple[int, ...], _modes: Any, arguments: tuple, keywords: dict) -> Value:
        call = functools.partial(function, *arguments, **keywords)
        return call_traced(call, compiled_in((arguments, keywords)), versions)

    traced.__name__ = traced.__qualname__ = getattr(function, "__name__", "function")
    jitted = eqx.filter_jit(traced, **options)

    @functools.wraps(function)
    @unchecked
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        versions = versions_of(compiled_in((arguments, keywords)))
        return jitted(versions, users_modes(), arguments, keywords)

    return call


def from_shapes(function: Callable[..., Value]) -> Callable[..., Value]:
    """Remembers the values of a function that reads only the shapes and types of arrays."""
    known: dict[Hashable, Value] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Value:
        (leaves, tree), roots = jax.tree.flatten(arguments), compiled_in(arguments)
        shapes = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        versions = versions_of(roots)
        key = tree, shapes, versions, jax.dtypes.canonicalize_dtype(float)
        if key not in known:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            known[key] = call_traced(lambda: function(*arguments), roots, versions)
        return known[key]

    return call
