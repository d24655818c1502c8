"""Many short series of one file, filtered in batches. Each gets the numbers that it would alone."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jax.boundary import compiled, entry_point
from ..batch.setup import Setup
from ..core.fields import with_private
from ..drivers.assimilate import checked_series
from ..drivers.cycle import Row
from ..drivers.diagnosis import record_of, warn_of_undeclared
from ..drivers.scan import Options, Result, draw_count, scan_cycles
from ..drivers.state import FilterState
from ..io.stored.results import to_xarray
from ..models.driven import first_model
from ..models.probes import drawn_size
from .commands import Assimilate
from .filters import describe_filter, series_filter
from .models import with_errors
from .observed import OpenSeries
from .report import find_trouble
from .series import FilteredSeries, run_keys, run_settings

_LONGEST = 512  # A longer series is worth a call of its own.
_BATCH_NUMBERS = 2**21

Job = tuple[OpenSeries, Setup]


def filter_in_batches(
    flags: Assimilate, panel: Mapping[str, OpenSeries]
) -> Iterator[tuple[str, FilteredSeries]]:
    """Yield the series that a batch can take, and that do not fail. The caller does the others."""
    if flags.smooth or flags.lag is not None or flags.forecast is not None or flags.ensemble:
        return
    filter, groups, derived = series_filter(flags.filter, None), {}, {}
    for label, observed in panel.items():
        own = derived if observed.fit is None else {}  # A target belongs to its model.
        builder = observed.builder(flags.dialect, covariances=own, series=label)
        setup = builder.setup(filter, members=100)
        setup = setup._replace(model=with_errors(setup.model, observed.errors))
        first, rows = observed.first, len(observed.series.values)
        if setup.filter.cycles_rerun() != 0 or first.runs_on_host or first._multifidelity:
            return  # Padding would cost runs of the model, or enter what is kept of them.
        if rows <= _LONGEST:
            # Few lengths keep the programs few, and at most half of the rows are padding.
            length = max(8, 1 << (rows - 1).bit_length())
            static = jax.tree.leaves(eqx.filter(setup, eqx.is_array, inverse=True))
            groups.setdefault((length, jax.tree.structure(setup), *static), []).append(
                (observed, setup)
            )
    for (length, *_), jobs in groups.items():
        observed, setup = jobs[0]
        seen = len(observed.series.names)
        setup.check(observed.inputs, seen)
        numbers = (
            setup.members * observed.first.state_shape().size
            + draw_count(setup.members, seen) * seen
        )
        size = int(np.clip(_BATCH_NUMBERS // (length * numbers), 1, len(jobs)))
        for start in range(0, len(jobs), size):
            yield from _batch(flags, jobs[start : start + size], size, length)


@entry_point
def _batch(flags: Assimilate, jobs: Sequence[Job], size: int, length: int) -> list[tuple]:
    """Filter so many series, each padded to one length, and describe them as one long run."""
    padded = [*jobs, *[jobs[-1]] * (size - len(jobs))]
    (observed, setup), interval = jobs[0], jobs[0][0].first.interval
    parts = [_padded(x, length, interval) for x, _ in padded]
    y, times, inputs, labels, truth = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    rows = checked_series(setup.model, y, inputs or None, None)._replace(time=times)
    rows = jax.tree.map(lambda x: np.reshape(x, (size, length, *x.shape[1:])), rows)
    arrays = jax.tree.map(lambda *x: np.stack(x), *(eqx.filter(x, eqx.is_array) for _, x in padded))
    starts = np.array([x.clock.start for x, _ in padded], float)
    first = first_model(setup.model, observed.inputs)
    draws = bool(drawn_size(first, first.state_shape()))
    options = Options(None, True, draws, bool(flags.series.repeated_times))
    static = eqx.filter(setup, eqx.is_array, inverse=True)
    results = jax.device_get(
        compiled(_scan_each, run_keys(flags.seed or 0), static, arrays, starts, rows, options)
    )

    whole = _end_to_end(results)
    filter = series_filter(flags.filter, None)
    described = {"names": first.names, "observed_names": observed.series.names, "times": labels}
    settings = run_settings(flags, observed, flags.seed or 0, filter.filter)
    dataset = to_xarray(whole, **described, observations=y, truth=truth, settings=settings)
    record, used, done = record_of(whole), describe_filter(filter, setup.filter, setup.members), []
    for number, (observed, _) in enumerate(jobs):
        own = slice(number * length, number * length + len(observed.series.values))
        if not whole.status[own].any():
            part = dataset.isel(time=own)
            forecasts: Any = [[x[own] for x in (record.increment, record.forecast_spread)]]  # pyright: ignore[reportOptionalSubscript]
            trouble, findings = find_trouble(part, forecasts, first.space, observed.series.lines)
            words = observed.describe_model(flags.model), used, observed.clock.describe(interval)
            done.append((observed.label, FilteredSeries(part, trouble, *words, findings, None, {})))
    one = jax.tree.map(lambda x: x[0], results)
    assert one.ensembles is not None
    members = one.ensembles[len(jobs[0][0].series.values) - 1]
    warn_of_undeclared(
        setup.filter, first, FilterState(members), with_private(one, last_forecast=members)
    )
    return done


def _padded(observed: OpenSeries, length: int, interval: float) -> tuple:
    """Give the values, times, inputs, time labels and truth, with empty rows after the last."""
    series, numbers = observed.series, np.arange(length)
    kept = np.minimum(numbers, len(series.values) - 1)
    times = np.asarray(observed.clock.times(series, interval, 0))
    return (
        np.where((numbers == kept)[:, None], series.values[kept], np.nan),
        times[kept] + (numbers - kept) * interval,
        {name: column[kept] for name, column in series.inputs.items()},
        (times if series.times is None else series.times)[kept],
        None if series.truth is None else series.truth[kept],
    )


def _scan_each(
    keys: PRNGKeyArray, static: Setup, arrays: Setup, starts: Array, rows: Row, options: Options
) -> Result:
    def one(own: tuple) -> Result:
        arrays, start, rows = own
        setup: Setup = eqx.combine(static, arrays)
        state = FilterState(setup.start(keys[0], None, rows.inputs).ensemble, time=start)
        return scan_cycles(keys[1], setup.filter, setup.model, state, rows, options).result

    # A CPU gains nothing from taking runs side by side, and one at a time keeps their round-off.
    side_by_side = None if jax.default_backend() == "cpu" else len(starts)
    return jax.lax.map(one, (arrays, jnp.asarray(starts), rows), batch_size=side_by_side)


def _end_to_end(results: Result) -> Result:
    """Join the series' rows. What belongs to no row is the first series'."""
    once = {name: getattr(results, name) for name in ("state", "last_forecast", "space")}
    rows = with_private(results, **dict.fromkeys(once))
    rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rows)
    return with_private(rows, **jax.tree.map(lambda x: x[0], once))
