"""What the user's code in a set-up gives for a fixed probe, to tell whether stored work is its own.

Digests of settings and of source miss a number that lives elsewhere: in an object, in a jitted
function or in a package. A jaxpr would show it, but changes with JAX's version. What the code
computes shows it too, and lasts.
"""

import contextlib
import importlib.metadata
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
from ..models.driven import Inputs, model_at, row_of
from ..models.rehearsal import rehearse_observation
from ..spaces.structure import Structure
from .fingerprint import Fingerprint
from .setup import Setup

_CYCLES = np.array([0, 1, 2, 7, 20, 50, 150, 400])  # The dynamics are tried in each of these.
_VALUE = 2  # Of every input and observation. It is a count too, and neither 0 nor 1 hides a factor.
_BINS = 8  # The components of a large array are summed into so many.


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
    """For each part, numbers with a row for each trial, and the sizes that set their round-off."""
    model, count = model_at(setup.model, inputs), max(setup.members, len(_CYCLES))
    keys = subkeys(jax.random.key(0), count)
    if model.initial is None:
        dtype = model.state_shape().dtype if model.space.structure else float
        states = _VALUE + gaussian(keys[0], (count, size), dtype) / 4
    else:
        states = jax.vmap(model.draw_initial)(keys)
    states = model.space.reflect(states)
    few, keys, y = states[: len(_CYCLES)], keys[: len(_CYCLES)], row.y.astype(states.dtype)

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
    """Another machine may lose half of the digits of a change, and a few of what it is added to."""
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
