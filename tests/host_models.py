"""Models that the processes of a pool can import without JAX."""

import os


def walk(rng, state, t0, t1):
    return state + rng.normal(size=state.shape) * (t1 - t0) ** 0.5


def crash(rng, state, t0, t1):
    os._exit(1)
