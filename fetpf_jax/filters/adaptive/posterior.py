"""Importance weights `p(y | u) / g(u)`, and likelihood tempering where those degenerate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax.linalg import matmul
from ..._jax.loops import changed_if, redone_if
from ...core.ensemble import effective_size, reweigh
from ...core.status import Status, StatusCode, first_failure, require
from ...functional.steps import likelihood_status
from ...models.observations import AbstractObservation, GaussianObservation, Observed
from . import constants
from .prior import Coordinates, Kernels, Mixture
from .proposal import Guide, Sample, exact_guide, propose
from .sampler import STAGE_ESS_RATIO, LogLikelihoods, temper
from .subspace import Subspace


class Posterior(NamedTuple):
    sample: Sample
    status: StatusCode


def exact_posterior(
    key: PRNGKeyArray, mixture: Mixture, observation: GaussianObservation, y: Observed
) -> Posterior:
    """Under a linear Gaussian likelihood, the proposal itself."""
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
    """The same values, with the derivatives of importance sampling from these very draws.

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
