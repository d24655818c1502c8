"""`plot`, which chooses the figure that suits an outcome."""

from typing import TYPE_CHECKING, get_args

from ...batch.tuning.outcome import Tuned
from ...io.stored.results import CHOOSE_SERIES, one_series
from ..calibration import Check
from .checks import plot_check
from .fields import has_fields, plot_fields
from .history import plot_history
from .maps import plot_maps
from .results import Panels, plot_result
from .sweeps import plot_sweep

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot(outcome: "xr.Dataset | Tuned | Check", panels: Panels = "all") -> "Figure":
    """Draw estimates, a sweep, the maps of an analysis, a check, or the history of a tuning.

    Args:
        outcome: A dataset of `to_xarray`, `sweep`, `analyse` or `load_result`; a `Tuned`; or a
            `Check`.
        panels: Of a filter's result: its "estimates" alone, or its "diagnostics", which are the
            normalised innovations that `diagnose` tests, the effective sample size and the ranks.

    Returns:
        A matplotlib figure, which a notebook shows and `savefig` writes.
    """
    kind = getattr(outcome, "attrs", {}).get("format")
    if panels not in get_args(Panels):
        raise ValueError(f"panels must be one of {get_args(Panels)}, got {panels!r}")
    if panels != "all" and kind != "fetpf-result":
        raise ValueError(f"only a filter's result has the panels {panels!r}")
    if isinstance(outcome, Check):
        return plot_check(outcome)
    if isinstance(outcome, Tuned):
        return plot_history(outcome.history, outcome.values)
    if kind == "fetpf-analysis":
        return plot_maps(outcome)
    if kind not in ("fetpf-result", "fetpf-sweep"):
        raise TypeError(
            f"plot takes what to_xarray, sweep, load_result, check or tune return, "
            f"got a {type(outcome).__name__}"
        )
    if kind == "fetpf-sweep":
        return plot_sweep(outcome)
    outcome = one_series(outcome, None, CHOOSE_SERIES)
    if has_fields(outcome) and panels != "diagnostics":
        return plot_fields(outcome)
    return plot_result(outcome, panels)
