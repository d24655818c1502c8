"""A file of observations to a file of estimates, from the start or from a saved state."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .. import storage
from ..assimilation import FilterState
from ..assimilation.progress import Progress
from ..assimilation.setup import Setup
from ..core.status import FilterError
from ..experiments.fingerprint import differences, fingerprint
from ..numerics.draws import subkeys
from ..storage.files import check_apart, check_output
from ..storage.objects import check_json_output, read_document
from ..storage.results import RESULT_SUFFIXES
from ..storage.writing import check_storable
from ..tables import Dialect
from .choices import FilterFlags, ModelFlags, SeriesFlags, given, named_files, refuse
from .filters import Builder
from .models import build_model
from .report import Trouble, warn_of_trouble
from .streaming import filter_series
from .timing import Clock, read_series, start_clock

if TYPE_CHECKING:
    import xarray as xr


class FilteredSeries(NamedTuple):
    """The estimates that were written, how the times were understood, and what was warned of."""

    dataset: "xr.Dataset"
    timing: str
    trouble: Trouble


def assimilate_file(
    observations: Path,
    output: Path,
    *,
    ensemble: Path | None = None,
    save_state: Path | None = None,
    resume: Path | None = None,
    seed: int | None = None,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    series: SeriesFlags = SeriesFlags(),
    dialect: Dialect = Dialect(),
    progress: Progress | None = None,
) -> FilteredSeries:
    """`fetpf assimilate`, whose flags these arguments are."""
    check_output(output, RESULT_SUFFIXES)
    inputs = [observations, ensemble, *named_files(model, filter)]
    check_apart([output, save_state], inputs)
    check_apart([output], [resume])  # Only a new state may replace the one that is resumed.
    if save_state is not None:
        check_json_output(save_state)

    saved = None if resume is None else _read_saved(resume)
    # A chaotic run would give another climatology on another machine, so a state keeps its own.
    stored = saved["notes"]["derived"] if saved else {}
    derived: dict[str, Any] = {name: np.array(x) for name, x in stored.items()}
    builder = Builder(build_model(model, "local-level"), dialect, derived)
    data = read_series(observations, series, builder.model, dialect)
    check_storable(output, [*data.names, *(builder.model.names or ())], as_labels=True)
    setup = builder.setup(filter, members=100)
    digests = fingerprint([{"filter": setup.filter, "model": setup.model}])
    if saved is None:
        seed, clock = seed or 0, start_clock(data, series, dialect)
        state = _first_state(setup, seed, ensemble, dialect, len(data.names))
        dates = {"epoch": clock.origin, "time_unit": clock.unit}
        state = dataclasses.replace(state, time=clock.start, origin=clock.start, **dates)
    else:
        refuse(["ensemble"] * bool(ensemble) + ["start"] * bool(series.start), "with --resume")
        seed, clock, state = _resumed(saved, digests, seed, series)
    if filter.members not in (None, len(state.ensemble)):
        raise ValueError(
            f"--members is {filter.members}, but {resume or ensemble} has {len(state.ensemble)}"
        )
    times = clock.times(data, setup.model.interval, int(state.cycle))
    if resume is not None and times[0] <= state.time:
        raise ValueError(
            f"{observations}, row {data.lines[0]}: its time is not after that of {resume}; "
            "give only the new rows"
        )

    notes = {"seed": seed, "clock": vars(clock)}
    settings = {"observations": observations.name, "flags": given(model, filter), **notes}
    settings |= {"observed_names": setup.model.observed_names}
    key = _keys(seed)[1]
    try:
        dataset, state = filter_series(key, *setup[:2], state, data, times, settings, progress)
    except FilterError as error:
        raise FilterError(f"{observations}, {error}") from None
    storage.save_result(output, dataset)
    if save_state is not None:
        storage.save_state(
            save_state, state, notes | {"fingerprint": digests, "derived": builder.derived()}
        )

    return FilteredSeries(
        dataset, clock.describe(setup.model.interval), warn_of_trouble(dataset, data.lines)
    )


def _keys(seed: int) -> jax.Array:
    """Those of the ensemble and of the filter."""
    return subkeys(jax.random.key(seed), 2)


def _first_state(
    setup: Setup, seed: int, path: Path | None, dialect: Dialect, seen: int
) -> FilterState:
    if path is None:
        setup.check(seen)
        return setup.start(_keys(seed)[0], truth=None)
    return FilterState(storage.read_states(path, setup.model.names, dialect=dialect))


def _read_saved(path: Path) -> dict[str, Any]:
    document = read_document(path, "state")
    if "clock" not in document["notes"]:
        raise ValueError(f"{path} was not saved by fetpf assimilate; go on with fj.load_state")
    return document


def _resumed(
    document: dict[str, Any], digests: dict[str, str], seed: int | None, series: SeriesFlags
) -> tuple[int, Clock, FilterState]:
    notes = document["notes"]
    clock = Clock(**notes["clock"])
    changed = differences(notes["fingerprint"], digests)
    changed += ["seed"] * (seed not in (None, notes["seed"]))
    changed += ["time unit"] * (series.time_unit not in (None, clock.unit))
    if changed:
        raise ValueError(
            f"the run was saved with other settings ({', '.join(changed[:5])}); give the same flags"
        )
    return notes["seed"], clock, document["state"]
