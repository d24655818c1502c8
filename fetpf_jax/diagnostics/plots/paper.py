"""The paper's figures, from the summaries of its sweeps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .canvas import new_figure
from .sweeps import draw_curve, draw_heat_map, note_failures

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Summaries = Mapping[str, "xr.Dataset"]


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
