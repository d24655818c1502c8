"""Derivative rules that last through a second differentiation.

The reverse derivative of a scan inlines the `jax.custom_jvp` functions in its body, and drops their
rules. A Hessian then differentiates their code instead, which fails or is wrong in silence. JAX
leaves a primitive whole, so here each call is sealed in one. `test_rules.py` shows when that can
go.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .boundary import entry_point


class CustomJVP:
    """A `jax.custom_jvp` whose first `static` arguments are not arrays, and whose rule lasts."""

    def __init__(self, function: Callable, static: int = 0) -> None:
        self._function = jax.custom_jvp(function, nondiff_argnums=tuple(range(static)))
        self._static, self.defjvp = static, self._function.defjvp
        self.__doc__, self.__name__ = function.__doc__, function.__name__

    def __call__(self, *arguments: Any) -> Any:
        function = functools.partial(self._function, *arguments[: self._static])
        return _sealed(function, *arguments[self._static :])


def _sealed(function: Callable, *arguments: Any) -> Any:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    values = _SEALED.bind(*jax.tree.leaves(arguments), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _run(*arguments: Any, program: ClosedJaxpr) -> list:
    return jaxpr_as_fun(program)(*arguments)


@entry_point
def _jvp(primals: list, tangents: list, program: ClosedJaxpr) -> tuple[list, list]:
    whole = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(jaxpr_as_fun(program), tuple(primals), whole)


@entry_point
def _batched(_: Any, arguments: list, axes: list, program: ClosedJaxpr) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _SEALED.bind(*arguments, program=program), [None] * len(program.out_avals)
    values = _sealed(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *arguments)
    return values, [0] * len(values)


_SEALED = Primitive("sealed")
_SEALED.multiple_results = True
_SEALED.def_impl(_run)
# JAX 0.12 expands a primitive that holds a program by this hook, before it compiles it.
_SEALED.to_lojax = _run  # pyright: ignore[reportAttributeAccessIssue]
_SEALED.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_SEALED, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_SEALED] = _jvp
batching.fancy_primitive_batchers[_SEALED] = _batched
