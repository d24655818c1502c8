"""Looking into users' callables, to find random numbers that JAX would freeze.

JAX runs a Python function once, to trace it. A number that NumPy draws then is a constant of the
compiled program: noise turns into a drift that all members and cycles share.
"""

import contextlib
import pickle
import random
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._jax.closures import reachable
from .checks import is_traced

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CONSTRUCTORS = {"default_rng", "RandomState"}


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
    objects, names = reachable(code)
    generators = [each for each in objects if isinstance(each, _GENERATORS)]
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
