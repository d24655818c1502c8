"""A long series in blocks of rows, so that ensembles are held for one block only."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.boundary import compiled, entry_point
from ..core.ensemble import Ensemble
from ..core.fields import with_private
from ..diagnostics.metrics import wrapped_quantiles
from ..filters.base import AbstractFilter
from ..filters.localization import Neighbourhoods
from ..models.driven import Model, first_model
from ..models.probes import drawn_size
from ..spaces.space import Space
from .assimilate import checked_run
from .cycle import Cycle, Row
from .diagnosis import warn_of_undeclared
from .failures import explain
from .forecast import PROBABILITIES
from .scan import Options, Result, Scanned, draw_count, scan_cycles
from .smoothing.backward import Link, Smoothed, backward_pass, empty_window, joined, link_of, slide
from .state import FilterState, undated
from .whole_series import takes_whole_series

_BLOCK_ROWS, _BLOCK_NUMBERS = 512, 2**20


class Smoother:
    """Takes the links of a run a block at a time. With a lag it keeps no more of them than that."""

    def __init__(self, filter: AbstractFilter, lag: int | None) -> None:
        self.around, self._lag = filter.neighbourhoods(), lag
        self._window: Link | None = None
        self._parts: list[Link | Smoothed] = []

    def add(self, links: Link) -> None:
        if self._lag is None:
            self._parts.append(links)
            return
        if self._window is None:
            self._window = empty_window(jax.tree.map(lambda x: x[0], links), self._lag)
        self._window, slid = _slide_along(self._window, links)
        self._parts.append(jax.device_get(slid))

    def estimates(self) -> Smoothed:
        whole = jax.tree.map(lambda *parts: np.concatenate(parts), *self._parts)
        if self._window is not None:
            return jax.device_get(compiled(joined, whole, self._window, _quantiles))
        return jax.device_get(compiled(backward_pass, whole, _quantiles))


def _quantiles(space: Space, members: Ensemble) -> Float[Array, "state levels"]:
    return wrapped_quantiles(space, members[None], np.array(PROBABILITIES), None)[0]


@jax.jit
def _slide_along(window: Link, links: Link) -> tuple[Link, Smoothed]:
    return jax.lax.scan(functools.partial(slide, keeper=_quantiles), window, links)


class Part(NamedTuple):
    """The outcome of one block.

    Attributes:
        result: It has a row for each of `rows`, and its state stands after the last real one.
        rows: Which rows of the series it holds. Padding repeats the last.
        real: How many of them are not padding.
        failure: The first row of the series that failed and the cause, if any did.
    """

    result: Result
    rows: np.ndarray
    real: int
    failure: tuple[int, str] | None


def assimilate_in_blocks(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    series: Row,
    repeats: bool,
    smoother: Smoother | None,
) -> Iterator[Part]:
    """Filter a series of NumPy's arrays, whose times are given, and keep ensembles and predictions.

    Every block is padded to one length. So one program serves a series however it is split, and a
    run that goes on from a saved state repeats the long run's numbers exactly.
    """
    first = first_model(model, series.inputs)
    count, seen = series.y.shape
    numbers = state.ensemble.size + draw_count(len(state.ensemble), seen) * seen
    length = min(max(_BLOCK_NUMBERS // numbers, 2), _BLOCK_ROWS)
    if takes_whole_series(filter):
        length = count
    elif (filter.cycles_rerun() or 0) > 1 or first.runs_on_host or first._multifidelity:
        length = 1  # Padding would cost runs of the model, or enter what is kept of them.
    options = Options(None, True, bool(drawn_size(first, state.ensemble[0])), repeats)

    for start in range(0, count, length):
        part = _block(
            key, filter, model, state, series, start + np.arange(length), options, smoother
        )
        state = part.result.state
        yield part


@entry_point
def _block(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    series: Any,
    numbers: np.ndarray,
    options: Options,
    smoother: Smoother | None,
) -> Part:
    first = first_model(model, series.inputs)
    kept = np.minimum(numbers, len(series.y) - 1)
    real = int(np.sum(numbers == kept))
    y = np.where((numbers == kept)[:, None], series.y[kept], np.nan)
    times = series.time[kept] + (numbers - kept) * first.interval
    inputs = {name: column[kept] for name, column in series.inputs.items()} or None
    start, rows = checked_run(filter, model, state, y, times, inputs, options.repeated_times)

    run = key, filter, model, undated(start), rows, options
    result, _, links = compiled(_scan_block, *run, bool(smoother), smoother and smoother.around)
    if np.any(result.status[:real]):
        row, cause = explain(result, filter, model, start, rows)
        return Part(result, kept, real, (int(kept[row]), cause))
    # After the padding, the last forecast has run free for long. The last real analysis stands in.
    last_real = np.asarray(result.ensembles)[real - 1] if real < len(kept) else result.last_forecast
    warn_of_undeclared(filter, first, start, with_private(result, last_forecast=last_real))
    if smoother is not None:
        smoother.add(jax.tree.map(lambda x: np.asarray(x)[:real], links))

    # The padding's empty rows have moved the members on, but have left the memories as they were.
    stacks = {"ensemble": result.ensembles, "weights": result.weights, "time": result.time}
    last = jax.tree.map(lambda x: np.asarray(x)[real - 1], stacks)
    last |= {name: getattr(result.state, name) for name in ("memory", "model_memory")}
    state = dataclasses.replace(state, **last, cycle=int(state.cycle) + real)
    return Part(with_private(result, state=state), kept, real, None)


def _scan_block(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    state: FilterState,
    rows: Row,
    options: Options,
    smoothing: bool,
    around: Neighbourhoods | None,
) -> Scanned:
    def record(_: None, cycle: Cycle) -> tuple[None, Link | None]:
        return None, link_of(cycle, around) if smoothing else None

    return scan_cycles(key, filter, model, state, rows, options, record)
