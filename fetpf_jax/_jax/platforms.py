"""Code that differs between the CPU and accelerators."""

from collections.abc import Callable

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

_runs_here_only = False


def run_here_only() -> None:
    """Promise that this process exports no program, and runs all on its default platform.

    Code for the other platforms is then not traced, which shortens the start of a short job.
    """
    global _runs_here_only
    _runs_here_only = True


def by_platform(on_cpu: Callable, elsewhere: Callable, *arguments: PyTree) -> PyTree:
    """The value of one of two functions, by the platform that the program is compiled for."""
    if _runs_here_only or on_cpu is elsewhere:
        return (on_cpu if jax.default_backend() == "cpu" else elsewhere)(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def only_on(platform: str, refusal: str, value: Array) -> Array:
    """The value. Compiling for any other platform raises a ValueError with the refusal.

    The platform is not known before then: a machine with a GPU can run a program on its CPU, and
    one without can compile for a GPU.
    """
    return _ONLY_ON.bind(value, platform=platform, refusal=refusal)


def _refuse_others(
    context: mlir.LoweringRuleContext, value: object, platform: str, refusal: str
) -> list:
    if set(context.platforms or context.module_context.platforms) != {platform}:
        raise ValueError(refusal)
    return [value]


_ONLY_ON = Primitive("only_on")
_ONLY_ON.def_impl(lambda value, **_: value)
_ONLY_ON.def_abstract_eval(lambda value, **_: value)
batching.defvectorized(_ONLY_ON)
mlir.register_lowering(_ONLY_ON, _refuse_others)
