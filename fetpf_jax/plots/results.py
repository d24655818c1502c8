"""A run: estimates against observations and truth, diagnostics, and the rank histogram."""

import json
from typing import TYPE_CHECKING

import numpy as np

from .canvas import literal, new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_COMPONENTS, _MAX_POINTS, _MAX_BINS = 4, 5000, 21


def plot_result(dataset: "xr.Dataset") -> "Figure":
    """Of a large state, the first components; select others with `dataset.sel(component=...)`."""
    stride = -(-dataset.sizes["time"] // _MAX_POINTS)
    shown = dataset.isel(time=slice(None, None, stride))
    components = list(dataset["component"].values[:_MAX_COMPONENTS])
    shrinks = bool((dataset["target_index"] >= 0).any())

    # An observation is drawn with the component of its name. So is the only one of a scalar state.
    observed = list(dataset["observed"].values) if "observation" in dataset else []
    model_names = json.loads(dataset.attrs["settings"]).get("observed_names") or observed
    beside = dict(zip(model_names, observed, strict=False))
    if dataset.sizes["component"] == len(observed) == 1:
        beside = {components[0]: observed[0]}
    apart = [] if set(beside) & set(dataset["component"].values) else observed[:2]

    series = len(components) + len(apart) + 1 + shrinks
    rows = series + ("ranks" in dataset)
    figure = new_figure(10, 1.9 * rows + 0.5)
    panels = list(figure.subplots(rows, squeeze=False)[:, 0])
    for axes in panels[1:series]:
        axes.sharex(panels[0])
    remaining = iter(panels)
    for component in components:
        _draw_estimate(next(remaining), shown, component, beside.get(component))
    for name in apart:
        _draw_observation(next(remaining), shown, name)
    diagnostics = {"effective_size": "effective\nsample size", "gamma": "gamma"}
    for name, label in list(diagnostics.items())[: 1 + shrinks]:
        axes = next(remaining)
        axes.plot(shown["time"], shown[name], linewidth=0.8, color="C2")
        axes.set(ylabel=label, ylim=(0, 1.05 if name == "gamma" else None))
    panels[series - 1].set_xlabel("time" if stride == 1 else f"time (one cycle in {stride} shown)")
    if "ranks" in dataset:
        _draw_ranks(next(remaining), dataset)

    entries = {}
    for axes in panels[:series]:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4)
    return figure


def _draw_observation(axes: "Axes", dataset: "xr.Dataset", name: str) -> None:
    values = dataset["observation"].sel(observed=name)
    axes.plot(dataset["time"], values, ".", color="C1", markersize=4, label="observation")
    axes.set_ylabel(literal(name))


def _draw_estimate(axes: "Axes", dataset: "xr.Dataset", component: str, seen: str | None) -> None:
    if seen is not None:
        _draw_observation(axes, dataset, seen)
    one, time = dataset.sel(component=component), dataset["time"].values
    if "quantiles" in one:
        low, high = one["quantiles"].sel(probability=[0.05, 0.95]).values.T
        band = "5% to 95%"
    else:
        low, high = (one["mean"] + sign * 2 * one["spread"] for sign in (-1, 1))
        band = "twice the spread"
    axes.fill_between(time, low, high, alpha=0.3, linewidth=0, label=band)
    axes.plot(time, one["mean"], color="C0", linewidth=1.2, label="estimate")
    if "truth" in one:
        axes.plot(time, one["truth"], color="black", linewidth=0.7, label="truth")
    axes.set_ylabel(literal(component))


def _draw_ranks(axes: "Axes", dataset: "xr.Dataset") -> None:
    members, ranks = int(dataset.attrs["members"]), dataset["ranks"].values.ravel()
    edges = np.round(np.linspace(0, members + 1, min(members + 1, _MAX_BINS) + 1)) - 0.5
    counts, _ = np.histogram(ranks[ranks >= 0], edges)
    shares = counts / np.diff(edges) * (members + 1) / max(counts.sum(), 1)
    axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color="0.6", edgecolor="white")
    axes.axhline(1, color="black", linestyle=":")
    axes.set(xlabel="rank of the truth among the members", ylabel="frequency\n(1 is calibrated)")
