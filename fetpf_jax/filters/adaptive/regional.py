"""The localized filter's second half: a Kalman step for each variable, and what it shows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ...core.discrete import inherited
from ...core.ensemble import Ensemble, State, anomalies, mean
from ...models.observations import Observed, space_of
from ...numerics.linalg import (
    apply,
    from_contrasts,
    safe_sqrt,
    to_contrasts,
)
from ...numerics.line_ridge import LineRidge, solve_line_ridge
from ..kalman import on_members
from ..localization import in_blocks, taper_at
from .learning import Evidence, Target
from .nearby import Nearby
from .sharing import Gaussianised


class Reach(NamedTuple):
    """How far observations count.

    Attributes:
        damping: The share by which covariances between different places are shrunk toward 0.
    """

    radius: Scalar
    damping: Scalar

    def weights(self, distances: Array, spacing: Scalar, variances: Array) -> Array:
        """The factors on the observations' precision that taper their gain like the covariance.

        A precise observation needs a far smaller one than the taper itself (Nerger et al., 2012).
        """
        apart = jnp.clip(2 * distances / spacing - 1, 0, 1)
        taper = taper_at(distances, self.radius) * (1 - self.damping * apart)
        return taper / (1 + variances * (1 - taper))


class Updated(NamedTuple):
    """The Kalman step's result.

    Attributes:
        log_likelihoods, on_target: Each variable's fit, and its slope in gamma's log odds.
        shared: The variance that the offsets add to each whitened observation.
        radius, damping: The evidence on the log of the radius and the log odds of the damping.
    """

    mean: State
    anomalies: Ensemble
    log_likelihoods: State
    on_target: State
    shared: Observed
    radius: Evidence
    damping: Evidence


def covariance_rows(
    ensemble: Ensemble, gaussianised: Gaussianised, target: Target
) -> tuple[Float[Array, "rows state"], Float[Array, "rows observed"], Observed]:
    """Rows whose inner product is the prior's covariance, their responses, and the innovation.

    The members' rows come first, then the target's, and then any offsets.
    """
    rows, shares = target.rows, jnp.broadcast_to(target.gamma, len(target.rows))
    if target.offsets is not None:
        rows = jnp.vstack([rows, target.offsets])
        shares = jnp.pad(shares, (0, len(target.offsets)), constant_values=1)
    residuals = gaussianised.residuals(ensemble)
    scale = safe_sqrt((1 - target.gamma) / (len(ensemble) - 1))
    lines, responses = (scale * to_contrasts(anomalies(x)) for x in (ensemble, -residuals))
    if len(rows):
        space = space_of(gaussianised.observation)
        rows = inherited(space, rows, jnp.zeros_like(rows))
        ahead, behind = (jnp.clip(mean(ensemble) + x, *space.walls(x)) for x in (rows, -rows))
        change = gaussianised.residuals(behind) - gaussianised.residuals(ahead)
        lines = jnp.vstack([lines, safe_sqrt(shares)[:, None] * (ahead - behind) / 2])
        responses = jnp.vstack([responses, safe_sqrt(shares)[:, None] * change / 2])
    return lines, responses, mean(residuals)


def kalman_step(
    ensemble: Ensemble,
    gaussianised: Gaussianised,
    powers: Float[Array, "state near"],
    nearby: Nearby,
    reach: Reach,
    target: Target,
) -> Updated:
    """The square-root update of each variable, from the ensemble's and the target's covariance.

    Args:
        powers: What each variable has left of each nearby observation.
    """
    gamma, own = target.gamma, len(ensemble) - 1
    lines, responses, innovation = covariance_rows(ensemble, gaussianised, target)
    variances = jnp.sum(responses**2, axis=0)

    def update(near: Array, distances: Array, powers: Array, lines: Array) -> tuple:
        def weights_at(reach: Reach) -> Array:
            return powers * reach.weights(distances, nearby.spacing, variances[near])

        weights, by_reach = jax.linearize(weights_at, reach)
        design, data = responses.T[near], innovation[near]
        roots = safe_sqrt(weights)
        ridge = solve_line_ridge(roots[..., None] * design, roots * data, lines)

        # An offset is no reason for more spread where no observation is near enough to measure it.
        exposure = taper_at(distances[:, :1], reach.radius)
        is_offset = jnp.arange(lines.shape[1]) >= own + len(target.rows)
        updated = on_members(ridge.shrunk * jnp.where(is_offset, exposure, 1), own)
        slopes = (
            by_reach(Reach(reach.radius, 0 * reach.damping)),
            by_reach(Reach(0 * reach.radius, reach.damping * (1 - reach.damping))),
        )
        evidence = [_left_out(ridge, design, data, weights, slope) for slope in slopes]
        by_variance = (ridge.coefficients**2 + jnp.sum(ridge.factor**2, axis=1) - 1) / 2
        on_own, on_rows, _ = jnp.split(by_variance, [own, own + len(target.rows)], axis=1)
        on_target = (1 - gamma) * on_rows.sum(axis=1) - gamma * on_own.sum(axis=1)
        fit = -(ridge.misfit + ridge.log_determinant) / 2
        return jnp.sum(ridge.coefficients * lines, axis=1), updated, fit, on_target, *evidence

    each = nearby.indices, nearby.distances, powers, lines.T
    shift, contrasts, fits, on_target, *evidence = in_blocks(update, *each)
    radius, damping = jax.tree.map(jnp.sum, evidence)
    deviations = math.sqrt(own) * from_contrasts(contrasts.T)
    shared = jnp.sum(responses[own + len(target.rows) :] ** 2, axis=0)
    return Updated(mean(ensemble) + shift, deviations, fits, on_target, shared, radius, damping)


def _left_out(
    ridge: LineRidge, design: Array, data: Array, weights: Array, slopes: Array
) -> Evidence:
    """How the others would predict the nearest observation, if their weights changed by `slopes`.

    Leaving one observation out changes the normal matrix by rank one, so it needs no new solve.
    """
    residuals = data - apply(design, ridge.coefficients)
    influence = apply(design, apply(ridge.factor.mT, apply(ridge.factor, design[:, 0])))
    free = jnp.maximum(1 - weights[:, 0] * influence[:, 0], 1e-4)
    error, variance = residuals[:, 0] / free, 1 + influence[:, 0] / free
    others = residuals + influence * (weights[:, 0] * error)[:, None]
    change = jnp.sum((slopes * influence * others)[:, 1:], axis=1) / free
    return Evidence(error * change / variance, change**2 / variance)
