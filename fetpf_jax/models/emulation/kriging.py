"""One cycle's errors of the emulator, carried from the costly runs to all members.

The error is a Gaussian process over the members: a part that all share, a part that is linear in
their anomalies `z`, and a part of each one's own. So its covariance is `a + b z_i . z_j + c δ_ij`,
with `b + c = 1`. The runs' anomalies sum to zero, which keeps the first part apart from the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..._jax.lapack import cholesky
from ..._jax.linalg import matmul, safe_divide
from ...core.ensemble import anomalies, mean

_MIN_OWN = 0.01  # It keeps the covariance well conditioned.

Evidence = Float[Array, "3"]


def evidence_of(scores: Float[Array, "runs near"], errors: Float[Array, "runs given"]) -> Evidence:
    """The two sums of the regression of the errors' products on the scores'; and the mean's square.

    Only what the scores' products add to the identity's tells `b` from `c`.
    """
    count, centred = len(scores), anomalies(errors)
    gram, products = matmul(scores, scores.T), matmul(centred, centred.T) / errors.shape[1]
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
