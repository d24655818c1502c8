"""The likelihood of a localized Kalman step, by the approximation of Vecchia (1988).

The observations' joint density is the product of each one's, given those before it. Keeping only
the nearest of those still gives a density, which integrates to 1 whatever the model's parameters.
A sum of the local analyses' own fits does not, and peaks where an error variance is 0.

Moments from N members score worse than the true ones, the more so the larger the forecast's share
of the variance. That bias is removed, or a fit would give too much to the observations' errors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .geometry import Geometry
from .neighbours import FAR, Neighbours

_EARLIER = 8  # More add their sampling noise, and little else, with tens of members.


def predecessors_of(geometry: Geometry) -> Neighbours:
    """For each observation, find the nearest of those that come before it."""
    indices, distances = geometry.earlier_observations(_EARLIER)
    return Neighbours.on_device(indices, np.where(distances < 0, FAR, distances))


def conditional_log_densities(
    responses: Float[Array, "observed rows"],
    innovation: Float[Array, " observed"],
    predecessors: Neighbours,
    members: int,
) -> Float[Array, " observed"]:
    """The log density of each whitened innovation, given those before it, without its constant.

    Args:
        responses: Their inner products are the forecast's covariance of the whitened observations.
    """
    near, used, contrasts, variances = _regressions(responses, predecessors, members)
    errors = jnp.hstack([used * innovation[near], innovation[:, None]])
    error = jnp.sum(contrasts[:, -1] * errors, axis=1)

    white = contrasts / jnp.sqrt(variances)[..., None]
    leverages = 1 - jnp.sum(white**2, axis=2)  # What each adds to the degrees of freedom.
    freedom = leverages[:, :-1].sum(axis=1)
    # A regression fits its members better than it predicts: Akaike's final prediction error.
    optimism = 2 * freedom / (members - freedom)
    variance = variances[:, -1] + optimism * (variances[:, -1] - 1)
    # To first order in 1 / N, this is what sampling the moments takes from a log density.
    overlaps = jnp.sum(jnp.sum(white[:, :-1] * white[:, -1:], axis=2) ** 2, axis=1)
    bias = (leverages[:, -1] * (leverages.sum(axis=1) + 1) + overlaps) / (2 * (members - 1))
    return -(error**2 / variance + jnp.log(variance)) / 2 + bias


def decorrelated(
    responses: Float[Array, "observed rows"],
    columns: Float[Array, "observed columns"],
    predecessors: Neighbours,
    members: int,
) -> tuple[Float[Array, "observed columns"], Scalar]:
    """Apply to the columns the map that would make the innovations independent, of variance 1.

    Also give the factor by which other members' mapped squares would exceed those of these.
    """
    near, used, contrasts, variances = _regressions(responses, predecessors, members)
    rows = jnp.concatenate([used[..., None] * columns[near], columns[:, None]], axis=1)
    white = contrasts / jnp.sqrt(variances)[..., None]
    freedom = jnp.sum(1 - jnp.sum(white[:, :-1] ** 2, axis=2), axis=1)
    optimism = jnp.mean((members + freedom) / (members - freedom))
    return jnp.sum(white[:, -1, :, None] * rows, axis=1), optimism


def _regressions(
    responses: Float[Array, "observed rows"], predecessors: Neighbours, members: int
) -> tuple[Array, Array, Array, Array]:
    """Give each observation's predecessors, which of them are real, and their decorrelation."""
    # A regression needs about two members for each predictor.
    near, distances, _ = predecessors.first((members - 1) // 2)
    used = distances < FAR / 2
    rows = jnp.concatenate([used[..., None] * responses[near], responses[:, None]], axis=1)
    return near, used, *_decorrelate(rows)


def _decorrelate(
    rows: Float[Array, "observed near rows"],
) -> tuple[Float[Array, "observed near near"], Float[Array, "observed near"]]:
    """The unit lower triangle C and the diagonal D for which `C (rows @ rows.T + I) C.T = D`.

    By modified Gram-Schmidt on `[rows, I]`, since `rows @ rows.T` would square their range.
    """
    _, near, width = rows.shape
    identity = jnp.broadcast_to(jnp.eye(near, dtype=rows.dtype), (len(rows), near, near))
    start = jnp.moveaxis(jnp.concatenate([rows, identity], axis=2), 0, -1)

    def remove(k: Array, left: Array) -> Array:
        overlaps = jnp.sum(left * left[k], axis=1, keepdims=True)
        later = np.arange(near)[:, None, None] > k
        return left - left[k] * jnp.where(later, overlaps / overlaps[k], 0)

    # Unrolled, these steps would keep XLA's compiler for GPUs busy for many minutes.
    done = jnp.moveaxis(jax.lax.fori_loop(0, near - 1, remove, start), -1, 0)
    return done[..., width:], jnp.sum(done**2, axis=2)
