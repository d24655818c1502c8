"""Elementary functions as polynomials, which are vectorised.

For the CPU, XLA leaves sines and float64 logarithms to the C library, one number at a time.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def log_of_float64(x: Array) -> Array:
    """The logarithm of positive normal numbers, to round-off. It has no derivative."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    # This lies within a factor of the root of 2 from 1, where the series of artanh is short.
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for power in range(21, 0, -2):
        series = 1 / power + ratio**2 * series
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + 2 * ratio * series


def sinc_series(angle: Array) -> Array:
    """`sin(angle) / angle` to round-off, for angles within a quarter of a turn of 0."""
    square, series = angle**2, jnp.zeros_like(angle)
    for power in range(21, 0, -2):
        series = 1 / math.factorial(power) - square * series
    return series


@jax.custom_jvp
def cosine(angle: Array) -> Array:
    """The cosine, to within the round-off of the angle or of 1."""
    half = angle / 2 - math.pi * jnp.round(angle / math.tau)
    return 1 - 2 * (half * sinc_series(half)) ** 2


def sine(angle: Array) -> Array:
    return cosine(angle - math.pi / 2)


cosine.defjvps(lambda change, _, angle: -sine(angle) * change)
