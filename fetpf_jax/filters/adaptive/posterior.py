"""Importance weights `p(y | u) / g(u)`, and a sequential Monte Carlo sampler where those collapse.

The sampler's stages target `prior * guide^(1 - b) * likelihood^b` as b rises to 1. Each reweighs,
resamples, and moves the synthetic members by Metropolis steps. Those keep the target, so no stage
blurs it.

While the steps still move the mean, b waits. The sampler's derivatives come from Fisher's identity,
so they are not those of a finite difference with the same key.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from ..._jax import lapack
from ..._jax.draws import gaussian, subkey, subkeys
from ..._jax.linalg import matmul, round_off
from ..._jax.loops import changed_if, redone_if, while_loop
from ...core.ensemble import anomalies, effective_size, equal_weights, mean, reweigh
from ...core.status import Status, StatusCode, first_failure, require
from ...functional.steps import likelihood_status
from ...models.observations import AbstractObservation, GaussianObservation, Observed
from ...spaces.discrete import systematic
from ..tempering import tempering_power, to_power
from . import constants
from .prior import Coordinates, Kernels, Mixture, Subspace
from .proposal import Guide, Sample, exact_guide, propose

LogLikelihoods = Callable[[Kernels, Coordinates], Float[Array, " sources"]]
_MAX_STAGES = 256
STAGE_ESS_RATIO = 0.5  # The usual share of the effective size that a stage keeps.
_ACCEPTANCE = 0.3  # Near the best rate for a Metropolis step, in few dimensions or many.
# Over the root of the dimension, the best step of a random walk (Gelman et al., 1996).
_RANDOM_WALK_SCALE = 2.38


class Posterior(NamedTuple):
    sample: Sample
    status: StatusCode


def exact_posterior(
    key: PRNGKeyArray, mixture: Mixture, observation: GaussianObservation, y: Observed
) -> Posterior:
    """Draw the posterior under a linear Gaussian likelihood, where it is the proposal itself."""
    sample = propose(key, mixture, exact_guide(mixture, observation, y), weighed=False)
    normalisers = observation.whitened_residuals(mixture.origins[:1], y)[1]
    sample = sample._replace(log_evidence=sample.log_evidence + normalisers.sum())
    return Posterior(sample, likelihood_status(sample.log_evidence))


def weigh_proposal(
    key: PRNGKeyArray,
    mixture: Mixture,
    subspace: Subspace,
    guide: Guide,
    proposal: Sample,
    observation: AbstractObservation,
    y: Observed,
) -> Posterior:
    """Synthetic members of the posterior. Their `log_evidence` is the cycle's log-likelihood."""

    def log_likelihoods(kernels: Kernels, points: Coordinates) -> Float[Array, " sources"]:
        return observation.log_likelihoods(mixture.states(kernels, points), y)

    kernels, points = proposal.kernels, proposal.points
    ratios = log_likelihoods(kernels, points) - guide.log_density(points)
    weights, gained = reweigh(proposal.weights, ratios)
    enough = constants.TEMPERING_THRESHOLD * math.sqrt(len(weights))
    collapsed = effective_size(weights) < jnp.minimum(
        enough, STAGE_ESS_RATIO * effective_size(proposal.weights)
    )

    def tempered(plain: tuple[Sample, Array]) -> tuple[Sample, Array]:
        problem = mixture, guide, log_likelihoods, proposal, observation, y
        sample, unfinished = redone_if(collapsed, plain, lambda: temper(key, *problem))
        return _with_derivatives(sample, mixture, subspace, log_likelihoods), unfinished

    plain = (
        Sample(kernels, points, weights, proposal.log_evidence + gained),
        jnp.zeros_like(collapsed),
    )
    sample, unfinished = changed_if(collapsed, tempered, plain, key, mixture, observation, y)
    finished = require(~unfinished, Status.TEMPERING_NOT_CONVERGED)
    return Posterior(sample, first_failure(likelihood_status(sample.log_evidence), finished))


def _with_derivatives(
    sample: Sample, mixture: Mixture, subspace: Subspace, log_likelihoods: LogLikelihoods
) -> Sample:
    """Keep the sample's values, and give it the derivatives of importance sampling.

    Metropolis steps have none, so they come from the weights: Fisher's identity. The states are
    held still, and not their coordinates, since a sharp likelihood's slopes would be very noisy.
    """

    def change(values: Array) -> Array:
        return values - jax.lax.stop_gradient(values)

    dual = jnp.pad(subspace.dual, ((0, 0), (0, len(mixture.basis) - len(subspace.basis))))
    dual = jax.lax.stop_gradient(dual / mixture.stretch[0])
    points = sample.points - matmul(change(mixture.unbounded(sample.kernels, sample.points)), dual)
    turn = matmul(change(mixture.basis), dual)
    log_jacobian = -jnp.trace(turn) - jnp.sum(turn * turn.T) / 2  # To second order.
    logs = mixture.log_density(sample.kernels, points) + log_likelihoods(sample.kernels, points)
    weights, gained = reweigh(sample.weights, change(logs) + log_jacobian)
    return Sample(sample.kernels, points, weights, sample.log_evidence + gained)


class _Particles(NamedTuple):
    kernels: Kernels
    points: Coordinates
    log_likelihoods: Float[Array, " sources"]


class _Stage(NamedTuple):
    """The sampler between two stages.

    Attributes:
        taken: The power b.
        step: The typical length of a Metropolis step.
        drifting: Whether the last steps moved the mean, which shows that it lags the target's.
    """

    particles: _Particles
    weights: Float[Array, " sources"]
    log_evidence: Scalar
    taken: Scalar
    step: Scalar
    drifting: Bool[Array, ""]
    number: Array

    @property
    def unfinished(self) -> Bool[Array, ""]:
        return (self.taken < 1) | self.drifting


def temper(
    key: PRNGKeyArray,
    mixture: Mixture,
    guide: Guide,
    log_likelihoods: LogLikelihoods,
    proposal: Sample,
    *inputs: object,
) -> tuple[Sample, Bool[Array, ""]]:
    """Equally weighted draws from the posterior, and whether it ran out of stages. No derivatives.

    `inputs` are what `log_likelihoods` reads.
    """
    mixture, guide, proposal = jax.lax.stop_gradient((mixture, guide, proposal))

    def evaluated(kernels: Kernels, points: Coordinates) -> _Particles:
        return _Particles(kernels, points, jax.lax.stop_gradient(log_likelihoods(kernels, points)))

    def advance(stage: _Stage) -> _Stage:
        keys = subkeys(subkey(key, stage.number), 2)
        particles = stage.particles
        ratios = particles.log_likelihoods - guide.log_density(particles.points)
        rest = to_power(ratios, 1 - stage.taken)
        power = jnp.where(stage.drifting, 0, tempering_power(stage.weights, rest, STAGE_ESS_RATIO))
        weights, gained = reweigh(stage.weights, to_power(rest, power))
        taken = jnp.where(power >= 1, 1, stage.taken + (1 - stage.taken) * power)
        chosen = systematic(weights, len(weights), jax.random.uniform(keys[0], dtype=weights.dtype))

        def log_target(x: _Particles) -> Array:
            prior = mixture.log_density(x.kernels, x.points)
            guided = guide.log_density(x.points)
            return prior + (1 - taken) * guided + to_power(x.log_likelihoods, taken)

        resampled = jax.tree.map(lambda x: x[chosen], particles)
        moved, step, drifting = _metropolis(
            keys[1], resampled, stage.step, mixture, evaluated, log_target
        )
        return _Stage(
            moved,
            equal_weights(weights),
            stage.log_evidence + gained,
            taken,
            step,
            drifting,
            stage.number + 1,
        )

    one = jnp.ones_like(proposal.log_evidence)
    particles = evaluated(proposal.kernels, proposal.points)
    start = _Stage(
        particles,
        proposal.weights,
        proposal.log_evidence,
        taken=jnp.zeros_like(one),
        step=one,
        drifting=jnp.zeros_like(one, bool),
        number=jnp.int32(0),
    )
    end = while_loop(
        lambda x: x.unfinished & (x.number < _MAX_STAGES), advance, start, key, mixture, *inputs
    )
    kernels, points, _ = end.particles
    return Sample(kernels, points, end.weights, end.log_evidence), end.unfinished


def _metropolis(
    key: PRNGKeyArray,
    particles: _Particles,
    step: Scalar,
    mixture: Mixture,
    evaluated: Callable[[Kernels, Coordinates], _Particles],
    log_target: Callable[[_Particles], Array],
) -> tuple[_Particles, Scalar, Bool[Array, ""]]:
    """The moved particles, the next step, and whether their mean drifted beyond chance.

    Crank-Nicolson steps around the particles' own Gaussian mix fast, but cannot leave it. So every
    third step is a random walk.
    """
    points, dtype = particles.points, particles.points.dtype
    count, axes = points.shape
    centre = mean(points)
    deviations = anomalies(points)
    covariance = matmul(deviations.T, deviations) / count
    floor = round_off(points) * (jnp.trace(covariance) + round_off(points))
    root, inverse = lapack.cholesky(covariance + 8 * floor * jnp.eye(axes, dtype=dtype))

    def move(number: Array, carry: tuple[_Particles, Scalar]) -> tuple[_Particles, Scalar]:
        (old, step), keys = carry, subkeys(subkey(key, number), 2)
        noise = gaussian(keys[0], (count, axes + 1), dtype)
        uniform = jax.random.uniform(keys[1], (4, count), dtype)
        walks = number % 3 == 2
        steps = jnp.minimum(
            step * jnp.exp(noise[:, :1]), jnp.where(walks, _RANDOM_WALK_SCALE / axes**0.5, 1)
        )
        before = matmul(old.points - centre, inverse.T)
        after = jnp.sqrt(1 - jnp.where(walks, 0, steps**2)) * before + steps * noise[:, 1:]
        # Half of them also try a kernel that is drawn from the prior.
        scale = jnp.sum(uniform[3, :, None] > jnp.cumsum(mixture.masses)[:-1], axis=1)
        other = (uniform[1] * len(mixture.members)).astype(jnp.int32) * len(mixture.scales) + scale
        stays = uniform[0] < 0.5
        kernels = jnp.where(stays, old.kernels, other).astype(jnp.int32)
        new = evaluated(kernels, old.points + matmul(after - before, root.T))
        asymmetry = jnp.where(walks, 0, jnp.sum(after**2 - before**2, axis=1) / 2)
        accepted = jnp.log(uniform[2]) < log_target(new) - log_target(old) + asymmetry
        rate = jnp.mean((accepted & stays).astype(dtype)) * 2
        chosen = jax.tree.map(lambda x, y: jnp.where(accepted, x.T, y.T).T, new, old)
        return chosen, jnp.minimum(step * jnp.exp(2 * (rate - _ACCEPTANCE)), 2)

    moved, step = jax.lax.fori_loop(0, constants.METROPOLIS_STEPS, move, (particles, step))
    shift = matmul(mean(moved.points)[None] - centre, inverse.T)
    return moved, step, jnp.sum(shift**2) > 0.1 + 8 * axes / count
