"""`step`: one cycle at a time, for a loop of the user's.

Checking the arguments takes far longer than a small model's cycle. So a step whose state came from
a step with the same filter and model relies on the checks that were made then.
"""

import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._jax.compiling import PartialJit
from .._jax.meshes import explicit_mesh, jit_on_any_mesh
from .._jax.unstable import is_tracer
from ..core.checks import check_shape, is_traced
from ..filters.base import AbstractFilter
from ..models.driven import Model, as_inputs, model_at, row_of
from ..models.flat_observations import flat_data
from ..models.host import driver
from .cycle import Estimate, Row, check_start, cycle_keys, flat_state, prepare, run_cycle
from .misuse import warn_if_carry_changes
from .state import FilterState, dated_like, timed, undated
from .structured import structured_state, structured_summary

_STEPS_PER_CHECK = 1000  # Only a check notices that the time has outgrown its precision.


class _Checked(NamedTuple):
    """A filter, a model and a kind of observation that were found to fit a state."""

    program: PartialJit
    y: jax.ShapeDtypeStruct
    interval: float
    steps_left: int

    def observation(self, y: Any) -> Any:
        """`y` as the program takes it, or None if it needs a closer look."""
        if isinstance(y, jax.Array):
            same = y.shape == self.y.shape and y.dtype == self.y.dtype and not is_tracer(y)
            return y if same else None
        if type(y) is not np.ndarray and not isinstance(y, float | np.floating):
            return None
        y = np.atleast_1d(y)
        fits = y.shape == self.y.shape and y.dtype.kind == "f"
        return y.astype(self.y.dtype) if fits else None


_checked: dict[int, _Checked] = {}  # By the identity of the state, for as long as that lives.


@driver
def step(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    y: Any,
    *,
    time: Any = None,
    inputs: Any = None,
) -> tuple[FilterState, Estimate]:
    """One cycle of `assimilate`, for a loop of your own. It raises nothing: look at the status.

    Args:
        key: The run's key, the same in every cycle.
        filter, model: As for `assimilate`.
        state: `FilterState(ensemble)` at first. In a scan, `FilterState.start(filter, model,
            ensemble)`, which has the filter's weights and memory from the start.
        y: The observation, of shape `(observed,)`.
        time: Its time or date; by default one interval after the state's.
        inputs: This cycle's inputs to a `Driven` model, by name.

    Returns:
        The state to pass to the next step, and the summary of this one.

    Example:
        >>> model, key = fj.local_level(), jax.random.key(0)
        >>> state = fj.FilterState(model.sample_ensemble(key, 50))
        >>> for flow in [1120.0, 1160.0]:
        ...     state, estimate = fj.step(key, fj.ETKF(), model, state, flow)
        >>> int(state.cycle), estimate.mean.shape
        (2, (1,))
    """
    checked = _checked.get(id(state))
    if checked and inputs is None and checked.program.has(filter, model) and not is_tracer(key):
        values = checked.observation(y)
        if values is not None and not is_traced(time):
            if time is not None:
                state, times = timed(state, [time], 1, checked.interval)
                time = None if times is None else times[0]
            return _checked_step(checked, key, state, Row(values, time, {}))

    inputs = row_of(as_inputs(model, inputs, one_row=True), 0)
    current = model_at(model, inputs)
    state, like = flat_state(current, state), current.space.structure
    y, form = flat_data("y", y, current.observation, state.ensemble, current.observed_names, axes=0)
    check_shape("y", y.shape, "observed")
    state, times = timed(state, None if time is None else [time], 1, current.interval)
    row = Row(y, None if times is None else times[0], inputs, form)
    check_start(filter, current, state, row)
    everything = filter, model, key, state, row
    if not (like or form or inputs or is_traced(everything) or explicit_mesh(everything)):
        program, kind = PartialJit(_step, filter, model), jax.ShapeDtypeStruct(y.shape, y.dtype)
        checked = _Checked(program, kind, current.interval, _STEPS_PER_CHECK)
        return _checked_step(checked, key, state, row)

    after, estimate = _step_on_any_mesh(filter, model, key, undated(state), row)
    warn_if_carry_changes(state, after)
    after = structured_state(dated_like(after, state), like)
    return after, structured_summary(estimate, like, form)


def _checked_step(
    checked: _Checked, key: PRNGKeyArray, state: FilterState, row: Row
) -> tuple[FilterState, Estimate]:
    after, estimate = checked.program(key, undated(state), row)
    after = dated_like(after, state)
    if checked.steps_left and not is_tracer(after.cycle):
        _checked[id(after)] = checked._replace(steps_left=checked.steps_left - 1)
        weakref.finalize(after, _checked.pop, id(after), None)
    return after, estimate


def _step(
    filter: AbstractFilter, model: Model, key: PRNGKeyArray, state: FilterState, row: Row
) -> tuple[FilterState, Estimate]:
    filter, state = prepare(filter, model, row.inputs, state)
    cycle = run_cycle(cycle_keys(key, state.cycle), filter, model, state, row)
    return cycle.after, cycle.estimate


_step_on_any_mesh = jit_on_any_mesh(_step)
