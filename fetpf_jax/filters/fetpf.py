"""The FETPF (Popov, Subrahmanya and Sandu, 2021), global and localized."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._jax.draws import gaussian, subkey, subkeys
from .._jax.linalg import safe_sqrt
from ..core.checks import check_count, check_instance, check_size
from ..core.covariance import Covariance, check_fits, factorise
from ..core.ensemble import Ensemble, State, Weights, anomalies, equal_weights, mean
from ..core.fields import Domain, Real, function, parameter, with_private
from ..core.status import first_failure
from ..functional.steps import Synthetic, augment, rejuvenate, shrinkage_status, synthetic_members
from ..localization.geometry import Geometry
from ..models.observations import AbstractObservation, Observed
from ..shrinkage.estimators import RBLW, Estimator, SampledShrinkage, Shrinkage, estimate
from ..shrinkage.samplers import Sampler
from ..shrinkage.targets import TargetFactors, factorise_targets
from ..spaces.discrete import systematic
from ..spaces.space import Space
from ..transport.base import AbstractTransport, Sources, SourceWeights
from ..transport.consistent import LogRatios, carried, moments_moved, tilted
from ..transport.exact.choice import Exact
from ..transport.second_order import match_moments
from .base import AbstractFilter, SampledTarget, TargetUse
from .importance import (
    Transported,
    ancestors_by_local_weights,
    move_by_class,
    transport_locally,
    weigh,
)
from .info import AnalysisInfo, Prior
from .localization import Localization
from .placeless import with_placeless

Parents = Int[Array, " lenders"]
"""The member whose discrete components each source has; unused if there are none."""


class _AbstractAugmentedFilter(AbstractFilter):
    """Adds synthetic members to the forecast; subclasses transport them all onto it."""

    target: eqx.AbstractVar[Covariance]
    synthetic_size: eqx.AbstractVar[int]
    inflation: eqx.AbstractVar[Real]
    sampler: eqx.AbstractVar[Sampler]
    shrinkage: eqx.AbstractVar[Estimator]
    rejuvenation: eqx.AbstractVar[Real | None]
    _factors: TargetFactors | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        check_count("synthetic_size", self.synthetic_size, least=0)

    @abc.abstractmethod
    def _transport(
        self,
        key: PRNGKeyArray,
        space: Space,
        sources: Sources,
        prior: SourceWeights,
        parents: Parents,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        log_ratios: LogRatios | None,
    ) -> Transported: ...

    def _check_sources(self, members: int, size: int) -> None:
        check_fits("target", self.target, size, stack=True)
        shape = (members + self.synthetic_size, size)
        check_size("an augmented ensemble", shape, copies=8, remedy="use fewer members")

    def _for_run(self, size: int) -> Self:
        prepared = self.prepared(size)
        return with_private(prepared, _factors=factorise_targets(prepared.target, size))

    def target_use(self) -> TargetUse:
        return "required"

    def placed(self, geometry: Geometry | None, target: SampledTarget | None) -> Self:
        placed = super().placed(geometry, target)
        if target is None:
            return placed
        estimator = SampledShrinkage(target.rows, target.mu, getattr(self.shrinkage, "gamma", None))
        return with_private(placed, target=jnp.ones(()), shrinkage=estimator)

    def initial_memory(self, ensemble: Ensemble) -> PyTree:
        begin = getattr(self.shrinkage, "initial_memory", None)
        return begin(ensemble) if begin and self.synthetic_size else None

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: PyTree = None,
        *,
        log_ratios: LogRatios | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        """The steps of `functional.fetpf`, with the operations of the model's space among them."""
        space = self._checked_space(forecast, observation, y)
        key, noise_key = (key, key) if self.rejuvenation is None else subkeys(key, 2)
        prior = tilted(equal_weights(forecast) if weights is None else weights, log_ratios)
        parents = jnp.arange(len(forecast), dtype=jnp.int32)
        problem = forecast, observation, y, log_ratios
        # The synthetic members and the noise read only the forecast's moments.
        seen = moments_moved(forecast, weights, log_ratios)

        if self.synthetic_size == 0:
            analysis, info, _ = self._transport(key, space, forecast, prior, parents, *problem)
        else:
            memory = self.initial_memory(forecast) if memory is None else memory
            shrinkage = self._estimate(seen, weights, memory)
            synthetic = space.anamorphosis(self._draw(key, mean(seen, weights), shrinkage))
            if space.discrete is not None:
                lenders = self._parents(key, prior)
                synthetic = space.inherited(synthetic, forecast[lenders])
                parents = jnp.concatenate([parents, lenders])
            sources, prior = augment(forecast, synthetic, shrinkage.gamma, prior)
            analysis, info, posterior = self._transport(
                key, space, sources, prior, parents, *problem
            )
            info = self._with_shrinkage(info, shrinkage, synthetic)
            if memory is not None:
                memory = self.shrinkage.remember(sources, posterior)  # pyright: ignore[reportFunctionMemberAccess]
                info = dataclasses.replace(info, memory=memory)

        if self.rejuvenation is not None:
            deviations = anomalies(seen, weights)
            analysis = rejuvenate(noise_key, analysis, deviations, self.rejuvenation)
        return analysis, info

    def _draw(self, key: PRNGKeyArray, centre: State, shrinkage: Shrinkage) -> Synthetic:
        return synthetic_members(
            key,
            shrinkage.shifted(centre),
            shrinkage.target,
            shrinkage.mu,
            self.synthetic_size,
            shrinkage.inflation,
            shrinkage.warped(self.sampler),
        )

    def _parents(self, key: PRNGKeyArray, prior: Weights) -> Int[Array, " synthetic"]:
        """The members that lend the synthetic ones their discrete components, by their weights."""
        order = jax.random.permutation(subkey(key, -2), len(prior)).astype(jnp.int32)
        return order[systematic(prior[order], self.synthetic_size, 0.5)]

    def _estimate(self, forecast: Ensemble, weights: Weights | None, memory: PyTree) -> Shrinkage:
        if weights is not None:
            forecast = mean(forecast, weights) + anomalies(forecast, weights)
        remembered = {} if memory is None else {"memory": memory}
        targets = self._factors or self.target
        return estimate(self.shrinkage, forecast, targets, self.inflation, **remembered)

    def _with_shrinkage(
        self, info: AnalysisInfo, shrinkage: Shrinkage, synthetic: Synthetic
    ) -> AnalysisInfo:
        """The record of the shrinkage. Invalid synthetic members come before other failures."""
        gamma, mu = shrinkage.gamma, shrinkage.mu
        status = first_failure(shrinkage_status(synthetic, gamma), jnp.asarray(info.status))
        rows, diagonal = factorise(shrinkage.target, synthetic.shape[1]).parts()
        scale = jnp.asarray(gamma * mu * shrinkage.inflation**2)
        prior = Prior(1 - gamma, safe_sqrt(scale) * rows, scale * diagonal)
        index = shrinkage.target_index
        return dataclasses.replace(
            info, status=status, gamma=gamma, mu=mu, target_index=index, prior=prior
        )


class FETPF(_AbstractAugmentedFilter):
    """The foresight ensemble transform particle filter (Popov, Subrahmanya and Sandu, 2021).

    It is an `ETPF` with stochastic covariance shrinkage. M synthetic members are drawn around the
    forecast's mean with the covariance `inflation**2 * mu * target`, and share the prior weight
    `gamma`. All N + M are weighed by the likelihood, and transported onto the N members.

    Args:
        target: The paper's P, whose scale does not matter: a matrix or a stack of them, a
            diagonal, a scalar for the identity, or a `LowRankCovariance`.
        synthetic_size: The number M of synthetic members.
        inflation: The paper's alpha, which multiplies the synthetic anomalies.
        second_order: Move the analysis to the nearest one with the weighted covariance (FETPF2).
        transport: `Exact()` or `Sinkhorn(epsilon)`.
        sampler: `gaussian`, `laplace`, or any `(key, shape, dtype)` with unit covariance.
        shrinkage: The estimator of gamma and mu, such as `RBLW()` or `FixedGamma(gamma)`.
        rejuvenation: As for the `ETPF`; none by default.

    Example:
        >>> model, key = fj.lorenz63(), jax.random.key(0)
        >>> forecast = jnp.array([[1.0, 2.0, 20.0], [3.0, 4.0, 22.0], [2.0, 1.0, 25.0]])
        >>> fetpf = fj.FETPF(fj.LORENZ63_CLIMATOLOGY, synthetic_size=100, inflation=1.2)
        >>> analysis, info = fetpf.analyse(key, forecast, model.observation, 4.0)
        >>> analysis.shape, int(info.status)
        ((3, 3), 0)
    """

    target: Covariance = parameter("target", Domain.COVARIANCE, scalar=False)
    synthetic_size: int = eqx.field(static=True, default=100)
    inflation: Real = parameter("inflation", Domain.POSITIVE, default=1.2)
    second_order: bool = eqx.field(static=True, default=False)
    transport: AbstractTransport = eqx.field(default_factory=Exact)
    _: dataclasses.KW_ONLY
    sampler: Sampler = function("sampler", default_factory=lambda: gaussian)
    shrinkage: Estimator = function("shrinkage", default_factory=RBLW)
    rejuvenation: Real | None = parameter("rejuvenation", Domain.NON_NEGATIVE, default=None)

    def __check_init__(self) -> None:
        check_instance("transport", self.transport, AbstractTransport, "Exact()")

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self.transport.check(members + self.synthetic_size, members, size)
        self._check_sources(members, size)

    def working_size(self, members: int, size: int) -> int:
        return (members + self.synthetic_size) * (size + members * (size > 1))

    def _transport(
        self,
        key: PRNGKeyArray,
        space: Space,
        sources: Sources,
        prior: SourceWeights,
        parents: Parents,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        log_ratios: LogRatios | None,
    ) -> Transported:
        weights, info = weigh(sources, prior, observation, y)
        sources, destinations = space.around_posterior(sources, weights, forecast)
        analysis, chosen, status, held = move_by_class(
            key, self.transport, space, sources, weights, destinations, log_ratios is not None
        )
        if self.second_order:
            analysis = match_moments(analysis, sources, weights, self.transport.coordinates)
        if held is not None:
            analysis, log_ratios = carried(space, analysis, sources, weights, held)
        ancestors = None if chosen is None else parents[chosen]
        info = dataclasses.replace(info, ancestors=ancestors, log_ratios=log_ratios)
        return Transported(analysis, info.followed_by(status), weights)


class LFETPF(_AbstractAugmentedFilter):
    """The localized `FETPF`: one draw of synthetic members, then each variable as in the `LETPF`.

    Args:
        localization: The taper on each variable's observations.
        target: As for the `FETPF`. For a large state, give a diagonal or a `LowRankCovariance`.
        synthetic_size, inflation, sampler, shrinkage, rejuvenation: As for the `FETPF`.
    """

    localization: Localization
    target: Covariance = parameter("target", Domain.COVARIANCE, scalar=False)
    synthetic_size: int = eqx.field(static=True, default=100)
    inflation: Real = parameter("inflation", Domain.POSITIVE, default=1.2)
    _: dataclasses.KW_ONLY
    sampler: Sampler = function("sampler", default_factory=lambda: gaussian)
    shrinkage: Estimator = function("shrinkage", default_factory=RBLW)
    rejuvenation: Real | None = parameter("rejuvenation", Domain.NON_NEGATIVE, default=None)

    if TYPE_CHECKING:  # Type checkers would put the base's abstract fields first.

        def __init__(
            self,
            localization: Localization,
            target: Any,
            synthetic_size: int = 100,
            inflation: Real = 1.2,
            *,
            sampler: Sampler = gaussian,
            shrinkage: Estimator = RBLW(),
            rejuvenation: Real | None = None,
        ) -> None: ...

    def __check_init__(self) -> None:
        check_instance("localization", self.localization, Localization, "Localization(geometry, 2)")

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self.localization.check(size, observation, seen)
        self._check_sources(members, size)

    def working_size(self, members: int, size: int) -> int:
        return (members + self.synthetic_size) * size

    def likelihood_flaw(self, members: int, observation: AbstractObservation) -> str | None:
        return self.localization.pooling_flaw()

    update = with_placeless(_AbstractAugmentedFilter.update)

    def _transport(
        self,
        key: PRNGKeyArray,
        space: Space,
        sources: Sources,
        prior: SourceWeights,
        parents: Parents,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        log_ratios: LogRatios | None,
    ) -> Transported:
        moved = transport_locally(
            space, self.localization, sources, prior, forecast, observation, y
        )
        if space.discrete is None:
            return moved
        by_parent = jax.ops.segment_sum(moved.weights.T, parents, len(forecast)).T
        ancestors = ancestors_by_local_weights(key, space, by_parent)
        return moved._replace(info=dataclasses.replace(moved.info, ancestors=ancestors))
