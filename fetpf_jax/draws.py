"""The draws of `jax.random`, at a fraction of their cost on the CPU.

There JAX runs the Threefry hash as a loop, whose overhead and compile time dwarf the work when a
cycle needs a few hundred numbers. Written out, the same hash fuses into one vectorised kernel.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _threefry(key: PRNGKeyArray, counter: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011)."""
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    high, low = jnp.broadcast_arrays(schedule[0], counter + schedule[1])
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            high = high + low
            low = high ^ ((low << bits) | (low >> (32 - bits)))
        high, low = high + schedule[block % 3], low + (schedule[(block + 1) % 3] + block)
    return high, low


def _is_threefry(key: PRNGKeyArray) -> bool:
    return str(jax.random.key_impl(key)) == "threefry2x32"


def subkey(key: PRNGKeyArray, index: ArrayLike) -> PRNGKeyArray:
    return jax.random.fold_in(key, index)


def gaussian(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Standard normal numbers: the FETPF's default sampler."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not _is_threefry(key):
        return jax.random.normal(key, shape, dtype)
    high, low = _threefry(key, jnp.arange(np.prod(shape, dtype=int), dtype=jnp.uint32))
    if dtype == jnp.float64:
        bits = (high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)) >> 12 | 0x3FF << 52
    else:
        bits = (high ^ low) >> 9 | 0x7F << 23
    # The bits are a mantissa, of a number in [1, 2). The offset keeps -1 out of reach.
    uniform = 2 * jax.lax.bitcast_convert_type(bits, dtype) - 3
    uniform = jnp.maximum(uniform, np.nextafter(dtype.type(-1), dtype.type(0)))
    return (2**0.5 * jax.lax.erf_inv(uniform)).reshape(shape)
