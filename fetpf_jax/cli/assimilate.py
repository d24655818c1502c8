"""`fetpf assimilate`."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._jax.boundary import warn_caller
from ..batch.progress import Counter
from ..core.status import FilterError
from ..io.files import check_apart, check_output
from ..io.labels import listing
from ..io.stored.journal import journal_of
from ..io.stored.objects import check_json_output, save_state
from ..io.stored.results import RESULT_SUFFIXES, SERIES, save_result
from ..io.stored.writing import check_storable
from .commands import Assimilate
from .executors import workers_for
from .flags import named_files, refuse
from .observed import open_each, open_series
from .panel import filter_in_batches
from .report import summarise_run
from .resuming import read_saved
from .series import FilteredSeries, filter_series
from .terminal import print_json, print_table, progress_bar

_LABELS = {
    "cycles": "Cycles",
    "forecast_cycles": "Forecast cycles",
    "failed_members": "Failed members, rebuilt",
    "model_runs": "Model runs",
    "missing": "Missing values",
    "log_likelihood": "Log-likelihood",
    "effective_size": "Mean effective size",
    "normalised_innovation": "Normalised innovation (1 is ideal)",
    "rmse": "RMSE",
    "rmse_time_mean": "Time-mean RMSE",
    "crps": "CRPS",
    "spread_error_ratio": "Spread over error ({ideal:.2f} is ideal)",
}


def main(flags: Assimilate) -> None:
    output = flags.output or Path(f"{flags.observations.stem}-estimates.csv")
    inputs = [flags.observations, flags.ensemble, *named_files(flags.model, flags.filter)]
    if flags.by is not None:
        refuse("with --by", save_state=flags.save_state, resume=flags.resume)
    check_output(output, RESULT_SUFFIXES)
    check_apart([output, flags.save_state], inputs)
    check_apart([output], [flags.resume])  # Only a new state may replace the one that is resumed.
    if flags.save_state is not None:
        check_json_output(flags.save_state)

    with workers_for(flags.workers, flags.model):
        if flags.by is None:
            _one_series(flags, output)
        else:
            _each_series(flags, flags.by, output)


def _one_series(flags: Assimilate, output: Path) -> None:
    saved = None if flags.resume is None else read_saved(flags.resume)
    notes = saved and saved["notes"]
    observed = open_series(flags.observations, flags.model, flags.series, flags.dialect, notes)
    check_storable(output, [*observed.series.names, *(observed.first.names or ())], as_labels=True)
    with progress_bar("Filtering") as progress:
        run = filter_series(flags, observed, progress, saved)
    save_result(output, run.dataset)
    if flags.save_state is not None and run.state is not None:
        save_state(flags.save_state, run.state, run.notes)
        if observed.first.runs_on_host:
            journal_of(flags.save_state).unlink()
    for finding in run.findings:
        warn_caller(finding)

    summary = summarise_run(run.dataset)
    if flags.json:
        used = {"model": run.model, "filter": run.filter, "output": output}
        print_json(summary | run.trouble._asdict() | used)
        return
    rows = [("Model", run.model), ("Filter", run.filter)]
    rows += [("Observed", ", ".join(run.dataset["observed"].values[:8])), ("Time", run.timing)]
    ideal = (1 + 1 / run.dataset.attrs["members"]) ** -0.5
    rows += [(_LABELS[name].format(ideal=ideal), value) for name, value in summary.items()]
    print_table([*rows, ("Estimates", output)])


def _each_series(flags: Assimilate, by: str, output: Path) -> None:
    """Give each series the estimates that it would get alone. A failure is raised at the end."""
    import xarray as xr

    panel = open_each(flags.observations, by, flags.model, flags.series, flags.dialect)
    first = next(iter(panel.values()))
    labels = [*panel, *first.series.names, *(first.first.names or ())]
    check_storable(output, labels, as_labels=True)

    runs, failures = {}, {}
    with progress_bar("Filtering") as progress:
        counter = Counter(len(panel), progress)
        for label, run in filter_in_batches(flags, panel):
            runs[label] = run
            counter.add(1)
        for label in [x for x in panel if x not in runs]:
            try:
                runs[label] = filter_series(flags, panel[label], None)._replace(state=None)
            except FilterError as error:
                failures[label] = str(error)
            counter.add(1)
    runs = {label: runs[label] for label in panel if label in runs}
    if not runs:
        raise FilterError(f"every series failed; the first: {next(iter(failures.values()))}")

    dataset: Any = xr.concat([run.dataset for run in runs.values()], "time", join="outer")
    lengths = [run.dataset.sizes["time"] for run in runs.values()]
    dataset[SERIES] = "time", np.repeat(np.array(list(runs), object), lengths)
    # Each series has its own fit and its own start, so the shared settings must not claim one.
    for name in first.fit or ():
        dataset[f"fitted_{name}"] = (
            "time",
            np.repeat([(panel[x].fit or {})[name] for x in runs], lengths),
        )
    settings = json.loads(dataset.attrs["settings"]) | {"fit": None}
    shared = {
        k: x
        for k, x in settings["clock"].items()
        if all(vars(panel[y].clock)[k] == x for y in runs)
    }
    dataset.attrs["settings"] = json.dumps(
        settings | {"clock": dict.fromkeys(settings["clock"]) | shared}
    )
    save_result(output, dataset[[SERIES, *(x for x in dataset if x != SERIES)]])
    _warn_by_kind(runs)

    scores = {label: summarise_run(run.dataset) for label, run in runs.items()}
    used = next(iter(runs.values())).filter
    if flags.json:
        each = {
            x: scores[x] | run.trouble._asdict() | {"model": run.model} for x, run in runs.items()
        }
        print_json({"series": each, "failed": failures, "filter": used, "output": output})
    else:
        shown = "cycles", "log_likelihood", "normalised_innovation"
        rows = [(x, *(scores[x].get(name, "") for name in shown), runs[x].model) for x in runs]
        print_table(rows, [by, *(_LABELS[name] for name in shown), "Model"])
        print_table([("Filter", used), ("Estimates", output)])
    if failures:
        raise FilterError(
            f"the series {listing(list(failures))} failed, and {output} has the others; "
            f"the first: {next(iter(failures.values()))}"
        )


def _warn_by_kind(runs: dict[str, FilteredSeries]) -> None:
    """One warning for each kind of finding, which quotes its first series."""
    found = [(label, finding) for label, run in runs.items() for finding in run.findings]
    for kind in dict.fromkeys(finding.kind for _, finding in found):
        (label, finding), *others = [pair for pair in found if pair[1].kind == kind]
        also = f". Likewise {listing([name for name, _ in others])}" if others else ""
        warnings.warn(f"in the series {label!r}, {finding}{also}", stacklevel=2)
