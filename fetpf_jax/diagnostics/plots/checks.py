"""A check: each component's spread beside its error, and the truth's ranks."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from ..calibration import Check
from .canvas import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_COMPONENTS = 4


def plot_check(check: Check) -> "Figure":
    """Draw a check. Where there are many components, only the worst are shown."""
    shown = sorted(check.worst_first()[:_MAX_COMPONENTS])
    figure = new_figure(9, 1.8 * len(shown) + 1.3)
    grid = figure.subplots(len(shown), 2, squeeze=False, sharex="col", width_ratios=[3, 1])
    for (in_time, ranks), k in zip(grid, shown, strict=True):
        lines = {"error": check.error_by_cycle[:, k], "spread": check.spread_by_cycle[:, k]}
        for (label, values), colour in zip(lines.items(), ["black", "C0"], strict=True):
            in_time.plot(values, color=colour, linewidth=1.1, label=label)
        values = np.concatenate(list(lines.values()))
        if values.min() > 0 and values.max() > 20 * values.min():
            in_time.set_yscale("log")
        else:
            in_time.set_ylim(bottom=0)
        in_time.set_ylabel(literal(check.names[k]))
        ranks.bar(np.arange(10) / 10, check.ranks[k], 0.1, align="edge", color="0.6", ec="white")
        ranks.axhline(0.1, color="black", linestyle=":")
        ranks.set_ylabel("share of truths")
    grid[0, 0].legend(
        title=f"RMS over {check.runs} runs", ncols=2, fontsize="small", title_fontsize="small"
    )
    grid[-1, 0].set_xlabel("cycle")
    grid[-1, 1].set_xlabel("rank among the members")
    title = textwrap.wrap(check.verdict, 120, max_lines=3)
    figure.suptitle("\n".join(map(literal, title)), fontsize="medium")
    return figure
