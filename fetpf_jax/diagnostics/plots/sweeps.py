"""A sweep: curves with error bars, or a heat map."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...io.stored.sweeps import summarise
from .canvas import literal, new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_sweep(dataset: "xr.Dataset") -> "Figure":
    """A heat map for two axes of three or more numbers each; otherwise curves along one axis."""
    summary = summarise(dataset)
    single = [axis for axis, size in summary.sizes.items() if size == 1]
    summary = summary.squeeze(single) if len(single) < len(summary.sizes) else summary
    if not summary.sizes:
        summary = summary.expand_dims(point=["all runs"])
    names = [str(axis) for axis in summary["value"].dims]
    numeric = [name for name in names if summary[name].dtype.kind in "iuf"]
    figure = new_figure(8, 5)
    axes = figure.subplots()
    if len(numeric) == len(names) == 2 and min(summary.sizes.values()) >= 3:
        draw_heat_map(axes, summary)
    else:
        along = max(numeric or names, key=lambda name: summary.sizes[name])
        others = [name for name in names if name != along]
        for index in np.ndindex(*(summary.sizes[name] for name in others)):
            curve = summary.isel(dict(zip(others, index, strict=True)))
            label = ", ".join(f"{name} = {curve[name].item()}" for name in others)
            draw_curve(axes, curve, label=literal(label))
        axes.set(xlabel=literal(along), ylabel="RMSE")
        if others:
            figure.legend(loc="outside right upper", fontsize="small")
    note_failures(figure, summary)
    return figure


def draw_curve(axes: "Axes", summary: "xr.Dataset", **style: Any) -> None:
    """Means and standard errors along the summary's one axis. A cross marks failed runs."""
    (along,) = summary["value"].dims
    numeric = summary[along].dtype.kind in "iuf"
    summary = summary.sortby(along) if numeric else summary
    x = summary[along].values if numeric else np.array([literal(x) for x in summary[along].values])
    y = summary["value"].values
    style = {"marker": "o", "markersize": 4, "linestyle": "-" if numeric else "", **style}
    axes.errorbar(x, y, summary["standard_error"].values, capsize=3, **style)
    failed = summary["failed_runs"].values > 0
    if failed.any():
        axes.plot(x[failed], y[failed], "x", color="red", markersize=11)


def draw_heat_map(axes: "Axes", summary: "xr.Dataset") -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator

    values = summary["value"]
    norm = LogNorm() if (values > 0).any() else None
    image = axes.imshow(values.values, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    ticks = LogLocator(subs="all")
    bar = axes.figure.colorbar(image, ax=axes, label="RMSE", ticks=ticks, format="%g")
    bar.minorticks_off()
    for axis, name in zip((axes.yaxis, axes.xaxis), values.dims, strict=True):
        axis.set_ticks(range(values.sizes[name]), [f"{x:g}" for x in values[name].values])
        axis.set_label_text(literal(name))
    for (row, column), value in np.ndenumerate(values.values):
        cell = summary.isel(dict(zip(values.dims, (row, column), strict=True)))
        lines = [f"{value:.3g}\n±{cell['standard_error'].item():.1g}"] * (values.size <= 120)
        lines += [f"{cell['failed_runs'].item()} failed"] * bool(cell["failed_runs"])
        colour = "white" if value > 0 and np.asarray(image.norm(value)) > 0.5 else "black"
        axes.text(column, row, "\n".join(lines), ha="center", va="center", size=8, color=colour)


def note_failures(figure: "Figure", *summaries: "xr.Dataset") -> None:
    failed, pending = (
        sum(int(summary[name].sum()) for summary in summaries)
        for name in ("failed_runs", "pending_runs")
    )
    if failed or pending:
        note = f"Means leave out {failed} failed runs (marked) and {pending} not yet done"
        figure.suptitle(note, color="red", fontsize="medium")
