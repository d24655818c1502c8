"""The one boundary between a user's program and this package.

Every public function is an `entry_point`, and runs its work through `compiled`. Inside, all
functions are plain ones.

Our contract is JAX's own: we compute what the user's functions give under a fresh `jit`. To do so
without compiling each time, each call traces those functions afresh, and looks its program up by
their signatures. A call that holds only this package's code is looked up by its structure alone.
"""

import contextlib
import contextvars
import functools
import sys
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .arguments import Arguments, Outline, Weak
from .host import error_of_callback
from .modes import our_modes, users_modes
from .signatures import TRACER, Callback, Numbers, Signature, signature
from .unstable import is_tracer

Parameters = ParamSpec("Parameters")
Value = TypeVar("Value")

Parts = Mapping[str, tuple]
"""Calls that exercise the user's code, each as `(function, *arguments)`, by what they are of."""

_PROGRAMS_KEPT = 256
_is_tracing = contextvars.ContextVar("is_tracing", default=False)
# The user's code cannot change within one call of ours, so what is learnt of it holds that long.
_learnt: contextvars.ContextVar[dict | None] = contextvars.ContextVar("learnt", default=None)
_second_trace = jax.make_user_context(False)


def entry_point(function: Callable[Parameters, Value]) -> Callable[Parameters, Value]:
    """A function that users call. It runs in our modes, and raises a callback's own error."""

    @functools.wraps(function)
    def enter(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Value:
        outer = _learnt.set({}) if _learnt.get() is None else None
        try:
            with our_modes():
                return function(*arguments, **keywords)
        except (RuntimeError, ValueError) as error:
            if (own := error_of_callback(error)) is None:
                raise
            raise own from None
        finally:
            if outer is not None:
                _learnt.reset(outer)

    return enter


def warn_caller(warning: str | Warning) -> None:
    """Warn at the line on which the user called this package."""
    modules = (x.f_globals.get("__name__", "") for x, _ in traceback.walk_stack(sys._getframe()))
    outermost = max(k for k, name in enumerate(modules) if name.startswith("fetpf_jax."))
    warnings.warn(warning, stacklevel=outermost + 2)


def compiled(
    function: Callable[..., Value],
    *arguments: Any,
    parts: Callable[[], Parts | None] = lambda: None,
    **options: Any,
) -> Value:
    """`function(*arguments)` under `jit`, or as a plain call within another such function.

    Args:
        parts: Gives all that the function asks of the user's code. Tracing those is quicker than
            tracing the whole function, which is done without them.
        **options: Those of `jax.jit`.
    """
    if _is_tracing.get() or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return function(*arguments)
    given = Arguments((function, *arguments))
    if (mesh := _explicit_mesh(given.arrays)) is not None:
        return _on_automatic_axes(mesh, given, options)
    jitted, calls_back = _program(given, parts, options)
    with _Call(given) as call:
        arrays, result = jitted(call, given.arrays)
    if calls_back and not any(map(is_tracer, arrays)):
        jax.block_until_ready(arrays)  # A callback's error must come from this call.
    return result.with_arrays(arrays)


def traced(function: Callable, *arguments: Any, **options: Any) -> jax.stages.Traced:
    """The program that `compiled` would run, to compile ahead of time. Shapes may stand for arrays.

    It takes the list of the arguments' arrays. It gives that of the result's, and its `Outline`.
    """
    given = Arguments((function, *arguments))
    with _Call(given) as call:
        return _program(given, lambda: None, options)[0].trace(call, given.arrays)


def from_shapes(function: Callable[..., Value]) -> Callable[..., Value]:
    """Remembers the values of a function that reads only the shapes and the types of arrays."""

    @functools.wraps(function)
    def remembered(*arguments: Any) -> Value:
        given = Arguments(arguments)
        key = function, given.key(), _shapes(given), jax.enable_x64.value
        known = _learnt_in_this_call(key) if given.users_code else _kept(key)
        if not known:
            known["value"] = function(*arguments)
        return known["value"]

    return remembered


class _Call:
    """Hands a call to `jit` for tracing. All are equal, and none keeps its arguments afterwards."""

    def __init__(self, given: Arguments) -> None:
        self.given: Any = given

    def __enter__(self) -> "_Call":
        return self

    def __exit__(self, *_: Any) -> None:
        self.given = None

    def __eq__(self, other: object) -> bool:
        return True

    def __hash__(self) -> int:
        return 0


def _new_jit(name: str, options: Mapping[str, Any], is_kept: bool = True) -> Any:
    """A jitted function that has traced nothing yet."""

    def run(call: _Call, arrays: list) -> tuple[list, Outline]:
        def flat() -> tuple[list, Outline]:
            function, *arguments = call.given.outline.with_arrays(arrays)
            result = Arguments(function(*arguments))
            return result.arrays, result.outline

        outer = _is_tracing.set(True)
        try:
            return _with_copied_constants(flat) if is_kept and call.given.users_code else flat()
        finally:
            _is_tracing.reset(outer)

    run.__name__ = run.__qualname__ = name
    return jax.jit(run, static_argnums=0, **options)


def _with_copied_constants(function: Callable[[], Value]) -> Value:
    """Call a function so that the enclosing trace holds only copies of its NumPy constants.

    JAX rounds a float64 array to float32 once, and hands out that result for as long as anything
    holds it. A kept program would so hide every later change of the array, from us and the user.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants = [x.copy() if isinstance(x, np.ndarray) else x for x in program.consts]
    return jax.tree.structure(shapes).unflatten(
        jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))()
    )


def _program(given: Arguments, parts_of: Callable, options: Mapping) -> tuple[Any, bool]:
    """The jitted function for these arguments, and whether the user's code in it calls back."""
    name = getattr(given.tree[0], "__name__", "run")
    key = given.key(), users_modes(), repr(options) if options else None
    if not given.users_code:
        known = _kept(key)
        return known.get("jitted") or known.setdefault("jitted", _new_jit(name, options)), False

    learnt = _learnt_in_this_call((key, _shapes(given)))
    if not learnt:
        jitted, parts = _new_jit(name, options), parts_of()
        with_rules = any(map(is_tracer, given.arrays))  # Only then can it be differentiated.
        of_parts = _signatures(parts, with_rules)
        found = {"all": _signature(jitted, given, with_rules)} if of_parts is None else of_parts
        tokens = [token for each in found.values() for token in each]
        # A program that closes over a tracer ends with that tracer's transformation.
        known = {} if any(x is TRACER for x in tokens) else _kept((key, tuple(tokens)))
        if not known:
            warn_of_frozen_draws(parts, None if with_rules else of_parts)
            # The program holds what the user's functions close over, so it ends with them. A module
            # is another matter: its arrays are arguments, and it is made anew whenever they change.
            functions = (x for x in given.users_code if jax.tree_util.all_leaves([x]))
            known.update(
                jitted=jitted, watchers=[Weak(x, lambda _: known.clear()) for x in functions]
            )
        learnt.update(
            jitted=known["jitted"], calls_back=any(isinstance(x, Callback) for x in tokens)
        )
    return learnt["jitted"], learnt["calls_back"]


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _kept(key: Hashable) -> dict:
    """A place for what belongs to this key. It is empty at first."""
    return {}


def _learnt_in_this_call(key: Hashable) -> dict:
    learnt = _learnt.get()
    return {} if learnt is None else learnt.setdefault(key, {})


def _shapes(given: Arguments) -> tuple:
    return tuple(x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in given.arrays)


def _signature(jitted: Any, given: Arguments, with_rules: bool) -> Signature:
    with _Call(given) as call:
        trace = jitted.trace(call, given.arrays)
    # JAX passes in the tracers that a function closes over as further arguments.
    closed_over = [TRACER] * (len(trace.jaxpr.in_avals) - len(given.arrays))
    return *closed_over, *signature(trace.jaxpr, with_rules), trace.out_info[1]


def _signatures(parts: Parts | None, with_rules: bool = False) -> dict[str, Signature] | None:
    """Trace each part that holds the user's code. Return None if one cannot be traced.

    A part may ask more of that code than the real call does, so its error proves nothing. If the
    real call fails too, that raises in its turn.
    """
    if parts is None:
        return None
    calls = {what: Arguments(call) for what, call in parts.items()}
    try:
        return {
            what: _signature(_new_jit("part", {}, is_kept=False), call, with_rules)
            for what, call in calls.items()
            if call.users_code
        }
    except Exception:
        return None


def warn_of_frozen_draws(parts: Parts | None, first: Mapping[str, Signature] | None = None) -> None:
    """Warn of each part whose constants change from one trace to the next.

    JAX runs a Python function once, to trace it. A number that NumPy draws then is a constant of
    the program, so noise turns into a drift that all members and cycles share.
    """
    first = first or _signatures(parts) or {}
    with _second_trace(True):  # JAX then traces again what the user has jitted.
        second = _signatures(parts) or {}
    for what in first.keys() & second.keys():
        before, after = ([x for x in y[what] if isinstance(x, Numbers)] for y in (first, second))
        if before != after:
            warn_caller(
                f"each trace gives other numbers, as when numpy.random is used in {what}. JAX runs "
                "that code once, so every member and cycle gets the same number; draw with "
                "jax.random, from the key that is passed in"
            )


def _explicit_mesh(arrays: list) -> AbstractMesh | None:
    shardings = (getattr(x.aval if is_tracer(x) else x, "sharding", None) for x in arrays)
    meshes = [x.mesh.abstract_mesh for x in shardings if isinstance(x, NamedSharding)]
    return next((x for x in (jax.sharding.get_abstract_mesh(), *meshes) if x.explicit_axes), None)


def _on_automatic_axes(mesh: AbstractMesh, given: Arguments, options: Mapping) -> Any:
    """Runs the call with the compiler's choice of shardings, and gives unsharded results.

    On explicit axes, such as `jax.make_mesh` gives, every operation needs a rule for its result's
    sharding, which sorts, gathers and foreign calls lack. This can go when
    `tests/test_transformations.py` passes without it.
    """
    automatic: Any = jax.sharding.auto_axes
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(
            lambda arrays: compiled(*given.outline.with_arrays(arrays), **options),
            axes=mesh.explicit_axes,
            out_sharding=PartitionSpec(),
        )(given.arrays)


@contextlib.contextmanager
def outside_any_mesh() -> Iterator[None]:
    """Leave the user's mesh, for a driver that lays its work out over the devices by itself."""
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
        yield
