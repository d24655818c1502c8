"""Estimates that use later observations too."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._jax.boundary import entry_point
from ...core.checks import check_count, check_size
from ...core.ensemble import Ensemble, equal_weights
from ...core.fields import with_private
from ...core.status import Status
from ...filters.base import AbstractFilter
from ...filters.localization import Neighbourhoods
from ...models.driven import Model
from ...spaces.space import Space
from ..assimilate import checked_run, run_compiled
from ..cycle import Cycle, Row
from ..scan import Options, Result, scan_cycles
from ..state import FilterState
from ..whole_series import takes_whole_series
from .backward import Link, Smoothed, backward_pass, empty_window, joined, link_of, slide


@entry_point
def smooth(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    ensemble: Any,
    observations: Any,
    *,
    times: Any = None,
    repeated_times: bool = False,
    inputs: Any = None,
    lag: int | None = None,
    gradient_window: int | None = None,
    throw: bool = True,
    keep_ensembles: bool = False,
    keep_predictions: bool = False,
) -> Result:
    """As `assimilate`, but each estimate uses later observations too. The model runs no more often.

    Args:
        key, filter, model, ensemble, observations: As for `assimilate`.
        times, repeated_times, inputs: Likewise.
        lag: Use only so many later cycles. Memory then does not grow with the series, while time
            grows with the lag. By default all are used, and some ensembles are kept for each cycle.
        gradient_window, throw, keep_predictions: As for `assimilate`.
        keep_ensembles: Keep the smoothed members, which have equal weights. Without a lag, a row
            is one draw of the whole path through all cycles.

    Returns:
        The filter's result, but for `mean` and `spread`. Its own are `filtered_mean` and
        `filtered_spread`.

    Example:
        >>> model, key = fj.local_level(), jax.random.key(0)
        >>> ensemble = model.sample_ensemble(key, 50)
        >>> result = fj.smooth(key, fj.ETKF(), model, ensemble, [1120.0, 1160.0])
        >>> bool(result.spread[0, 0] < result.filtered_spread[0, 0])
        True
    """
    state, rows = checked_run(filter, model, ensemble, observations, times, inputs, repeated_times)
    if state._log_ratios is not None:
        raise ValueError(
            'smooth has no gradient="consistent"; start it from '
            "FilterState(state.ensemble, state.weights, state.time, state.cycle)"
        )
    options = Options(gradient_window, keep_ensembles, keep_predictions, repeated_times)
    smoothing = filter.neighbourhoods(), checked_lag(lag, len(rows.y), state)
    return run_compiled(_smooth, key, filter, model, state, rows, options, *smoothing, throw=throw)


def checked_lag(lag: int | None, cycles: int, state: FilterState) -> int | None:
    """Check the lag, and return None if it reaches past the end of the series."""
    if lag is not None:
        check_count("lag", lag, least=0)
    lag = None if lag is None or lag >= cycles else lag
    shape = (cycles if lag is None else lag, *state.ensemble.shape)
    check_size("a smoother's history", shape, copies=8, remedy="give a smaller lag")
    return lag


def _smooth(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    rows: Row,
    options: Options,
    around: Neighbourhoods | None,
    lag: int | None,
) -> Result:
    if lag == 0 or takes_whole_series(filter):
        result = scan_cycles(key, filter, model, state, rows, options).result
        return with_private(result, filtered_mean=result.mean, filtered_spread=result.spread)
    run = (key, filter, model, state, rows, options)
    keeper = _whole if options.keep_ensembles else None
    if lag is None:
        result, _, links = scan_cycles(*run, lambda _, cycle: (None, link_of(cycle, around)))
        return _with_smoothed(result, backward_pass(links, keeper))

    def record(window: Link, cycle: Cycle) -> tuple[Link, Smoothed]:
        return slide(window, link_of(cycle, around), keeper)

    result, window, slid = scan_cycles(
        *run, record, lambda cycle: empty_window(link_of(cycle, around), lag)
    )
    return _with_smoothed(result, joined(slid, window, keeper))


def _whole(space: Space, members: Ensemble) -> Ensemble:
    return members


def _with_smoothed(result: Result, smoothed: Smoothed) -> Result:
    """A filter's result with smoothed estimates in place of its own."""
    broken = (result.status == 0) & ~jnp.isfinite(smoothed.mean + smoothed.spread).all(axis=1)
    return with_private(
        result,
        mean=smoothed.mean,
        spread=smoothed.spread,
        filtered_mean=result.mean,
        filtered_spread=result.spread,
        ensembles=smoothed.kept,
        weights=None if result.weights is None else jax.vmap(equal_weights)(result.weights),
        status=jnp.where(broken, jnp.int32(Status.NON_FINITE_ANALYSIS), result.status),
    )
