"""Elementary functions as polynomials, for the CPU alone.

There XLA leaves sines and float64 logarithms to the C library, one number at a time, while a
polynomial is vectorised. The sine saves a fifth of the time of the paper's protocol and an eighth
of that of `Adaptive`. The logarithm saves about a tenth of the protocol's.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .platforms import by_platform

_ODD = range(1, 22, 2)  # These are the powers that float64 needs.


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Evaluate by Horner's rule. The constant comes first."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = coefficient + x * total
    return total


def _sine_series(angle: Array) -> Array:
    return angle * _polynomial([1 / math.factorial(power) for power in _ODD], -(angle**2))


def _log_series(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    # This lies within a factor of the root of 2 from 1, where the series of artanh is short.
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([1 / power for power in _ODD], ratio**2)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + 2 * ratio * series


def logarithm(x: Array) -> Array:
    """The logarithm of positive normal numbers, to round-off. It has no derivative."""
    return by_platform(_log_series, jnp.log, x) if x.dtype == jnp.float64 else jnp.log(x)


def small_sine(angle: Array) -> Array:
    """The sine to round-off, for angles within a quarter of a turn of 0."""
    return by_platform(_sine_series, jnp.sin, angle)


@jax.custom_jvp  # Where JAX drops this rule, the series' own slope is right too.
def cosine(angle: Array) -> Array:
    """The cosine, to within the round-off of the angle or of 1."""
    half = angle / 2 - math.pi * jnp.round(angle / math.tau)
    return 1 - 2 * small_sine(half) ** 2


def sine(angle: Array) -> Array:
    return cosine(angle - math.pi / 2)


cosine.defjvps(lambda change, _, angle: -sine(angle) * change)
