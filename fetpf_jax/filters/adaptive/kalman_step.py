"""The Kalman half of the localized filter: an LETKF step, and the scores of its settings."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..._jax.linalg import (
    apply,
    from_contrasts,
    safe_sqrt,
    to_contrasts,
)
from ..._jax.local_ridge import LocalRidge, solve_local_ridge
from ...core.ensemble import Ensemble, State, anomalies, mean
from ...models.observations import Observed
from ..kalman import on_members
from ..localization import in_blocks, taper_at
from .bridging import GaussianApproximation
from .learning import Evidence, Target
from .nearby import Nearby


class Taper(NamedTuple):
    """The localization of covariances.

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
        factor = taper_at(distances, self.radius) * (1 - self.damping * apart)
        return factor / (1 + variances * (1 - factor))


class KalmanStep(NamedTuple):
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
    ensemble: Ensemble, approximation: GaussianApproximation, target: Target
) -> tuple[Float[Array, "rows state"], Float[Array, "rows observed"], Observed]:
    """Rows whose inner product is the prior's covariance, their responses, and the innovation.

    The members' rows come first, then the target's, and then any offsets.
    """
    rows, shares = target.rows, jnp.broadcast_to(target.gamma, len(target.rows))
    if target.offsets is not None:
        rows = jnp.vstack([rows, target.offsets])
        shares = jnp.pad(shares, (0, len(target.offsets)), constant_values=1)
    residuals = approximation.residuals(ensemble)
    scale = safe_sqrt((1 - target.gamma) / (len(ensemble) - 1))
    state_rows, responses = (scale * to_contrasts(anomalies(x)) for x in (ensemble, -residuals))
    if len(rows):
        space = approximation.space
        rows = space.inherited(rows, jnp.zeros_like(rows))
        ahead, behind = (jnp.clip(mean(ensemble) + x, *space.walls(x)) for x in (rows, -rows))
        change = approximation.residuals(behind) - approximation.residuals(ahead)
        state_rows = jnp.vstack([state_rows, safe_sqrt(shares)[:, None] * (ahead - behind) / 2])
        responses = jnp.vstack([responses, safe_sqrt(shares)[:, None] * change / 2])
    return state_rows, responses, mean(residuals)


def kalman_step(
    ensemble: Ensemble,
    approximation: GaussianApproximation,
    powers: Float[Array, "state near"],
    nearby: Nearby,
    taper: Taper,
    target: Target,
) -> KalmanStep:
    """The square-root update of each variable, from the ensemble's and the target's covariance.

    Args:
        powers: What each variable has left of each nearby observation.
    """
    gamma, own = target.gamma, len(ensemble) - 1
    state_rows, responses, innovation = covariance_rows(ensemble, approximation, target)
    variances = jnp.sum(responses**2, axis=0)

    def update(near: Array, distances: Array, powers: Array, state_rows: Array) -> tuple:
        def weights_at(taper: Taper) -> Array:
            return powers * taper.weights(distances, nearby.spacing, variances[near])

        weights, by_taper = jax.linearize(weights_at, taper)
        design, data = responses.T[near], innovation[near]
        roots = safe_sqrt(weights)
        ridge = solve_local_ridge(roots[..., None] * design, roots * data, state_rows)

        # An offset is no reason for more spread where no observation is near enough to measure it.
        exposure = taper_at(distances[:, :1], taper.radius)
        is_offset = jnp.arange(state_rows.shape[1]) >= own + len(target.rows)
        updated = on_members(ridge.transformed * jnp.where(is_offset, exposure, 1), own)
        slopes = (
            by_taper(Taper(taper.radius, 0 * taper.damping)),
            by_taper(Taper(0 * taper.radius, taper.damping * (1 - taper.damping))),
        )
        evidence = [_leave_one_out(ridge, design, data, weights, slope) for slope in slopes]
        by_variance = (ridge.coefficients**2 + jnp.sum(ridge.factor**2, axis=1) - 1) / 2
        on_own, on_rows, _ = jnp.split(by_variance, [own, own + len(target.rows)], axis=1)
        on_target = (1 - gamma) * on_rows.sum(axis=1) - gamma * on_own.sum(axis=1)
        fit = -(ridge.misfit + ridge.log_determinant) / 2
        return jnp.sum(ridge.coefficients * state_rows, axis=1), updated, fit, on_target, *evidence

    each = nearby.indices, nearby.distances, powers, state_rows.T
    shift, contrasts, fits, on_target, *evidence = in_blocks(update, *each)
    radius, damping = jax.tree.map(jnp.sum, evidence)
    deviations = math.sqrt(own) * from_contrasts(contrasts.T)
    shared = jnp.sum(responses[own + len(target.rows) :] ** 2, axis=0)
    return KalmanStep(mean(ensemble) + shift, deviations, fits, on_target, shared, radius, damping)


def _leave_one_out(
    ridge: LocalRidge, design: Array, data: Array, weights: Array, slopes: Array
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
