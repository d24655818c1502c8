"""A file of observations to a file of estimates, from the start or from a saved state."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._jax.draws import subkeys
from ..batch.fingerprint import Fingerprint, behaviour, fingerprint
from ..batch.progress import Counter, Progress
from ..batch.setup import Setup
from ..core.checks import check_count
from ..core.status import FilterError, Status
from ..diagnostics.findings import FilterWarning
from ..drivers.blocks import Part, Smoother, assimilate_in_blocks
from ..drivers.cycle import Row
from ..drivers.diagnosis import record_of
from ..drivers.smoothing.backward import Smoothed
from ..drivers.smoothing.smooth import checked_lag
from ..drivers.state import FilterState
from ..drivers.whole_series import takes_whole_series
from ..io.stored.fields import with_leaves, without_leaves
from ..io.stored.results import to_xarray
from ..io.stored.states import read_states
from ..io.tables.series import Series
from ..models.state_space import StateSpaceModel
from ..models.systems import Select
from .commands import Assimilate
from .filters import describe_filter, series_filter
from .flags import given, refuse
from .models import with_errors
from .observed import OpenSeries, split_forecast
from .report import Trouble, find_trouble
from .resuming import Checkpoints, resumed, rows_done

if TYPE_CHECKING:
    import xarray as xr


class FilteredSeries(NamedTuple):
    """The estimates, what speaks against them, the run's set-up in words, and where it ended."""

    dataset: "xr.Dataset"
    trouble: Trouble
    model: str
    filter: str
    timing: str
    findings: Sequence[FilterWarning]
    state: FilterState | None
    notes: dict[str, Any]


def filter_series(
    flags: Assimilate,
    observed: OpenSeries,
    progress: Progress | None,
    saved: dict[str, Any] | None = None,
) -> FilteredSeries:
    """Filter one series. `saved` is the content of the file of --resume."""
    import xarray as xr

    observations, forecast, resume = flags.observations, flags.forecast, flags.resume
    if not flags.smooth:
        refuse("without --smooth", lag=flags.lag)
    if forecast is not None:
        check_count("--forecast", forecast)
    notes = None if saved is None else saved["notes"]
    filter = series_filter(flags.filter, notes)

    # A chaotic run would give another climatology on another machine, so a state keeps its own.
    derived: dict[str, Any] = {
        name: np.array(x) for name, x in (notes or {}).get("derived", {}).items()
    }
    builder = observed.builder(flags.dialect, covariances=derived, series=observed.label)
    setup = builder.setup(filter, members=100)
    setup = setup._replace(model=with_errors(setup.model, observed.errors))
    seed, state, digests = _start(flags, observed, setup, saved)
    if filter.members not in (None, len(state.ensemble)):
        raise ValueError(
            f"--members is {filter.members}, but {resume or flags.ensemble} has "
            f"{len(state.ensemble)}"
        )

    clock, interval = observed.clock, observed.first.interval
    past, future = (
        split_forecast(observations, observed, forecast) if forecast else (observed.series, None)
    )
    done = [] if resume is None or notes is None else rows_done(resume, notes, past)
    if done:
        refuse("to a run that was stopped part of the way", smooth=flags.smooth)
    if (
        resume
        and not done
        and clock.times(observed.series, interval, int(state.cycle))[0] <= state.time
    ):
        raise ValueError(
            f"{observations}, row {observed.series.lines[0]}: its time is not after that of "
            f"{resume}; give only the new rows"
        )
    lag = checked_lag(flags.lag, len(past.values), state) if flags.smooth else 0
    smoother = None if lag == 0 or takes_whole_series(setup.filter) else Smoother(setup.filter, lag)

    notes = {"seed": seed, "clock": vars(clock), "fit": observed.fit, "filter": filter.filter}
    settings = run_settings(flags, observed, seed, filter.filter)
    notes |= {"columns": past.names, "fingerprint": digests, "derived": builder.derived()}
    counter = Counter(
        len(past.values) - len(done) + (len(future.values) if future else 0), progress
    )
    checkpoints = None
    if flags.save_state is not None and observed.first.runs_on_host:  # Each row is then costly.
        checkpoints = Checkpoints(flags.save_state, notes, past, done)

    forecasts = []  # They are what `diagnose` reads beyond the stored estimates.

    def run(rows: Series, state: FilterState, smoother: Smoother | None) -> tuple:
        times = clock.times(rows, interval, int(state.cycle))
        series = Row._make((rows.values, times, rows.inputs, None))
        problem = setup.filter, setup.model, state, series, bool(flags.series.repeated_times)
        parts: list[xr.Dataset] = []
        for part in assimilate_in_blocks(run_keys(seed)[1], *problem, smoother):
            if part.failure is not None:
                row, cause = part.failure
                raise FilterError(f"{observations}, row {rows.lines[row]}: {cause}")
            state, record = part.result.state, record_of(part.result)
            forecasts.append([x[: part.real] for x in (record.increment, record.forecast_spread)])  # pyright: ignore[reportOptionalSubscript]
            parts.append(_dataset(part, rows, times, observed.first.names, settings))
            if checkpoints is not None:
                checkpoints.save(parts[-1], state)
            counter.add(part.real)
        if smoother is not None and parts:
            parts = [_with_smoothed(xr.concat(parts, "time"), smoother.estimates())]
        return parts, state

    parts, state = run(past.rows(slice(len(done), None)), state, smoother)
    parts = [*done, *parts]
    if future is not None:
        parts = _with_forecast(parts, xr.concat(run(future, state, None)[0], "time"))
    dataset = with_leaves(xr.concat(parts, "time"))
    lines = [*past.lines, *(future.lines if future else ())]
    trouble, findings = find_trouble(dataset, forecasts, observed.first.space, lines)
    used = describe_filter(filter, setup.filter, len(state.ensemble))
    words = observed.describe_model(flags.model), used, clock.describe(interval)
    return FilteredSeries(dataset, trouble, *words, findings, state, notes)


def run_settings(flags: Assimilate, observed: OpenSeries, seed: int, filter: Any) -> dict[str, Any]:
    """What a result records of how it was made."""
    settings = {"observations": flags.observations.name, "flags": given(flags.model, flags.filter)}
    settings |= {"seed": seed, "clock": vars(observed.clock), "fit": observed.fit, "filter": filter}
    return settings | {"observed_names": _directly_observed(observed.first)}


def _directly_observed(model: StateSpaceModel) -> Sequence[str] | None:
    """Name each observed column after the component that it observes, so a plot can pair them."""
    operator = getattr(model.observation, "operator", None)
    if isinstance(operator, Select) and model.names is not None:
        return [model.names[index] for index in operator.indices]
    return model.observed_labels()


def _dataset(
    part: Part, series: Series, times: np.ndarray, names: Sequence[str] | None, settings: dict
) -> "xr.Dataset":
    dataset = to_xarray(
        part.result,
        names=names,
        observed_names=series.names,
        times=(times if series.times is None else series.times)[part.rows],
        observations=series.values[part.rows],
        truth=None if series.truth is None else series.truth[part.rows],
        settings=settings,
    )
    return without_leaves(dataset).isel(time=slice(part.real)).copy(deep=True)  # Frees the padding.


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


def _with_forecast(past: list["xr.Dataset"], future: "xr.Dataset") -> list["xr.Dataset"]:
    """Give the past and the future the same variables, and a flag that tells them apart."""
    if past and "filtered_mean" in past[0]:
        future = future.assign(filtered_mean=future["mean"], filtered_spread=future["spread"])
        future = future[list(past[0])]
    return [
        part.assign(is_forecast=("time", np.full(part.sizes["time"], part is future, np.int8)))
        for part in (*past, future)
    ]


def run_keys(seed: int) -> jax.Array:
    """Make the key that draws the ensemble, and the key of the filter."""
    return subkeys(jax.random.key(seed), 2)


def _start(
    flags: Assimilate, observed: OpenSeries, setup: Setup, saved: dict[str, Any] | None
) -> tuple[int, FilterState, Fingerprint]:
    """Return the run's seed, its first state and its fingerprint, which a saved run must share."""
    seed, seen = flags.seed or 0, len(observed.series.names)
    if saved is not None:
        refuse("with --resume", ensemble=flags.ensemble, start=flags.series.start)
        state = saved["state"]
    else:
        if flags.ensemble is None:
            setup.check(observed.inputs, seen)
            members = setup.start(run_keys(seed)[0], None, observed.inputs).ensemble
        else:
            members = read_states(flags.ensemble, observed.first.names, dialect=flags.dialect)
        clock = observed.clock
        state = FilterState(members, time=clock.start, epoch=clock.origin, time_unit=clock.unit)

    digests = fingerprint([{"filter": setup.filter, "model": setup.model}])
    if saved or flags.save_state:
        count, size = state.ensemble.shape
        probed = setup._replace(members=count), observed.inputs, size, seen
        digests |= behaviour(*probed, form=None, draws=False)
    if saved is not None:
        seed, state = resumed(saved, digests, flags.seed, flags.series)
    return seed, state, digests
