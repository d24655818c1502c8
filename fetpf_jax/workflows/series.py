"""A file of observations to a file of estimates, from the start or from a saved state."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._jax.draws import subkeys
from ..batch.behaviour import behaviour
from ..batch.fingerprint import fingerprint
from ..batch.progress import Counter, Progress
from ..batch.setup import Setup
from ..cli.flags import FilterFlags, ModelFlags, SeriesFlags
from ..core.checks import check_count
from ..core.status import FilterError
from ..diagnostics.findings import FilterWarning
from ..drivers.smoothing.smooth import checked_lag
from ..drivers.state import FilterState
from ..io.files import check_apart, check_output
from ..io.stored import objects
from ..io.stored.fields import with_leaves
from ..io.stored.journal import journal_of
from ..io.stored.objects import check_json_output
from ..io.stored.results import RESULT_SUFFIXES, save_result
from ..io.stored.states import read_states
from ..io.stored.writing import check_storable
from ..io.tables.dialect import Dialect
from ..io.tables.series import Series
from ..models.state_space import StateSpaceModel
from ..models.systems import Select
from .choices import given, named_files, refuse
from .filters import Builder, describe_filter, series_filter
from .models import with_errors
from .observed import OpenSeries, open_series, split_forecast
from .report import Trouble, find_trouble, warn_of
from .resuming import Checkpoints, read_saved, resumed, rows_done
from .streaming import Smoother, Stream

if TYPE_CHECKING:
    import xarray as xr


class Job(NamedTuple):
    """The flags of `fetpf assimilate` that hold for each series."""

    observations: Path
    ensemble: Path | None
    smooth: bool
    lag: int | None
    forecast: int | None
    seed: int | None
    model: ModelFlags
    filter: FilterFlags
    series: SeriesFlags
    dialect: Dialect


class FilteredSeries(NamedTuple):
    """The estimates, what speaks against them, the run's set-up in words, and where it ended."""

    dataset: "xr.Dataset"
    trouble: Trouble
    model: str
    filter: str
    timing: str
    findings: Sequence[FilterWarning]
    state: FilterState
    notes: dict[str, Any]


def assimilate_file(
    observations: Path,
    output: Path,
    *,
    ensemble: Path | None = None,
    save_state: Path | None = None,
    resume: Path | None = None,
    smooth: bool = False,
    lag: int | None = None,
    forecast: int | None = None,
    seed: int | None = None,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    series: SeriesFlags = SeriesFlags(),
    dialect: Dialect = Dialect(),
    progress: Progress | None = None,
) -> FilteredSeries:
    """`fetpf assimilate`, whose flags these arguments are."""
    check_files(output, save_state, resume, [observations, ensemble, *named_files(model, filter)])
    job = Job(observations, ensemble, smooth, lag, forecast, seed, model, filter, series, dialect)
    saved = None if resume is None else read_saved(resume)
    observed = open_series(observations, model, series, dialect, saved and saved["notes"])
    check_storable(output, [*observed.series.names, *(observed.first.names or ())], as_labels=True)
    run = filter_series(job, observed, progress, resume, saved, save_state)
    save_result(output, run.dataset)
    if save_state is not None:
        objects.save_state(save_state, run.state, run.notes)
        if observed.first.runs_on_host:
            journal_of(save_state).unlink()
    warn_of(run.findings)
    return run


def filter_series(
    job: Job,
    observed: OpenSeries,
    progress: Progress | None,
    resume: Path | None = None,
    saved: dict[str, Any] | None = None,
    save_state: Path | None = None,
) -> FilteredSeries:
    """`saved` is the content of `resume`. Only a costly model's rows are saved as they come."""
    import xarray as xr

    observations, ensemble, smooth, lag, forecast, seed, model, filter, series, dialect = job
    if lag is not None and not smooth:
        refuse(["lag"], "without --smooth")
    if forecast is not None:
        check_count("--forecast", forecast)
    notes = None if saved is None else saved["notes"]
    flags, filter = given(model, filter), series_filter(filter, notes)

    # A chaotic run would give another climatology on another machine, so a state keeps its own.
    derived: dict[str, Any] = {
        name: np.array(x) for name, x in (notes or {}).get("derived", {}).items()
    }
    builder = Builder(
        observed.model,
        dialect,
        derived,
        observed.inputs,
        function=observed.function,
        series=observed.label,
    )
    setup = builder.setup(filter, members=100)
    setup = setup._replace(model=with_errors(setup.model, observed.errors))
    digests = fingerprint([{"filter": setup.filter, "model": setup.model}])
    state = saved["state"] if saved else _first_state(setup, observed, seed or 0, ensemble, dialect)
    if saved or save_state:
        (members, size), seen = state.ensemble.shape, len(observed.series.names)
        probed = setup._replace(members=members), observed.inputs, size, seen
        digests |= behaviour(*probed, form=None, draws=False)
    if saved is None:
        seed = seed or 0
    else:
        refuse(
            [name for name, x in {"ensemble": ensemble, "start": series.start}.items() if x],
            "with --resume",
        )
        seed, state = resumed(saved, digests, seed, series)
    if filter.members not in (None, len(state.ensemble)):
        raise ValueError(
            f"--members is {filter.members}, but {resume or ensemble} has {len(state.ensemble)}"
        )

    clock, interval = observed.clock, observed.first.interval
    past, future = (
        split_forecast(observations, observed, forecast) if forecast else (observed.series, None)
    )
    done = [] if resume is None or notes is None else rows_done(resume, notes, past)
    if done and smooth:
        refuse(["smooth"], "to a run that was stopped part of the way")
    if (
        resume
        and not done
        and clock.times(observed.series, interval, int(state.cycle))[0] <= state.time
    ):
        raise ValueError(
            f"{observations}, row {observed.series.lines[0]}: its time is not after that of "
            f"{resume}; give only the new rows"
        )
    lag = checked_lag(lag, len(past.values), state) if smooth else 0
    smoother = None if lag == 0 else Smoother(setup.filter, lag)

    notes = {"seed": seed, "clock": vars(clock), "fit": observed.fit, "filter": filter.filter}
    settings = {"observations": observations.name, "flags": flags, **notes}
    settings["observed_names"] = _directly_observed(observed.first)
    notes |= {"columns": past.names, "fingerprint": digests, "derived": builder.derived()}
    counter = Counter(
        len(past.values) - len(done) + (len(future.values) if future else 0), progress
    )
    costly = save_state is not None and observed.first.runs_on_host
    checkpoints = Checkpoints(save_state, notes, past, done) if save_state and costly else None

    def advance(estimates: "xr.Dataset") -> None:
        if checkpoints is not None:
            checkpoints.save(estimates, stream.state)
        counter.add(estimates.sizes["time"])

    def run(rows: Series, smoother: Smoother | None) -> list["xr.Dataset"]:
        times = clock.times(rows, interval, int(stream.state.cycle))
        try:
            return [stream.run(rows, times, smoother)] if len(times) else []
        except FilterError as error:
            error.args = (f"{observations}, {error}",)
            raise

    stream = Stream(
        _keys(seed)[1],
        setup.filter,
        setup.model,
        state,
        settings,
        advance,
        bool(series.repeated_times),
    )
    parts, state = [*done, *run(past.rows(slice(len(done), None)), smoother)], stream.state
    if future is not None:
        parts = _with_forecast(parts, run(future, None)[0])
    dataset = with_leaves(xr.concat(parts, "time"))
    lines = [*past.lines, *(future.lines if future else ())]
    trouble, findings = find_trouble(dataset, stream.forecasts, observed.first.space, lines)
    used = describe_filter(filter, setup.filter, len(state.ensemble))
    words = observed.describe_model(model), used, clock.describe(interval)
    return FilteredSeries(dataset, trouble, *words, findings, state, notes)


def check_files(output: Path, save_state: Path | None, resume: Path | None, inputs: list) -> None:
    check_output(output, RESULT_SUFFIXES)
    check_apart([output, save_state], inputs)
    check_apart([output], [resume])  # Only a new state may replace the one that is resumed.
    if save_state is not None:
        check_json_output(save_state)


def _directly_observed(model: StateSpaceModel) -> Sequence[str] | None:
    """For a plot: the name of the component that each observed column is, or else its own."""
    operator = getattr(model.observation, "operator", None)
    if isinstance(operator, Select) and model.names is not None:
        return [model.names[index] for index in operator.indices]
    return model.observed_names


def _with_forecast(past: list["xr.Dataset"], future: "xr.Dataset") -> list["xr.Dataset"]:
    """Both parts with the same variables, and a flag that tells them apart."""
    if past and "filtered_mean" in past[0]:
        future = future.assign(filtered_mean=future["mean"], filtered_spread=future["spread"])
        future = future[list(past[0])]
    return [
        part.assign(is_forecast=("time", np.full(part.sizes["time"], part is future, np.int8)))
        for part in (*past, future)
    ]


def _keys(seed: int) -> jax.Array:
    """Those of the ensemble and of the filter."""
    return subkeys(jax.random.key(seed), 2)


def _first_state(
    setup: Setup, observed: OpenSeries, seed: int, path: Path | None, dialect: Dialect
) -> FilterState:
    if path is None:
        setup.check(observed.inputs, len(observed.series.names))
        members = setup.start(_keys(seed)[0], None, observed.inputs).ensemble
    else:
        members = read_states(path, observed.first.names, dialect=dialect)
    clock = observed.clock
    return FilterState(members, time=clock.start, epoch=clock.origin, time_unit=clock.unit)
