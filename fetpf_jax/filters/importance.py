"""Weigh sources by an observation, and transport them: for the whole state, or per variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.draws import subkey
from .._jax.linalg import matmul
from ..core.ensemble import Ensemble, Weights, effective_size, reweigh
from ..core.fields import held_fixed
from ..core.status import StatusCode, first_failure
from ..functional.steps import likelihood_status
from ..models.observations import AbstractObservation, Observed
from ..spaces.angles import shortest, unwrap
from ..spaces.discrete import Ancestors, resample_in_place, within_classes
from ..spaces.space import Space
from ..transport.base import AbstractTransport, Plan, Sources, SourceWeights
from ..transport.exact.choice import Exact
from ..transport.exact.sorted import sorted_move, sorted_sources
from ..transport.sensitivity import worth_keeping
from .info import AnalysisInfo
from .localization import Localization


class Transported(NamedTuple):
    """An analysis, and the posterior weights of its sources: one row, or one for each variable."""

    analysis: Ensemble
    info: AnalysisInfo
    weights: Float[Array, "*state sources"]


def weigh(
    sources: Sources, prior: SourceWeights, observation: AbstractObservation, y: Observed
) -> tuple[Weights, AnalysisInfo]:
    """The posterior weights."""
    weights, log_likelihood = reweigh(prior, observation.log_likelihoods(sources, y))
    status = likelihood_status(log_likelihood)
    return weights, AnalysisInfo(log_likelihood, effective_size(weights), status)


def plan_by_class(
    key: PRNGKeyArray, space: Space, plan: Plan, sources: Sources
) -> tuple[Plan, Ancestors | None]:
    """A plan that mixes no classes, and a source for each member; with none, the plan as it is."""
    if space.discrete is None:
        return plan, None
    return within_classes(subkey(key, -1), plan, space.classes(sources))


class Moved(NamedTuple):
    """The outcome of a transport.

    Attributes:
        chosen: The source of each member's discrete components, if there are any.
        held: The plan or each member's source, where the consistent gradient holds that fixed.
    """

    members: Ensemble
    chosen: Ancestors | None
    status: StatusCode
    held: Array | None = None


def move_by_class(
    key: PRNGKeyArray,
    transport: AbstractTransport,
    space: Space,
    sources: Sources,
    weights: SourceWeights,
    destinations: Ensemble,
    consistent: bool = False,
) -> Moved:
    """Transport the sources onto the destinations, without mixing their classes."""
    problem = transport, sources, weights, destinations
    transport, sources, weights, destinations = held_fixed(problem) if consistent else problem
    is_sort = isinstance(transport, Exact) and sources.shape[1] == 1
    if space.discrete is None and (is_sort or not consistent):  # No plan need be formed.
        moved, status = transport.move(sources, weights, destinations)
        held = sorted_sources(sources[:, 0], weights, destinations[:, 0]) if consistent else None
        return Moved(moved, None, status, held)
    plan, status = transport(sources, weights, destinations)
    plan, chosen = plan_by_class(key, space, plan, sources)
    return Moved(
        matmul(plan.T, sources), chosen, status, worth_keeping(plan) if consistent else None
    )


def ancestors_by_local_weights(
    key: PRNGKeyArray, space: Space, weights: Float[Array, "state members"]
) -> Ancestors | None:
    """Members resampled by the mean of the discrete components' own weights."""
    if space.discrete is None:
        return None
    return resample_in_place(
        subkey(key, -1), weights[space.discrete_mask(len(weights))].mean(axis=0)
    )


def transport_locally(
    space: Space,
    localization: Localization,
    sources: Sources,
    prior: SourceWeights,
    forecast: Ensemble,
    observation: AbstractObservation,
    y: Observed,
) -> Transported:
    """Each variable on its own, with weights from its tapered neighbouring observations."""
    terms = observation.log_likelihood_terms(sources, y).T

    periods = space.lengths

    def analyse(
        neighbours: Array, taper: Array, marginal: Array, destinations: Array, period: Array
    ) -> tuple:
        near = terms[neighbours]
        # A member that an observation rules out stays so at any taper but zero.
        ruled_out = jnp.isneginf(near)
        tapered = jnp.sum(taper[:, None] * jnp.where(ruled_out, 0, near), axis=0)
        tapered = jnp.where(jnp.any(ruled_out & (taper[:, None] > 0), axis=0), -jnp.inf, tapered)
        weights, log_likelihood = reweigh(prior, tapered)
        if periods is not None:
            marginal = unwrap(marginal[:, None], period, weights)[:, 0]
            destinations = shortest(destinations - jnp.sum(weights * marginal), period)
        return (
            sorted_move(marginal, weights, destinations)[0],
            log_likelihood,
            effective_size(weights),
            weights,
        )

    rows = (
        sources.T,
        forecast.T,
        jnp.broadcast_to(0.0 if periods is None else periods, sources.shape[1]),
    )
    analysis, log_likelihoods, sizes, weights = localization.map(jax.vmap(analyse), *rows)
    log_likelihood = localization.pool(log_likelihoods, y)
    status = first_failure(localization.status(), likelihood_status(log_likelihood))
    return Transported(analysis.T, AnalysisInfo(log_likelihood, sizes.mean(), status), weights)
