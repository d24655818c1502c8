"""Sweeps as curves with error bars or as a heat map."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ...io.labels import listing
from ...io.stored.sweeps import summarise
from .canvas import literal, new_figure

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure


_MOST_PANELS, _COLUMNS = 48, 4
_MARKERS = "osD^vP<>X*"
_TITLES = {"rmse": "RMSE", "rmse_time_mean": "time-mean RMSE"}


def plot_sweep(dataset: "xr.Dataset", score: str | None, axis: str | None) -> "Figure":
    score = score or "rmse"
    return _plot_summary(summarise(dataset, score), score, axis, may_map=axis is None)


def plot_comparison(table: "pd.DataFrame", score: str | None, axis: str | None) -> "Figure":
    own = table.attrs["score"]
    if score not in (None, own):
        raise ValueError(f"this table compares {own}; give compare score={score!r}")
    summary = table[[own, "standard_error", "failed_runs"]].to_xarray().rename({own: "value"})
    # The table's order is the user's, where xarray would sort.
    summary = summary.reindex({name: table.index.unique(name).values for name in table.index.names})
    return _plot_summary(summary.assign(pending_runs=0), own, axis, may_map=False)


def _plot_summary(summary: "xr.Dataset", score: str, axis: str | None, may_map: bool) -> "Figure":
    """Draw curves along one axis, with colours for a second, and panels for the rest.

    Two axes of three or more numbers each may be a heat map instead.
    """
    if axis is not None and axis not in summary.sizes:
        raise ValueError(f"the axis must be one of {listing(list(summary.sizes))}, got {axis!r}")
    single = [name for name, size in summary.sizes.items() if size == 1 and name != axis]
    summary = summary.squeeze(single) if len(single) < len(summary.sizes) else summary
    if not summary.sizes:
        summary = summary.expand_dims(point=["all runs"])
    names, title = [str(x) for x in summary["value"].dims], literal(_TITLES.get(score, score))
    numeric = [name for name in names if summary[name].dtype.kind in "iuf"]
    if may_map and len(numeric) == len(names) == 2 and min(summary.sizes.values()) >= 3:
        figure = new_figure(8, 5)
        draw_heat_map(figure.subplots(), summary, title)
    else:
        along = axis or max(numeric or names, key=lambda name: summary.sizes[name])
        # Names, such as those of methods, are the first to get colours.
        others = sorted((name for name in names if name != along), key=lambda name: name in numeric)
        figure = _panels(summary, along, others[:1], others[1:], title)
    note_failures(figure, summary)
    return figure


def _slices(summary: "xr.Dataset", names: list[str]) -> Iterator[tuple[str, "xr.Dataset"]]:
    """Yield the label and the part of each combination of these axes' values."""
    for index in np.ndindex(*(summary.sizes[name] for name in names)):
        part = summary.isel(dict(zip(names, index, strict=True)))
        values = {name: part[name].item() for name in names}
        labels = (x if isinstance(x, str) else f"{name} = {x:g}" for name, x in values.items())
        yield literal(", ".join(labels)), part


def _panels(
    summary: "xr.Dataset", along: str, coloured: list[str], apart: list[str], title: str
) -> "Figure":
    from matplotlib import colormaps

    count = math.prod(summary.sizes[name] for name in apart)
    if count > _MOST_PANELS:
        raise ValueError(f"{listing(apart)} would take {count} panels; select some values first")
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    figure = new_figure(2 + max(3.2 * columns, 5), 1 + max(2.6 * rows, 3.4))
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    curves = math.prod(summary.sizes[name] for name in coloured)
    colours = (
        colormaps["tab10"](range(10))
        if curves <= 10
        else colormaps["turbo"](np.linspace(0, 1, curves))
    )
    handles = {}
    for axes, (heading, panel) in zip(grid, _slices(summary, apart), strict=False):
        for number, (label, curve) in enumerate(_slices(panel, coloured)):
            style = {"color": colours[number], "marker": _MARKERS[number % len(_MARKERS)]}
            handles[label] = draw_curve(axes, curve, label=label, **style)
        axes.set_title(heading, fontsize="medium")
        axes.grid(alpha=0.25)
    _scale(grid[0], summary[along].values)
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count][-columns:]:
        axes.set_xlabel(literal(along))
        axes.tick_params(labelbottom=True)
    for axes in grid[:count:columns]:
        axes.set_ylabel(title)
    if coloured:
        figure.legend(
            list(handles.values()), list(handles), loc="outside right center", frameon=False
        )
    return figure


def _scale(axes: "Axes", values: np.ndarray) -> None:
    """Give values that go by factors, such as 5, 10, 20 and 40, a logarithmic axis."""
    if values.dtype.kind not in "iuf" or len(values) < 3 or values.min() <= 0:
        return
    values = np.sort(values)
    if values[-1] >= 4 * values[0] and np.median(values) < (values[0] + values[-1]) * 0.45:
        axes.set_xscale("log")
        if len(values) <= 8:
            axes.set_xticks(values, [f"{x:g}" for x in values])
            axes.minorticks_off()


def draw_curve(axes: "Axes", summary: "xr.Dataset", **style: Any) -> "ErrorbarContainer":
    """Means and standard errors along the summary's one axis. A cross marks failed runs."""
    (along,) = summary["value"].dims
    numeric = summary[along].dtype.kind in "iuf"
    summary = summary.sortby(along).dropna(along, subset=["value"]) if numeric else summary
    x = summary[along].values if numeric else np.array([literal(x) for x in summary[along].values])
    y = summary["value"].values
    style = {"marker": "o", "markersize": 4, "linestyle": "-" if numeric else "", **style}
    bars = axes.errorbar(x, y, summary["standard_error"].values, capsize=3, **style)
    failed = summary["failed_runs"].values > 0
    if failed.any():
        axes.plot(x[failed], y[failed], "x", color="red", markersize=11)
    return bars


def draw_heat_map(axes: "Axes", summary: "xr.Dataset", title: str = "RMSE") -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import LogLocator

    values = summary["value"]
    positive = (values > 0).any() and not (values <= 0).any()
    norm = LogNorm() if positive else None
    image = axes.imshow(values.values, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    ticks = LogLocator(subs="all") if positive else None
    bar = axes.figure.colorbar(image, ax=axes, label=title, ticks=ticks, format="%g")
    bar.minorticks_off()
    for axis, name in zip((axes.yaxis, axes.xaxis), values.dims, strict=True):
        axis.set_ticks(range(values.sizes[name]), [f"{x:g}" for x in values[name].values])
        axis.set_label_text(literal(name))
    for (row, column), value in np.ndenumerate(values.values):
        cell = summary.isel(dict(zip(values.dims, (row, column), strict=True)))
        lines, colour = [], "black"
        if np.isfinite(value):
            colour = "white" if np.asarray(image.norm(value)) > 0.5 else "black"
            if values.size <= 120:
                lines.append(f"{value:.3g}\n±{cell['standard_error'].item():.1g}")
        if cell["failed_runs"]:
            lines.append(f"{cell['failed_runs'].item()} failed")
        axes.text(column, row, "\n".join(lines), ha="center", va="center", size=8, color=colour)


def note_failures(figure: "Figure", *summaries: "xr.Dataset") -> None:
    failed, pending = (
        sum(int(summary[name].sum()) for summary in summaries)
        for name in ("failed_runs", "pending_runs")
    )
    if failed or pending:
        note = f"Means leave out {failed} failed runs (marked) and {pending} not yet done"
        figure.suptitle(note, color="red", fontsize="medium")
