"""`fetpf assimilate`."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import numpy as np
from cyclopts import Parameter

from .. import io, metrics
from ..assimilation import FilterState
from ..assimilation.setup import Setup
from ..core.status import FilterError, Status
from ..experiments.fingerprint import differences, fingerprint
from ..io.files import check_output
from ..io.objects import check_json_name, read_document
from ..io.results import RESULT_SUFFIXES
from ..io.streaming import filter_series
from ..numerics.draws import subkeys
from .filters import Builder
from .models import build_model
from .options import FilterFlags, Json, ModelFlags, Reading, SeriesFlags, check_seed, given, refuse
from .series import Clock, read_series, start_clock
from .terminal import print_json, print_table, progress_bar

if TYPE_CHECKING:
    import xarray as xr

_LABELS = {
    "cycles": "Cycles",
    "missing": "Missing values",
    "log_likelihood": "Log-likelihood",
    "effective_size": "Mean effective size",
    "normalised_innovation": "Normalised innovation (1 is ideal)",
    "rmse": "RMSE",
    "rmse_time_mean": "Time-mean RMSE",
    "crps": "CRPS",
    "spread_error_ratio": "Spread over error (1 is ideal)",
}


def assimilate(
    observations: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    ensemble: Path | None = None,
    save_state: Path | None = None,
    resume: Path | None = None,
    seed: Annotated[int | None, Parameter(validator=check_seed)] = None,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    series: SeriesFlags = SeriesFlags(),
    dialect: Reading = io.Dialect(),
    json: Json = False,
) -> None:
    """Filter a series and write the estimates; by default with the local-level model, 100 members.

    Args:
        observations: A CSV, TSV, xlsx, NetCDF or .npy file with a row per time.
        output: A .csv, .tsv or .nc file (default NAME-estimates.csv, for the file NAME.csv).
        ensemble: A table of initial members, in place of draws from the model.
        save_state: Write where the run ends to this JSON file.
        resume: Go on from such a file, with the same model and filter flags.
        seed: Fixes every random draw (default 0).
    """
    output = output or Path(f"{observations.stem}-estimates.csv")
    check_output(output, RESULT_SUFFIXES)
    if save_state is not None:
        check_output(save_state)
        check_json_name(save_state)
    for path in (observations, ensemble):
        if path is not None and path.resolve() in (
            output.resolve(),
            save_state and save_state.resolve(),
        ):
            raise ValueError(f"{path} is an input, and would be overwritten")

    saved = None if resume is None else _read_saved(resume)
    # A chaotic run would give another climatology on another machine, so a state keeps its own.
    stored = saved["notes"]["derived"] if saved else {}
    derived: dict[str, Any] = {name: np.array(x) for name, x in stored.items()}
    builder = Builder(build_model(model, "local-level"), dialect, derived)
    data = read_series(observations, series, builder.model, dialect)
    setup = builder.setup(filter, members=100)
    digests = fingerprint([{"filter": setup.filter, "model": setup.model}])
    if saved is None:
        seed, clock = seed or 0, start_clock(data, series, dialect)
        state = _first_state(setup, seed, ensemble, dialect, len(data.names))
        state = dataclasses.replace(state, time=clock.start)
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
    with progress_bar("Filtering") as progress:
        key = _keys(seed)[1]
        dataset, state = filter_series(key, *setup[:2], state, data, times, settings, progress)
    if state.status:
        row, status = int(np.argmax(dataset["status"].values != 0)), Status(int(state.status))
        raise FilterError(f"{observations}, row {data.lines[row]}: {status.name}: {status.message}")
    io.save_result(output, dataset)
    if save_state is not None:
        io.save_state(
            save_state, state, notes | {"fingerprint": digests, "derived": builder.derived()}
        )

    summary = _summary(dataset)
    if json:
        print_json(summary | {"lost_track": _warn_if_lost(dataset), "output": output})
        return
    rows = [("Observed", ", ".join(data.names[:8])), ("Time", clock.describe(setup.model.interval))]
    rows += [(_LABELS[name], value) for name, value in summary.items()]
    print_table([*rows, ("Estimates", output)])
    _warn_if_lost(dataset)


def _keys(seed: int) -> jax.Array:
    """Those of the ensemble and of the filter."""
    return subkeys(jax.random.key(seed), 2)


def _first_state(
    setup: Setup, seed: int, path: Path | None, dialect: io.Dialect, seen: int
) -> FilterState:
    if path is None:
        setup.check(seen)
        return setup.start(_keys(seed)[0], truth=None)
    return FilterState(io.read_states(path, setup.model.names, dialect=dialect))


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


def _summary(dataset: "xr.Dataset") -> dict[str, Any]:
    values = {name: variable.values for name, variable in dataset.items()}
    scores = {
        "log_likelihood": values["log_likelihood"].sum(),
        "effective_size": values["effective_size"].mean(),
        "normalised_innovation": metrics.normalised_innovation(
            values["innovation"], values["innovation_variance"]
        ),
    }
    known = ~np.isnan(values.get("truth", np.full((1, 1), np.nan))).any(axis=1)
    if known.any():
        mean, truth, spread = (values[name][known] for name in ("mean", "truth", "spread"))
        scores |= {
            "rmse": metrics.rmse(mean, truth),
            "rmse_time_mean": metrics.rmse_time_mean(mean, truth),
            "crps": values["crps"][known].mean(),
            "spread_error_ratio": metrics.spread_error_ratio(spread, mean, truth),
        }
    counts = {
        "cycles": dataset.sizes["time"],
        "missing": int(np.isnan(values["observation"]).sum()),
    }
    return counts | {name: float(score) for name, score in scores.items()}


def _warn_if_lost(dataset: "xr.Dataset") -> bool:
    lost = metrics.off_track(dataset["innovation"].values, dataset["innovation_variance"].values)
    if lost.any():
        warnings.warn(
            f"the filter lost track by time {dataset['time'].values[lost.argmax()]}: "
            f"innovations are far larger than predicted in {lost.sum()} of {len(lost)} cycles. "
            "Check the model's noise levels and initial distribution, or raise --members, "
            "--inflation or --rejuvenation",
            stacklevel=2,
        )
    return bool(lost.any())
