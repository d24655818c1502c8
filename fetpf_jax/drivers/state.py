"""What a run carries from one cycle to the next."""

import typing
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree, Scalar

from .._jax.boundary import entry_point
from ..core.checks import as_real, check_shape, concrete
from ..core.ensemble import Ensemble, Weights, as_ensemble, as_weights, equal_weights
from ..core.fields import with_private
from ..core.status import StatusCode
from ..filters.base import AbstractFilter, as_memory
from ..io.dates import Calendar, TimeUnit, as_dates
from ..models.by_leaf import as_vectors
from ..models.clock import Times, as_times, check_regular
from ..models.driven import Inputs, Model, as_inputs, model_at, row_of
from ..spaces.structure import is_column, is_structured
from ..transport.consistent import LogRatios
from .forecasters import forecaster_for, restored

Gradient = Literal["pathwise", "consistent"]


class FilterState(eqx.Module):
    """All that a run carries from one cycle to the next.

    Args:
        ensemble: The members, as rows; or a model's `like`, with a first axis of members.
        weights: Their weights, or None if equal.
        time: The time at which they stand. A date makes that date time 0.
        cycle: The number of cycles done, on which the next random draws depend.
        status: The run's first failure, or 0.
        memory: What the filter has learnt, if it has a memory; by default its initial one.
        time_unit: How long one unit of the model's time is, where times are dates; by default a
            day. It may be a second, minute, hour, day, week, month or year.
        origin: The time before cycle 0. Regular cycles end at multiples of the interval from it.
        epoch: The date that is time 0, as ISO text, in a run whose times are dates.
        model_memory: What `Multifidelity` has learnt, and the window of `Iterative` with a lag.
    """

    ensemble: Ensemble
    weights: Weights | None
    time: Scalar
    cycle: Int[Array, ""]
    status: StatusCode
    memory: PyTree
    origin: Scalar
    epoch: str | None = eqx.field(static=True)
    time_unit: TimeUnit = eqx.field(static=True)
    model_memory: PyTree
    # A state has these for the consistent gradient. Their value is 0, so files need not hold them.
    _log_ratios: LogRatios | None = eqx.field(default=None, init=False, repr=False)

    @entry_point
    def __init__(
        self,
        ensemble: Any,
        weights: Any = None,
        time: Any = 0.0,
        cycle: ArrayLike = 0,
        status: ArrayLike = 0,
        *,
        memory: PyTree = None,
        time_unit: TimeUnit = "day",
        origin: ArrayLike | None = None,
        epoch: str | None = None,
        model_memory: PyTree = None,
    ) -> None:
        if is_structured(ensemble, 1) or isinstance(ensemble, Mapping) or _is_complex(ensemble):
            self.ensemble = jax.tree.map(jnp.asarray, ensemble, is_leaf=is_column)
            rows = jnp.zeros((len(jax.tree.leaves(self.ensemble)[0]), 1))
        else:
            rows = self.ensemble = as_ensemble(
                "ensemble", as_vectors("ensemble", ensemble, None, None, 1)
            )
        self.weights = None if weights is None else as_weights(weights, rows)
        if (date := as_dates("time", time)) is not None:
            epoch = epoch or str(date)
            time = Calendar(epoch, time_unit).elapsed(date)
        self.time = _as_time("time", time)
        self.origin = self.time if origin is None else _as_time("origin", origin)
        self.epoch, self.time_unit = epoch, time_unit
        self.memory, self.model_memory = jax.tree.map(jnp.asarray, (memory, model_memory))
        with jax.ensure_compile_time_eval():  # The clock's checks read it, inside `jit` too.
            self.cycle = jnp.asarray(cycle, np.int32)
        self.status = jnp.asarray(status, np.int32)
        self._log_ratios = None

    @classmethod
    @entry_point
    def start(
        cls,
        filter: AbstractFilter,
        model: Model,
        ensemble: Any,
        *,
        inputs: Any = None,
        gradient: Gradient = "pathwise",
        **options: Any,
    ) -> "FilterState":
        """A first state with the weights and memory that later ones have, as a scan's carry needs.

        Args:
            filter, model, ensemble: As for `assimilate`.
            inputs: Those of a `Driven` model, of which the first row is read.
            gradient: As for `assimilate`. Every later state keeps it.
            **options: Such as `time`.
        """
        row = row_of(as_inputs(model, inputs), 0)
        first = model_at(model, row)
        state = with_initial_memory(
            cls(first.vectors("ensemble", ensemble, 1), **options), filter, model, row
        )
        state = for_gradient(state, gradient)
        return with_private(state, ensemble=first.structured(state.ensemble))

    @property
    def calendar(self) -> Calendar | None:
        """How dates become this run's times, if its times are dates."""
        return None if self.epoch is None else Calendar(self.epoch, self.time_unit)


def _is_complex(value: Any) -> bool:
    return eqx.is_array(value) and value.dtype.kind == "c"


def _as_time(name: str, value: ArrayLike) -> Scalar:
    time = as_real(name, value).astype(float)
    check_shape(name, time.shape)
    return time


def with_initial_memory(
    state: FilterState, filter: AbstractFilter, model: Model, inputs: Inputs
) -> FilterState:
    """Give a state the weights and the memories that this run carries, where it lacks them."""
    flat = model_at(model, inputs)
    members, weights = state.ensemble, state.weights
    if filter._leaves_weights() and weights is None:
        weights = equal_weights(members)
    if filter.cycles_rerun() != 0 and weights is not None:  # It must start from equal members.
        members = flat.space.equally_weighted(members, weights / weights.sum())
        weights = None
    blank = forecaster_for(filter, model, inputs).blank_memory(flat, inputs, members)
    return with_private(
        state,
        ensemble=members,
        weights=weights,
        memory=as_memory(filter, members, state.memory),
        model_memory=restored(blank, state.model_memory),
    )


def for_gradient(state: FilterState, gradient: Gradient) -> FilterState:
    """Give a flat state log ratios if this gradient needs them. One that has some keeps them."""
    if gradient not in typing.get_args(Gradient):
        raise ValueError(f"gradient must be one of {typing.get_args(Gradient)}, got {gradient!r}")
    if gradient == "pathwise" or state._log_ratios is not None:
        return state
    return with_private(state, _log_ratios=jnp.zeros(len(state.ensemble), state.ensemble.dtype))


def timed(
    state: FilterState, times: Any, cycles: int, interval: float, repeats: bool = False
) -> tuple[FilterState, Times | None]:
    """The checked times of the next cycles. A fresh state takes the first date as its own."""
    if times is None:
        check_regular(state.time, state.cycle, cycles, interval)
        return state, None
    if (dates := as_dates("times", times)) is not None:
        if state.epoch is None:
            if concrete(state.time) != 0 or concrete(state.cycle) != 0:
                raise ValueError(
                    "times are dates, but the state does not know its own; start the run from "
                    "FilterState(ensemble, time=DATE), or give numbers"
                )
            state = with_private(state, epoch=str(dates.flat[0]))
        assert state.calendar is not None
        times = state.calendar.elapsed(dates)
    return state, as_times(times, cycles, state.time, repeats)


def undated(state: FilterState) -> FilterState:
    """The state without its calendar, so that one compiled program serves every date."""
    return _with_calendar(state, None, "day")


def dated_like(state: FilterState, other: FilterState) -> FilterState:
    return _with_calendar(state, other.epoch, other.time_unit)


def _with_calendar(state: FilterState, epoch: str | None, unit: TimeUnit) -> FilterState:
    same = state.epoch == epoch and state.time_unit == unit
    return state if same else with_private(state, epoch=epoch, time_unit=unit)
