"""Looking into users' callables, to find random numbers that JAX would freeze.

JAX runs a Python function once, to trace it. A number that NumPy draws then is a constant of the
compiled program: noise turns into a drift that all members and cycles share.
"""

import contextlib
import functools
import inspect
import pickle
import random
import sys
import traceback
import types
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .checks import is_traced

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CONSTRUCTORS = {"default_rng", "RandomState"}
_RUN_BY_FILTERS = {"__call__", "sample", "update", "log_likelihood", "log_densities"}
_MOST_OBJECTS = 2000


def is_installed(code: Any) -> bool:
    """Whether a function or class belongs to a library, and is not the user's own."""
    source = getattr(inspect.getmodule(code), "__file__", None) or ""
    return (code.__module__ or "").startswith("fetpf_jax.") or "site-packages" in source


def warn_caller(warning: str | Warning) -> None:
    """Warn at the line on which the user called this package."""
    modules = (x.f_globals.get("__name__", "") for x, _ in traceback.walk_stack(sys._getframe()))
    outermost = max(k for k, name in enumerate(modules) if name.startswith("fetpf_jax."))
    warnings.warn(warning, stacklevel=outermost + 2)


@contextlib.contextmanager
def watching_draws(what: str, code: Any, arguments: Any) -> Iterator[None]:
    """Warn if `code`, which the block calls on `arguments`, draws outside JAX while it is traced.

    Generators that it can reach are compared before and after, so it is not run an extra time.
    """
    if not is_traced(arguments):
        yield
        return
    generators, names = _reachable(code)
    before = _states(generators)
    yield
    if any(name.endswith("callback") for name in names):
        return  # A callback draws when the program runs.
    changed = [source for source, state in _states(generators).items() if state != before[source]]
    if changed or names & _CONSTRUCTORS:
        source = "Python's random" if changed == ["random"] else "numpy.random"
        warnings.warn(
            f"{source} is used in {what}. JAX runs that code once, so every member and cycle gets "
            "the same number; draw with jax.random, from the key that is passed in",
            stacklevel=3,
        )


def _states(generators: list[Any]) -> dict[str, bytes]:
    ours = [each for each in generators if type(each) is random.Random]
    numpys = [each for each in generators if not isinstance(each, random.Random)]
    return {
        "numpy.random": pickle.dumps((np.random.get_state(), numpys)),
        "random": pickle.dumps((random.getstate(), ours)),
    }


def _reachable(root: Any) -> tuple[list[Any], set[str]]:
    """The generators that an object holds or that its code reads, and the names in that code."""
    generators, names = [], set()
    queue, seen = [root], {id(root)}
    for value in queue:
        if isinstance(value, _GENERATORS):
            generators.append(value)
            continue
        for part in _parts(value, names):
            if id(part) not in seen and len(queue) < _MOST_OBJECTS:
                seen.add(id(part))
                queue.append(part)
    return generators, names


def _parts(value: Any, names: set[str]) -> list[Any]:
    """What a value refers to. The names that a user's function reads are added to `names`."""
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, tuple | list | dict):
        items = list(value.values()) if isinstance(value, dict) else value
        return list(items[:_MOST_OBJECTS])
    if isinstance(value, types.FunctionType):
        if is_installed(value):
            return [vars(value)]  # A decorator keeps the user's function there.
        read = _names_in(value.__code__)
        names |= read
        found = [value.__globals__.get(name) for name in read]
        with contextlib.suppress(ValueError):  # A variable that is not set yet.
            found += [cell.cell_contents for cell in value.__closure__ or ()]
        return [*found, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, types.ModuleType | type):
        return []
    held = [getattr(value, "__dict__", None)]
    if inspect.isroutine(value):
        return [*held, getattr(value, "__self__", None), getattr(value, "__func__", None)]
    if is_installed(type(value)):
        return held
    return [*held, *(x for name, x in vars(type(value)).items() if name in _RUN_BY_FILTERS)]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
