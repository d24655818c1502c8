"""`step`: one cycle at a time, for a loop of the user's."""

import functools
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._jax.boundary import compiled, entry_point
from ..core.checks import check_shape, is_traced
from ..filters.base import AbstractFilter
from ..models.driven import Model, as_inputs, model_at, row_of
from ..models.flat_observations import flat_data
from .cycle import Estimate, Row, cycle_keys, prepare
from .derivatives import guarded_derivative, pathwise_flaw, warning_if_differentiated
from .diagnosis import warn_if_carry_changes
from .preparing import check_start, flat_state, run_parts
from .state import FilterState, dated_like, timed, undated
from .structured import structured_state, structured_summary
from .whole_series import refuse_whole_series


@entry_point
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
    inputs = row_of(as_inputs(model, inputs, one_row=True), 0)
    current = model_at(model, inputs)
    state, like = flat_state(current, state), current.space.structure
    y, form = flat_data("y", y, current.observation, state.ensemble, current.observed_names, axes=0)
    check_shape("y", y.shape, "observed")
    state, times = timed(state, None if time is None else [time], 1, current.interval)
    row = Row(y, None if times is None else times[0], inputs, form)
    # Shapes are checked whenever the step is traced. Values are checked at the start of a run.
    if is_traced(state.cycle) or not np.asarray(state.cycle):
        check_start(filter, current, state, row)
    else:
        current.check_inside("the ensemble", state.ensemble)
    problem = filter, model, undated(state), row
    run = functools.partial(compiled, _step, key, *problem, parts=lambda: run_parts(*problem))
    if is_traced((key, problem)):
        after, estimate = guarded_derivative(run, lambda outcome: outcome[0].status)
        after = warning_if_differentiated(pathwise_flaw(filter, current.space, state, 1), after)
    else:
        after, estimate = run()
    warn_if_carry_changes(state, after)
    after = structured_state(dated_like(after, state), like)
    return after, structured_summary(estimate, like, form)


def _step(
    key: PRNGKeyArray, filter: AbstractFilter, model: Model, state: FilterState, row: Row
) -> tuple[FilterState, Estimate]:
    check_start(filter, model_at(model, row.inputs), state, row)
    refuse_whole_series(filter)
    cycler, state = prepare(filter, model, row.inputs, state)
    cycle = cycler.run(cycle_keys(key, state.cycle), state, row)
    return cycle.after, cycle.estimate
