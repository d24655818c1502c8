"""The adaptive filter: its settings from its memory, one analysis, and what that teaches it."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ...core.angles import unwrap
from ...core.bounds import evened
from ...core.checks import check_instance, check_size
from ...core.covariance import AbstractFactor, Covariance, check_fits, factorise
from ...core.ensemble import Ensemble, Weights
from ...core.fields import Domain, Real, cast, parameter
from ...models import Geometry
from ...models.observations import AbstractObservation, Observed, space_of
from ...numerics.draws import gaussian, subkeys
from ...numerics.linalg import safe_sqrt
from ...shrinkage import RBLW
from ...shrinkage.targets import factorise_targets, sampled_covariance
from ...transport import AbstractTransport, Exact
from ..base import AbstractFilter, AnalysisInfo, Prior, SampledTarget, TargetUse, likelihood_status
from ..localization import Neighbourhoods
from .frame import inverse_spread
from .kernels import Widening, draw_counts
from .learning import USED_NAMES, Memory, Rule, Target, shrinkage_rule
from .local import analyse_locally, learn_locally, local_settings, view_of
from .mixture import analyse_globally
from .nearby import Nearby, nearby_count

_MOST_TARGET_ROWS = 48


class Adaptive(AbstractFilter):
    """A filter that needs no tuning: synthetic members, a Kalman step where it fits, and transport.

    It learns its inflation, shrinkage and radius from the observations as it goes. Those are its
    memory, which a result reports as `learnt`. Units do not matter to it.

    Args:
        geometry: The coordinates of variables and observations, such as `model.geometry`. With them
            it localizes, which a state of more than about twenty variables needs.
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
    _nearby: Nearby | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        check_instance("transport", self.transport, AbstractTransport, "Exact()")
        if self.geometry is not None:
            check_instance("geometry", self.geometry, Geometry, "model.geometry")
            object.__setattr__(self, "_nearby", Nearby.of(self.geometry))

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        if self.target is not None:
            check_fits("target", self.target, size, stack=True)
        if self.geometry is not None:
            observation.check_independent()
            self.geometry.check(size, seen)
            check_size("an ensemble transform", (members, members), 8, remedy="use fewer members")
            return
        sources = 2 * members * math.prod(draw_counts(members))
        self.transport.check(sources, members, size)
        check_size("the synthetic members", (sources, size), 8, remedy="give the filter a geometry")

    def working_size(self, members: int, size: int) -> int:
        if self.geometry is not None:
            return (3 * members + 100) * size + 40 * members**2
        return 2 * members * math.prod(draw_counts(members)) * (size + members * (size > 1))

    def neighbourhoods(self) -> Neighbourhoods | None:
        if self.geometry is None or self._nearby is None:
            return None
        return Neighbourhoods.of(self.geometry, self._nearby.spacing)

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
        names = USED_NAMES[: 2 if self.geometry is None else 3]
        return {name: memory.used[index] for index, name in enumerate(names)}

    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        if weights is not None:
            space = space_of(observation)
            forecast = unwrap(evened(space, forecast, weights), space.lengths)
        filter, memory = cast(self, forecast.dtype), memory or self.initial_memory(forecast)
        key, target_key = subkeys(key, 2)
        target = filter._target_for(target_key, forecast, memory)
        analyse = filter._globally if self.geometry is None else filter._locally
        return analyse(key, forecast, observation, y, memory, target)

    def _target_for(self, key: PRNGKeyArray, forecast: Ensemble, memory: Memory) -> Target:
        """The target for this forecast. Its share starts at the RBLW estimate."""
        zero, size = jnp.zeros((), forecast.dtype), forecast.shape[1]
        if self.target is None:
            return Target(forecast[:0], zero, zero, -1)
        shrinkage = RBLW()(forecast, factorise_targets(self.target, size))
        rows = _rows_of(key, factorise(shrinkage.target, size), forecast.dtype)
        rows = jnp.where(
            inverse_spread(forecast) > 0, safe_sqrt(jnp.asarray(shrinkage.mu)) * rows, 0
        )
        odds = (
            jax.scipy.special.logit(jnp.clip(shrinkage.gamma, 0.01, 0.8)) + memory.shrinkage.value
        )
        return Target(rows, jax.nn.sigmoid(odds), jnp.asarray(shrinkage.mu), shrinkage.target_index)

    def _globally(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory,
        target: Target,
    ) -> tuple[Ensemble, AnalysisInfo]:
        members, zero = len(forecast), 0 * target.gamma
        # With very few members the unknown factor widens too much on average, which this offsets.
        inflation = self.inflation**2 * jnp.exp(memory.inflation.value - 2.5 / members**2)
        doubt = zero + 0.6 * (members / 10) ** -0.6
        tilt = memory.shrinkage.value if self.target is None else zero
        widening = Widening(inflation, doubt, tilt, target.gamma, target.rows)
        stage = analyse_globally(key, forecast, widening, observation, y, self.transport)

        found = stage.findings
        gamma = found.share if self.target is None else target.gamma
        # Chance alone must not inflate a large ensemble, or it would not tend to the exact filter.
        rule = Rule(0, 3, pull=0.002, scepticism=members / (members + 50))
        memory = memory._replace(
            inflation=memory.inflation.learn(found.inflation, rule),
            shrinkage=memory.shrinkage.learn(found.shrinkage, shrinkage_rule(target)),
            analyses=memory.analyses + 1,
            used=jnp.stack([jnp.sqrt(inflation), gamma, zero]),
        )
        prior = Prior(
            inflation * (1 - target.gamma),
            safe_sqrt(inflation * target.gamma) * target.rows,
            0 * forecast[0],
        )
        return stage.members, AnalysisInfo(
            stage.log_likelihood,
            stage.effective_size,
            stage.status,
            gamma,
            target.mu,
            target.chosen,
            memory=memory,
            prior=prior,
        )

    def _locally(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory,
        target: Target,
    ) -> tuple[Ensemble, AnalysisInfo]:
        assert self._nearby is not None
        nearby = self._nearby.first(nearby_count(len(forecast)))
        view = view_of(forecast, observation, y, nearby)
        settings, memory = local_settings(
            memory, view, nearby, len(forecast), target, self.inflation
        )
        done = analyse_locally(key, forecast, observation, y, view, nearby, settings, target)
        return done.members, AnalysisInfo(
            done.log_likelihood,
            done.effective_size,
            likelihood_status(done.log_likelihood),
            memory.used[1],
            target.mu,
            target.chosen,
            memory=learn_locally(memory, done, target),
            radius=settings.reach.radius,
        )


def _rows_of(key: PRNGKeyArray, factor: AbstractFactor, dtype: Any) -> Float[Array, "rows state"]:
    """A few rows whose inner product is the covariance: exactly, or else on average."""
    if factor.white_size <= _MOST_TARGET_ROWS:
        return factor.colour(jnp.eye(factor.white_size, dtype=dtype))
    rows, diagonal = factor.parts()
    if not 0 < len(rows) <= _MOST_TARGET_ROWS:
        draws = gaussian(key, (_MOST_TARGET_ROWS, factor.white_size), dtype)
        return factor.colour(draws) / math.sqrt(_MOST_TARGET_ROWS)
    count = max(_MOST_TARGET_ROWS - len(rows), 4)  # A low rank stays exact, beside its diagonal.
    return jnp.vstack(
        [rows, gaussian(key, (count, len(diagonal)), dtype) * jnp.sqrt(diagonal / count)]
    )
