"""The ensemble transform particle filter (Reich, 2013), global and localized."""

import dataclasses

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._jax.linalg import matmul
from ..core.checks import check_instance
from ..core.ensemble import Ensemble, Weights, anomalies, equal_weights
from ..core.fields import Domain, Real, held_fixed, parameter
from ..core.status import first_failure
from ..functional.steps import rejuvenate
from ..models.observations import AbstractObservation, Observed, space_of
from ..spaces.space import Space
from ..transport.base import AbstractTransport, check_plan_size
from ..transport.consistent import LogRatios, carried, moments_moved, tilted
from ..transport.exact.choice import Exact
from ..transport.second_order import riccati_correction
from .base import AbstractFilter
from .importance import (
    Moved,
    ancestors_by_local_weights,
    move_by_class,
    plan_by_class,
    transport_locally,
    weigh,
)
from .info import AnalysisInfo
from .localization import Localization
from .placeless import with_placeless


class ETPF(AbstractFilter):
    """The ensemble transform particle filter (Reich, 2013).

    Members `X` get the weights `w_i ∝ p(y | x_i)`. The analysis is `T' X`, for the optimal plan `T`
    from those weights to equal ones, plus centred noise of covariance `rejuvenation * cov(X)`. The
    second-order correction is that of Acevedo, de Wiljes and Reich (2017).

    Args:
        rejuvenation: The paper's tau: the share of the forecast's covariance added as noise.
        second_order: Correct the plan so that the analysis has the weighted covariance (ETPF2).
        transport: `Exact()` or `Sinkhorn(epsilon)`.
    """

    rejuvenation: Real = parameter("rejuvenation", Domain.NON_NEGATIVE, default=0.04)
    second_order: bool = eqx.field(static=True, default=False)
    transport: AbstractTransport = eqx.field(default_factory=Exact)

    def __check_init__(self) -> None:
        check_instance("transport", self.transport, AbstractTransport, "Exact()")

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self.transport.check(members, members, size)
        if self.second_order or space_of(observation).discrete is not None:
            check_plan_size(members, members)

    def working_size(self, members: int, size: int) -> int:
        squares = 8 if self.second_order else size > 1  # The Riccati iteration holds several.
        return members * (size + members * squares)

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        *,
        log_ratios: LogRatios | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        space = self._checked_space(forecast, observation, y)
        prior = equal_weights(forecast) if weights is None else weights
        posterior, info = weigh(forecast, tilted(prior, log_ratios), observation, y)
        sources, _ = space.around_posterior(forecast, posterior, forecast)
        consistent = log_ratios is not None

        if self.second_order:
            moved = self._second_order(key, space, sources, posterior, consistent)
        else:
            moved = move_by_class(
                key, self.transport, space, sources, posterior, sources, consistent
            )
        deviations = anomalies(moments_moved(forecast, weights, log_ratios), weights)
        analysis = moved.members
        if moved.held is not None:
            analysis, log_ratios = carried(space, analysis, sources, posterior, moved.held)
        analysis = rejuvenate(key, analysis, deviations, self.rejuvenation)
        info = dataclasses.replace(info, ancestors=moved.chosen, log_ratios=log_ratios)
        return analysis, info.followed_by(moved.status)

    def _second_order(
        self, key: PRNGKeyArray, space: Space, sources: Ensemble, weights: Weights, hold: bool
    ) -> Moved:
        problem = self.transport, sources, weights
        transport, sources, weights = held_fixed(problem) if hold else problem
        plan, status = transport(sources, weights, sources)
        correction, converged = riccati_correction(plan, weights)
        plan, chosen = plan_by_class(key, space, plan, sources)
        analysis = matmul(plan.T, sources) + matmul(correction, anomalies(sources))
        return Moved(analysis, chosen, first_failure(status, converged), plan if hold else None)


class LETPF(AbstractFilter):
    """The localized `ETPF`: each variable is weighed and transported on its own.

    Variable `k` takes the weights `prod_j p(y_j | x_i) ** taper(k, j)`. In one dimension the
    optimal plan is the monotone one, so it follows from a sort (Reich and Cotter, 2015).

    Args:
        localization: The taper on each variable's observations.
        rejuvenation: The share of the forecast's covariance that is added to the analysis as noise.
    """

    localization: Localization
    rejuvenation: Real = parameter("rejuvenation", Domain.NON_NEGATIVE, default=0.04)

    def __check_init__(self) -> None:
        check_instance("localization", self.localization, Localization, "Localization(geometry, 2)")

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        self.localization.check(size, observation, seen)

    def likelihood_flaw(self, members: int, observation: AbstractObservation) -> str | None:
        return self.localization.pooling_flaw()

    @with_placeless
    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
    ) -> tuple[Ensemble, AnalysisInfo]:
        space = self._checked_space(forecast, observation, y)
        prior = equal_weights(forecast) if weights is None else weights
        analysis, info, posterior = transport_locally(
            space, self.localization, forecast, prior, forecast, observation, y
        )
        ancestors = ancestors_by_local_weights(key, space, posterior)
        analysis = rejuvenate(key, analysis, anomalies(forecast, weights), self.rejuvenation)
        return analysis, dataclasses.replace(info, ancestors=ancestors)
