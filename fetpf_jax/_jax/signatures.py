"""What a traced function computes, as a tuple that can be compared.

JAX finds a compiled program by the identity of its functions. But a function that reads a global,
an attribute or a table can compute something else under the same identity. Whatever it read shows
in its trace, so two traces with equal signatures can share a compiled program.
"""

import contextlib
import dataclasses
import functools
import itertools
import types
import zlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.extend.linear_util import WrappedFun

from .unstable import is_tracer

Signature = tuple[Hashable, ...]

TRACER = "a tracer"
"""Stands for a value of an enclosing transformation, which the function closes over."""


class Numbers(NamedTuple):
    """A constant of the program."""

    shape: tuple[int, ...]
    dtype: np.dtype
    checksum: int


class Callback:
    """Python code that the program calls as it runs. Tracing wraps it in new closures each time."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _alike(self.function, other.function)

    def __hash__(self) -> int:
        return hash(type(self.function))


def signature(program: Any, with_rules: bool) -> Iterator[Hashable]:
    """The steps and the constants of a jaxpr.

    JAX traces a custom derivative rule only when it is needed. With `with_rules`, they are traced
    too, for a caller that may differentiate the program.
    """
    jaxpr: Jaxpr = getattr(program, "jaxpr", program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    results = (x for step in jaxpr.eqns for x in step.outvars)
    numbers = {variable: number for number, variable in enumerate([*inputs, *results])}

    def operand(atom: Any) -> Hashable:
        return _constant(atom.val) if isinstance(atom, Literal) else numbers[atom]

    yield from (x.aval for x in inputs)
    yield from map(_constant, getattr(program, "consts", ()))
    for step in jaxpr.eqns:
        yield step.primitive
        yield from map(operand, step.invars)
        for value in step.params.values():
            yield from _parameter(value, "callback" in step.primitive.name, with_rules)
        if with_rules and step.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            yield from _rule(step, jaxpr)
    yield "end"
    yield from map(operand, jaxpr.outvars)


def _constant(value: Any) -> Hashable:
    if is_tracer(value):
        return TRACER
    if eqx.is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value, getattr(value, "dtype", None), order="C")
    return Numbers(array.shape, array.dtype, zlib.crc32(array.reshape(-1).view(np.uint8).data))


def _parameter(value: Any, calls_back: bool, with_rules: bool) -> Iterator[Hashable]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from signature(value, with_rules)
    elif isinstance(value, tuple | list):
        yield len(value)
        for part in value:
            yield from _parameter(part, calls_back, with_rules)
    elif isinstance(value, np.ndarray | np.inexact | float | complex):  # NaN is unequal to itself.
        yield _constant(value)
    elif isinstance(value, WrappedFun) or (callable(value) and not isinstance(value, type)):
        if calls_back:  # Any other function is a rule of a transformation, or a policy for memory.
            yield Callback(value)
    else:
        yield value if isinstance(value, Hashable) else Callback(value)


def _rule(step: JaxprEqn, owner: Jaxpr) -> Iterator[Hashable]:
    """The signature of one step's derivative; nothing if its rule refuses to give one."""
    inputs = list(dict.fromkeys(x for x in step.invars if not isinstance(x, Literal)))
    alone = Jaxpr(
        [], inputs, step.outvars, [step], step.effects, owner.debug_info.with_unknown_names()
    )
    function = jaxpr_as_fun(ClosedJaxpr(alone, []))

    def derivative(*arguments: Any) -> Any:
        if step.primitive.name == "custom_jvp_call":
            return eqx.filter_jvp(function, arguments, eqx.filter(arguments, eqx.is_inexact_array))
        values, backward = eqx.filter_vjp(function, *arguments)
        return backward(eqx.filter(values, eqx.is_inexact_array))

    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs]  # pyright: ignore[reportAttributeAccessIssue]
    # A rule may raise anything. It will do so again if the caller does differentiate.
    with contextlib.suppress(Exception):
        yield from signature(jax.make_jaxpr(derivative)(*shapes), with_rules=False)


def _alike(first: Any, second: Any, depth: int = 12) -> bool:
    """Whether two objects are the same, or were made in the same way from the same objects."""
    if first is second:
        return True
    if type(first) is not type(second) or depth == 0:
        return False
    if (parts := _parts(first)) is None:
        return (
            bool(np.array_equal(first, second))
            if eqx.is_array(first)
            else (first == second) is True
        )
    pairs = itertools.zip_longest(parts, _parts(second) or (), fillvalue=Ellipsis)
    return all(_alike(one, other, depth - 1) for one, other in pairs)


def _parts(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        return value.__code__, value.__defaults__, value.__kwdefaults__, *cells
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return list(value.items())
    return value if isinstance(value, tuple | list) else None
