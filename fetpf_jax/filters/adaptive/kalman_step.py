"""The Kalman half of the localized filter: an LETKF step, and the scores of its settings.

Covariances between places are tapered, and also shrunk by odds that grow with the observation's
gain and fall with the number of members. The taper is converted so that it acts on the gain. The
radius is scored by the likelihood of each variable's nearest observation, given the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..._jax.linalg import (
    apply,
)
from ..._jax.local_ridge import LocalRidge
from ...core.ensemble import Ensemble, State, mean
from ...functional.kalman import log_likelihood_of
from ...localization.kalman import Linearised, anomalies_of
from ...localization.neighbours import Neighbours, in_blocks, taper_at
from ...models.observations import Observed
from .bridging import GaussianApproximation
from .learning import Evidence, Target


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


def linearised_prior(
    ensemble: Ensemble, approximation: GaussianApproximation, target: Target
) -> Linearised:
    """The members' columns come first, then the target's, and then any offsets."""
    space, residuals_at = approximation.space, approximation.residuals
    rows = target.rows
    shares = jnp.broadcast_to(target.gamma, len(target.rows))
    if target.offsets is not None:
        rows = jnp.vstack([rows, target.offsets])
        shares = jnp.pad(shares, (0, len(target.offsets)), constant_values=1)
    rows = space.inherited(rows, jnp.zeros_like(rows))
    prior = Linearised.of(ensemble, residuals_at(ensemble), share=1 - target.gamma)
    return prior.with_target(space, mean(ensemble), rows, shares, residuals_at)


def kalman_step(
    ensemble: Ensemble,
    approximation: GaussianApproximation,
    powers: Float[Array, "state near"],
    nearby: Neighbours,
    taper: Taper,
    target: Target,
) -> KalmanStep:
    """The square-root update of each variable, from the ensemble's and the target's covariance.

    Args:
        powers: What each variable has left of each nearby observation.
    """
    prior = linearised_prior(ensemble, approximation, target)
    variances = jnp.sum(prior.responses**2, axis=1)
    first_of_target = len(ensemble) - 1
    first_offset = first_of_target + len(target.rows)

    def update(near: Array, distances: Array, powers: Array, roots: Array) -> tuple:
        def weights_at(taper: Taper) -> Array:
            return powers * taper.weights(distances, nearby.spacing, variances[near])

        weights, by_taper = jax.linearize(weights_at, taper)
        shift, roots, ridge = prior.solve(near, weights, roots)
        # An offset is no reason for more spread where no observation is near enough to measure it.
        exposure = taper_at(distances[:, :1], taper.radius)
        roots *= jnp.where(jnp.arange(roots.shape[1]) >= first_offset, exposure, 1)

        # These are the weights' slopes in the log of the radius and the log odds of the damping.
        slopes = (
            by_taper(Taper(taper.radius, 0 * taper.damping)),
            by_taper(Taper(0 * taper.radius, taper.damping * (1 - taper.damping))),
        )
        problem = ridge, prior.responses[near], prior.innovation[near], weights
        evidence = [_leave_one_out(*problem, slope) for slope in slopes]

        # This is the slope of the log-likelihood in the log of each column's variance.
        by_variance = (ridge.coefficients**2 + jnp.sum(ridge.factor**2, axis=1) - 1) / 2
        on_members, on_rows, _ = jnp.split(by_variance, [first_of_target, first_offset], axis=1)
        on_target = (1 - target.gamma) * on_rows.sum(1) - target.gamma * on_members.sum(1)
        return shift, roots, log_likelihood_of(ridge), on_target, *evidence

    each = nearby.indices, nearby.distances, powers, prior.roots
    shift, roots, fits, on_target, *evidence = in_blocks(update, *each)
    radius, damping = jax.tree.map(jnp.sum, evidence)
    return KalmanStep(
        mean=mean(ensemble) + shift,
        anomalies=anomalies_of(roots, len(ensemble)),
        log_likelihoods=fits,
        on_target=on_target,
        shared=jnp.sum(prior.responses[:, first_offset:] ** 2, axis=1),
        radius=radius,
        damping=damping,
    )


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
