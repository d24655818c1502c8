"""The truths of a batch of twin runs, a block of cycles at a time.

They come from programs of their own. Chaos would magnify any difference in round-off, so this is
what lets every filter see the same truth.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..core.ensemble import State
from ..models.driven import Inputs, Model, first_model, row_of
from ..models.simulation import first_state, simulate_cycles
from .layout import Layout, traced_bytes, usable_memory
from .setup import run_keys

# So many truths, or as many as take so much memory, are enough to keep an accelerator busy.
_LARGEST_GROUP, _GROUP_BYTES = 4096, 2**28


class Block(NamedTuple):
    """A stretch of one run's truth."""

    states: Float[Array, "cycles state"]
    observations: Float[Array, "cycles observed"]


def _block(
    key: PRNGKeyArray, model: Model, inputs: Inputs, truth: State, first: Array | int, length: int
) -> Block:
    cycles = first + jnp.arange(length, dtype=jnp.int32)
    return Block(*simulate_cycles(key, model, truth, cycles, None, row_of(inputs, cycles)))


def truths_at_once(model: Model, inputs: Inputs, length: int) -> int:
    """How many truths go side by side, for blocks of this length.

    Round-off may depend on that number. So it follows from the model and the device alone, and a
    smaller batch is padded up to it.
    """
    if jax.default_backend() == "cpu":
        return 1

    def one_truth() -> Block:
        key = jax.random.key(0)
        return _block(key, model, inputs, first_state(key, first_model(model, inputs)), 0, length)

    needed = traced_bytes(jax.make_jaxpr(one_truth)().jaxpr)
    fitting = min(_GROUP_BYTES, usable_memory() / 4) / needed
    # With a power of 2, a small change in the model or in JAX seldom changes the number.
    return min(2 ** max(math.floor(math.log2(fitting)), 0), _LARGEST_GROUP)


def start_truths(
    layout: Layout, inputs: Inputs, key: Array, shared: PyTree, varied: PyTree, runs: Array
) -> tuple[Array, Array]:
    """Each run's keys, and its truth at time 0. `shared` and `varied` are the model's two parts."""

    def start(shared: tuple, each: tuple) -> tuple:
        (inputs, key, model), (varied, run) = shared, each
        keys = run_keys(key, run)
        return keys, first_state(keys[0], first_model(eqx.combine(model, varied), inputs))

    return layout.map(start, (inputs, key, shared), (varied, runs))


def extend_truths(
    layout: Layout,
    inputs: Inputs,
    shared: PyTree,
    varied: PyTree,
    keys: Array,
    truths: Array,
    first: Array,
    length: int,
) -> tuple[Array, Block]:
    """Each run's truth at the end of the block that starts with cycle `first`, and that block."""

    def extend(shared: tuple, each: tuple) -> tuple[Array, Block]:
        (inputs, model, first), (varied, keys, truth) = shared, each
        block = _block(keys[0], eqx.combine(model, varied), inputs, truth, first, length)
        return block.states[-1], block

    return layout.map(extend, (inputs, shared, first), (varied, keys, truths))
