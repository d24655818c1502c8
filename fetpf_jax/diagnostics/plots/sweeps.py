"""Sweeps as curves with error bars or as a heat map, and the paper's figures that are made so."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...io.stored.sweeps import summarise
from .canvas import literal, new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Summaries = Mapping[str, "xr.Dataset"]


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


def _against_members(axes: "Axes", summaries: Summaries, members: list[int], title: str) -> None:
    reference = summaries["bootstrap"].squeeze()
    label = f"bootstrap filter, {reference['members'].item():,} particles"
    axes.axhline(reference["value"].item(), color="black", linestyle=":", label=label)
    axes.set(xscale="log", xlabel="dynamical members N", ylabel="RMSE", title=title, ylim=(0, None))
    axes.set_xticks(members, map(str, members))
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small", handlelength=4)


def members_figure(summaries: Summaries, target: str, title: str) -> "Figure":
    import xarray as xr

    figure = new_figure(7, 4.6)
    axes = figure.subplots()
    etpf, fetpf = summaries["etpf"], summaries["fetpf"].sel(target=target)
    parts = [summary for name, summary in summaries.items() if name.startswith("etpf2")]
    etpf2 = xr.concat(parts, "members")
    draw_curve(axes, etpf, label="ETPF", color="0.2", marker="s")
    draw_curve(axes, etpf2, label="ETPF2", color="0.55", marker="s")
    for sampler, colour in (("Gaussian", "C0"), ("Laplace", "C1")):
        for inflation, line in ((1.0, "--"), (1.2, "-")):
            curve = fetpf.sel(sampler=sampler, inflation=inflation)
            label = rf"FETPF, {sampler}, $\alpha$ = {inflation}"
            draw_curve(axes, curve, label=label, color=colour, linestyle=line)
    _against_members(axes, summaries, etpf["members"].values.tolist(), title)
    note_failures(figure, etpf, etpf2, fetpf, summaries["bootstrap"])
    return figure


def synthetic_figure(summaries: Summaries) -> "Figure":
    figure = new_figure(7, 4.6)
    axes = figure.subplots()
    draw_heat_map(axes, summaries["synthetic"])
    title = f"FETPF with N = 5 (bootstrap filter: {summaries['bootstrap']['value'].item():.2f})"
    axes.set(xlabel=r"inflation $\alpha$", ylabel="synthetic members M", title=title)
    note_failures(figure, summaries["synthetic"])
    return figure


def best_figure(summaries: Summaries) -> "Figure":
    figure = new_figure(7, 4.6)
    axes, best = figure.subplots(), summaries["best"]
    for method in best["method"].values:
        draw_curve(axes, best.sel({"method": method}), label=str(method))
    members = best["members"].values.tolist()
    _against_members(axes, summaries, members, "Every method at its own best setting")
    note_failures(figure, best)
    return figure


def paper_figures(summaries: Summaries) -> dict[str, "Figure"]:
    figures = {
        "one-target": members_figure(summaries, "climatology", "One climatological target"),
        "two-targets": members_figure(summaries, "clusters", "Two clustered targets"),
        "synthetic-size": synthetic_figure(summaries),
    }
    return figures | ({"best-settings": best_figure(summaries)} if "best" in summaries else {})
