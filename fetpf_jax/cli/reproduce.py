"""`fetpf reproduce`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from .options import Batch, Precision, Seed


def reproduce(
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("reproduction"),
    quick: bool = False,
    seed: Seed = 0,
    batch: Batch = None,
    precision: Precision = "float64",
) -> None:
    """Run the paper's experiments and draw its figures. The same command resumes.

    Args:
        output: The folder for the sweeps, the figures and the table.
        quick: Few sizes and short runs, and no comparison at each method's best setting.
    """
    from ..diagnostics.plots.canvas import save_figure
    from ..diagnostics.plots.paper import paper_figures
    from ..io.files import check_output
    from ..workflows.paper import run_paper, write_summaries
    from .settings import set_precision
    from .terminal import note, print_table, progress_bar

    set_precision(precision)
    mark = "-quick" if quick else ""
    for path in [*output.glob(f"*{mark}.png"), *output.glob(f"results{mark}.csv")]:
        check_output(path)
    summaries = run_paper(output, quick, seed, progress_bar, batch)
    table = write_summaries(output / f"results{mark}.csv", summaries)
    for name, figure in paper_figures(summaries).items():
        save_figure(output / f"{name}{mark}.png", figure)
    print_table(table.itertuples(index=False), list(table.columns))
    note(f"Wrote the figures and the table to {output}.")
