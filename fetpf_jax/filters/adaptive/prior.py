"""The global prior: a Gaussian kernel on each member, at several scales.

In coordinates in which the members z have unit covariance, a draw is

    u = T_k (sqrt(1 - h^2) z_i + h noise),

for a member i and a scale k. The mixture keeps the members' mean and covariance (West, 1993). At
h = 1 it is a Kalman filter's Gaussian, and at h = 0 a particle filter's members.

The scales give the prior a heavy tail, so that a surprise widens it at once. They and the inflation
act only along the observed directions. A target adds its rows to every kernel's covariance. With
discrete components, the kernels are pulled toward the mean of their own class.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..._jax import lapack
from ..._jax.linalg import (
    apply,
    chain,
    from_contrasts,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    smallest_divisor,
    to_contrasts,
)
from ..._jax.spectral import frozen_svd, polar_factor, symmetric_root
from ...core.ensemble import Ensemble, State, anomalies, mean, variance
from ...models.observations import PerMember
from ...spaces.angles import Periods, shortest
from ...spaces.space import Space
from ...transport.consistent import LogRatios, tilted
from . import constants
from .learning import Target

Coordinates = Float[Array, "sources axes"]
Kernels = Int[Array, " sources"]
"""For each synthetic member, its kernel: its member times the number of scales, plus its scale."""


class Subspace(NamedTuple):
    """An ensemble as `centre + coordinates @ basis`, where the coordinates have unit covariance.

    Attributes:
        inverse_spread: One over each component's standard deviation; 0 for a constant.
        directions: Those in which the members really differ, in units of the spread, as
            orthonormal rows among rows of zeros.
        projection: The projection onto their axes. Along the others, the coordinates are 0.
        dual: Takes deviations from the centre to coordinates. It has no derivative.
    """

    centre: State
    coordinates: Float[Array, "members axes"]
    basis: Float[Array, "axes state"]
    inverse_spread: State
    directions: Float[Array, "directions state"]
    projection: Float[Array, "axes axes"]
    dual: Float[Array, "state axes"]

    def cleaned(self, members: Ensemble, periods: Periods) -> Ensemble:
        """Members that should lie in the subspace's span, less the round-off that does not."""
        standard = shortest(members - self.centre, periods) * self.inverse_spread
        stray = standard - matmul(matmul(standard, self.directions.T), self.directions)
        return members - jax.lax.stop_gradient(safe_divide(stray, self.inverse_spread))

    def slopes(self, values: Float[Array, "members outputs"]) -> Float[Array, "axes outputs"]:
        """The regression of the members' values on their coordinates."""
        return matmul(self.coordinates.T, anomalies(values)) / (len(values) - 1)


def varies(ensemble: Ensemble) -> Bool[Array, " state"]:
    """The components in which more than round-off differs."""
    return jnp.ptp(ensemble, axis=0) > 4 * round_off(ensemble) * abs(ensemble[0])


def inverse_spread(ensemble: Ensemble) -> State:
    """One over the standard deviation of each component that varies, and otherwise 0."""
    spread = safe_sqrt(jnp.sum(anomalies(ensemble) ** 2, axis=0) / (len(ensemble) - 1))
    return safe_divide(1.0, jnp.where(varies(ensemble), spread, 0), smallest_divisor(ensemble))


def subspace_of(ensemble: Ensemble) -> Subspace:
    """Find the members' subspace. Directions of mere round-off go, or inflation would grow them."""
    members, size = ensemble.shape
    centre, inverse = mean(ensemble), inverse_spread(ensemble)
    deviations = jnp.where(inverse > 0, ensemble - centre, 0)
    contrasts = to_contrasts(deviations * inverse) / math.sqrt(members - 1)

    svd = frozen_svd(contrasts)
    left, values, right = from_contrasts(svd[0]), *svd[1:]
    # This is one rounding of the members, in units of their spread. A model's arithmetic adds up
    # several, so small values are given room. But far from 0, real spread can be only a few.
    blur = round_off(ensemble) * jnp.sum(
        abs(right) * jax.lax.stop_gradient(abs(centre) * inverse), axis=1
    )
    blur = jnp.clip(round_off(ensemble) ** 0.5, blur / 4, 16 * blur)
    real = values > 16 * round_off(ensemble) * (values[0] + jnp.sum(abs(right), axis=1)) + blur
    noise = matmul(left * jnp.where(real, 0, values), right) * math.sqrt(members - 1)
    deviations -= noise * jax.lax.stop_gradient(safe_divide(1.0, inverse))

    if members <= size + 1:
        axes = from_contrasts(jnp.eye(members - 1, dtype=ensemble.dtype))
    else:
        axes = from_contrasts(polar_factor(contrasts, svd))
    basis = matmul(axes.T, deviations) / math.sqrt(members - 1)
    turn = matmul((left * real).T, jax.lax.stop_gradient(axes))
    projection = matmul(turn.T, turn)
    dual = (
        matmul(right.T / jnp.where(real, values, 1), turn) * jax.lax.stop_gradient(inverse)[:, None]
    )
    coordinates = math.sqrt(members - 1) * matmul(axes, projection)
    return Subspace(centre, coordinates, basis, inverse, real[:, None] * right, projection, dual)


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
    log_ratios: LogRatios | None = None

    def with_log_ratios(
        self, log_ratios: LogRatios, subspace: Subspace, bandwidth: Scalar
    ) -> "Mixture":
        """Let the members' weights change, for the consistent gradient.

        The kernels' weights carry only the part of that change which lies in their centres. The
        rest belongs to the mean that they are shrunk toward, and to the covariance of their noise.
        """
        white = jax.lax.stop_gradient(subspace.coordinates)
        pulls = (log_ratios - log_ratios.mean())[:, None] * white / len(white)
        own = jax.lax.stop_gradient(self.basis[: white.shape[1]])
        shift = apply(own.T, pulls.sum(axis=0)) * (1 - safe_sqrt(1 - bandwidth**2)) / bandwidth
        widening = chain(white.T, pulls, own) * bandwidth**2 / 2
        return self._replace(
            origins=self.origins + shift,
            basis=self.basis.at[: len(own)].add(widening),
            log_ratios=log_ratios,
        )

    @property
    def weights(self) -> Float[Array, " kernels"]:
        weights = jnp.tile(self.masses / len(self.members), len(self.members))
        return tilted(weights, jax.tree.map(lambda x: x.repeat(len(self.masses)), self.log_ratios))

    def member_of(self, kernels: Kernels) -> Int[Array, " sources"]:
        return kernels // len(self.scales)

    def unbounded(self, kernels: Kernels, points: Coordinates) -> Float[Array, "sources state"]:
        return self.origins[self.member_of(kernels)] + matmul(points, self.basis)

    def states(self, kernels: Kernels, points: Coordinates) -> Float[Array, "sources state"]:
        """A point beyond a bound moves straight back toward its member."""
        members = self.members[self.member_of(kernels)]
        return self.space.within_bounds(members, self.unbounded(kernels, points))[0]

    def log_density(self, kernels: Kernels, points: Coordinates) -> Float[Array, " sources"]:
        """Give the log density of each point under its own kernel, less a constant."""
        centres = self.centres[self.member_of(kernels)]

        def at_scale(scale: Array) -> Array:
            root, inverse = lapack.cholesky(scale)
            noise = matmul(points, matmul(inverse.T, inverse)) - centres
            return -jnp.sum(noise**2, axis=1) / 2 - 2 * jnp.log(jnp.diag(root)).sum()

        own = kernels[None] % len(self.scales)
        logs = jnp.take_along_axis(jax.vmap(at_scale)(self.scales), own, axis=0)[0]
        if self.log_ratios is None:
            return logs
        return logs + (self.log_ratios - self.log_ratios.mean())[self.member_of(kernels)]


def origins_and_subspace(space: Space, forecast: Ensemble) -> tuple[Ensemble, Subspace]:
    """Each member's origin, and the subspace of the continuous components around those."""
    if space.discrete is None:
        subspace = subspace_of(forecast)
        return jnp.broadcast_to(subspace.centre, forecast.shape), subspace
    offsets = space.class_offsets(forecast, anomalies(forecast))
    subspace = subspace_of(space.inherited(forecast - offsets, jnp.zeros_like(forecast)))
    return space.inherited(subspace.centre + offsets, forecast), subspace


def small_ensemble_weight(members: int) -> float:
    """Give a weight that is near 1 for the smallest ensembles, and falls as 1 / N."""
    return constants.SMALL_ENSEMBLE / (members + constants.SMALL_ENSEMBLE / 2)


def bandwidth_of(subspace: Subspace, non_gaussianity: Scalar, effective_size: Scalar) -> Scalar:
    """Choose h. It is wide where the forecast looks Gaussian, or where few members explain y.

    A kernel trades the noise of few effective members against the blurring of the forecast's
    shape, so it narrows as their product grows. Members fill many axes sparsely, so there it
    narrows only for a shape that is plainly not Gaussian.
    """
    members = len(subspace.coordinates)
    density = 3 / jnp.maximum(jnp.trace(subspace.projection), 3)
    seen = constants.NON_GAUSSIAN_DECAY * jnp.clip(non_gaussianity - (1 - density) / members, 0, 1)
    unseen = (constants.SMALL_ENSEMBLE * density / members) ** 2 + 1 / constants.GAUSSIAN_MEMBERS
    wide = (1 + jnp.maximum(effective_size - 1, 0) * (seen + density**3 * unseen)) ** -3
    least = jnp.maximum(
        constants.MIN_BANDWIDTH / effective_size, (members + constants.RENEWAL_MEMBERS) ** -0.5
    )
    return jnp.sqrt(wide + (1 - wide) * least)


def observed_axes(subspace: Subspace, responses: PerMember) -> Float[Array, "axes observed"]:
    """The correlations of the coordinates with the responses, over those of chance."""
    members, centred = len(responses), anomalies(responses)
    spreads = safe_sqrt(jnp.sum(centred**2, axis=0) / (members - 1))
    return subspace.slopes(responses) * safe_divide(
        members**0.5, spreads, smallest_divisor(centred)
    )


def room_to_widen(subspace: Subspace, responses: PerMember, target: Target) -> Scalar:
    """Give the share that is used of every widening: inflation, wider scales and the correction.

    Where the axes leave out much of the state, chance correlations make most of an increment. More
    spread then adds to the very error that asks for it, once the observations fix many of the axes.
    """
    axes = len(subspace.basis) + len(target.rows)
    left_out = 1 - (axes + 1) / jnp.maximum(jnp.sum(subspace.inverse_spread > 0), axes + 1)
    fixed = jnp.sum(variance(responses) / (1 + variance(responses))) / axes
    return jnp.maximum(1 - left_out**2 * fixed / constants.MAX_CROWDING, 0).astype(responses.dtype)


def _stretches(
    observed: Float[Array, "axes observed"], factors: Float[Array, " scales"]
) -> Float[Array, "scales axes axes"]:
    """Symmetric maps that multiply the variance by `factors`, along the `observed` axes alone.

    Elsewhere no observation would check them, and the spread of a constant would wander.
    """
    gram = matmul(observed, observed.T)
    excess = (factors - 1)[:, None, None]
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    if min(observed.shape) == 1:  # One direction needs no factorisation.
        projection = gram / (1 + jnp.trace(gram))
        return identity + projection * (excess / (1 + jnp.sqrt(1 + excess * jnp.trace(projection))))
    inverse = lapack.cholesky(identity + gram)[1]
    return jax.vmap(symmetric_root)(identity + excess * (identity - matmul(inverse.T, inverse)))


def scale_variances(members: int, bandwidth: Scalar, room: Scalar) -> tuple[Array, Array]:
    """The factors on the variance, whose mean is 1, and their probabilities: a power-law tail."""
    levels = np.arange(constants.SCALES).astype(bandwidth.dtype)
    masses = jnp.asarray(constants.TAIL_MASS**levels, bandwidth.dtype)
    narrow = (
        constants.TAIL_WIDTH
        * (1 - bandwidth**2)
        * small_ensemble_weight(members)
        / constants.SMALL_ENSEMBLE
    )
    variances = jnp.exp(
        room * levels * jnp.sqrt(narrow + (2 * small_ensemble_weight(members)) ** 2)
    )
    return variances * masses.sum() / jnp.sum(masses * variances), masses / masses.sum()


def mixture_of(
    space: Space,
    forecast: Ensemble,
    origins: Ensemble,
    subspace: Subspace,
    bandwidth: Scalar,
    observed: Float[Array, "axes observed"],
    inflation: Scalar,
    room: Scalar,
    target: Target,
) -> Mixture:
    """`inflation` multiplies the variance along the `observed` axes."""
    members = len(forecast)
    own = len(subspace.basis)
    more = len(target.rows)
    shares = [jnp.full(own, bandwidth**2 * (1 - target.gamma)), jnp.full(more, target.gamma)]
    stretch = safe_sqrt(jnp.concatenate(shares))
    rows = space.inherited(target.rows, jnp.zeros_like(target.rows))
    centres = subspace.coordinates * safe_sqrt((bandwidth**-2 - 1) * members / (members - 1))

    variances, masses = scale_variances(members, bandwidth, room)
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
