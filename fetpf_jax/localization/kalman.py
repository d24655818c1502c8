"""The local Kalman step, which the LETKF and the localized `Adaptive` share (Hunt et al., 2007).

The prior's covariance is `A A'`, and Y holds the whitened responses of the columns of A. Variable k
multiplies the precision of each nearby observation by a weight, so it has its own Y and innovation
d. The coefficients w that minimise `|d - Y w|^2 + |w|^2` move its mean by `A_k w`, and its row
`A_k` becomes `A_k (I + Y'Y)^(-1/2)`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._jax.linalg import apply, from_contrasts, safe_sqrt, to_contrasts, variance_ratio
from .._jax.local_ridge import solve_local_ridge
from .._jax.ridge import solve_ridge
from ..core.covariance import Rows
from ..core.ensemble import Ensemble, State, Weights, anomalies, mean
from ..core.fields import Real
from ..spaces.space import Space


class Linearised(NamedTuple):
    """A, Y and d. The members' contrasts are the first columns, and a target's come after them."""

    roots: Float[Array, "state columns"]
    responses: Float[Array, "observed columns"]
    innovation: Float[Array, " observed"]

    @classmethod
    def of(
        cls, members: Ensemble, residuals: Array, weights: Weights | None = None, share: Real = 1.0
    ) -> "Linearised":
        """The prior with this share of the members' covariance, from their whitened residuals."""
        scale = safe_sqrt(jnp.asarray(share / (len(members) - 1), members.dtype))
        roots = scale * to_contrasts(anomalies(members, weights)).T
        responses = -scale * to_contrasts(anomalies(residuals, weights)).T
        return cls(roots, responses, mean(residuals, weights))

    def with_target(
        self, space: Space, centre: State, rows: Rows, shares: Real, residuals_at: Callable
    ) -> "Linearised":
        """Add these shares of a target's rows, whose responses are central differences."""
        if not len(rows):
            return self
        ahead, behind = (jnp.clip(centre + x, *space.walls(x)) for x in (rows, -rows))
        scale = safe_sqrt(jnp.asarray(shares, rows.dtype)) / 2
        change = residuals_at(behind) - residuals_at(ahead)
        return self._replace(
            roots=jnp.hstack([self.roots, scale * (ahead - behind).T]),
            responses=jnp.hstack([self.responses, scale * change.T]),
        )

    def solve(
        self, near: Int[Array, "block near"], weights: Float[Array, "block near"], roots: Array
    ) -> tuple[Array, Array, Any]:
        """Update a block of variables. Return their means' shifts, their new rows, and the ridge.

        Where `roots` has a middle axis, the variables along it share one transform.
        """
        scale = safe_sqrt(weights)
        problems = scale[..., None] * self.responses[near], scale * self.innovation[near]
        if roots.ndim == 3:
            ridge = solve_ridge(*problems, roots.mT)
            return apply(roots, ridge.coefficients), ridge.root.mT, ridge
        ridge = solve_local_ridge(*problems, roots)
        return jnp.sum(ridge.coefficients * roots, axis=1), ridge.transformed, ridge


def anomalies_of(roots: Float[Array, "state columns"], members: int) -> Ensemble:
    """Turn updated rows into the members' anomalies, which take on the variance of all columns."""
    kept = roots[:, : members - 1]
    if kept.shape != roots.shape:
        ours, whole = (jnp.sum(x**2, axis=1, keepdims=True) for x in (kept, roots))
        kept *= safe_sqrt(variance_ratio(whole, ours))
    return math.sqrt(members - 1) * from_contrasts(kept.T)
