"""The adaptive filter: its settings from its memory, one analysis, and what that teaches it."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax.draws import gaussian, subkeys
from ..._jax.linalg import safe_sqrt
from ...core.checks import check_instance, check_size
from ...core.covariance import AbstractFactor, Covariance, check_fits, factorise
from ...core.ensemble import Ensemble, Weights, mean
from ...core.fields import Domain, Real, cast, parameter
from ...functional.steps import likelihood_status
from ...localization.geometry import Geometry
from ...localization.likelihood import predecessors_of
from ...localization.neighbours import FAR, Neighbours
from ...models.observations import AbstractObservation, GaussianObservation, Observed, space_of
from ...shrinkage.estimators import RBLW
from ...shrinkage.targets import factorise_targets, sampled_covariance
from ...spaces.discrete import Ancestors, resample_in_place
from ...spaces.space import Space
from ...transport.base import AbstractTransport
from ...transport.consistent import LogRatios, carried, moments_moved, tilted
from ...transport.exact.choice import Exact
from ..base import LOCALIZED, AbstractFilter, Places, SampledTarget, TargetUse
from ..info import AnalysisInfo
from ..localization import POOLING_FLAW, Neighbourhoods
from ..placeless import with_placeless
from . import constants
from .analysis import analyse_globally
from .learning import Memory, Target, learning_rate, target_share
from .local import (
    analyse_locally,
    learn_locally,
    local_ancestors,
    local_log_likelihood,
    local_settings,
    nearby_count,
    responses_of,
)
from .prior import inverse_spread, varies
from .proposal import pairs_per_kernel
from .transport import is_transported


class Adaptive(AbstractFilter):
    """A filter that needs no tuning, and tends to the exact filter as the ensemble grows.

    It is a Gaussian mixture filter with adaptive inflation. The prior `p` has a kernel on each
    member (Liu and West, 2001). With `g` the linearised likelihood, synthetic members are drawn
    from `p g`, which is each kernel's Kalman update. They get the weights `p(y | x) / g(x)`, and
    are transported onto the members. The inflation, shrinkage and radius follow the innovations,
    and a result reports them as `learnt`. Units do not matter to it.

    Args:
        geometry: The coordinates of variables and observations, such as `model.geometry`. With them
            it localizes, which a state of more than about ten variables needs, unless there are 25
            members or more for each.
        target: A covariance to shrink toward, in any form that the `FETPF` takes. It lets a small
            ensemble move in directions in which it has no spread.
        inflation: A further factor on the forecast's anomalies.
        transport: That of the global filter. Distance is in units of the forecast's spread.

    Example:
        >>> model, key = fj.lorenz63(), jax.random.key(0)
        >>> twin = fj.simulate(key, model, 50)
        >>> ensemble = model.sample_ensemble(key, 10, twin.initial_state)
        >>> result = fj.assimilate(key, fj.Adaptive(), model, ensemble, twin.observations)
        >>> sorted(result.learnt)
        ['inflation', 'shrinkage']
    """

    geometry: Geometry | None = None
    target: Covariance | None = parameter("target", Domain.COVARIANCE, scalar=False, default=None)
    inflation: Real = parameter("inflation", Domain.POSITIVE, default=1.0, kw_only=True)
    transport: AbstractTransport = eqx.field(default_factory=Exact, kw_only=True)
    _nearby: Neighbours | None = eqx.field(default=None, init=False, repr=False)
    _predecessors: Neighbours | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        check_instance("transport", self.transport, AbstractTransport, "Exact()")
        if self.geometry is not None:
            check_instance("geometry", self.geometry, Geometry, "model.geometry")
            nearest = self.geometry.nearest_observations(constants.MAX_LOCAL_OBSERVATIONS)
            nearby = Neighbours.on_device(*nearest, self.geometry.spacing())
            object.__setattr__(self, "_nearby", nearby)
            object.__setattr__(self, "_predecessors", predecessors_of(self.geometry))

    def _localizes(self, members: int, size: int) -> bool:
        return self.geometry is not None and members < constants.MEMBERS_PER_VARIABLE * size

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        if self.target is not None:
            check_fits("target", self.target, size, stack=True)
        if self.geometry is not None:
            observation.check_independent()
            self.geometry.check(size, seen)
        if self._localizes(members, size):
            check_size("an ensemble transform", (members, members), 8, remedy="use fewer members")
            return
        sources = _synthetic_count(members, size)
        if is_transported(space_of(observation), members, size):
            self.transport.check(sources, members, size)
        check_size("the synthetic members", (sources, size), 8, remedy="give the filter a geometry")

    def working_size(self, members: int, size: int) -> int:
        if self._localizes(members, size):
            return (3 * members + 100) * size + 40 * members**2
        plan = members * (size > 1 and members <= constants.MAX_TRANSPORTED)
        return _synthetic_count(members, size) * (size + plan)

    def likelihood_flaw(self, members: int, observation: AbstractObservation) -> str | None:
        if self.geometry is None or isinstance(observation, GaussianObservation):
            return None
        size = len(self.geometry.variables)
        return POOLING_FLAW if size > 1 and self._localizes(members, size) else None

    def _inconsistency(self, members: int, size: int) -> str | None:
        return (
            LOCALIZED if self._localizes(members, size) else super()._inconsistency(members, size)
        )

    def _resamples(self, space: Space, members: int, size: int) -> bool:
        is_drawn = not (self._localizes(members, size) or is_transported(space, members, size))
        return is_drawn or super()._resamples(space, members, size)

    def neighbourhoods(self) -> Neighbourhoods | None:
        if self.geometry is None or self._nearby is None:
            return None
        return Neighbourhoods.of(self.geometry, self._nearby.spacing)

    def _places(self, members: int, size: int) -> Places | None:
        if (
            self.geometry is None
            or self._predecessors is None
            or not self._localizes(members, size)
        ):
            return None
        return self.geometry, self._predecessors

    def is_localized(self) -> bool:
        return self.geometry is not None

    def default_members(self) -> int:
        return 10

    def target_use(self) -> TargetUse:
        return "optional"

    def placed(self, geometry: Geometry | None, target: SampledTarget | None) -> Self:
        return dataclasses.replace(
            self,
            geometry=geometry if self.is_localized() else None,
            target=None if target is None else sampled_covariance(target.rows),
        )

    def initial_memory(self, ensemble: Ensemble) -> Memory:
        return Memory.blank(jnp.asarray(ensemble).dtype)

    def report(self, memory: Memory) -> dict[str, Scalar]:
        names = ["inflation", "shrinkage"]
        if self.is_localized():
            names.append("radius")
        return {name: getattr(memory.in_use, name) for name in names}

    @with_placeless
    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory | None = None,
        *,
        log_ratios: LogRatios | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        space = self._checked_space(forecast, observation, y)
        filter = cast(self, forecast.dtype)
        memory = memory or self.initial_memory(forecast)
        keys, parents = subkeys(key, 3), None
        if weights is not None:
            forecast, parents, log_ratios = _evened(keys[2], space, forecast, weights, log_ratios)
        target = filter._target_for(keys[1], moments_moved(forecast, None, log_ratios), memory)
        problem = keys[0], space, forecast, observation, y, memory, target
        if self._localizes(*forecast.shape):
            analysis, info = filter._locally(*problem)
        else:
            analysis, info = filter._globally(*problem, log_ratios)
        if parents is not None:
            info = dataclasses.replace(info, ancestors=parents[info.ancestors])
        return analysis, info

    def _target_for(self, key: PRNGKeyArray, forecast: Ensemble, memory: Memory) -> Target:
        """The target, at this forecast's size. Of several, RBLW's rule chooses one."""
        zero, size = jnp.zeros((), forecast.dtype), forecast.shape[1]
        if self.target is None:
            return Target(forecast[:0], zero, zero, -1)
        shrinkage = RBLW()(forecast, factorise_targets(self.target, size))
        mu = jnp.asarray(shrinkage.mu)
        rows = _rows_of(key, factorise(shrinkage.target, size), forecast.dtype)
        rows = jnp.where(inverse_spread(forecast) > 0, safe_sqrt(mu) * rows, 0)
        return Target(
            rows, target_share(len(rows), len(forecast), memory), mu, shrinkage.target_index
        )

    def _globally(
        self,
        key: PRNGKeyArray,
        space: Space,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory,
        target: Target,
        log_ratios: LogRatios | None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        widened = forecast + (self.inflation - 1) * (
            forecast - mean(moments_moved(forecast, None, log_ratios))
        )
        widened = jnp.where(varies(forecast), widened, forecast)
        forecast, _ = space.within_bounds(forecast, space.inherited(widened, forecast))
        target = target._replace(rows=self.inflation * target.rows)
        analysis, info = analyse_globally(
            key, space, forecast, observation, y, memory, target, self.transport, log_ratios
        )
        used, radius = info.memory.in_use, None
        used = used._replace(inflation=used.inflation * self.inflation)
        if self._nearby is not None:  # A radius at which the taper is near 1 everywhere.
            distances = self._nearby.distances
            radius = 10 * (
                distances.max(where=distances < FAR / 2, initial=0) + self._nearby.spacing
            )
            used = used._replace(radius=radius.astype(forecast.dtype))
        return analysis, dataclasses.replace(info, memory=info.memory.using(used), radius=radius)

    def _locally(
        self,
        key: PRNGKeyArray,
        space: Space,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory,
        target: Target,
    ) -> tuple[Ensemble, AnalysisInfo]:
        assert self._nearby is not None and self._predecessors is not None
        nearby = self._nearby.first(nearby_count(len(forecast)))
        responses = responses_of(space, forecast, observation, y, nearby)
        settings, memory = local_settings(
            memory, responses, nearby, len(forecast), target, self.inflation
        )
        done = analyse_locally(
            key, space, forecast, observation, y, responses, nearby, settings, target
        )
        log_likelihood = done.log_likelihood
        if isinstance(observation, GaussianObservation):
            log_likelihood = local_log_likelihood(done.prior, responses, self._predecessors, target)
        return done.members, AnalysisInfo(
            log_likelihood,
            done.effective_size,
            likelihood_status(log_likelihood + done.log_likelihood),
            memory.in_use.shrinkage,
            target.mu,
            target.chosen,
            memory=learn_locally(memory, done, learning_rate(len(forecast))),
            radius=settings.taper.radius,
            ancestors=local_ancestors(key, space, forecast, observation, y, nearby, settings),
        )


def _evened(
    key: PRNGKeyArray,
    space: Space,
    forecast: Ensemble,
    weights: Weights,
    log_ratios: LogRatios | None,
) -> tuple[Ensemble, Ancestors | None, LogRatios | None]:
    """Make the members equally weighted, and say where their discrete components are from."""
    weights = tilted(weights, log_ratios)
    if space.discrete is None:
        members = space.unwrap(space.equally_weighted(forecast, weights))
        return members, None, jax.tree.map(jnp.zeros_like, log_ratios)
    parents = resample_in_place(key, weights)
    members = forecast[parents]
    if log_ratios is not None:
        members, log_ratios = carried(space, members, forecast, weights, parents)
    return members, parents, log_ratios


def _synthetic_count(members: int, size: int) -> int:
    return 2 * constants.SCALES * members * pairs_per_kernel(members, min(size, members - 1))


def _rows_of(key: PRNGKeyArray, factor: AbstractFactor, dtype: Any) -> Float[Array, "rows state"]:
    """A few rows whose inner product is the covariance: exactly, or else on average."""
    if factor.white_size <= constants.MAX_TARGET_ROWS:
        return factor.colour(jnp.eye(factor.white_size, dtype=dtype))
    rows, diagonal = factor.parts()
    if not 0 < len(rows) <= constants.MAX_TARGET_ROWS:
        draws = gaussian(key, (constants.MAX_TARGET_ROWS, factor.white_size), dtype)
        return factor.colour(draws) / math.sqrt(constants.MAX_TARGET_ROWS)
    count = max(
        constants.MAX_TARGET_ROWS - len(rows), 4
    )  # A low rank stays exact, beside its diagonal.
    return jnp.vstack(
        [rows, gaussian(key, (count, len(diagonal)), dtype) * jnp.sqrt(diagonal / count)]
    )
