"""Draws the manual's pictures that no other script does: `python benchmarks/figures.py`."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import ROOT, key, main
from matplotlib.figure import Figure

import fetpf_jax as fj

FOLDER = ROOT / "docs/figures"


def cycle():
    """The FETPF's steps, done by hand in two dimensions."""
    forecast = np.array([[-1.3, -0.7], [-0.6, -0.8], [0.1, 0.5], [0.6, 0.0], [1.2, 1.0]])
    synthetic = 1.2 * fj.gaussian(key(0), (100, 2)) @ np.array([[1.0, 0.5], [0.0, 0.55]])
    sources, y, error = np.vstack([forecast, synthetic]), 1.5, 0.6
    prior = np.append(np.full(5, 0.2 / 5), np.full(100, 0.8 / 100))
    weights = jax.nn.softmax(np.log(prior) - (sources[:, 0] - y) ** 2 / (2 * error**2))
    analysis, _ = fj.Exact().move(sources, weights, forecast)

    figure = Figure(figsize=(10, 2.7), layout="constrained")
    panels = figure.subplots(1, 4, sharex=True, sharey=True)
    titles = ["Forecast", "With synthetic members", "Weighed by an observation", "Analysis"]
    sizes = [np.append(prior[:5], np.zeros(100)), prior, weights, 0 * prior]
    for axes, title, size in zip(panels, titles, sizes, strict=True):
        axes.scatter(*sources.T, s=1200 * size, c=["C0"] * 5 + ["0.6"] * 100, linewidths=0)
        axes.set(title=title, xticks=[], yticks=[], xlabel="observed variable")
    for axes in panels[2:]:
        axes.axvspan(y - error, y + error, color="C1", alpha=0.15, linewidth=0)
        axes.axvline(y, color="C1", linewidth=1)
    panels[3].scatter(*forecast.T, s=48, facecolors="none", edgecolors="C0")
    panels[3].scatter(*analysis.T, s=48, color="C0")
    for old, new in zip(forecast, analysis, strict=True):
        panels[3].annotate(
            "", new, old, arrowprops={"arrowstyle": "->", "shrinkA": 4, "shrinkB": 4}
        )
    panels[0].set_ylabel("hidden variable")
    figure.savefig(FOLDER / "cycle.png", dpi=100)


def examples():
    """Each page's blocks are run, and the plot that its commands draw is kept."""
    pages = {"command-line": "nile", "your-own": "epidemic", "member-files": "sea"}
    pages["sweeps"] = "study"
    for page, name in pages.items():
        text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8").partition(f"/{name}.png)")[0]
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            shutil.copytree(ROOT / "docs/data", "docs/data")
            namespace = {}
            for language, code in re.findall(r"```(python|bash)\n(.*?)```", text, re.DOTALL):
                if language == "bash":
                    alias = f'fetpf() {{ {sys.executable} -m fetpf_jax "$@"; }}\n'
                    subprocess.run(["bash", "-ec", alias + code], check=True)
                elif named := re.match(r"# (\w+\.py)\n", code):
                    Path(named[1]).write_text(code)
                else:
                    exec(code, namespace)
            shutil.copy(f"{name}.png", FOLDER)


if __name__ == "__main__":
    main(cycle, examples)
