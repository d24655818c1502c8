"""The paper's sweeps, run into a folder, and their table."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..batch import paper
from ..batch.progress import Progress
from ..batch.sweep import sweep
from ..io.files import atomic
from ..io.stored.sweeps import summarise

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def run_paper(
    folder: Path,
    quick: bool = False,
    seed: int = 0,
    progress: Callable[[str], AbstractContextManager[Progress | None]] = lambda _: nullcontext(),
    batch: int | None = None,
) -> dict[str, "xr.Dataset"]:
    """Summaries by name, resuming the sweeps in the folder. Quick leaves out the comparison."""
    folder.mkdir(parents=True, exist_ok=True)
    summaries = {}

    def run(name: str, experiment: paper.Experiment, seed: int) -> None:
        setup, grid, limits = experiment
        lengths: dict[str, Any] = {
            key: min(x, limits.get(key, x)) for key, x in paper.protocol(quick).items()
        }
        path = folder / f"{name}{'-quick' * quick}.nc"
        with progress(name) as report:
            dataset = sweep(
                setup, grid, **lengths, seed=seed, path=path, batch=batch, progress=report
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


def write_summaries(path: Path, summaries: dict[str, "xr.Dataset"]) -> "pd.DataFrame":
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
