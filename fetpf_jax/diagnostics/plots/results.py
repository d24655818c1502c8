"""A run: the estimates, the observations with their predictions, diagnostics, and the ranks."""

import functools
import json
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np

from ...io.stored.fields import hidden_components
from ...io.stored.results import LEARNT_PREFIX, periods_of
from .canvas import literal, new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_COMPONENTS, _MAX_OBSERVED, _MAX_POINTS, _MAX_BINS = 8, 3, 5000, 21
_DIAGNOSTICS = {"effective_size": "effective\nsample size", "gamma": "gamma"}
_NORMAL_95 = 1.645

Panels = Literal["all", "estimates", "diagnostics"]
Draw = Callable[["Axes"], None]


def plot_result(dataset: "xr.Dataset", shown: Panels = "all") -> "Figure":
    """A note names what is left out; select other components with `dataset.sel(component=...)`."""
    stride = -(-dataset.sizes["time"] // _MAX_POINTS)
    thinned = dataset.isel(time=slice(None, None, stride))
    panels, notes = (_innovations(thinned), []) if shown == "diagnostics" else _estimates(thinned)
    panels += [] if shown == "estimates" else _diagnostics(thinned)
    with_ranks = "ranks" in dataset and shown != "estimates"
    rows = len(panels) + with_ranks
    figure = new_figure(10, 1.7 * rows + 0.9)
    axes = list(figure.subplots(max(rows, 1), squeeze=False)[:, 0])
    in_time = axes[: len(panels)]
    for each, draw in zip(in_time, panels, strict=True):
        if each is not in_time[0]:
            each.sharex(in_time[0])
        draw(each)
        each.tick_params(labelbottom=each is in_time[-1])
        each.xaxis.offsetText.set_visible(each is in_time[-1])
        _mark_forecast(each, dataset)
    if in_time:
        label_time(in_time[-1], dataset["time"].values, stride)
    if with_ranks:
        _draw_ranks(axes[-1], dataset)

    entries = {}
    for each in in_time:
        handles, names = each.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4)
    if notes:
        lines = textwrap.wrap("Not shown: " + "; ".join(notes) + ".", 130)
        figure.supxlabel("\n".join(map(literal, lines)), fontsize="small")
    return figure


def _is_constant(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return not len(values) or np.ptp(values) <= 1e-9 * np.abs(values).max()


def first_few(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _estimates(dataset: "xr.Dataset") -> tuple[list[Draw], list[str]]:
    """How to draw each panel, and notes on what has none."""
    centre, spread = dataset["mean"].values, dataset["spread"].values
    varying, fixed, hidden = [], [], hidden_components(dataset)
    for index, name in enumerate(dataset["component"].values):
        if hidden[index]:
            continue
        if _is_constant(np.append(centre[:, index] + spread[:, index], centre[:, index])):
            fixed.append(f"{name} = {centre[0, index]:.6g}")
        else:
            varying.append(str(name))
    observed = list(map(str, dataset["observed"].values)) if "observation" in dataset else []
    left_out = {
        "components": varying[_MAX_COMPONENTS:],
        "constants": fixed,
        "observations of": observed[_MAX_OBSERVED:],
    }

    # An observation is also drawn with the component of its name.
    model_names = json.loads(dataset.attrs["settings"]).get("observed_names") or observed
    beside = dict(zip(model_names, observed, strict=False))
    panels = [
        functools.partial(draw_estimate, dataset, x, beside.get(x))
        for x in varying[:_MAX_COMPONENTS]
    ]
    panels += [functools.partial(_draw_prediction, dataset, x) for x in observed[:_MAX_OBSERVED]]
    return panels, [f"{kind} {first_few(names)}" for kind, names in left_out.items() if names]


def _innovations(dataset: "xr.Dataset") -> list[Draw]:
    def draw(name: str, axes: "Axes") -> None:
        one, time = dataset.sel(observed=name), dataset["time"].values
        scores = one["innovation"].values / np.sqrt(one["innovation_variance"].values)
        axes.axhspan(-_NORMAL_95, _NORMAL_95, color="C4", alpha=0.2, lw=0, label="5% to 95%")
        axes.plot(time, scores, ".", color="C1", markersize=4, label="normalised innovation")
        axes.set_ylabel(literal(str(name)))

    known = dataset["observed"].values[np.isfinite(dataset["innovation"].values).any(axis=0)]
    return [functools.partial(draw, name) for name in known[:_MAX_OBSERVED]]


def _diagnostics(dataset: "xr.Dataset") -> list[Draw]:
    # A cycle with nothing observed has no analysis to tell of.
    analysed, panels = dataset["log_likelihood"].values != 0, []
    learnt = {
        str(x): str(x).removeprefix(LEARNT_PREFIX)
        for x in dataset
        if str(x).startswith(LEARNT_PREFIX)
    }
    for name, label in (_DIAGNOSTICS | learnt).items():
        values = np.where(analysed, dataset[name].values, np.nan)
        if not _is_constant(values) and not (name == "gamma" and learnt):
            panels.append(
                functools.partial(_draw_diagnostic, dataset["time"].values, values, label)
            )
    return panels


def _draw_observations(axes: "Axes", dataset: "xr.Dataset", name: str) -> None:
    values = dataset["observation"].sel(observed=name).values
    size = 5 if len(values) < 300 else 2.5
    axes.plot(dataset["time"].values, values, ".", color="C1", markersize=size, label="observation")


def _draw_prediction(dataset: "xr.Dataset", name: str, axes: "Axes") -> None:
    """The band is what was expected of each observation before it was seen."""
    one, time = dataset.sel(observed=name), dataset["time"].values
    if "predicted" in one:
        low, middle, high = one["predicted"].sel(probability=[0.05, 0.5, 0.95]).values.T
    else:
        middle = (one["observation"] - one["innovation"]).values
        reach = _NORMAL_95 * np.sqrt(one["innovation_variance"].values)
        low, high = middle - reach, middle + reach
    if np.isfinite(middle).any():
        axes.fill_between(
            time, low, high, color="C4", alpha=0.25, linewidth=0, label="predicted, 5% to 95%"
        )
        axes.plot(time, middle, color="C4", linewidth=0.8)
    _draw_observations(axes, dataset, name)
    axes.set_ylabel(f"{literal(name)}\n(observed)")


def draw_estimate(dataset: "xr.Dataset", component: str, seen: str | None, axes: "Axes") -> None:
    if seen is not None:
        _draw_observations(axes, dataset, seen)
    one, time = dataset.sel(component=component), dataset["time"].values
    centre = one["mean"].values
    period = periods_of(dataset.sel(component=[component]))[0]
    if "quantiles" in one:
        low, high = one["quantiles"].sel(probability=[0.05, 0.95]).values.T
    else:
        low, high = (centre + sign * _NORMAL_95 * one["spread"].values for sign in (-1, 1))
    if period:
        low, high = (
            centre + (edge - centre + period / 2) % period - period / 2 for edge in (low, high)
        )

    def broken(values: np.ndarray, guide: np.ndarray = centre) -> np.ndarray:
        """With a gap where an angle jumps from one end of its range to the other."""
        return np.where(
            np.abs(np.diff(guide, prepend=guide[0])) > (period or np.inf) / 2, np.nan, values
        )

    label = "smoothed estimate" if "filtered_mean" in one else "estimate"
    axes.fill_between(
        time, broken(low), broken(high), color="C0", alpha=0.3, linewidth=0, label="5% to 95%"
    )
    if "filtered_mean" in one:
        filtered = one["filtered_mean"].values
        axes.plot(
            time, broken(filtered, filtered), color="0.45", linewidth=0.6, label="filtered estimate"
        )
    axes.plot(time, broken(centre), color="C0", linewidth=1.2, label=label)
    if "truth" in one:
        truth = one["truth"].values
        axes.plot(time, broken(truth, truth), color="black", linewidth=0.7, label="truth")
    axes.set_ylabel(literal(component))


def _draw_diagnostic(time: np.ndarray, values: np.ndarray, label: str, axes: "Axes") -> None:
    known = np.isfinite(values)
    axes.plot(time[known], values[known], linewidth=0.8, color="C2")
    axes.set(ylabel=label if label in _DIAGNOSTICS.values() else literal(label))
    axes.set_ylim(0, 1.08 * values[known].max(initial=0) or 1)  # A constant stays off the frame.


def _mark_forecast(axes: "Axes", dataset: "xr.Dataset") -> None:
    ahead = np.flatnonzero(dataset["is_forecast"].values) if "is_forecast" in dataset else []
    if len(ahead):
        time = dataset["time"].values
        axes.axvspan(time[max(ahead[0] - 1, 0)], time[-1], color="0.92", zorder=0, label="forecast")


def label_time(axes: "Axes", time: np.ndarray, stride: int) -> None:
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    axes.set_xlabel("time" if stride == 1 else f"time (one cycle in {stride} shown)")
    if time.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif time.dtype.kind in "iuf":
        whole = bool(np.all(time % 1 == 0) or np.ptp(time) >= 3)
        axes.xaxis.set_major_locator(
            MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1)
        )
        axes.ticklabel_format(axis="x", useOffset=False)


def _draw_ranks(axes: "Axes", dataset: "xr.Dataset") -> None:
    members = int(dataset.attrs["members"])
    ranks = dataset["ranks"].values.ravel()
    edges = np.round(np.linspace(0, members + 1, min(members + 1, _MAX_BINS) + 1)) - 0.5
    counts, _ = np.histogram(ranks[ranks >= 0], edges)
    shares = counts / np.diff(edges) * (members + 1) / max(counts.sum(), 1)
    axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color="0.6", edgecolor="white")
    axes.axhline(1, color="black", linestyle=":")
    axes.set(xlabel="rank of the truth among the members", ylabel="frequency\n(1 is calibrated)")
