"""What every filter shares: checks, missing observations and the status of an analysis."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Scalar

from ..core.angles import unwrap
from ..core.bounds import confine
from ..core.checks import check_instance, check_shape, check_size
from ..core.covariance import Rows
from ..core.discrete import Ancestors, inherited, nearest_ancestors
from ..core.ensemble import (
    Ensemble,
    Weights,
    as_ensemble,
    as_weights,
    effective_size,
    equal_weights,
)
from ..core.fields import Real, cast, with_private
from ..core.status import Status, StatusCode, first_failure, require
from ..core.user_code import watching_draws
from ..models import Geometry
from ..models.by_leaf import as_vectors
from ..models.distributions import as_observation
from ..models.flat_observations import flat_data, flattened
from ..models.observations import AbstractObservation, Observed, space_of
from ..numerics.meshes import jit_on_any_mesh
from ..numerics.modes import unchecked
from ..transport import AbstractTransport
from .localization import Localization, Neighbourhoods


class Prior(eqx.Module):
    """The covariance `share * S + rows.T @ rows + diag(diagonal)`, where S is the forecast's."""

    share: Real
    rows: Float[Array, "rank state"]
    diagonal: Float[Array, " state"]


Paths = Float[Array, "times members state"]


class Rerun(NamedTuple):
    """The model over a window of cycles that ends with this one, for a filter to run again.

    Attributes:
        paths: The prior members at the window's start and after each cycle; last is the forecast.
        run: `run(members, active)` takes other members from the start, and gives them after each
            cycle, without `noise`. Where `active` is false, its value is not used.
        noise: What the model's noise added to each member, or None if it has none.
        discrete: Which components must stay with their member.
    """

    paths: Paths
    run: Callable[[Ensemble, Array], Paths]
    noise: Paths | None
    discrete: Bool[np.ndarray, " state"]

    @classmethod
    def still(cls, members: Ensemble, discrete: np.ndarray) -> "Rerun":
        """A window in which no time passes."""
        return cls(jnp.stack([members, members]), lambda x, _: x[None], None, discrete)


class AnalysisInfo(eqx.Module):
    """What one analysis found.

    Attributes:
        log_likelihood: The log predictive density of the observation.
        effective_size: How many equally weighted members the weights are worth, from 1 to N + M.
        status: A `Status`; 0 is success.
        gamma, mu, target_index: The shrinkage that was used; 0, 0 and -1 without any.
        weights: Those of the analysis members, or None if they are equal.
        memory: What a filter with an `initial_memory` takes to the next cycle.
        prior: The covariance that the analysis assumed, if it was not the forecast's own.
        radius: That of the localization, where it changes from cycle to cycle.
        ancestors: The forecast member from which each analysis member takes the model's discrete
            components. By default, the one whose values are nearest to those that it was given.
        earlier, reruns: Of a filter that runs the model again: its members at all but the last time
            of the window, or NaN to start the window afresh; and how often it ran them.
    """

    log_likelihood: Scalar
    effective_size: Real
    status: Array | int = 0
    gamma: Real = 0.0
    mu: Real = 0.0
    target_index: Array | int = -1
    weights: Weights | None = None
    memory: PyTree = None
    prior: Prior | None = None
    radius: Real | None = None
    ancestors: Ancestors | None = None
    earlier: Paths | None = None
    reruns: Array | int = 0

    def followed_by(self, status: StatusCode) -> "AnalysisInfo":
        """With the status of a later stage, unless an earlier one failed."""
        return dataclasses.replace(self, status=first_failure(jnp.asarray(self.status), status))


TargetUse = Literal["never", "optional", "required"]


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
        return None

    def report(self, memory: PyTree) -> dict[str, Scalar]:
        """Named numbers that sum up the memory, which a result keeps for every cycle."""
        return {}

    def _inner_filters(self) -> dict[str, "AbstractFilter"]:
        """The filters that this one wraps, by the names of their fields."""
        return {name: x for name, x in vars(self).items() if isinstance(x, AbstractFilter)}

    def _own_localization(self) -> Localization | None:
        localization = getattr(self, "localization", None)
        return localization if isinstance(localization, Localization) else None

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
        return 0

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
        """Refuse states of `size` components or observations of `seen`, if they do not fit."""

    def working_size(self, members: int, size: int) -> int:
        """About how many numbers an analysis holds at once, to choose the size of a batch."""
        return members * size

    def prepared(self, size: int) -> Self:
        """This filter with the work done that all cycles share. No result may depend on it."""
        return self

    def _for_run(self, size: int) -> Self:
        """`prepared`, and work that would go stale if a field changed. Only drivers hold this."""
        return self.prepared(size)

    @unchecked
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
        analysis, info = _analyse(self, key, forecast, weights, observation, y, memory)
        return analysis if like is None else like.unflatten(analysis), info


def as_memory(filter: AbstractFilter, ensemble: Ensemble, memory: PyTree) -> PyTree:
    """The memory in the form that the filter needs, or its initial one in place of None.

    A filter without memory ignores any, so that it can go on from another filter's state.
    """
    initial = cast(jax.tree.map(jnp.asarray, filter.initial_memory(ensemble)), ensemble.dtype)
    if memory is None or initial is None:
        return initial
    (wanted, structure), given = jax.tree.flatten(initial), jax.tree.leaves(memory)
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


@jit_on_any_mesh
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


def guarded_update(
    filter: AbstractFilter,
    key: PRNGKeyArray,
    forecast: Ensemble,
    weights: Weights | None,
    observation: AbstractObservation,
    y: Observed,
    memory: PyTree,
    rerun: Rerun | None = None,
) -> tuple[Ensemble, AnalysisInfo]:
    """A prepared filter's update, with a full status, and undone if nothing is observed."""
    status = require(jnp.isfinite(forecast), Status.NON_FINITE_STATE)
    if weights is not None:
        weights = weights / weights.sum()
        status = first_failure(status, require(weights >= 0, Status.INVALID_WEIGHTS))
    # A filter sees angles as plain numbers around their mean, and may leave the bounds.
    space, remembered = space_of(observation), {} if memory is None else {"memory": memory}
    remembered |= {} if rerun is None else {"rerun": rerun}
    unwrapped = unwrap(forecast, space.lengths, weights)
    with watching_draws("the filter or the observation model", (filter, observation), forecast):
        analysis, info = filter.update(key, unwrapped, weights, observation, y, **remembered)
    check_shape("the analysis", analysis.shape, *forecast.shape)
    analysis = space.wrap(confine(space, analysis, info.weights))
    if space.discrete is not None:
        if info.ancestors is None:
            info = dataclasses.replace(info, ancestors=nearest_ancestors(space, analysis, forecast))
        analysis = inherited(space, analysis, forecast[info.ancestors])
        if (keys := space.key_mask(forecast.shape[1])).any():  # Copies would draw the same noise.
            analysis = jnp.where(keys, forecast, analysis)

    observed = ~jnp.isnan(y).all()
    info = info.followed_by(require(jnp.isfinite(analysis), Status.NON_FINITE_ANALYSIS))
    prior = equal_weights(forecast) if weights is None else weights
    if weights is not None or info.weights is not None:
        posterior = equal_weights(forecast) if info.weights is None else info.weights
        weights = jnp.where(observed, posterior, prior)

    def where_observed(value: Real, otherwise: Real) -> Array:
        return jnp.where(observed, value, otherwise).astype(forecast.dtype)

    return jnp.where(observed, analysis, forecast), dataclasses.replace(
        info,
        log_likelihood=where_observed(info.log_likelihood, 0),
        effective_size=where_observed(info.effective_size, effective_size(prior)),
        status=first_failure(status, jnp.where(observed, info.status, 0)).astype(jnp.int32),
        gamma=where_observed(info.gamma, 0),
        mu=where_observed(info.mu, 0),
        target_index=jnp.where(observed, info.target_index, -1).astype(jnp.int32),
        weights=weights,
        earlier=None
        if rerun is None or info.earlier is None
        else jnp.where(observed, info.earlier, rerun.paths[-1 - len(info.earlier) : -1]),
        memory=jax.tree.map(
            lambda old, new: jnp.where(observed, new, old).astype(old.dtype),
            memory,
            None if memory is None else info.memory,
        ),
        prior=jax.tree.map(where_observed, info.prior, info.prior and Prior(1.0, 0.0, 0.0)),  # pyright: ignore[reportArgumentType]
    )


def own_ancestors(observation: AbstractObservation, forecast: Ensemble) -> Ancestors | None:
    """Those of a filter that leaves each member its discrete components, if there are any."""
    if space_of(observation).discrete is None:
        return None
    return jnp.arange(len(forecast), dtype=jnp.int32)


def likelihood_status(log_likelihood: Array) -> StatusCode:
    return require(jnp.isfinite(log_likelihood), Status.INVALID_LIKELIHOOD)
