"""Keys and normal draws. A key's draws are part of the interface.

On the CPU, JAX runs the Threefry hash as a loop. Here the same hash is written out, as JAX does for
a GPU, and the paper's protocol then compiles a fifth sooner.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .elementary import logarithm, small_sine
from .platforms import by_platform

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit
def _threefry(key: PRNGKeyArray, counter: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011)."""
    add, xor, word = jax.lax.add, jax.lax.bitwise_xor, np.uint32
    first, second = jax.random.key_data(key)
    schedule = (first, second, xor(xor(first, second), word(0x1BD11BDA)))
    high, low = first, add(counter, second)
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            high = add(high, low)
            up, down = jax.lax.shift_left(low, word(bits)), low >> word(32 - bits)
            low = xor(high, jax.lax.bitwise_or(up, down))
        high = add(high, schedule[block % 3])
        low = add(low, add(schedule[(block + 1) % 3], word(block)))
    return high, low


def _unfused(value: Array) -> Array:
    """Have the value computed by a kernel of its own, on the CPU.

    Fused into its consumers, the hash is repeated in each, and is not vectorised if their last axis
    is short. The paper's protocol then takes half as long again. jaxlib 0.10 drops barriers before
    it fuses, but it keeps a branch. This can go when `benchmarks/speed.py stages` is no slower
    without it.
    """

    def branch(value: Array) -> Array:
        always = jax.lax.optimization_barrier(np.True_)
        return jax.lax.cond(always, lambda x: x, jnp.zeros_like, value)

    return by_platform(branch, lambda x: x, value)


def _is_threefry(key: PRNGKeyArray) -> bool:
    return str(jax.random.key_impl(key)) == "threefry2x32"


@jax.jit
def subkey(key: PRNGKeyArray, index: ArrayLike) -> PRNGKeyArray:
    """`jax.random.fold_in`, for an index or an array of them."""
    index = jnp.asarray(index).astype(jnp.uint32)
    if not _is_threefry(key):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, index.ravel())
        return keys.reshape(index.shape + keys.shape[1:])
    high, low = _threefry(key, index)
    words = jnp.where(np.array([True, False]), high[..., None], low[..., None])
    return jax.random.wrap_key_data(_unfused(words), impl="threefry2x32")


def subkeys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    return subkey(key, np.arange(count, dtype=np.uint32))


def gaussian(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Standard normal numbers: the FETPF's default sampler.

    A key gives the same numbers in float32 and float64, up to round-off. None exceeds 6.76.

    Args:
        key: Fixes the draws.
        shape: That of the result.
        dtype: A real floating-point type.

    Returns:
        Independent numbers of mean 0 and variance 1.
    """
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"dtype must be a real floating-point type, got {dtype}")
    if dtype.itemsize < 4:  # The 32 random bits would overflow it.
        return gaussian(key, shape, jnp.float32).astype(dtype)
    if not _is_threefry(key):
        return jax.random.normal(key, shape, dtype)
    return _box_muller(key, tuple(shape), dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _box_muller(key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    high, low = _threefry(key, jnp.arange(math.prod(shape), dtype=jnp.uint32))
    if dtype == jnp.float64:  # In one kernel, the hash would get only as many lanes as a float64.
        both = _unfused(high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64))
        high, low = (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)
    uniform = (high.astype(dtype) + 0.5) * 2.0**-32
    angle = (low.astype(dtype) + 0.5) * (math.pi * 2.0**-32) - math.pi / 2
    return _unfused(jnp.sqrt(jnp.abs(2 * logarithm(uniform))) * small_sine(angle)).reshape(shape)
