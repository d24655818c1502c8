"""What a filter defines, what drivers may ask of it, and one checked analysis."""

import abc
import inspect
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree, Scalar

from .._jax.arguments import holds_users_code
from .._jax.boundary import compiled, entry_point, warn_caller
from ..core.checks import check_instance, check_shape, check_size
from ..core.covariance import Rows
from ..core.ensemble import (
    Ensemble,
    Weights,
    as_ensemble,
    as_weights,
)
from ..core.fields import Real, cast, with_private
from ..localization.geometry import Geometry
from ..localization.neighbours import Neighbours
from ..models.by_leaf import as_vectors
from ..models.distributions import as_observation
from ..models.flat_observations import flat_data, flattened
from ..models.observations import AbstractObservation, Observed, space_of
from ..models.rehearsal import rehearse_observation
from ..spaces.space import Space
from ..transport.base import AbstractTransport
from .guarded import guarded_update
from .info import AnalysisInfo
from .localization import Localization, Neighbourhoods

TargetUse = Literal["never", "optional", "required"]
Places = tuple[Geometry, Neighbours]
"""A geometry, and the predecessors of each of its observations."""


LOCALIZED = (
    "a localized filter does not tend to the exact one. The LETKF's pathwise gradient is right for "
    "its own log-likelihood, and the others' need a gradient_window"
)


class SampledTarget(NamedTuple):
    """A target that is made of past states: `mu * rows.T @ rows` is as large as the forecast's."""

    rows: Rows
    mu: Real


class AbstractFilter(eqx.Module):
    """The base of all filters. A filter turns a forecast and an observation into an analysis.

    One of your own defines `update`, and `initial_memory` if it carries arrays from cycle to cycle.
    It then works in every driver. Its real settings should be fields, so that they can be tuned.

    Drivers ask a filter what it is and needs through the other methods. By default those answer
    from a field `localization`, and from any fields that hold filters, so a wrapper needs none.
    It should hand `**extras` on to the inner filter's `update`, which carry `memory` and `rerun`.
    """

    weighted: ClassVar[bool] = False
    """Whether the analysis members carry weights."""

    @abc.abstractmethod
    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
    ) -> tuple[Ensemble, AnalysisInfo]:
        """The analysis. The arrays have been checked, and are of one precision.

        Args:
            key: For this analysis alone.
            forecast: The members, of shape `(members, state)`.
            weights: Theirs, which sum to 1; None if they are equal.
            observation: The observation model.
            y: The observation, of shape `(observed,)`; NaN where it is missing.

        Returns:
            Members of the forecast's shape, and an `AnalysisInfo`.
        """

    def initial_memory(self, ensemble: Ensemble) -> PyTree:
        """The arrays that the filter carries from cycle to cycle, at the start; by default none.

        A filter that has some gets them as `update(..., memory=...)`, and returns the next ones as
        its info's `memory`. They are part of the `FilterState`, so they are saved and resumed.
        """
        inner = self._wrapped()
        memory = None if inner is None else inner.initial_memory(ensemble)
        if memory is None or self._takes("memory"):
            return memory
        warn_caller(
            f"the {type(inner).__name__} in {type(self).__name__} forgets what it learns in every "
            "cycle; let update take **extras, and hand them on to the inner filter's update"
        )
        return None

    def report(self, memory: PyTree) -> dict[str, Scalar]:
        """Named numbers that sum up the memory, which a result keeps for every cycle."""
        inner = self._wrapped()
        has_own_memory = type(self).initial_memory is not AbstractFilter.initial_memory
        return {} if inner is None or has_own_memory else inner.report(memory)

    def _inner_filters(self) -> dict[str, "AbstractFilter"]:
        """The filters that this one wraps, by the names of their fields."""
        return {name: x for name, x in vars(self).items() if isinstance(x, AbstractFilter)}

    def _wrapped(self) -> "AbstractFilter | None":
        """The inner filter, if there is exactly one. Of several, none can claim the memory."""
        inner = list(self._inner_filters().values())
        return inner[0] if len(inner) == 1 else None

    def _takes(self, keyword: str) -> bool:
        arguments = inspect.signature(type(self).update).parameters.values()
        return any(x.name == keyword or x.kind is x.VAR_KEYWORD for x in arguments)

    def _leaves_weights(self) -> bool:
        inner = self._wrapped()
        return self.weighted or (inner is not None and inner._leaves_weights())

    def _inconsistency(self, members: int, size: int) -> str | None:
        """Say why this filter has no consistent gradient, or return None if it has one."""
        if self._own_localization() is not None:
            return LOCALIZED
        if not self._takes("log_ratios"):
            return (
                f"the {type(self).__name__} does not carry it. The pathwise gradient is right for "
                "a filter that is smooth, and a wrapper should hand **extras on to its inner filter"
            )
        flaws = (x._inconsistency(members, size) for x in self._inner_filters().values())
        return next(filter(None, flaws), None)

    def _resamples(self, space: Space, members: int, size: int) -> bool:
        """Whether members are copied by their weights, which biases a pathwise derivative."""
        if self.transports() and space.discrete is not None:
            return True
        return any(x._resamples(space, members, size) for x in self._inner_filters().values())

    def _checked_space(
        self, forecast: Ensemble, observation: AbstractObservation, y: Observed
    ) -> Space:
        """Check the problem that a built-in `update` is given, and return its space.

        A wrapper or a subclass may hand on another problem than the one that the driver checked.
        So the check is made again here, and it is that of the built-in class.
        """
        ours = next(x for x in type(self).__mro__ if x.__module__.startswith("fetpf_jax."))
        ours.check(self, *forecast.shape, observation, len(y))
        return space_of(observation)

    def _own_localization(self) -> Localization | None:
        localization = getattr(self, "localization", None)
        return localization if isinstance(localization, Localization) else None

    def _places(self, members: int, size: int) -> Places | None:
        """Give the geometry by which this filter itself localizes such an ensemble, if it does."""
        own = self._own_localization()
        return None if own is None else (own.geometry, own._predecessors)

    def is_localized(self) -> bool:
        """Whether each variable is analysed with the observations near it alone."""
        inner = self._inner_filters().values()
        return self._own_localization() is not None or any(x.is_localized() for x in inner)

    def neighbourhoods(self) -> Neighbourhoods | None:
        """Which variables a smoother relates to each other; None for all."""
        if (localization := self._own_localization()) is not None:
            return localization.neighbourhoods()
        found = (x.neighbourhoods() for x in reversed(self._inner_filters().values()))
        return next(filter(None, found), None)

    def default_members(self) -> int:
        """The size of the ensemble, where neither the user nor the command gives one."""
        inner = (x.default_members() for x in self._inner_filters().values())
        return max(inner, default=10 if self.is_localized() else 5)

    def target_use(self) -> TargetUse:
        """Whether it can shrink toward a target, and whether its synthetic members need one."""
        inner = self._inner_filters().values()
        return "optional" if any(x.target_use() != "never" for x in inner) else "never"

    def likelihood_flaw(self, members: int, observation: AbstractObservation) -> str | None:
        """Why `tune` must not fit a model by this filter's log-likelihood; None if it may."""
        flaws = (x.likelihood_flaw(members, observation) for x in self._inner_filters().values())
        return next(filter(None, flaws), None)

    def acts_unobserved(self) -> bool:
        """Whether it was asked to inflate or mix the variables that no observation reaches."""
        return any(x.acts_unobserved() for x in self._inner_filters().values())

    def cycles_rerun(self) -> int | None:
        """Over how many cycles it runs the model again. If any, `update` also takes `rerun=`."""
        inner = self._wrapped()
        return (inner is not None and self._takes("rerun") and inner.cycles_rerun()) or 0

    def transports(self) -> bool:
        """Whether it moves members by optimal transport, whose long derivatives explode."""
        return any(x.transports() for x in self._inner_filters().values()) or any(
            isinstance(x, AbstractTransport) for x in vars(self).values()
        )

    def placed(self, geometry: Geometry | None, target: SampledTarget | None) -> Self:
        """This filter for other variables and observations, such as those of members' files.

        Args:
            geometry: Their places, which a localized filter takes for its own.
            target: One for those variables, which replaces the filter's own.
        """
        changes: dict = {k: x.placed(geometry, target) for k, x in self._inner_filters().items()}
        if geometry is not None and (own := self._own_localization()) is not None:
            changes["localization"] = Localization(geometry, own.radius, own.max_radius)
        return with_private(self, **changes)

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        """Refuse states of `size` components or observations of `seen`, if they do not fit.

        A built-in filter inside a wrapper checks whatever the wrapper hands to it.
        """

    def working_size(self, members: int, size: int) -> int:
        """About how many numbers an analysis holds at once, to choose the size of a batch."""
        inner = (x.working_size(members, size) for x in self._inner_filters().values())
        return max(inner, default=members * size)

    def prepared(self, size: int) -> Self:
        """This filter with the work done that all cycles share. No result may depend on it."""
        return with_private(self, **{k: x.prepared(size) for k, x in self._inner_filters().items()})

    def _for_run(self, size: int) -> Self:
        """`prepared`, and work that would go stale if a field changed. Only drivers hold this."""
        return self.prepared(size)

    @entry_point
    def analyse(
        self,
        key: PRNGKeyArray,
        forecast: Any,
        observation: Any,
        y: Any,
        weights: Any = None,
        *,
        memory: PyTree = None,
    ) -> tuple[PyTree, AnalysisInfo]:
        """One analysis. It raises nothing under `jit`: look at the info's status.

        Args:
            key: Fixes the draws. Give another in each cycle.
            forecast: The members, of shape `(members, state)`; or in the structure of `like`, if
                the observation model is that of a model with one.
            observation: The observation model.
            y: The observation. If it is all NaN, the forecast is returned.
            weights: The members' prior weights; equal by default.
            memory: That of the previous analysis's info, for a filter that has one.

        Returns:
            Members of the forecast's shape, and an `AnalysisInfo`.
        """
        observation = as_observation(observation)
        check_instance("observation", observation, AbstractObservation, "model.observation")
        like = space_of(observation).structure
        forecast = as_ensemble("forecast", as_vectors("forecast", forecast, like, None, 1))
        y, form = flat_data("y", y, observation, forecast, axes=0)
        check_shape("y", y.shape, "observed")
        observation = flattened(observation, forecast, form, len(y))
        check_problem(self, forecast, observation, len(y))
        weights = None if weights is None else as_weights(weights, forecast)
        memory = as_memory(self, forecast, memory)
        problem = self, key, forecast, weights, observation, y, memory
        state = jax.ShapeDtypeStruct(forecast.shape[1:], forecast.dtype)
        parts = {"the observation model": (rehearse_observation, observation, state, y)}
        if holds_users_code(self):
            parts = {"the filter or the observation model": (_analyse, *problem)}
        analysis, info = compiled(_analyse, *problem, parts=lambda: parts)
        return analysis if like is None else like.unflatten(analysis), info


def as_memory(filter: AbstractFilter, ensemble: Ensemble, memory: PyTree) -> PyTree:
    """The memory in the form that the filter needs, or its initial one in place of None.

    A filter without memory ignores any, so that it can go on from another filter's state.
    """
    initial = cast(jax.tree.map(jnp.asarray, filter.initial_memory(ensemble)), ensemble.dtype)
    if memory is None or initial is None:
        return initial
    wanted, structure = jax.tree.flatten(initial)
    given = jax.tree.leaves(memory)
    if list(map(jnp.shape, given)) != list(map(jnp.shape, wanted)):
        raise ValueError(
            f"the memory is not one of this {type(filter).__name__}; "
            "to go on without it, start from FilterState(state.ensemble, time=state.time)"
        )
    leaves = [jnp.asarray(leaf, like.dtype) for leaf, like in zip(given, wanted, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def check_problem(
    filter: AbstractFilter,
    ensemble: Ensemble | jax.ShapeDtypeStruct,
    observation: AbstractObservation,
    seen: int,
) -> None:
    check_instance("filter", filter, AbstractFilter, "ETPF()")
    members, size = ensemble.shape
    observation.check(jax.ShapeDtypeStruct((size,), ensemble.dtype), seen)  # pyright: ignore[reportArgumentType]
    space_of(observation).check(size)
    filter.check(members, size, observation, seen)
    check_size("an ensemble", ensemble.shape, copies=8, remedy="use fewer members")


def _analyse(
    filter: AbstractFilter,
    key: PRNGKeyArray,
    forecast: Ensemble,
    weights: Weights | None,
    observation: AbstractObservation,
    y: Observed,
    memory: PyTree,
) -> tuple[Ensemble, AnalysisInfo]:
    filter, observation, y = cast((filter, observation, y), forecast.dtype)
    forecast = space_of(observation).reflect(forecast)
    return guarded_update(
        filter._for_run(forecast.shape[1]), key, forecast, weights, observation, y, memory
    )
