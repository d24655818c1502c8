"""Digests of a set-up, setting by setting, to tell whether stored work belongs to it."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Fingerprint = dict[str, Any]
"""By name: a digest, or the values and the tolerances of `behaviour`."""


def fingerprint(trees: Iterable[Mapping[str, Any]]) -> Fingerprint:
    """One digest per dotted path, over all the trees in order."""
    digests: dict[str, Any] = {}
    for index, tree in enumerate(trees):
        for name, value in tree.items():
            for path, content in _describe(name, value, frozenset()):
                digests.setdefault(path, hashlib.sha256()).update(b"%d:%b;" % (index, content))
    return {path: digest.hexdigest()[:16] for path, digest in digests.items()}


def differences(stored: Fingerprint, current: Fingerprint) -> list[str]:
    """Paths on one side alone are no difference: a later release may add a setting."""
    return [
        path for path, digest in current.items() if not _agree(stored.get(path, digest), digest)
    ]


def _agree(stored: Any, current: Any) -> bool:
    if isinstance(current, str):
        return stored == current
    values = [np.array(x["values"]) for x in (stored, current)]
    same_shape = values[0].shape == values[1].shape
    return same_shape and bool(np.all(abs(values[0] - values[1]) <= current["tolerances"]))


def is_installed(code: Any) -> bool:
    """Whether a function or a class belongs to a library, and is not the user's own."""
    name = code.__module__ or ""
    source = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.startswith("fetpf_jax.") or "site-packages" in source


def _describe(path: str, value: Any, within: frozenset[int]) -> Iterator[tuple[str, bytes]]:
    if id(value) in within:
        return
    label, parts = _open(value)
    yield path, label
    for name, part in parts.items():
        yield from _describe(f"{path}.{name}", part, within | {id(value)})


def _open(value: Any) -> tuple[bytes, dict[Any, Any]]:
    """What a value is, and its parts."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if eqx.is_array(value) or isinstance(value, numbers.Real):
        array = np.asarray(value)
        content = array.astype("<f8").tobytes() if array.dtype.kind in "biuf" else b"%a" % array
        return b"%a%b" % (array.shape, content), {}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return _code(type(value)), {name: getattr(value, name) for name in names}
    if isinstance(value, functools.partial):
        return b"partial", {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if inspect.isfunction(value):
        return _code(value), {} if is_installed(value) else _captured(value)
    if isinstance(value, Mapping):
        return b"%a" % list(value), dict(value)
    if isinstance(value, tuple | list) and not all(isinstance(x, str | int) for x in value):
        return b"%d" % len(value), dict(enumerate(value))
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value)).encode(), {}


@functools.lru_cache(maxsize=256)
def _code(code: Any) -> bytes:
    """Library code may change between releases; the user's own may not."""
    if is_installed(code):
        return code.__name__.encode()
    try:
        return inspect.getsource(code).encode()
    except (OSError, TypeError):  # Typed at a prompt.
        return getattr(getattr(code, "__code__", None), "co_code", code.__name__.encode())


def _captured(function: Any) -> dict[str, Any]:
    """The constants and helpers that a function reads."""
    found = inspect.getclosurevars(function)
    parts = {**found.globals, **found.nonlocals, "defaults": function.__defaults__}
    return {name: part for name, part in parts.items() if not inspect.ismodule(part)}
