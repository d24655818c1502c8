"""The table of each place's neighbours, the taper on them, and work in blocks of its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._jax.loops import map_blocks
from ..core.fields import Real

FAR = 1e15
"""The distance of the entries that pad a row of neighbours."""

# This is DAPPER's convention. Near its peak, the taper then matches a Gaussian of that radius.
_HALF_WIDTH_PER_RADIUS = 1.82
# So many variables are analysed at once. On a CPU, more would spill their matrices from the cache.
_BLOCK = {"cpu": 40}


class Neighbours(NamedTuple):
    """For each place, some of the points near it, as arrays of NumPy or of JAX.

    The places are usually variables, and the points are observations.

    Attributes:
        spacing: The usual distance from one place to the next, where a filter needs it.
    """

    indices: Int[Any, "places near"]
    distances: Float[Any, "places near"]
    spacing: Any = None

    @classmethod
    def on_device(cls, *arrays: ArrayLike) -> "Neighbours":
        return cls(*map(jnp.asarray, arrays))

    @property
    def width(self) -> int:
        return self.indices.shape[1]

    def first(self, count: int) -> "Neighbours":
        """The table with so many entries of each row."""
        return self._replace(indices=self.indices[:, :count], distances=self.distances[:, :count])

    def nearest_first(self) -> "Neighbours":
        """The table in NumPy, with each row sorted by distance."""
        order = np.argsort(self.distances, axis=1, kind="stable")
        indices, distances = (np.take_along_axis(np.asarray(x), order, axis=1) for x in self[:2])
        return self._replace(indices=indices, distances=distances)

    def widened(self, width: int) -> "Neighbours":
        """The table in NumPy, padded to so many entries in each row."""
        more = (0, 0), (0, width - self.width)
        distances = np.pad(self.distances, more, constant_values=FAR)
        return self._replace(indices=np.pad(self.indices, more), distances=distances)

    def taper(self, radius: Real) -> Float[Array, "places near"]:
        return taper_at(self.distances, radius)


def gaspari_cohn(r: Array) -> Array:
    """The taper of Gaspari and Cohn (1999), eq. 4.10: 1 at `r = 0`, and 0 from `r = 2` on."""
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = jnp.clip(r, 0.5, 2)
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return jnp.where(r <= 1, inner, outer)


def taper_at(distances: Array, radius: Real) -> Array:
    return gaspari_cohn(distances / (_HALF_WIDTH_PER_RADIUS * radius))


def taper_support(radius: float) -> float:
    """The distance at which the taper ends."""
    return 2 * _HALF_WIDTH_PER_RADIUS * radius


def block_length() -> int:
    return _BLOCK.get(jax.default_backend(), 4096)


def in_blocks(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """Call `function(*arrays)` on one block of their rows at a time, to bound its memory."""
    size = len(arrays[0])
    blocks = -(-size // block_length())
    if blocks == 1:
        return function(*arrays)
    block = jax.checkpoint(lambda index: function(*(x[index] for x in arrays)))
    return map_blocks(block, size, blocks)
