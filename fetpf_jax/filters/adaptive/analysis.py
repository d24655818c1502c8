"""The global analysis: a prior, a proposal, weights and a transport."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax import lapack
from ..._jax.draws import subkeys
from ..._jax.linalg import apply, chain, matmul, safe_sqrt
from ...core.ensemble import Ensemble, effective_size, equal_weights, mean, non_gaussianity, reweigh
from ...models.observations import AbstractObservation, GaussianObservation, Observed
from ...spaces.space import Space
from ...transport.base import AbstractTransport
from ...transport.consistent import LogRatios
from ..info import AnalysisInfo, Prior
from . import constants
from .learning import Evidence, InUse, Memory, Target, learning_rate
from .posterior import exact_posterior, weigh_proposal
from .prior import (
    Mixture,
    Subspace,
    bandwidth_of,
    mixture_of,
    observed_axes,
    origins_and_subspace,
    room_to_widen,
    small_ensemble_weight,
)
from .proposal import Guide, Sample, is_linear_gaussian, linearised, propose
from .transport import to_members


def analyse_globally(
    key: PRNGKeyArray,
    space: Space,
    forecast: Ensemble,
    observation: AbstractObservation,
    y: Observed,
    memory: Memory,
    target: Target,
    transport: AbstractTransport,
    log_ratios: LogRatios | None,
) -> tuple[Ensemble, AnalysisInfo]:
    """One analysis of equally weighted members. Its info has the next memory."""
    keys = subkeys(key, 3)
    members = len(forecast)
    logs = observation.log_likelihoods(forecast, y)
    responses = jnp.where(jnp.isfinite(logs), logs, 0)[:, None]
    if isinstance(observation, GaussianObservation):
        responses = observation.whitened_residuals(forecast, y)[0]

    # 1. The prior: a kernel on each member, as narrow as the members can afford.
    origins, subspace = origins_and_subspace(space, forecast)
    memory = memory.averaged(non_gaussianity(subspace.coordinates))
    plain_size = jnp.nan_to_num(effective_size(reweigh(equal_weights(forecast), logs)[0]), nan=1)
    bandwidth = bandwidth_of(subspace, memory.average, plain_size)
    room = room_to_widen(subspace, responses, target)
    inflation = jnp.exp(
        room * (memory.inflation.value + (constants.SMALL_ENSEMBLE / (2 * members)) ** 2)
    )
    observed = observed_axes(subspace, responses)
    if log_ratios is not None:
        # These suit the filter to its members, and are no part of the model.
        bandwidth, inflation, observed, room = jax.lax.stop_gradient(
            (bandwidth, inflation, observed, room)
        )
    mixture = mixture_of(
        space, forecast, origins, subspace, bandwidth, observed, inflation, room, target
    )
    if log_ratios is not None:
        mixture = mixture.with_log_ratios(log_ratios, subspace, bandwidth)

    # 2. The posterior: each kernel's Kalman update, and weights for what that could not take.
    if is_linear_gaussian(observation, space, forecast, y):
        sample, status = exact_posterior(keys[0], mixture, observation, y)
    else:
        guide = Guide(mixture.basis[:, :0], y[:0])
        if isinstance(observation, GaussianObservation):
            guide = linearised(mixture, subspace, responses, target.rows, observation, y)
        proposal = propose(keys[0], mixture, guide, weighed=True)
        sample, status = weigh_proposal(keys[1], mixture, subspace, guide, proposal, observation, y)

    # 3. The transport.
    increment = _Increment.of(sample, mixture, subspace, bandwidth)
    sources = mixture.states(
        sample.kernels, _with_sampling_correction(sample, increment, bandwidth, room, members)
    )
    analysis, chosen, moved, log_ratios = to_members(
        keys[2], transport, space, sources, sample.weights, forecast, log_ratios
    )
    if not len(target.rows) and space.discrete is None:
        # Inflation would make the round-off in a shared sum grow.
        analysis = space.confine(subspace.cleaned(analysis, space.lengths))

    shrinkage, prior = bandwidth**2, None
    if len(target.rows):
        shrinkage = target.gamma
        prior = Prior(1 - target.gamma, safe_sqrt(target.gamma) * target.rows, 0 * forecast[0])
    memory = _updated_memory(memory, increment, target, members)
    return analysis, AnalysisInfo(
        sample.log_evidence,
        effective_size(sample.weights),
        status,
        shrinkage,
        target.mu,
        target.chosen,
        memory=memory.using(InUse(jnp.sqrt(inflation), shrinkage, 0 * shrinkage)),
        prior=prior,
        log_ratios=log_ratios,
        ancestors=None if chosen is None else mixture.member_of(sample.kernels[chosen]),
    ).followed_by(moved)


class _Increment(NamedTuple):
    """The analysis increment, in coordinates in which the prior has unit covariance.

    Attributes:
        variance_reduction: The prior's covariance less the posterior's.
        covariance_ratio: The posterior's covariance over the prior's, as a map of the points.
    """

    shift: Float[Array, " axes"]
    variance_reduction: Float[Array, "axes axes"]
    covariance_ratio: Float[Array, "axes axes"]

    @classmethod
    def of(
        cls, sample: Sample, mixture: Mixture, subspace: Subspace, bandwidth: Scalar
    ) -> "_Increment":
        own, ones = len(subspace.projection), jnp.ones_like(mixture.stretch)
        projection = jnp.diag(ones).at[:own, :own].set(subspace.projection)
        points = matmul(sample.points * ones.at[:own].set(bandwidth), projection)
        shift = mean(points, sample.weights)
        after = matmul((points - shift).T * sample.weights, points - shift)
        before = jnp.sum(
            mixture.masses[:, None, None] * jax.vmap(matmul)(mixture.scales, mixture.scales), axis=0
        )
        white = lapack.cholesky(before)[1]
        variance_reduction = chain(white, chain(projection, before, projection) - after, white.T)
        return cls(apply(white, shift), variance_reduction, chain(white.T, white, after))


def _with_sampling_correction(
    sample: Sample, increment: _Increment, bandwidth: Scalar, room: Scalar, members: int
) -> Array:
    """The points, widened by the variance that sampling error takes from unobserved axes.

    Chance correlations take 1 / N of it for each axis that the observation pins down, and the
    weights of a few narrow kernels take more. Unchecked, a constant's spread would die away.
    """
    by_weights = 2 * small_ensemble_weight(members) * (1 - bandwidth**2)
    lost = (jnp.maximum(jnp.trace(increment.variance_reduction), 0) + by_weights) / members
    deviations = sample.points - mean(sample.points, sample.weights)
    return sample.points + room * lost / 2 * matmul(deviations, increment.covariance_ratio)


def _updated_memory(memory: Memory, increment: _Increment, target: Target, members: int) -> Memory:
    """If the prior's variance is right, an analysis moves as much as it narrows, on average."""
    scores = (increment.shift**2 - jnp.diag(increment.variance_reduction)) / 2
    rate = learning_rate(members)
    on_inflation = Evidence(scores.sum(), jnp.sum(increment.variance_reduction**2) / 2)
    memory = memory._replace(inflation=memory.inflation.learn(on_inflation, rate, lowest=0))
    if not len(target.rows):
        return memory
    own, rows = jnp.split(scores, [len(scores) - len(target.rows)])
    score = (1 - target.gamma) * rows.sum() - target.gamma * own.sum()
    return memory._replace(shrinkage=memory.shrinkage.learn(Evidence(score, score**2), rate))
