"""Tracing and compiling functions that call users' code."""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from .closures import call_traced, compiled_in, versions_of
from .modes import unchecked, users_modes

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_MAX_REMEMBERED = 256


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


def compiler_options(small_state: bool = False) -> dict[str, Any]:
    """On a CPU, splitting a kernel among threads costs more than it saves, even with one device.

    The second pass hands products and sums to a library, which is faster for small ones, and splits
    the large ones itself. In the order that saves memory, small kernels wait for each other, so XLA
    wakes no other thread for them.
    """
    if jax.default_backend() != "cpu":
        return {}
    passes = "cpu-parallel-task-assigner" + ("" if small_state else ",dot-library-rewriter")
    options = {"xla_disable_hlo_passes": passes}
    name, order = "xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if small_state and is_known_option(name, order):
        options[name] = order
    return options


@functools.cache
def is_known_option(name: str, value: Any) -> bool:
    """Whether this release of XLA takes it. One that only saves time must not stop a later one."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_compiler_options() -> dict[str, Any]:
    """`compiler_options`, for a program that may take longer to compile than to run."""
    options = compiler_options()
    if options and jax.__version_info__ < (0, 11):
        # XLA's older emitters, which later releases lack, compile a third sooner.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def jit_for_one_core(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`jit` with `quick_compiler_options`. JAX refuses those inside another `jit`."""

    @functools.cache
    def jitted() -> Any:  # The options need a backend, which an import must not start.
        return jit(function, compiler_options=quick_compiler_options())

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        return jitted()(*arguments, **keywords)

    return call


class PartialJit:
    """`jit` of a function whose first arguments stay the same, and whose others are arrays.

    A call costs little more than one of `jax.jit`, since those arguments are sorted out only once.
    """

    def __init__(self, function: Callable, *fixed: Any) -> None:
        self._leaves, self._structure = jax.tree.flatten(fixed)
        self._arrays = [x for x in self._leaves if eqx.is_array(x)]
        self._roots = compiled_in(fixed)
        static = tuple(None if eqx.is_array(x) else x for x in self._leaves)
        self._jitted = _partial_jit(function, self._structure, static)

    def has(self, *fixed: Any) -> bool:
        """Whether these hold the very leaves that it was made with."""
        leaves, structure = jax.tree.flatten(fixed)
        return structure == self._structure and all(map(operator.is_, leaves, self._leaves))

    def __call__(self, *arguments: Any) -> Any:
        return self._jitted(versions_of(self._roots), users_modes(), self._arrays, arguments)


@functools.lru_cache(maxsize=_MAX_REMEMBERED)
def _partial_jit(function: Callable, structure: Any, static: tuple) -> Callable:
    def traced(versions: tuple[int, ...], _modes: Any, arrays: list, arguments: tuple) -> Any:
        given = iter(arrays)
        fixed = jax.tree.unflatten(structure, [next(given) if x is None else x for x in static])
        return call_traced(lambda: function(*fixed, *arguments), compiled_in(fixed), versions)

    traced.__name__ = traced.__qualname__ = function.__name__
    return jax.jit(traced, static_argnums=(0, 1))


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
            if len(known) >= _MAX_REMEMBERED:
                known.clear()
            known[key] = call_traced(lambda: function(*arguments), roots, versions)
        return known[key]

    return call
