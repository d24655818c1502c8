"""A localized filter in two halves: one in observation space, and one for any tile of variables.

The first half analyses the members' predicted values, as a state of their own. That settles all
that tiles share: the filter's settings, and the residuals that it asks for at each of its steps.
The second half takes the same steps on a tile, and is handed those residuals in the same order. So
it does not matter how the variables are divided, and a user's filter needs no method for either
half.
"""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.covariance import LowRankCovariance, factorise
from ..core.ensemble import Ensemble, variance
from ..core.fields import with_private
from ..core.status import StatusCode
from ..filters.adaptive.filter import Adaptive
from ..filters.adaptive.learning import Target
from ..filters.adaptive.local import Settings, analyse_locally, responses_of
from ..filters.base import AbstractFilter
from ..filters.kalman import LETKF
from ..functional.steps import likelihood_status
from ..localization.neighbours import Neighbours
from ..models.observations import GaussianObservation, Observed, PerMember, on_space
from ..shrinkage.estimators import SampledShrinkage
from ..spaces.space import Space


def _itself(state: Array) -> Array:
    return state


class _Tape(GaussianObservation):
    """Notes the residuals that a filter asks for, or hands it those that were noted, in order."""

    entries: list = eqx.field(static=True, kw_only=True)
    replaying: bool = eqx.field(static=True, kw_only=True)

    def whitened_residuals(
        self, ensemble: Ensemble, y: Observed, *, independent: bool = False
    ) -> tuple[PerMember, Observed]:
        if self.replaying:
            return self.entries.pop(0)
        self.entries.append(super().whitened_residuals(ensemble, y, independent=independent))
        return self.entries[-1]


def tape(variances: Array, entries: list, replaying: bool) -> Any:
    # Equinox would object to arrays in a static field, but these never leave the trace.
    blank = _Tape(_itself, variances, entries=[], replaying=replaying)
    return with_private(blank, entries=entries)


class Tile(NamedTuple):
    """Some variables: their members, the prior's other rows, their bounds and observations."""

    members: Ensemble
    target: Float[Array, "rows state"]
    offsets: Float[Array, "offsets state"]
    bounds: tuple[Array, Array] | None
    nearby: Neighbours


class TilePlan(NamedTuple):
    """All that tiles share.

    Attributes:
        settings: Those of an adaptive filter.
        gamma, mu: The target's share of the covariance, and its scale.
        offset: The factor on the offsets.
        residuals: What the filter asked of the observation model, in order.
    """

    key: PRNGKeyArray
    filter: Any
    y: Observed
    variances: Observed
    settings: Settings | None = None
    gamma: Any = 0.0
    mu: Any = 0.0
    offset: Any = 0.0
    residuals: tuple = ()


def _update(
    plan: TilePlan, tile: Tile, observation: GaussianObservation, shared: int = 1
) -> tuple[Ensemble, StatusCode]:
    """The analysis by a filter that has a `localization`."""
    localization = plan.filter.localization._for_tile(tile.nearby, len(plan.y), shared)
    filter = with_private(plan.filter, localization=localization)
    if filter.target_use() == "required":
        shrinkage = SampledShrinkage(tile.target, plan.mu, plan.gamma)
        filter = with_private(filter, shrinkage=shrinkage, target=jnp.ones(()))
    analysis, info = filter.update(plan.key, tile.members, None, observation, plan.y)
    return analysis, jnp.asarray(info.status)


def target_of(plan: TilePlan, tile: Tile) -> Target:
    return Target(
        jnp.sqrt(plan.mu) * tile.target, plan.gamma, plan.mu, 0, plan.offset * tile.offsets
    )


def analyse_tile(plan: TilePlan, tile: Tile, shared: int) -> tuple[Ensemble, StatusCode]:
    """Each group of `shared` variables has the same observations, at the same distances."""
    space = Space(tile.bounds)
    tile = tile._replace(members=space.reflect(tile.members))  # As after any dynamics.
    observation: Any = on_space(tape(plan.variances, list(plan.residuals), replaying=True), space)
    if plan.settings is None:
        analysis, status = _update(plan, tile, observation, shared)
    else:
        responses = responses_of(space, tile.members, observation, plan.y, tile.nearby)
        done = analyse_locally(
            plan.key,
            space,
            tile.members,
            observation,
            plan.y,
            responses,
            tile.nearby,
            plan.settings,
            target_of(plan, tile),
        )
        analysis = done.members
        status = likelihood_status(done.log_likelihood)
    return space.confine(analysis), status


def plan_fixed(plan: TilePlan, predicted: Tile) -> TilePlan:
    """The plan of a filter whose settings are given."""
    if plan.filter.target_use() == "required":
        floor = 1e-2 * jnp.sum(predicted.target**2, axis=0) + 1e-6 * plan.variances
        target = factorise(LowRankCovariance(predicted.target.T, floor), len(floor))
        plan = plan._replace(
            gamma=plan.filter.shrinkage(predicted.members, (target,)).gamma,
            mu=target_scale(predicted.members, predicted.target, plan.variances),
        )
    entries: list = []
    _update(plan, predicted, tape(plan.variances, entries, replaying=False))
    return plan._replace(residuals=tuple(entries))


def target_scale(
    predicted: Ensemble, target: Float[Array, "rows observed"], variances: Observed
) -> Array:
    """The factor on the target that gives it the forecast's variance, at the observations."""
    ours, its = (jnp.sum(x / variances) for x in (variance(predicted), jnp.sum(target**2, axis=0)))
    return jnp.where(its > 0, ours / jnp.where(its > 0, its, 1), 0)


class Route(enum.Enum):
    """How a filter analyses fields. `Route.of` is the one place that asks what kind it is.

    Attributes:
        ADAPTIVE: In tiles, with settings that are learnt from the predicted values.
        LETKF: In tiles. A column shares its transform, and its observations may come in any order.
        FIXED: In tiles, as any other filter that has a `localization` and no memory.
        WHOLE: All variables at once.
    """

    ADAPTIVE = enum.auto()
    LETKF = enum.auto()
    FIXED = enum.auto()
    WHOLE = enum.auto()

    @classmethod
    def of(cls, filter: AbstractFilter) -> "Route":
        if isinstance(filter, Adaptive):
            return cls.ADAPTIVE
        remembers = filter.initial_memory(jnp.zeros((2, 1))) is not None
        if remembers or filter._own_localization() is None:
            return cls.WHOLE
        return cls.LETKF if type(filter) is LETKF else cls.FIXED
