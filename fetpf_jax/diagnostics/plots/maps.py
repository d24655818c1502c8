"""An analysis of fields: maps of the mean, the increment and the spread."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from .canvas import literal, new_figure

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_VARIABLES = 3
_COLOURS = {"mean": "viridis", "increment": "RdBu_r", "spread": "magma_r"}


def variables_of(summary: "xr.Dataset") -> list[str]:
    return [str(name).removesuffix("_mean") for name in summary if str(name).endswith("_mean")]


def plot_maps(summary: "xr.Dataset") -> "Figure":
    """Draw each variable at the level that changed most, with the observations as dots."""
    names = variables_of(summary)
    if not names:
        raise ValueError("this analysis has no map, as no variable with places was analysed")
    shown = names[:_MAX_VARIABLES]
    figure = new_figure(10 if len(shown) == 1 else 5.5 * len(shown), 7)
    for name, column in zip(shown, figure.subplots(3, len(shown), squeeze=False).T, strict=True):
        changes = np.nan_to_num(summary[f"{name}_increment"].values) ** 2
        index = int(changes.reshape(len(changes), -1).sum(axis=1).argmax())
        level = summary[f"{name}_level"].values[index]
        for kind, axes in zip(_COLOURS, column, strict=True):
            _draw_map(axes, summary, name, kind, index)
            at = "" if np.isnan(level) else f" at level {level:g}"
            axes.set_title(literal(f"{name}{at}: {kind}"), loc="left", fontsize="medium")
        column[-1].set_xlabel("x, m" if _on_plane(summary, name) else "longitude")
    if len(names) > len(shown):
        figure.supxlabel(literal(f"Not shown: {', '.join(names[len(shown) :])}."), fontsize="small")
    return figure


def _on_plane(summary: "xr.Dataset", name: str) -> bool:
    return summary[f"{name}_latitude"].attrs.get("units") == "m"


def _draw_map(axes: "Axes", summary: "xr.Dataset", name: str, kind: str, level: int) -> None:
    values = summary[f"{name}_{kind}"].values[level]
    north, east = (summary[f"{name}_{axis}"].values for axis in ("latitude", "longitude"))
    if values.ndim == 2 and len(filled := np.flatnonzero(np.isfinite(values).any(axis=0))) > 1:
        inner = slice(filled[0], filled[-1] + 1)  # A halo's longitudes may wrap round.
        values, north, east = values[:, inner], north[:, inner], east[:, inner]
    style: dict = {"cmap": _COLOURS[kind], "rasterized": True}
    if kind == "increment":
        largest = np.nanmax(np.abs(values), initial=0) or 1
        style |= {"vmin": -largest, "vmax": largest}
    flat, unwrapped = _on_plane(summary, name), east
    if not flat:
        unwrapped = np.unwrap(np.unwrap(east, period=360, axis=-1), period=360, axis=0)
    # Cells can be drawn only if the rows run one way round the globe, and not round a pole.
    steps = np.diff(unwrapped, axis=-1)
    if values.ndim == 2 and min(values.shape) > 1 and (np.all(steps > 0) or np.all(steps < 0)):
        east = unwrapped
        with warnings.catch_warnings(action="ignore"):  # Matplotlib warns of any curved grid.
            image = axes.pcolormesh(unwrapped, north, values, **style)
    else:
        size = np.clip(4e5 / values.size, 1, 60)
        image = axes.scatter(east, north, c=values, s=size, linewidths=0, **style)
    if kind != "mean" and "observation_east" in summary.coords:
        west = np.nanmin(east) - 1e-3
        x, y = summary["observation_east"].values, summary["observation_north"].values
        x, size = x if flat else (x - west) % 360 + west, np.clip(2000 / max(len(x), 1), 0.2, 14)
        axes.scatter(x, y, size, "black", edgecolors="white", linewidths=size / 30, rasterized=True)
    axes.set(ylabel="y, m" if flat else "latitude", facecolor="0.8")
    axes.figure.colorbar(
        image, ax=axes, label=literal(summary[f"{name}_{kind}"].attrs["units"]), pad=0.01
    )
