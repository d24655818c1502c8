"""Elementary functions as polynomials, which are vectorised.

For the CPU, XLA leaves sines and float64 logarithms to the C library, one number at a time.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_ODD = range(1, 22, 2)  # The powers that float64 needs, in both series.


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """By Horner's rule. The constant comes first."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = coefficient + x * total
    return total


def log_of_float64(x: Array) -> Array:
    """The logarithm of positive normal numbers, to round-off. It has no derivative."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    # This lies within a factor of the root of 2 from 1, where the series of artanh is short.
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([1 / power for power in _ODD], ratio**2)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + 2 * ratio * series


def sinc_series(angle: Array) -> Array:
    """`sin(angle) / angle` to round-off, for angles within a quarter of a turn of 0."""
    return _polynomial([1 / math.factorial(power) for power in _ODD], -(angle**2))


@jax.custom_jvp  # No `CustomJVP`: where JAX drops the rule, the polynomial's own slope is right.
def cosine(angle: Array) -> Array:
    """The cosine, to within the round-off of the angle or of 1."""
    half = angle / 2 - math.pi * jnp.round(angle / math.tau)
    return 1 - 2 * (half * sinc_series(half)) ** 2


def sine(angle: Array) -> Array:
    return cosine(angle - math.pi / 2)


cosine.defjvps(lambda change, _, angle: -sine(angle) * change)
