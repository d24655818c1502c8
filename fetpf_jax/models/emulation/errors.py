"""One cycle's errors of the emulator, carried from the costly runs to all members, and noise.

The error is a Gaussian process over the members: a part that all share, a part that is linear in
their anomalies `z`, and a part of each one's own. So its covariance is `a + b z_i . z_j + c δ_ij`,
with `b + c = 1`. The runs' anomalies sum to zero, which keeps the first part apart from the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax.draws import gaussian, subkey
from ..._jax.lapack import cholesky
from ..._jax.linalg import matmul, round_off, safe_divide, safe_sqrt, smallest_divisor
from ...core.ensemble import Ensemble, State, anomalies, mean
from ..multifidelity import Stencils

_MIN_OWN = 0.01  # It keeps the covariance well conditioned.

Evidence = Float[Array, "3"]


_SMOOTHINGS = 2  # By the stencil, of the angle that localizes the noise.


def evidence_of(scores: Float[Array, "runs near"], errors: Float[Array, "runs given"]) -> Evidence:
    """The two sums of the regression of the errors' products on the scores'; and the mean's square.

    Only what the scores' products add to the identity's tells `b` from `c`.
    """
    count, centred = len(scores), anomalies(errors)
    gram = matmul(scores, scores.T)
    products = matmul(centred, centred.T) / errors.shape[1]
    contrast = gram - jnp.trace(gram) / (count - 1) * anomalies(jnp.eye(count, dtype=gram.dtype))
    sums = jnp.sum(contrast * products), jnp.sum(contrast**2)
    return jnp.stack([*sums, jnp.mean(mean(errors) ** 2)])


class Shares(NamedTuple):
    """`b`, and the share of the runs' mean error that is `a`'s and not chance."""

    linear: Scalar
    common: Scalar

    @classmethod
    def of(cls, evidence: Evidence, runs: int, samples: Scalar) -> "Shares":
        """From the running mean of `evidence_of`, for errors of unit variance.

        Each is lowered by about its standard error, so that a model's noise passes for neither.
        """
        error = (2 / samples) ** 0.5
        linear = jnp.clip(safe_divide(evidence[0], evidence[1]) - error / runs, 0, 1 - _MIN_OWN)
        chance = (1 - linear) * (1 + error) / runs
        return cls(linear, jnp.clip(1 - safe_divide(chance, evidence[2]), 0, 1))


class Kriged(NamedTuple):
    """Each point's expected error, and the variance that stays unknown."""

    errors: Float[Array, "points given"]
    unknown: Float[Array, " points"]


def krige(
    shares: Shares, scores: Float[Array, "points near"], errors: Float[Array, "runs given"]
) -> Kriged:
    """The last points are the runs."""
    (linear, common), runs = shares, len(errors)
    cross = linear * matmul(scores, scores[-runs:].T)
    _, inverse = cholesky(cross[-runs:] + (1 - linear) * jnp.eye(runs, dtype=cross.dtype))
    white = matmul(cross, inverse.T)
    expected = common * mean(errors) + matmul(white, matmul(inverse, anomalies(errors)))
    unexplained = jnp.maximum(linear * jnp.sum(scores**2, axis=1) - jnp.sum(white**2, axis=1), 0)
    return Kriged(expected, unexplained + (1 - linear) * (1 + common / runs))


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
