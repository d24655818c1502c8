"""The global prior: a Gaussian kernel on each member, at several scales, and its Kalman update."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ...core.ensemble import Ensemble, Weights, anomalies, mean
from ...models.observations import GaussianObservation, Observed, space_of
from ...numerics import lapack
from ...numerics.draws import gaussian
from ...numerics.least_squares import solve_ridge
from ...numerics.linalg import matmul, safe_divide, safe_sqrt
from .frame import Frame, pulled_inside

_SYNTHETIC = 300  # The fewest synthetic members.
_LEVELS = np.array([-1.5, -0.5, 0.5, 1.5, 2.5, 3.5])  # Of the log scale, in standard deviations.
_MOST_SCALED = 50  # More members than this know their variance well enough for one scale.
_SKEW = 0.15  # Of the log scale, toward large ones.
_NARROWING = 0.15  # Silverman's rule suits a smooth density; a chaotic forecast has finer folds.


class Widening(NamedTuple):
    """How the forecast becomes a prior.

    Attributes:
        inflation: Multiplies the variance.
        doubt: About the standard deviation of the logarithm of a further, unknown factor on it.
        tilt: Added to the log odds of the kernels' share.
        gamma: The share of the variance that goes to the target.
        target: Rows whose inner product is the target, scaled to the forecast's size.
    """

    inflation: Scalar
    doubt: Scalar
    tilt: Scalar
    gamma: Scalar
    target: Float[Array, "rows state"]


class Linear(NamedTuple):
    """The whitened residuals of `centre + offset` as `innovation - slopes' @ coordinates`.

    Attributes:
        slopes: Along the frame's axes, and then along the target's rows.
        trust: For each observation, the share of its precision that the line's own error leaves.
        residuals: Those of the members themselves.
    """

    slopes: Float[Array, "axes observed"]
    innovation: Observed
    trust: Observed
    residuals: Float[Array, "members observed"]


def linearised(
    frame: Frame,
    ensemble: Ensemble,
    target: Array,
    observation: GaussianObservation,
    y: Observed,
    power: Observed,
) -> Linear:
    """The operator by regression on the members, and by differences along the target's rows."""

    def residuals_at(states: Ensemble) -> Array:
        return safe_sqrt(power) * observation.whitened_residuals(states, y)[0]

    residuals, space = residuals_at(ensemble), space_of(observation)
    slopes = frame.slopes(residuals)
    misses = anomalies(residuals) - matmul(frame.coordinates, slopes)
    trust = 1 / (1 + jnp.sum(misses**2, axis=0) / (len(ensemble) - 1))
    if len(target):
        centres = jnp.broadcast_to(frame.centre, target.shape)
        (ahead, far), (behind, back) = (
            pulled_inside(space, centres, centres + x) for x in (target, -target)
        )
        slopes = jnp.vstack(
            [slopes, safe_divide(residuals_at(ahead) - residuals_at(behind), far + back)]
        )
    return Linear(-slopes, mean(residuals), trust, residuals)


def kernel_share(frame: Frame, linear: Linear | None, travelled: Scalar) -> Scalar:
    """The share of the covariance that goes to the kernels, and so to the Kalman step.

    The members' own positions hold the rest, which only weights can update. So the share is small
    where weights can do the work, and nears 1 where they would collapse: in many dimensions, under
    many observations, or when the observation lies beyond the members. Without a line, that shows
    only in `travelled`: how many standard deviations the stage before moved the mean.
    """
    members, rank = len(frame.coordinates), jnp.maximum(frame.rank, 1)
    silverman = (4 / (members * (rank + 2))) ** (2 / (rank + 4))
    rest = (1 - _NARROWING * silverman) * jnp.exp(-(rank**3) / (60 * members) - travelled**2)
    if linear is not None:
        weight, slopes = jnp.sqrt(linear.trust), linear.slopes[: len(frame.basis)]
        ridge = solve_ridge((weight * slopes).T[None], (weight * linear.innovation)[None])
        observed = len(slopes) - jnp.sum(ridge.root**2)  # How many directions it pins down.
        distance = jnp.sum(ridge.coefficients**2) / (1.5 * math.log(members) + rank)
        crowding = jnp.exp(-1.6 * math.log(members) / jnp.maximum(observed, 1e-3))
        rest *= (1 - crowding) * jnp.exp(-(distance**2))
    return 1 - (rest + 1e-4) / (1 + 1e-3)  # Neither 0 nor 1.


class Mixture(NamedTuple):
    """States `frame.centre + sqrt(scale) * (centre + noise) @ basis`, for unit Gaussian noise.

    Attributes:
        stretch: What the frame's axes and the target's rows were multiplied by, to give `basis`.
        masses: The prior weight of each scale. The centres weigh the same.
    """

    basis: Float[Array, "axes state"]
    stretch: Float[Array, " axes"]
    centres: Float[Array, "members axes"]
    scales: Float[Array, " scales"]
    masses: Float[Array, " scales"]
    share: Scalar


def draw_counts(members: int) -> tuple[int, int]:
    """The number of scales, and of pairs of opposite draws for each member at each scale."""
    scales = len(_LEVELS) if members <= _MOST_SCALED else 1
    return scales, -(-_SYNTHETIC // (2 * scales * members))


def mixture_of(frame: Frame, widening: Widening, share: Scalar) -> Mixture:
    """The kernels are pulled toward the mean, so that the mixture has the widened covariance."""
    members, own, more = len(frame.coordinates), len(frame.basis), len(widening.target)
    share = jax.nn.sigmoid(jax.scipy.special.logit(share) + widening.tilt)
    variances = [jnp.full(own, share * (1 - widening.gamma)), jnp.full(more, widening.gamma)]
    stretch = safe_sqrt(widening.inflation * jnp.concatenate(variances))
    centres = frame.coordinates * jnp.sqrt((1 - share) / share * members / (members - 1))

    # A small ensemble may have the wrong variance, and a far larger one costs most if overlooked.
    levels = jnp.asarray(_LEVELS if draw_counts(members)[0] > 1 else [0], share.dtype)
    masses, logs = jax.nn.softmax(-(levels**2) / 2), widening.doubt * levels
    scales = jnp.exp(logs + _SKEW * logs**2)
    basis = stretch[:, None] * jnp.vstack([frame.basis, widening.target])
    return Mixture(
        basis,
        stretch,
        jnp.pad(centres, ((0, 0), (0, more))),
        scales / jnp.sum(masses * scales),
        masses,
        share,
    )


class Kernels(NamedTuple):
    """The kernel of each scale and member, in the mixture's coordinates before scaling."""

    means: Float[Array, "scales members axes"]
    roots: Float[Array, "scales axes axes"]
    log_likelihoods: Float[Array, "scales members"]


def kalman_step(mixture: Mixture, linear: Linear | None) -> Kernels:
    """Every kernel's exact posterior and predictive likelihood; its prior if there is no line."""
    centres, scales = mixture.centres, len(mixture.scales)
    if linear is None:
        identity = jnp.eye(centres.shape[1], dtype=centres.dtype)
        same = (
            jnp.broadcast_to(x, (scales, *x.shape)) for x in (centres, identity, 0 * centres[:, 0])
        )
        return Kernels(*same)
    weight = jnp.sqrt(linear.trust)
    designs = jnp.sqrt(mixture.scales)[:, None, None] * (weight * linear.slopes).T * mixture.stretch
    ridge = solve_ridge(designs, jnp.broadcast_to(weight * linear.innovation, designs.shape[:2]))
    halfway = jax.vmap(matmul, (None, 0))(centres, ridge.root)
    means = ridge.coefficients[:, None] + jax.vmap(matmul)(halfway, ridge.root)
    moved = jnp.sum(centres * (centres - 2 * ridge.coefficients[:, None]) - halfway**2, axis=2)
    return Kernels(
        means, ridge.root, -((ridge.misfit + ridge.log_determinant)[:, None] + moved) / 2
    )


def draw_pairs(
    key: PRNGKeyArray, kernels: Kernels, weights: Weights
) -> Float[Array, "scales members draws axes"]:
    """Draws on opposite sides of each kernel's mean, whose weighted covariance is exact."""
    scales, members, axes = kernels.means.shape
    pairs = draw_counts(members)[1]
    noise = gaussian(key, (members * pairs, axes), weights.dtype)
    if len(noise) >= axes + 2:
        shares = jnp.repeat(0.95 * weights + 0.05 / members, pairs) / pairs
        noise = matmul(noise, lapack.cholesky(matmul(noise.T * shares, noise))[1].T)
    noise = jax.vmap(matmul, (None, 0))(noise, kernels.roots).reshape(scales, members, pairs, axes)
    return kernels.means[:, :, None] + jnp.concatenate([noise, -noise], axis=2)
