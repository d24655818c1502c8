"""Sines as polynomials, which are vectorised. For the CPU, XLA calls the C library for each one."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
