"""`fetpf tune`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
from cyclopts import Parameter

from .. import io, plots, tuning
from ..checks import check_count, check_positive
from ..experiments import free_run
from ..io.files import check_output
from ..io.objects import check_json_name
from ..plots.canvas import FIGURE_SUFFIXES, save_figure
from ..shrinkage import RBLW, FixedGamma, LearnedShrinkage
from ..tuning.loop import default_optimiser
from ..tuning.parameters import named_leaves
from .filters import DEFAULT_RADIUS, Builder, inapplicable
from .models import build_model
from .options import FilterFlags, Json, ModelFlags, Reading, Seed, SeriesFlags, given, refuse
from .series import read_series, start_clock
from .terminal import print_json, print_table, progress_bar


def tune(
    observations: Path | None = None,
    /,
    *,
    parameters: str | None = None,
    learn: bool = False,
    objective: Literal["squared-error", "crps", "log-likelihood"] | None = None,
    steps: int = 500,
    runs: int = 24,
    gradient_window: int = 8,
    learning_rate: float | None = None,
    holdout: float = 0.0,
    output: Annotated[Path, Parameter(alias="-o")] = Path("filter.json"),
    plot: Path | None = None,
    seed: Seed = 0,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    series: SeriesFlags = SeriesFlags(),
    dialect: Reading = io.Dialect(),
    json: Json = False,
) -> None:
    """Fit settings of a filter or a model by gradient, and save them for --filter.

    Args:
        observations: A series to train on, as for `assimilate`. Without it, truths are simulated.
        parameters: What to tune, separated by commas, such as inflation,gamma,target or
            level_variance,observation.covariance (default inflation, or else rejuvenation).
        learn: Train a network that gives the inflation, gamma and the target from the forecast.
        objective: By default squared-error with a truth, and log-likelihood without.
        steps: Of the optimiser, Adam with a cosine decay.
        runs: How many are filtered side by side.
        gradient_window: The number of cycles after which gradients are cut.
        learning_rate: The first step size (default 0.05, or 0.01 with --learn).
        holdout: The last share of the series, which is then kept for the score alone.
        output: The JSON file of the tuned filter.
        plot: The figure of the history (default the output's name with .png).
    """
    plot = plot or output.with_suffix(".png")
    check_output(output)
    check_json_name(output)
    check_output(plot, FIGURE_SUFFIXES)
    check_count("--steps", steps)
    learning_rate = (0.01 if learn else 0.05) if learning_rate is None else learning_rate
    check_positive("--learning-rate", learning_rate)

    system = build_model(model, "lorenz63" if observations is None else "local-level")
    data: dict[str, Any] = {}
    if observations is None:
        refuse([*given(series), *["holdout"] * bool(holdout)], "without a file of observations")
    else:
        found = read_series(observations, series, system, dialect)
        clock = start_clock(found, series, dialect)
        data = {"observations": found.values, "times": clock.times(found, system.interval)}
        data |= {"truth": found.truth, "start": clock.start, "holdout": holdout}

    names = [name.strip().replace("-", "_") for name in parameters.split(",")] if parameters else []
    wider = dataclasses.replace(filter, max_radius=2 * (filter.radius or DEFAULT_RADIUS))
    tunes_radius = any(name.endswith("radius") for name in names)
    if tunes_radius and filter.max_radius is None and "max_radius" not in inapplicable(wider):
        filter = wider
    chosen, start, members = Builder(system, dialect).setup(filter, 100 if data else None)
    key = jax.random.key(seed)
    if learn:
        if not hasattr(chosen, "shrinkage"):
            refuse(["learn"], f"to the filter {filter.filter}")
        if not isinstance(getattr(chosen, "shrinkage", None), LearnedShrinkage):
            network = LearnedShrinkage.create(key, free_run(key, start, 2000))
            chosen = dataclasses.replace(chosen, shrinkage=network)
        names.append("shrinkage.layers")
    elif "gamma" in names and isinstance(rblw := getattr(chosen, "shrinkage", None), RBLW):
        chosen = dataclasses.replace(chosen, shrinkage=FixedGamma(0.5, rblw.rule))
    names = names or [
        next(n for n in ("inflation", "rejuvenation", "bandwidth") if hasattr(chosen, n))
    ]

    with progress_bar("Tuning") as progress:
        tuned = tuning.tune(
            key,
            chosen,
            start,
            members,
            names,
            objective=objective and objective.replace("-", "_"),
            optimiser=default_optimiser(steps, learning_rate),
            steps=steps,
            runs=runs,
            gradient_window=gradient_window,
            progress=progress,
            **data,
        )
    # Values of the model that an earlier tuning set are saved again with the new ones.
    before, after = (named_leaves({"model": each}) for each in (system, start))
    earlier = {path: x for path, x in after.items() if not np.array_equal(x, before[path])}
    io.save_filter(output, dataclasses.replace(tuned, values=earlier | tuned.values))
    save_figure(plot, plots.plot(tuned))

    values = {path: np.asarray(tuned.values[path]) for path in tuned.history.values}
    failed = int(tuned.history.failed_runs.sum())
    if json:
        scores = {"initial_score": tuned.initial_score, "score": tuned.score, "failed_runs": failed}
        print_json(
            {"values": values, **scores, "filter_cycles": tuned.filter_cycles, "output": output}
        )
        return
    rows = [
        (path, " ".join(f"{x:.5g}" for x in value.flat))
        for path, value in values.items()
        if ".layers." not in path
    ]
    rows += [("Loss on unseen runs", f"{tuned.score:.5g}, from {tuned.initial_score:.5g}")]
    print_table([*rows, ("Failed runs", failed), ("Filter", output), ("History", plot)])
