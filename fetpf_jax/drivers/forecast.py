"""Forecasts past the last observation."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._jax.boundary import entry_point
from ..core.checks import check_count, check_size
from ..core.ensemble import Ensemble, Weights
from ..core.fields import Domain, check_domain, with_private
from ..diagnostics import metrics
from ..filters.base import AbstractFilter
from ..filters.info import AnalysisInfo
from ..io.labels import dates_of
from ..models.driven import Model, as_inputs, first_model
from ..models.observations import AbstractObservation, Observed, can_sample, space_of
from ..spaces.structure import Structure
from ..transport.consistent import LogRatios
from .assimilate import assimilate
from .preparing import flat_state
from .scan import Result
from .state import FilterState
from .structured import flat_result

PROBABILITIES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Forecast(eqx.Module):
    """The distribution of future states and observations, with cycles along the first axis.

    Attributes:
        time: That of each cycle.
        mean, spread: The mean and the standard deviation of each component of the state.
        probabilities: The levels of the quantiles.
        quantiles: Those of each component of the state.
        observed_mean, observed_quantiles: Those of what would be observed, with its error. They are
            None if the observation model has no `sample`.
        ensembles, weights: The members, and their weights unless equal.
        status: That of each cycle; 0 is success.
        state: The state after the last cycle.
    """

    time: Float[Array, " cycles"]
    mean: Float[Array, "cycles state"]
    spread: Float[Array, "cycles state"]
    probabilities: Float[Array, " levels"]
    quantiles: Float[Array, "cycles state levels"]
    observed_mean: Float[Array, "cycles observed"] | None
    observed_quantiles: Float[Array, "cycles observed levels"] | None
    ensembles: Float[Array, "cycles members state"]
    weights: Float[Array, "cycles members"] | None
    status: Int[Array, " cycles"]
    state: FilterState


class _NoAnalysis(AbstractFilter):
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
        zero = jnp.zeros((), y.dtype)
        own = space_of(observation).own_ancestors(forecast)
        return forecast, AnalysisInfo(
            zero, len(forecast), weights=weights, ancestors=own, log_ratios=log_ratios
        )


@entry_point
def forecast(
    key: PRNGKeyArray,
    model: Model,
    state: Any,
    cycles: int | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    probabilities: Sequence[float] = PROBABILITIES,
    throw: bool = True,
) -> Forecast:
    """Run the members on without observations.

    Args:
        key: With the run's own key, the members are those that missing observations would give.
        model: A `StateSpaceModel`, or a `Driven` one.
        state: Where to start: a result's `state`, or members at time 0.
        cycles: How many intervals to go; by default one for each of `times`, or row of `inputs`.
        times: The times or dates to forecast to.
        inputs: Those of a `Driven` model, with a row for each cycle of the forecast.
        probabilities: The levels of the quantiles.
        throw: Raise if a member becomes NaN or infinite. Otherwise the status says so.

    Returns:
        A `Forecast`, with a row for each cycle.

    Example:
        >>> model, key = fj.local_level(), jax.random.key(0)
        >>> result = fj.assimilate(key, fj.ETKF(), model, model.sample_ensemble(key, 50), [1120.0])
        >>> fj.forecast(key, model, result.state, 3).observed_quantiles.shape
        (3, 1, 5)
    """
    if cycles is None and times is not None:
        cycles = np.size(times)
    if cycles is not None or inputs is None:
        check_count("cycles", cycles)
    columns = as_inputs(model, inputs, None if dates_of(inputs) is not None else cycles)
    cycles = cycles or len(next(iter(columns.values())))
    levels = jnp.atleast_1d(jnp.asarray(probabilities, float))
    check_domain("probabilities", levels, Domain.FRACTION)

    first = first_model(model, columns)
    members = flat_state(first, state).ensemble
    size = (
        first.observed_size(members[0])
        if can_sample(first.observation)
        else len(first.observed_names or "y")
    )
    check_size("a forecast", (cycles, *np.shape(members)), copies=4, remedy="go fewer cycles")
    nothing = np.full((cycles, size), np.nan)
    keep: dict[str, Any] = {"keep_ensembles": True, "keep_predictions": True}
    result = assimilate(
        key, _NoAnalysis(), model, state, nothing, times=times, inputs=inputs, throw=throw, **keep
    )
    return _summarised(result, levels, state.memory if isinstance(state, FilterState) else None)


def _summarised(result: Result, levels: Array, memory: Any) -> Forecast:
    flat = flat_result(result)
    like = result.space.structure
    form = result.form
    members, draws = flat.ensembles, flat.predictions
    assert members is not None
    quantiles = metrics.wrapped_quantiles(result.space, members, levels, result.weights)
    ahead = Forecast(
        time=result.time,
        mean=flat.mean,
        spread=flat.spread,
        probabilities=levels,
        quantiles=quantiles,
        observed_mean=None if draws is None else draws.mean(axis=1),
        observed_quantiles=None if draws is None else metrics.quantiles(draws, levels),
        ensembles=members,
        weights=result.weights,
        status=result.status,
        state=with_private(result.state, memory=memory),
    )
    changes = {name: getattr(result, name) for name in ("mean", "spread", "ensembles")}
    if like is not None:
        changes["quantiles"] = _by_leaf(like, quantiles)
    if form is not None and ahead.observed_mean is not None:
        changes["observed_mean"] = form.averages(ahead.observed_mean)
        changes["observed_quantiles"] = _by_leaf(form, ahead.observed_quantiles)
    return with_private(ahead, **changes)


def _by_leaf(structure: Structure, quantiles: Any) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 1, -1), structure.pointwise(quantiles.mT))
