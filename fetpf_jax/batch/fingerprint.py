"""Whether stored work belongs to a set-up: by digests of its settings, and by its behaviour.

Digests of settings and of source miss a number that lives elsewhere: in an object, in a jitted
function or in a package. A jaxpr would show it, but changes with JAX's version. What the code
computes for a fixed probe shows it too, and lasts.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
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
from jaxtyping import Array, Float, PyTree

from .._jax.arguments import holds_users_code
from .._jax.boundary import compiled, entry_point
from .._jax.draws import gaussian, subkeys
from ..core.fields import with_private
from ..drivers.cycle import Row
from ..drivers.preparing import rehearse_filter
from ..drivers.state import FilterState
from ..localization.geometry import Geometry
from ..models.driven import Inputs, model_at, row_of
from ..models.rehearsal import rehearse_observation
from ..spaces.structure import Structure
from .setup import Setup

Fingerprint = dict[str, Any]
"""By name: a digest, or the values and the tolerances of `behaviour`."""


_CYCLES = np.array([0, 1, 2, 7, 20, 50, 150, 400])  # The dynamics are tried in each of these.
_VALUE = 2  # Of every input and observation. It is a count too, and neither 0 nor 1 hides a factor.
_BINS = 8  # The components of a large array are summed into so many.


def fingerprint(trees: Iterable[Mapping[str, Any]]) -> Fingerprint:
    """Make one digest for each dotted path, over all the trees in order."""
    digests: dict[str, Any] = {}
    for index, tree in enumerate(trees):
        for name, value in tree.items():
            for path, content in _describe(name, value, frozenset()):
                digests.setdefault(path, hashlib.sha256()).update(b"%d:%b;" % (index, content))
    return {path: digest.hexdigest()[:16] for path, digest in digests.items()}


def differences(stored: Fingerprint, current: Fingerprint) -> list[str]:
    """List the paths that differ. One that a side lacks does not, as releases add settings."""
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
    if isinstance(value, Geometry):  # Stored digests have a leaf without a place in the middle.
        value = value.with_stand_ins()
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
    """Identify a library's code by name, as releases may change it, and the user's by source."""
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


@entry_point
def behaviour(
    setup: Setup, inputs: Inputs, size: int, seen: int, form: Structure | None, draws: bool
) -> Fingerprint:
    """Numbers and their tolerances, by part, for states of `size` components.

    It is empty for built-in parts, whose digests say all. A model on the host is not run.

    Args:
        seen, form: The size and the form of an observation.
        draws: Whether the work draws observations.
    """
    if not holds_users_code(setup):
        return {}
    inputs = jax.tree.map(lambda x: jnp.full_like(x, _VALUE), row_of(inputs, 0))
    call = (
        _probe,
        setup,
        inputs,
        size,
        Row(jnp.full(seen, _VALUE, float), None, inputs, form),
        draws,
    )
    # A model may refuse the probe's states or inputs, in any way. Its digests must then do alone.
    with contextlib.suppress(Exception):
        first, second = (jax.tree.map(np.asarray, compiled(*call)) for _ in range(2))
        # A callback may give other numbers every time.
        steady = [x for x in first if np.array_equal(first[x][0], second[x][0], equal_nan=True)]
        return {name: _summary(*first[name]) for name in steady}
    return {}


def _probe(setup: Setup, inputs: Inputs, size: int, row: Row, draws: bool) -> dict[str, tuple]:
    """Run each part on a few trials. Return its numbers, and the sizes that set their round-off."""
    model = model_at(setup.model, inputs)
    count = max(setup.members, len(_CYCLES))
    keys = subkeys(jax.random.key(0), count)
    if model.initial is None:
        dtype = model.state_shape().dtype if model.space.structure else float
        states = _VALUE + gaussian(keys[0], (count, size), dtype) / 4
    else:
        states = jax.vmap(model.draw_initial)(keys)
    states = model.space.reflect(states)
    few = states[: len(_CYCLES)]
    keys = keys[: len(_CYCLES)]
    y = row.y.astype(states.dtype)

    observation = model.likelihood(states, row.form, len(y))
    seen = jax.vmap(lambda x: _flat(rehearse_observation(observation, x, y, draws=draws)))(few)
    found = {"model.initial": (few, few), "model.observation": (seen, seen)}
    surrogate = model._multifidelity and model._multifidelity.surrogate
    for name, each in [("dynamics", model), ("surrogate", with_private(model, dynamics=surrogate))]:
        if each.dynamics is not None and not each.runs_on_host:
            moved = jax.vmap(each.advance)(keys, few, *each.span(0.0, jnp.asarray(_CYCLES)))
            found[f"model.{name}"] = moved - few, moved
    if holds_users_code(setup.filter) and setup.filter.cycles_rerun() == 0:
        members = states[: setup.members]
        analysis = rehearse_filter(setup.filter, setup.model, FilterState(members), row)[0]
        # The user's filter may call a built-in one, whose digits another release need not keep.
        where = f"{importlib.metadata.version('fetpf-jax')} on {jax.default_backend()}"
        found[f"filter, in {where}"] = (analysis - members)[: len(few)], analysis[: len(few)]
    return {f"the {states.dtype} values of {name}": pair for name, pair in found.items()}


def _flat(tree: PyTree) -> Float[Array, " numbers"]:
    return jnp.hstack([jnp.ravel(x) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)])


def _summary(values: np.ndarray, sizes: np.ndarray) -> dict[str, Any]:
    """Sum the values into bins, with tolerances for the round-off of another machine."""
    round_off = float(np.finfo(values.dtype).eps)
    values, sizes = (np.where(np.isfinite(x), x, 0).astype(float) for x in (values, sizes))
    tolerances = round_off**0.5 * abs(values).max(axis=0) + 16 * round_off * abs(sizes).max(axis=0)
    # Random signs keep the changes of neighbouring components from cancelling.
    signs = np.random.RandomState(0).choice([-1, 1], values.shape[1])
    starts = np.unique(np.arange(_BINS) * values.shape[1] // _BINS)
    return {
        "values": np.add.reduceat(values * signs, starts, axis=1).tolist(),
        "tolerances": np.hypot.reduceat(tolerances, starts).tolist(),
    }
