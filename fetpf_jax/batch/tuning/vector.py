"""A few free coordinates as one vector, for the methods that work on values alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .problem import Free, Problem

Point = Float[np.ndarray, " free"]

MOST_NUMBERS = 12
"""A round of Newton's method takes about their square of runs, and so does a whole search."""


class Vector:
    """Packs the coordinates that have an effect. A covariance matrix uses only half of its own."""

    def __init__(self, problem: Problem, like: Free) -> None:
        self._zeros, self._unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
        self._slopes = jax.jit(jax.jacfwd(lambda whole: problem.values(self._unravel(whole))))
        slopes = self._slopes(self._zeros).values()
        self._used = np.vstack([np.reshape(x, (-1, self._zeros.size)) for x in slopes]).any(axis=0)

    @classmethod
    def if_few(cls, problem: Problem, like: Free) -> "Vector | None":
        if sum(x.size for x in like.values()) > MOST_NUMBERS**2:
            return None
        vector = cls(problem, like)
        return vector if vector._used.sum() <= MOST_NUMBERS else None

    def pack(self, free: Free) -> Point:
        return np.array(ravel_pytree(free)[0], float)[self._used]

    def _whole(self, point: Point) -> jax.Array:
        whole = np.array(self._zeros)
        whole[self._used] = point
        return jnp.asarray(whole)

    def unpack(self, point: Point) -> Free:
        return jax.device_get(self._unravel(self._whole(point)))

    def slopes(self, point: Point) -> dict[str, np.ndarray]:
        """Differentiate each value by the point, along a last axis."""
        slopes = self._slopes(self._whole(point)).items()
        return {path: np.asarray(x, float)[..., self._used] for path, x in slopes}
