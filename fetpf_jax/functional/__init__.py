"""The algorithms, as pure functions of arrays. Start reading here.

`fetpf`, `etpf` and `etkf` each make one analysis, and the other functions are their steps. The
filters' classes are made of the same steps, so a key gives the same numbers either way. What the
classes add is bounds, angles, discrete components, prior weights and memory.

Nothing here is jitted for you: put it under your own `jax.jit`, `vmap`, `scan` and `grad`.
"""

from ..transport.second_order import match_moments, riccati_correction
from .kalman import etkf, rotate
from .particle import etpf, fetpf
from .steps import Info, augment, importance_weights, rblw, rejuvenate, synthetic_members

__all__ = [
    "Info",
    "augment",
    "etkf",
    "etpf",
    "fetpf",
    "importance_weights",
    "match_moments",
    "rblw",
    "rejuvenate",
    "riccati_correction",
    "rotate",
    "synthetic_members",
]
