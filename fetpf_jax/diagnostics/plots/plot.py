"""`plot`, which chooses the figure that suits an outcome."""

from typing import TYPE_CHECKING, Any, get_args

from ...batch.tuning.outcome import Tuned
from ...io.stored.results import CHOOSE_SERIES, one_series
from ..calibration import Check
from .checks import plot_check
from .fields import has_fields, plot_fields
from .history import plot_history
from .maps import plot_maps
from .results import Panels, plot_result
from .sweeps import plot_comparison, plot_sweep

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


def plot(
    outcome: "xr.Dataset | pd.DataFrame | Tuned | Check",
    panels: Panels = "all",
    *,
    score: str | None = None,
    axis: str | None = None,
) -> "Figure":
    """Draw estimates, a sweep, the maps of an analysis, a check, or the history of a tuning.

    Args:
        outcome: A dataset of `to_xarray`, `sweep`, `analyse` or `load_result`; the table of
            `compare`; a `Tuned`; or a `Check`.
        panels: Of a filter's result: its "estimates" alone, or its "diagnostics", which are the
            normalised innovations that `diagnose` tests, the effective sample size and the ranks.
        score: Of a sweep: which one to draw; by default the RMSE.
        axis: Of a sweep or a comparison: the horizontal one; by default the longest of numbers.
            Another axis gets colours, and any further ones get panels.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` writes.
    """
    kind = getattr(outcome, "attrs", {}).get("format")
    if panels not in get_args(Panels):
        raise ValueError(f"panels must be one of {get_args(Panels)}, got {panels!r}")
    if panels != "all" and kind != "fetpf-result":
        raise ValueError(f"only a filter's result has the panels {panels!r}")
    of_sweeps = {"fetpf-sweep": plot_sweep, "fetpf-comparison": plot_comparison}
    if kind in of_sweeps:
        return of_sweeps[kind](outcome, score, axis)
    if score is not None or axis is not None:
        raise ValueError("only a sweep or a comparison has a score and an axis to choose")
    if isinstance(outcome, Check):
        return plot_check(outcome)
    if isinstance(outcome, Tuned):
        return plot_history(outcome.history, outcome.values)
    dataset: Any = outcome
    if kind == "fetpf-analysis":
        return plot_maps(dataset)
    if kind != "fetpf-result":
        raise TypeError(
            f"plot takes what to_xarray, sweep, compare, load_result, check or tune return, "
            f"got a {type(outcome).__name__}"
        )
    dataset = one_series(dataset, None, CHOOSE_SERIES)
    if has_fields(dataset) and panels != "diagnostics":
        return plot_fields(dataset)
    return plot_result(dataset, panels)
