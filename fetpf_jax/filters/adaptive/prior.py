"""The global prior: a Gaussian kernel on each member, at several scales.

In coordinates in which the members z have unit covariance, a draw is

    u = T_k (sqrt(1 - h^2) z_i + h noise),

for a member i and a scale k. The mixture keeps the members' mean and covariance (West, 1993). At
h = 1 it is a Kalman filter's Gaussian, and at h = 0 a particle filter's members.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._jax import lapack
from ..._jax.linalg import matmul, safe_divide, safe_sqrt, smallest_divisor
from ..._jax.spectral import symmetric_root
from ...core.ensemble import Ensemble, anomalies
from ...models.observations import PerMember
from ...spaces.space import Space
from . import constants
from .learning import Target
from .subspace import Subspace, subspace_of

Coordinates = Float[Array, "sources axes"]
Kernels = Int[Array, " sources"]
"""For each synthetic member, its kernel: its member times the number of scales, plus its scale."""


class Mixture(NamedTuple):
    """States `origin + u @ basis`, where `u = (centre + unit noise) @ scale`.

    Attributes:
        origins: The members' mean or, with discrete components, that of each one's class.
        stretch: What the subspace's axes and the target's rows were multiplied by, to give `basis`.
        masses: The prior probability of each scale. The members weigh the same.
    """

    space: Space
    members: Ensemble
    origins: Ensemble
    basis: Float[Array, "axes state"]
    stretch: Float[Array, " axes"]
    centres: Float[Array, "members axes"]
    scales: Float[Array, "scales axes axes"]
    masses: Float[Array, " scales"]

    @property
    def weights(self) -> Float[Array, " kernels"]:
        return jnp.tile(self.masses / len(self.members), len(self.members))

    def member_of(self, kernels: Kernels) -> Int[Array, " sources"]:
        return kernels // len(self.scales)

    def unbounded(self, kernels: Kernels, points: Coordinates) -> Float[Array, "sources state"]:
        return self.origins[self.member_of(kernels)] + matmul(points, self.basis)

    def states(self, kernels: Kernels, points: Coordinates) -> Float[Array, "sources state"]:
        """A point beyond a bound moves straight back toward its member."""
        members = self.members[self.member_of(kernels)]
        return self.space.within_bounds(members, self.unbounded(kernels, points))[0]

    def log_density(self, kernels: Kernels, points: Coordinates) -> Float[Array, " sources"]:
        """That of each point under its own kernel, but for a constant."""
        centres = self.centres[self.member_of(kernels)]

        def at_scale(scale: Array) -> Array:
            root, inverse = lapack.cholesky(scale)
            noise = matmul(points, matmul(inverse.T, inverse)) - centres
            return -jnp.sum(noise**2, axis=1) / 2 - 2 * jnp.log(jnp.diag(root)).sum()

        own = kernels[None] % len(self.scales)
        return jnp.take_along_axis(jax.vmap(at_scale)(self.scales), own, axis=0)[0]


def origins_and_subspace(space: Space, forecast: Ensemble) -> tuple[Ensemble, Subspace]:
    """Each member's origin, and the subspace of the continuous components around those."""
    if space.discrete is None:
        subspace = subspace_of(forecast)
        return jnp.broadcast_to(subspace.centre, forecast.shape), subspace
    offsets = space.class_offsets(forecast, anomalies(forecast))
    subspace = subspace_of(space.inherited(forecast - offsets, jnp.zeros_like(forecast)))
    return space.inherited(subspace.centre + offsets, forecast), subspace


def small_ensemble_weight(members: int) -> float:
    """The manual's nu: near 1 for the smallest ensembles, and falling as 1 / N."""
    return constants.SMALL_ENSEMBLE / (members + constants.SMALL_ENSEMBLE / 2)


def bandwidth_of(subspace: Subspace, non_gaussianity: Scalar, effective_size: Scalar) -> Scalar:
    """h: wide where the forecast looks Gaussian, or where few members could explain y.

    A kernel trades the noise of few effective members against the blurring of the forecast's
    shape, so it narrows as their product grows. Members fill many axes sparsely, so there it
    narrows only for a shape that is plainly not Gaussian.
    """
    members, density = len(subspace.coordinates), 3 / jnp.maximum(jnp.trace(subspace.projection), 3)
    seen = constants.NON_GAUSSIAN_DECAY * jnp.clip(non_gaussianity - (1 - density) / members, 0, 1)
    unseen = (constants.SMALL_ENSEMBLE * density / members) ** 2 + 1 / constants.GAUSSIAN_MEMBERS
    wide = (1 + jnp.maximum(effective_size - 1, 0) * (seen + density**3 * unseen)) ** -3
    return jnp.sqrt(wide + (1 - wide) * constants.MIN_BANDWIDTH / effective_size)


def observed_axes(subspace: Subspace, responses: PerMember) -> Float[Array, "axes observed"]:
    """The correlations of the coordinates with the responses, over those of chance."""
    members, centred = len(responses), anomalies(responses)
    spreads = safe_sqrt(jnp.sum(centred**2, axis=0) / (members - 1))
    return subspace.slopes(responses) * safe_divide(
        members**0.5, spreads, smallest_divisor(centred)
    )


def _stretches(
    observed: Float[Array, "axes observed"], factors: Float[Array, " scales"]
) -> Float[Array, "scales axes axes"]:
    """Symmetric maps that multiply the variance by `factors`, along the `observed` axes alone.

    Elsewhere no observation would check them, and the spread of a constant would wander.
    """
    gram, excess = matmul(observed, observed.T), (factors - 1)[:, None, None]
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    if min(observed.shape) == 1:  # One direction needs no factorisation.
        projection = gram / (1 + jnp.trace(gram))
        return identity + projection * (excess / (1 + jnp.sqrt(1 + excess * jnp.trace(projection))))
    inverse = lapack.cholesky(identity + gram)[1]
    return jax.vmap(symmetric_root)(identity + excess * (identity - matmul(inverse.T, inverse)))


def scale_variances(members: int, bandwidth: Scalar) -> tuple[Array, Array]:
    """The factors on the variance, whose mean is 1, and their probabilities: a power-law tail."""
    levels = np.arange(constants.SCALES).astype(bandwidth.dtype)
    masses = jnp.asarray(constants.TAIL_MASS**levels, bandwidth.dtype)
    narrow = (
        constants.TAIL_WIDTH
        * (1 - bandwidth**2)
        * small_ensemble_weight(members)
        / constants.SMALL_ENSEMBLE
    )
    variances = jnp.exp(levels * jnp.sqrt(narrow + (2 * small_ensemble_weight(members)) ** 2))
    return variances * masses.sum() / jnp.sum(masses * variances), masses / masses.sum()


def mixture_of(
    space: Space,
    forecast: Ensemble,
    origins: Ensemble,
    subspace: Subspace,
    bandwidth: Scalar,
    observed: Float[Array, "axes observed"],
    inflation: Scalar,
    target: Target,
) -> Mixture:
    """`inflation` multiplies the variance along the `observed` axes."""
    members, own, more = len(forecast), len(subspace.basis), len(target.rows)
    shares = [jnp.full(own, bandwidth**2 * (1 - target.gamma)), jnp.full(more, target.gamma)]
    stretch = safe_sqrt(jnp.concatenate(shares))
    rows = space.inherited(target.rows, jnp.zeros_like(target.rows))
    centres = subspace.coordinates * safe_sqrt((bandwidth**-2 - 1) * members / (members - 1))

    variances, masses = scale_variances(members, bandwidth)
    return Mixture(
        space,
        forecast,
        origins,
        stretch[:, None] * jnp.vstack([subspace.basis, rows]),
        stretch,
        jnp.pad(centres, ((0, 0), (0, more))),
        _stretches(jnp.pad(observed, ((0, more), (0, 0))), inflation * variances),
        masses,
    )
