"""How a tuning went."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from ...batch.tuning.loop import History
from .canvas import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LEAVES = 4


def plot_history(history: History, result: Mapping[str, ArrayLike] | None = None) -> "Figure":
    """A fit ends with Newton's method, so its `result` can lie apart from its last step."""
    leaves = list(history.values.items())[:_MAX_LEAVES]
    figure = new_figure(7, 2 * (2 + len(leaves)))
    loss, norm, *panels = figure.subplots(2 + len(leaves), sharex=True)
    steps = np.arange(1, len(history.loss) + 1)

    width = max(len(steps) // 25, 1)
    loss.plot(steps, history.loss, color="0.75", linewidth=0.8, label="each step")
    smooth = np.convolve(history.loss, np.ones(width) / width, "valid")
    loss.plot(steps[width - 1 :], smooth, label=f"mean of {width}")
    failed = history.failed_runs > 0
    if failed.any():
        loss.plot(steps[failed], history.loss[failed], "x", color="C3", label="a run failed")
    loss.set_ylabel("loss per cycle")
    loss.legend(loc="upper right")
    norm.plot(steps, history.gradient_norm, linewidth=0.8)
    norm.set(ylabel="gradient norm", yscale="log" if history.gradient_norm.any() else "linear")
    for axes, (path, values) in zip(panels, leaves, strict=True):
        lines = axes.plot(steps, values.reshape(len(steps), -1))
        if result is not None:
            ends = np.ravel(result[path])
            colours = [line.get_color() for line in lines]
            axes.scatter(np.full(ends.size, len(steps)), ends, c=colours, label="result")
            axes.legend(loc="best")
        axes.set_title(literal(path), loc="left", fontsize="medium")
    figure.axes[-1].set_xlabel("step")
    return figure
