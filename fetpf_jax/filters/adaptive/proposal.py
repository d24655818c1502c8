"""The proposal: each kernel's Kalman update under a linearised likelihood, the guide g.

For a `GaussianObservation`, g is the likelihood with the operator regressed on the members, and
with the regression's error added to R. The proposal `prior * g / Z` is then a mixture of Gaussians,
and Z is known. For any other likelihood g is 1. Synthetic members are drawn from it in opposite
pairs.

A linear operator makes g the likelihood itself, unless the state has bounds, angles or discrete
components. The proposal is then the posterior, so nothing is weighed or tempered.
"""

import math
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax import lapack
from ..._jax.affine import is_affine
from ..._jax.draws import gaussian
from ..._jax.linalg import matmul, safe_divide
from ..._jax.ridge import solve_ridge
from ...core.ensemble import Ensemble, anomalies, mean, reweigh
from ...models.observations import (
    AbstractObservation,
    GaussianObservation,
    Observed,
    PerMember,
)
from ...spaces.space import Space
from . import constants
from .prior import Coordinates, Kernels, Mixture, Subspace


class Guide(NamedTuple):
    """The guide `g(u) = exp(-|innovation - u @ slopes|^2 / 2)`. Without observations it is 1."""

    slopes: Float[Array, "axes observed"]
    innovation: Observed

    def log_density(self, points: Coordinates) -> Float[Array, " sources"]:
        if not len(self.innovation):
            return jnp.zeros_like(points[:, 0])
        return -jnp.sum((self.innovation - matmul(points, self.slopes)) ** 2, axis=1) / 2


def is_linear_gaussian(
    observation: AbstractObservation, space: Space, forecast: Ensemble, y: Observed
) -> TypeGuard[GaussianObservation]:
    """Whether the likelihood is a guide as it stands, so that the proposal is the posterior."""
    if not isinstance(observation, GaussianObservation):
        return False
    if type(observation).log_likelihoods is not GaussianObservation.log_likelihoods:
        return False
    if any(x is not None for x in (space.bounds, space.periods, space.discrete)):
        return False
    return is_affine(lambda states: observation.whitened_residuals(states, y)[0], forecast)


def exact_guide(mixture: Mixture, observation: GaussianObservation, y: Observed) -> Guide:
    """A linear Gaussian likelihood in the mixture's coordinates, but for its constant."""
    origins = jnp.broadcast_to(mixture.origins[0], mixture.basis.shape)
    residuals, changes = jax.jvp(
        lambda states: observation.whitened_residuals(states, y)[0], (origins,), (mixture.basis,)
    )
    return Guide(-changes, residuals[0])


def linearised(
    mixture: Mixture,
    subspace: Subspace,
    residuals: PerMember,
    rows: Float[Array, "rows state"],
    observation: GaussianObservation,
    y: Observed,
) -> Guide:
    """The operator by statistical linearisation, and by differences along a target's rows.

    What the regression misses is added to each observation's error variance.
    """
    slopes = subspace.slopes(residuals)
    misses = anomalies(residuals) - matmul(subspace.coordinates, slopes)
    weights = (1 + jnp.sum(misses**2, axis=0) / (len(residuals) - 1)) ** -0.5
    if len(rows):
        centres = jnp.broadcast_to(mean(mixture.members), rows.shape)
        (ahead, far), (behind, back) = (
            mixture.space.within_bounds(centres, centres + x) for x in (rows, -rows)
        )
        change = observation.whitened_residuals(ahead, y)[0]
        change -= observation.whitened_residuals(behind, y)[0]
        slopes = jnp.vstack([slopes, safe_divide(change, far + back)])
    return Guide(-mixture.stretch[:, None] * slopes * weights, weights * mean(residuals))


def pairs_per_kernel(members: int, axes: int, weighed: bool = True) -> int:
    """Count the pairs of opposite draws that give enough synthetic members and span the axes."""
    synthetic = constants.SYNTHETIC_MEMBERS_1D if axes == 1 else constants.SYNTHETIC_MEMBERS
    synthetic = synthetic if weighed else constants.UNWEIGHED_MEMBERS
    fewest = max(synthetic / (2 * constants.SCALES), 2 * axes)
    return math.ceil(fewest / members)


class Sample(NamedTuple):
    """Weighted synthetic members, and the log of the constant that normalises their density."""

    kernels: Kernels
    points: Coordinates
    weights: Float[Array, " sources"]
    log_evidence: Scalar


def propose(key: PRNGKeyArray, mixture: Mixture, guide: Guide, weighed: bool) -> Sample:
    """Draws from the prior times the guide, with its exact mean and covariance."""
    (members, axes), scales = mixture.centres.shape, len(mixture.scales)
    means, roots, fits = _kalman_update(mixture, guide)
    weights, log_evidence = reweigh(mixture.weights, fits.T.ravel())
    pairs = pairs_per_kernel(members, axes, weighed)
    even = constants.EVEN_SHARE if weighed else constants.UNWEIGHED_EVEN_SHARE

    def whitened(noise: Array, fits: Array) -> Array:
        shares = jnp.repeat((1 - even) * jax.nn.softmax(fits) + even / members, pairs) / pairs
        return matmul(noise, lapack.cholesky(matmul(noise.T * shares, noise))[1].T)

    noise = gaussian(key, (scales, members * pairs, axes), means.dtype)
    noise = jax.vmap(matmul)(jax.vmap(whitened)(noise, fits), roots)
    noise = noise.reshape(scales, members, pairs, axes)
    points = means[:, :, None] + jnp.concatenate([noise, -noise], axis=2)
    points = jax.vmap(matmul)(points.reshape(scales, -1, axes), mixture.scales)
    points = points.reshape(scales, members, -1, axes).swapaxes(0, 1).reshape(-1, axes)
    kernels = jnp.repeat(jnp.arange(scales * members, dtype=jnp.int32), 2 * pairs)
    return Sample(kernels, points, jnp.repeat(weights / (2 * pairs), 2 * pairs), log_evidence)


def _kalman_update(mixture: Mixture, guide: Guide) -> tuple[Array, Array, Array]:
    """Update each kernel. By scale, return the means, a covariance's root and the evidence."""
    centres, scales = mixture.centres, len(mixture.scales)
    if not len(guide.innovation):
        same = centres, jnp.eye(centres.shape[1], dtype=centres.dtype), 0 * centres[:, 0]
        means, roots, fits = (jnp.broadcast_to(x, (scales, *x.shape)) for x in same)
        return means, roots, fits
    designs = jax.vmap(matmul, (None, 0))(guide.slopes.T, mixture.scales)
    ridge = solve_ridge(designs, jnp.broadcast_to(guide.innovation, designs.shape[:2]))
    halfway = jax.vmap(matmul, (None, 0))(centres, ridge.root)
    means = ridge.coefficients[:, None] + jax.vmap(matmul)(halfway, ridge.root)
    moved = jnp.sum(centres * (centres - 2 * ridge.coefficients[:, None]) - halfway**2, axis=2)
    return means, ridge.root, -((ridge.misfit + ridge.log_determinant)[:, None] + moved) / 2
