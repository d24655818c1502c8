"""Options of XLA for the CPU."""

from collections.abc import Callable
from typing import Any

import jax

from .boundary import Value, compiled, entry_point


def compiler_options() -> dict[str, Any]:
    """Keep each kernel on one thread of a CPU, which saves an eighth of the paper's protocol.

    The first pass splits a kernel among threads. The second hands products and sums to a library,
    which splits the large ones itself.
    """
    if jax.default_backend() != "cpu":
        return {}
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter"}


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
