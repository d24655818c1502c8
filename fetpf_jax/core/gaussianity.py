"""How far an ensemble is from Gaussian, which decides how wide its kernels may be."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._jax.elementary import cosine, sine
from .._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from .ensemble import Weights, effective_size, mean

# In units of one over the spread. Lower ones see only the mean and the variance, and at higher
# ones nearly every distribution's characteristic function is 0.
_FREQUENCIES = np.linspace(1, 3, 32)


def non_gaussianity(points: Float[Array, "members axes"], weights: Weights | None = None) -> Scalar:
    """The squared distance of the points' characteristic function from a Gaussian's, less chance.

    It is Epps and Pulley's statistic, with each frequency along another fixed direction. It is
    scaled so that N Gaussian points would give 1 / N on average, and that is subtracted.
    """
    directions = np.random.default_rng(0).normal(size=(points.shape[1], len(_FREQUENCIES)))
    centred = points - mean(points, weights)
    # Not `matmul`: for a batch of runs on a GPU, XLA may find no tiling for that product.
    projections = jnp.sum(centred[..., None] * directions.astype(points.dtype), axis=1)
    spreads = safe_sqrt(mean(projections**2, weights))
    phases = projections * safe_divide(
        jnp.asarray(_FREQUENCIES, points.dtype), spreads, smallest_divisor(projections)
    )

    squares = _FREQUENCIES**2
    real = mean(cosine(phases), weights) - np.exp(-squares / 2).astype(points.dtype)
    distance = jnp.sum(real**2 + mean(sine(phases), weights) ** 2)
    by_chance = float(np.sum(1 - np.exp(-squares) * (1 + squares + squares**2 / 2)))
    return distance / by_chance - 1 / (len(points) if weights is None else effective_size(weights))
