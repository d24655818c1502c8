"""A long series through a filter, a block of rows at a time, straight into a dataset."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.boundary import compiled, entry_point
from ..core.ensemble import Ensemble, State
from ..core.status import FilterError, Status
from ..diagnostics.metrics import wrapped_quantiles
from ..drivers.assimilate import checked_run
from ..drivers.cycle import Cycle, Row
from ..drivers.diagnosis import record_of, warn_of_undeclared
from ..drivers.failures import explain
from ..drivers.forecast import PROBABILITIES
from ..drivers.predictions import draw_count
from ..drivers.scan import Options, Result, Scanned, scan_cycles
from ..drivers.smoothing.backward import (
    Link,
    Smoothed,
    backward_pass,
    empty_window,
    joined,
    link_of,
    slide,
)
from ..drivers.state import FilterState, undated
from ..drivers.whole_series import takes_whole_series
from ..filters.base import AbstractFilter
from ..filters.localization import Neighbourhoods
from ..io.stored.fields import without_leaves
from ..io.stored.results import to_xarray
from ..io.tables.series import Series
from ..models.driven import Model, first_model
from ..models.state_space import StateSpaceModel
from ..spaces.space import Space

if TYPE_CHECKING:
    import xarray as xr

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


@dataclasses.dataclass
class Stream:
    """A run that goes on from series to series.

    Attributes:
        state: Where it stands.
        settings: Stored with the estimates.
        advance: Called with each block's estimates, once the state stands after it.
        forecasts: For each block so far, what `diagnose` reads beyond the stored estimates.
    """

    key: PRNGKeyArray
    filter: AbstractFilter
    model: Model
    state: FilterState
    settings: dict[str, Any]
    advance: Callable[["xr.Dataset"], None]
    repeated_times: bool = False
    forecasts: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)

    @entry_point
    def run(
        self, series: Series, times: np.ndarray, smoother: Smoother | None = None
    ) -> "xr.Dataset":
        """The estimates of these rows. Ensembles are held for one block only.

        Every block is padded to one length. So one program serves a series however it is split, and
        a run that goes on from a saved state repeats the long run's numbers exactly.
        """
        import xarray as xr

        members, seen = len(self.state.ensemble), len(series.names)
        numbers = self.state.ensemble.size + draw_count(members, seen) * seen
        length = min(max(_BLOCK_NUMBERS // numbers, 2), _BLOCK_ROWS)
        first = first_model(self.model, series.inputs)  # pyright: ignore[reportArgumentType]
        if takes_whole_series(self.filter):
            length, smoother = len(times), None
        elif (
            (self.filter.cycles_rerun() or 0) > 1
            or first.runs_on_host
            or first._multifidelity is not None
        ):
            length = 1  # Padding would cost runs of the model, or enter what is kept of them.
        blocks = (slice(first, first + length) for first in range(0, len(times), length))
        parts = [self._block(series.rows(rows), times[rows], length, smoother) for rows in blocks]
        dataset = xr.concat(parts, "time")
        if smoother is None:
            return dataset
        return _with_smoothed(dataset, smoother.estimates())

    def _block(
        self, series: Series, times: np.ndarray, length: int, smoother: Smoother | None
    ) -> "xr.Dataset":
        real, rows = len(times), np.arange(length)
        kept = np.minimum(rows, real - 1)
        first = first_model(self.model, series.inputs)  # pyright: ignore[reportArgumentType]
        observations = np.where((rows < real)[:, None], series.values[kept], np.nan)
        padded = times[kept] + (rows - kept) * first.interval
        inputs = {name: column[kept] for name, column in series.inputs.items()} or None
        state, given = checked_run(
            self.filter, self.model, self.state, observations, padded, inputs, self.repeated_times
        )

        options = Options(
            keep_ensembles=True,
            keep_predictions=_can_predict(first, state.ensemble[0]),
            repeated_times=self.repeated_times,
        )
        around = None if smoother is None else smoother.around
        run = self.key, self.filter, self.model, undated(state), given, options
        result, _, links = compiled(_scan_block, *run, smoother is not None, around)
        if np.any(result.status[:real]):
            row, cause = explain(result, self.filter, self.model, state, given)
            raise FilterError(f"row {series.lines[row]}: {cause}")
        warn_of_undeclared(first, state, result)
        if smoother is not None:
            smoother.add(jax.tree.map(lambda x: np.asarray(x)[:real], links))
        record = record_of(result)
        self.forecasts.append(
            jax.tree.map(lambda x: x[:real], (record.increment, record.forecast_spread))
        )
        self._stand_at(result, real)

        part = to_xarray(
            result,
            names=first.names,
            observed_names=series.names,
            times=(times if series.times is None else series.times)[kept],
            observations=observations,
            truth=None if series.truth is None else series.truth[kept],
            settings=self.settings,
        )
        part = without_leaves(part).isel(time=slice(real))
        self.advance(part)
        return part

    def _stand_at(self, result: Result, rows: int) -> None:
        """Take the state after so many rows. The padding's empty rows left the memory as it was."""
        stacks = {"ensemble": result.ensembles, "weights": result.weights, "time": result.time}
        last = jax.tree.map(lambda x: np.asarray(x)[rows - 1], stacks)
        last |= {name: getattr(result.state, name) for name in ("memory", "model_memory")}
        self.state = dataclasses.replace(self.state, **last, cycle=int(self.state.cycle) + rows)


def _can_predict(model: StateSpaceModel, state: State) -> bool:
    try:
        return model.observed_size(state) > 0
    except TypeError:  # The observation model has no `sample`, or none that JAX can trace.
        return False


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


def _with_smoothed(dataset: "xr.Dataset", smoothed: Smoothed) -> "xr.Dataset":
    """The filter's CRPS and ranks no longer apply."""
    if not np.isfinite(smoothed.mean + smoothed.spread).all():
        raise FilterError(f"smoothing: {Status.NON_FINITE_ANALYSIS.message}")
    centre, spread = dataset["mean"], dataset["spread"]
    return dataset.drop_vars(["crps", "ranks"], errors="ignore").assign(
        mean=centre.copy(data=smoothed.mean),
        spread=spread.copy(data=smoothed.spread),
        quantiles=dataset["quantiles"].copy(data=smoothed.kept),
        filtered_mean=centre,
        filtered_spread=spread,
    )
