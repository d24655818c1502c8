"""The truths of a batch of twin runs, a block of cycles at a time.

They come from programs of their own. Chaos would magnify any difference in round-off, so this is
what lets every filter see the same truth.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.compiler import compiler_options
from ..core.ensemble import State
from ..models.driven import Inputs, Model, first_model, row_of
from ..models.simulation import first_state, simulate_cycles
from .layout import Layout, Program, compile_to_fit, traced_bytes, usable_memory
from .setup import run_keys

_BLOCK_CYCLES, _BLOCK_NUMBERS = 500, 2**19  # Limits on a run's stretch of truth.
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


def truth_blocks(model: Model, inputs: Inputs, on_host: bool) -> tuple[int, int]:
    """Give the cycles in a block, and the number of truths that go side by side."""
    if on_host:  # No run and no cycle may be padding.
        return 1, 1
    size = first_model(model, inputs).state_shape().size
    # A power of 2 has many divisors, from which to choose the length of a call.
    length = min(2 ** int(math.log2(max(_BLOCK_NUMBERS / size, 2))), _BLOCK_CYCLES)
    return length, truths_at_once(model, inputs, length)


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


def whole_truth(
    key: PRNGKeyArray, model: Model, inputs: Inputs, run: int, cycles: int, on_host: bool
) -> tuple[PRNGKeyArray, State, Block]:
    """Give one run's keys, first state and whole truth, by the very programs of a batch."""
    length, group = truth_blocks(model, inputs, on_host)
    layout = Layout(tuple(jax.local_devices()[:1]), 1, group)
    key, model, inputs = layout.share((key, model, inputs))
    varied, options = eqx.filter(model, False), compiler_options()
    start = inputs, key, model, varied, layout.split(np.array([run], np.uint32))
    begin = Program(layout, start_truths, *start, options=options)
    stretch = inputs, model, varied, *begin.results, np.int32(0)
    extend = Program(layout, extend_truths, *stretch, length=length, options=options)
    compile_to_fit(lambda _: [begin, extend], 1)

    keys, first = begin(*start)
    last, blocks = first, []
    for origin in range(0, cycles, length):
        last, block = extend(inputs, model, varied, keys, last, np.int32(origin))
        blocks.append(jax.device_get(block))
    whole = jax.tree.map(lambda *x: jnp.asarray(np.concatenate(x, axis=1)[0, :cycles]), *blocks)
    words = np.asarray(jax.random.key_data(keys))[0]
    keys = jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))
    return keys, jnp.asarray(np.asarray(first)[0]), whole
