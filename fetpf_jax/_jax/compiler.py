"""Options of XLA for the CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .boundary import Value, compiled, entry_point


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


@entry_point
def compiled_quickly(function: Callable[..., Value], *arguments: Any) -> Value:
    """`compiled`, with `quick_compiler_options`. JAX refuses those inside another `jit`."""
    return compiled(function, *arguments, compiler_options=quick_compiler_options())
