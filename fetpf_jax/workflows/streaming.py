"""A long series through a filter, a block of rows at a time, straight into a dataset."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..assimilation import FilterState, assimilate
from ..assimilation.diagnosis import explain
from ..assimilation.progress import Counter, Progress
from ..core.status import FilterError, Status
from ..filters import AbstractFilter
from ..models import StateSpaceModel
from ..storage.results import to_xarray
from ..tables.series import Series

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_ROWS, _BLOCK_NUMBERS = 512, 2**20


def filter_series(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: StateSpaceModel,
    state: FilterState,
    series: Series,
    times: np.ndarray,
    settings: dict[str, Any],
    progress: Progress | None = None,
) -> tuple["xr.Dataset", FilterState]:
    """The estimates, and the state after the last row. Ensembles are held for one block only.

    Every block is padded to one length. So one program serves a series however it is split, and a
    run that goes on from a saved state repeats the long run's numbers exactly.
    """
    import xarray as xr

    count = len(times)
    length = min(max(_BLOCK_NUMBERS // state.ensemble.size, 2), _BLOCK_ROWS)
    labels = times if series.times is None else series.times
    counter = Counter(count, progress)
    parts: list[xr.Dataset] = []
    for first in range(0, count, length):
        rows = first + np.arange(length)
        kept, real = np.minimum(rows, count - 1), min(length, count - first)
        observations = np.where((rows == kept)[:, None], series.values[kept], np.nan)
        padded = times[kept] + (rows - kept) * model.interval
        result = assimilate(
            key, filter, model, state, observations, times=padded, throw=False, keep_ensembles=True
        )
        if failed := np.flatnonzero(result.status[:real]).tolist():
            status, y = Status(int(result.status[failed[0]])), observations[failed[0]]
            cause = explain(status, filter, model, result.last_forecast, y)
            raise FilterError(f"row {series.lines[first + failed[0]]}: {cause}")
        part = to_xarray(
            result,
            names=model.names,
            observed_names=series.names,
            times=labels[kept],
            observations=observations,
            truth=None if series.truth is None else series.truth[kept],
            settings=settings,
        )
        parts.append(part.isel(time=slice(real)))
        last = jax.tree.map(
            lambda x, row=real - 1: np.asarray(x)[row],
            (result.ensembles, result.weights, result.time, result.status),
        )
        changes = dict(zip(("ensemble", "weights", "time", "status"), last, strict=True))
        state = dataclasses.replace(state, **changes, cycle=int(state.cycle) + real)
        counter.add(real)
    return xr.concat(parts, "time"), state
