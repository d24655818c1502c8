"""Noise with the covariance of the emulator's recent errors."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax.draws import gaussian, subkey
from ..._jax.lapack import cholesky
from ..._jax.linalg import matmul, round_off, safe_divide, safe_sqrt, smallest_divisor
from ...core.ensemble import Ensemble, State, anomalies
from ..multifidelity import Stencils

_SMOOTHINGS = 2  # By the stencil, of the angle that localizes the noise.


def inverse_size(rows: Float[Array, "rows state"]) -> State:
    return safe_divide(1.0, safe_sqrt(jnp.mean(rows**2, axis=0)), smallest_divisor(rows))


def draw_noise(
    stencils: Stencils | None, key: PRNGKeyArray, rows: Float[Array, "rows state"], count: int
) -> Ensemble:
    """Draws of the covariance `rows.T @ rows`, which is localized if there are stencils.

    Two draws are then mixed by an angle that varies smoothly in space. A filter would take the
    far correlations of so few rows for real, since it has many members.
    """
    if stencils is None:
        return _draws(key, rows, count)
    near, given = stencils.by_site()
    fields = gaussian(subkey(key, 0), (rows.shape[1], 2 * count), rows.dtype)
    for _ in range(_SMOOTHINGS):
        fields = fields.at[given[:, 0]].set(fields[near].mean(axis=1))
    fields = fields.T.reshape(2, count, rows.shape[1])
    draws = _draws(subkey(key, 1), rows, 2 * count).reshape(fields.shape)
    return anomalies(jnp.sum(fields * draws, axis=0) / jnp.hypot(*fields))


def _draws(key: PRNGKeyArray, rows: Float[Array, "rows state"], count: int) -> Ensemble:
    """Gaussian draws of the covariance `rows.T @ rows`, through the smaller of its two roots."""
    if rows.shape[1] < len(rows):
        inverse = inverse_size(rows)
        unit = rows * inverse
        jitter = 10 * rows.size * round_off(rows) * jnp.eye(rows.shape[1], dtype=rows.dtype)
        rows = cholesky(matmul(unit.T, unit) + jitter)[0].T * safe_divide(1.0, inverse)
    return matmul(anomalies(gaussian(key, (count, len(rows)), rows.dtype)), rows)
