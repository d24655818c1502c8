"""A run whose state holds fields: maps or space-time diagrams, and the error over time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...io.stored.fields import field_of, leaves_of
from .canvas import literal, new_figure
from .results import draw_estimate, first_few, label_time

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LARGEST_VECTOR = 48  # A flat state with more components is drawn as one field.
_SMALLEST_FIELD, _MAX_LAYERS, _MAX_SCALARS = 9, 3, 3
_COLOURS = {"mean": "viridis", "spread": "magma_r", "error": "RdBu_r"}


class _Layer(NamedTuple):
    """A line or a plane of a leaf. Its panels' values have a first axis of time."""

    label: str
    dims: list[str]
    panels: dict[str, np.ndarray]


def _leaves(dataset: "xr.Dataset") -> dict[str, Any]:
    """List the leaves that are worth drawing: those that are floats and are not private."""
    leaves, size = leaves_of(dataset), dataset.sizes["component"]
    if not leaves and size > _LARGEST_VECTOR:
        whole = {"kind": "real", "first": 0, "parts": 1, "bits": 0}
        return {"state": whole | {"shape": [size], "dims": ["component"]}}
    floats = {name: x for name, x in leaves.items() if x["kind"] not in ("whole", "key")}
    return {name: x for name, x in floats.items() if "._" not in f".{name}"} or floats


def _is_field(leaf: dict[str, Any]) -> bool:
    return math.prod(leaf["shape"]) >= _SMALLEST_FIELD


def has_fields(dataset: "xr.Dataset") -> bool:
    return any(map(_is_field, _leaves(dataset).values()))


def _layers(dataset: "xr.Dataset", name: str, leaf: dict[str, Any]) -> list[_Layer]:
    """The two longest axes make the plane, and the others count the layers."""
    dims, mean = field_of(dataset, "mean", leaf)
    panels = {"mean": mean, "spread": field_of(dataset, "spread", leaf)[1]}
    if "truth" in dataset:
        panels["error"] = mean - field_of(dataset, "truth", leaf)[1]
    longest = np.argsort(mean.shape[1:], kind="stable")[-2:] + 1
    shown = sorted(k for k in longest if k == longest[-1] or mean.shape[k] > _MAX_LAYERS)
    others = [k for k in range(1, mean.ndim) if k not in shown]
    turned = {kind: x.transpose(*others, 0, *shown) for kind, x in panels.items()}
    return [
        _Layer(
            name + (f"[{','.join(map(str, index))}]" if index else ""),
            [dims[k] for k in shown],
            {kind: x[index] for kind, x in turned.items()},
        )
        for index in np.ndindex(*(mean.shape[k] for k in others))
    ]


def plot_fields(dataset: "xr.Dataset") -> "Figure":
    """Maps are of the last cycle; `dataset.isel(time=slice(k))` gives an earlier one."""
    leaves, components = _leaves(dataset), dataset["component"].values
    layers = [
        x for name, leaf in leaves.items() if _is_field(leaf) for x in _layers(dataset, name, leaf)
    ]
    small = [x for x in leaves.values() if not _is_field(x)]
    indices = [x["first"] + k for x in small for k in range(x["parts"] * math.prod(x["shape"]))]
    rounding = 1e-5 * abs(dataset["mean"].values)  # All the spread that a clock has.
    scalars = [
        str(components[k])
        for k in indices
        if np.any(dataset["spread"].values[:, k] > rounding[:, k])
    ]
    left_out = [x.label for x in layers[_MAX_LAYERS:]] + scalars[_MAX_SCALARS:]
    layers, scalars = layers[:_MAX_LAYERS], scalars[:_MAX_SCALARS]

    heights = [2.9] * len(layers) + [2.0] * (1 + len(scalars))
    figure = new_figure(11, sum(heights) + 0.4)
    grid = figure.add_gridspec(len(heights), len(layers[0].panels), height_ratios=heights)
    time = dataset["time"].values
    for row, layer in enumerate(layers):
        for column, kind in enumerate(layer.panels):
            _draw_layer(figure.add_subplot(grid[row, column]), layer, kind, time)
    below = [figure.add_subplot(grid[row, :]) for row in range(len(layers), len(heights))]
    _draw_errors(below[0], layers, time)
    for axes, name in zip(below[1:], scalars, strict=True):
        draw_estimate(dataset, name, None, axes)
    for axes in below:
        label_time(axes, time, 1)
    if left_out:
        figure.supxlabel(literal(f"Not shown: {first_few(left_out)}."), fontsize="small")
    return figure


def _draw_layer(axes: "Axes", layer: _Layer, kind: str, time: np.ndarray) -> None:
    is_map = len(layer.dims) == 2
    values = layer.panels[kind][-1] if is_map else layer.panels[kind].T
    style: dict = {"cmap": _COLOURS[kind], "rasterized": True}
    if kind == "error":
        largest = np.nanmax(np.abs(values), initial=0) or 1
        style |= {"vmin": -largest, "vmax": largest}
    across = np.arange(values.shape[1]) if is_map else time
    image = axes.pcolormesh(across, np.arange(len(values)), values, shading="nearest", **style)
    axes.figure.colorbar(image, ax=axes, pad=0.02)
    title = literal(f"{layer.label}: {kind}" + ", last cycle" * is_map)
    axes.set_title(title, fontsize="medium", pad=16)  # Above the colour bar's factor.
    axes.set(ylabel=literal(layer.dims[0]), xlabel=literal(layer.dims[-1]))
    if not is_map:
        label_time(axes, time, 1)


def _draw_errors(axes: "Axes", layers: list[_Layer], time: np.ndarray) -> None:
    sizes = []
    for number, layer in enumerate(layers):
        for kind, line in [("error", "-"), ("spread", "--")]:
            if kind in layer.panels:
                sizes.append(
                    np.sqrt(np.mean(layer.panels[kind].reshape(len(time), -1) ** 2, axis=1))
                )
                label = literal(f"{layer.label}: {kind}")
                axes.plot(time, sizes[-1], line, color=f"C{number}", linewidth=1, label=label)
    axes.set(ylabel="root mean square", yscale="log" if np.all(np.array(sizes) > 0) else "linear")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, fontsize="small", frameon=False
    )
