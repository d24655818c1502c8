"""`fetpf assimilate`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from ..tables import Dialect
from ..workflows import FilterFlags, ModelFlags, SeriesFlags, assimilate_file
from ..workflows.report import summarise_run
from .options import FilterGroup, Json, ModelGroup, Reading, SeriesGroup, check_seed
from .terminal import print_json, print_table, progress_bar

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
    model: ModelGroup = ModelFlags(),
    filter: FilterGroup = FilterFlags(),
    series: SeriesGroup = SeriesFlags(),
    dialect: Reading = Dialect(),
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
    with progress_bar("Filtering") as progress:
        run = assimilate_file(
            observations,
            output,
            ensemble=ensemble,
            save_state=save_state,
            resume=resume,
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
        print_json(summary | run.trouble._asdict() | {"output": output})
        return
    rows = [("Observed", ", ".join(dataset["observed"].values[:8])), ("Time", run.timing)]
    rows += [(_LABELS[name], value) for name, value in summary.items()]
    print_table([*rows, ("Estimates", output)])
