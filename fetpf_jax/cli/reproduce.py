"""`fetpf reproduce`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..batch import paper
from ..batch.sweep import sweep
from ..diagnostics.plots.canvas import save_figure
from ..diagnostics.plots.paper import paper_figures
from ..io.files import atomic, check_output
from ..io.stored.sweeps import summarise
from .commands import Reproduce
from .terminal import note, print_table, progress_bar

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def main(flags: Reproduce) -> None:
    output = flags.output
    mark = "-quick" if flags.quick else ""
    for path in [*output.glob(f"*{mark}.png"), *output.glob(f"results{mark}.csv")]:
        check_output(path)
    summaries = _summaries(flags)
    table = _write_table(output / f"results{mark}.csv", summaries)
    for name, figure in paper_figures(summaries).items():
        save_figure(output / f"{name}{mark}.png", figure)
    print_table(table.itertuples(index=False), list(table.columns))
    note(f"Wrote the figures and the table to {output}.")


def _summaries(flags: Reproduce) -> dict[str, "xr.Dataset"]:
    """Run or resume the sweeps in the folder. A quick run leaves out the comparison."""
    folder, quick, seed = flags.output, flags.quick, flags.seed
    folder.mkdir(parents=True, exist_ok=True)
    summaries = {}

    def run(name: str, experiment: paper.Experiment, seed: int) -> None:
        setup, grid, limits = experiment
        lengths: dict[str, Any] = {
            key: min(x, limits.get(key, x)) for key, x in paper.protocol(quick).items()
        }
        path = folder / (f"{name}-quick.nc" if quick else f"{name}.nc")
        with progress_bar(name) as report, warnings.catch_warnings():
            # Saved folders have the axis "method", and resume only under that name.
            warnings.filterwarnings("ignore", "the axis 'method'")
            dataset = sweep(
                setup, grid, **lengths, seed=seed, path=path, batch=flags.batch, progress=report
            )
        summaries[name] = summarise(dataset)

    for name, experiment in paper.experiments(quick).items():
        run(name, experiment, seed)
    if not quick:
        # Settings are chosen on other seeds than they are scored on.
        run("search", paper.search(), seed + 1)
        search = summaries.pop("search")
        best = search["value"].where(search["failed_runs"] == 0).idxmin("setting").astype(int)
        run("best", paper.at_best(lambda method, size: best.loc[method, size].item()), seed)
        for_label = [
            [paper.describe_setting(method, index) for index in row]
            for method, row in zip(best["method"].values, best.values, strict=True)
        ]
        summaries["best"] = summaries["best"].assign_coords(setting=(best.dims, for_label))
    return summaries


def _write_table(path: Path, summaries: dict[str, "xr.Dataset"]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for name, summary in summaries.items():
        for record in summary.to_dataframe().reset_index().to_dict("records"):
            settings = "; ".join(f"{key}={record[str(key)]}" for key in summary.coords)
            scores = (round(record[key], 3) for key in ("value", "standard_error"))
            rows.append((name, settings, *scores, record["failed_runs"]))
    table = pd.DataFrame(
        rows, columns=["experiment", "settings", "rmse", "standard_error", "failed_runs"]
    )
    with atomic(path) as draft:
        table.to_csv(draft, index=False)
    return table
