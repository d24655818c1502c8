"""What users' callables read, so that no program outlives the values that it was compiled with.

JAX finds a compiled program by the identity of the functions in it. A function that reads a global,
an attribute or a closed-over module can give new values under the same identity. So each callable
gets a version, which changes with what it can reach, and programs are found by that too.
"""

import collections
import contextlib
import dataclasses
import functools
import inspect
import itertools
import sys
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

_MAX_OBJECTS, _MAX_VERSIONS = 50_000, 4096
_ENTRY_POINTS = {"__call__", "update", "predict", "sample", "moments"}
_ENTRY_POINTS |= {"log_likelihood", "log_likelihoods", "log_densities"}
_SCOPES = (type, types.ModuleType)
_PLAIN = (bool, int, float, complex, str, bytes, types.NoneType, np.generic)


def is_installed(code: Any) -> bool:
    """Whether a function, class or module belongs to a library, and is not the user's own."""
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__ or ""
    source = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.startswith("fetpf_jax.") or "site-packages" in source


def _is_users(code: Any) -> bool:
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__ or ""
    return not is_installed(code) and name.partition(".")[0] not in sys.stdlib_module_names


def reachable(root: Any) -> tuple[list[Any], set[str]]:
    """The objects that this one holds or that its code reads, and the names in that code.

    Of a user's class or module, only the attributes count that some of that code names.
    """
    queue, seen, names, scopes = [], set(), set(_ENTRY_POINTS), []
    pending = collections.deque([root])
    while pending and len(queue) < _MAX_OBJECTS:
        value = pending.popleft()
        if isinstance(value, _PLAIN) or id(value) not in seen:
            seen.add(id(value))
            queue.append(value)
            pending.extend(_parts(value, names))
            owners = value.__mro__ if isinstance(value, type) else [value]
            scopes += [dict(vars(x)) for x in owners if isinstance(x, _SCOPES) and _is_users(x)]
        if not pending:
            pending.extend(x.pop(name) for x in scopes for name in sorted(names & x.keys()))
    return queue, names


def _parts(value: Any, names: set[str]) -> list[Any]:
    """What a value refers to. The names that a user's function reads are added to `names`."""
    if isinstance(value, (*_PLAIN, np.ndarray, jax.Array, *_SCOPES)):
        return []
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, tuple | list | dict):
        return [*itertools.chain(*value.items())] if isinstance(value, dict) else list(value)
    if isinstance(value, types.FunctionType):
        return _read_by(value, names)
    if isinstance(value, property):
        return [value.fget]
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    held = list(getattr(value, "__dict__", {}).values())
    if inspect.isroutine(value):
        return [*held, getattr(value, "__self__", None), getattr(value, "__func__", None)]
    return [*held, *_slots(value), type(value)]


def _slots(value: Any) -> Iterator[Any]:
    for owner in type(value).__mro__:
        for slot in vars(owner).values() if "__slots__" in vars(owner) else ():
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):  # One that is not set.
                    yield slot.__get__(value)


def _read_by(function: types.FunctionType, names: set[str]) -> list[Any]:
    if not _is_users(function):
        return list(vars(function).values())  # A decorator keeps the user's function there.
    read = _names_in(function.__code__)
    names.update(read)
    found = [function.__globals__.get(name) for name in read]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # A variable that is not set yet.
            found.append(cell.cell_contents)
    return [*found, function.__defaults__, function.__kwdefaults__]


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return tuple(dict.fromkeys(itertools.chain(code.co_names, *map(_names_in, inner))))


def compiled_in(tree: Any) -> list[Any]:
    """The parts of a pytree that become constants of a program: its users' code and objects."""
    found = []

    def note(node: Any) -> bool:
        if isinstance(node, jax.tree_util.Partial):
            found.append(node.func)
        elif isinstance(node, eqx.Module) and _is_users(type(node)):
            static = (x.name for x in dataclasses.fields(node) if x.metadata.get("static"))
            found.extend([type(node), *(getattr(node, name) for name in static)])
        return False

    leaves = jax.tree.leaves(tree, is_leaf=note)
    data = (*_PLAIN, np.ndarray, jax.Array, jax.ShapeDtypeStruct)
    return [x for x in (*found, *leaves) if not isinstance(x, data)]


_counter = itertools.count()
_serials: dict[int, int] = {}
_versions: collections.OrderedDict[int, int] = collections.OrderedDict()


def _serial(value: Any) -> int:
    """A number for an object that cannot change. Unlike its address, no later one gets it."""
    if id(value) not in _serials:
        _serials[id(value)] = next(_counter)
        weakref.finalize(value, _serials.pop, id(value), None)
    return _serials[id(value)]


def _content(value: Any) -> Hashable:
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, zlib.crc32(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    if isinstance(value, jax.Array):
        return _serial(value)
    return value.__code__ if isinstance(value, types.FunctionType) else type(value)


def _digest(root: Any) -> int:
    return hash(tuple(map(_content, reachable(root)[0])))


def _remembered(digest: int, version: int) -> int:
    version = _versions.setdefault(digest, version)
    _versions.move_to_end(digest)
    if len(_versions) > _MAX_VERSIONS:
        _versions.popitem(last=False)
    return version


def versions_of(roots: list[Any]) -> tuple[int, ...]:
    return tuple(_remembered(_digest(root), next(_counter)) for root in roots)


def call_traced(function: Callable, roots: list[Any], versions: tuple[int, ...]) -> Any:
    """`function()`. What users' code changes by being traced, such as a counter, is no change."""
    value = function()
    for root, version in zip(roots, versions, strict=True):
        _remembered(_digest(root), version)
    return value
