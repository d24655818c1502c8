"""`fetpf assimilate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, ModelFlags, SeriesFlags
from .options import (
    FilterGroup,
    Json,
    ModelGroup,
    Precision,
    Reading,
    SeriesGroup,
    Workers,
    check_seed,
)

if TYPE_CHECKING:
    from ..workflows.panel import FilteredPanel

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


def assimilate(
    observations: Path,
    /,
    *,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    ensemble: Path | None = None,
    save_state: Path | None = None,
    resume: Path | None = None,
    smooth: bool = False,
    lag: int | None = None,
    forecast: int | None = None,
    by: str | None = None,
    seed: Annotated[int | None, Parameter(validator=check_seed)] = None,
    model: ModelGroup = ModelFlags(),
    filter: FilterGroup = FilterFlags(),
    series: SeriesGroup = SeriesFlags(),
    dialect: Reading = Dialect(),
    workers: Workers = None,
    precision: Precision = "float64",
    json: Json = False,
) -> None:
    """Filter a series and write the estimates; by default of a local level fitted to it.

    Args:
        observations: A CSV, TSV, xlsx, NetCDF or .npy file with a row per time.
        output: A .csv, .tsv or .nc file (default NAME-estimates.csv, for the file NAME.csv).
        ensemble: A table of initial members, in place of draws from the model.
        save_state: Write where the run ends to this JSON file; with host dynamics, after every row.
        resume: Go on from such a file, with the same model and filter flags.
        smooth: Let every estimate use later observations too.
        lag: With --smooth, use only this many later rows, which bounds the memory.
        forecast: Also forecast this many rows past the last observation.
        by: A column of labels, each of which has a series of its own.
        seed: Fixes every random draw (default 0).
    """
    from ..workflows.choices import refuse
    from ..workflows.executors import workers_for
    from ..workflows.panel import assimilate_each
    from ..workflows.report import summarise_run
    from ..workflows.series import Job, assimilate_file
    from .settings import set_precision
    from .terminal import print_json, print_table, progress_bar

    set_precision(precision)
    output = output or Path(f"{observations.stem}-estimates.csv")
    if by is not None:
        refuse(["save_state"] * bool(save_state) + ["resume"] * bool(resume), "with --by")
        job = Job(
            observations, ensemble, smooth, lag, forecast, seed, model, filter, series, dialect
        )
        with workers_for(workers, model), progress_bar("Filtering") as progress:
            panel = assimilate_each(job, by, output, progress)
        return _report_panel(panel, by, output, json)
    with workers_for(workers, model), progress_bar("Filtering") as progress:
        run = assimilate_file(
            observations,
            output,
            ensemble=ensemble,
            save_state=save_state,
            resume=resume,
            smooth=smooth,
            lag=lag,
            forecast=forecast,
            seed=seed,
            model=model,
            filter=filter,
            series=series,
            dialect=dialect,
            progress=progress,
        )
    dataset = run.dataset
    summary = summarise_run(dataset)
    if json:
        print_json(
            summary
            | run.trouble._asdict()
            | {"model": run.model, "filter": run.filter, "output": output}
        )
        return
    rows = [("Model", run.model), ("Filter", run.filter)]
    rows += [("Observed", ", ".join(dataset["observed"].values[:8])), ("Time", run.timing)]
    ideal = (1 + 1 / dataset.attrs["members"]) ** -0.5
    rows += [(_LABELS[name].format(ideal=ideal), value) for name, value in summary.items()]
    print_table([*rows, ("Estimates", output)])


def _report_panel(panel: "FilteredPanel", by: str, output: Path, json: bool) -> None:
    """A line for each series; and an error after them, if one failed."""
    from ..core.status import FilterError
    from ..io.labels import listing
    from ..workflows.report import summarise_run
    from .terminal import print_json, print_table

    runs, failures = panel
    scores = {label: summarise_run(run.dataset) for label, run in runs.items()}
    used = next(iter(runs.values())).filter
    if json:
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
