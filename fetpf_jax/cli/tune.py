"""`fetpf tune`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
from cyclopts import Parameter

from .. import io, plots, tuning
from ..assimilation.setup import Setup
from ..core.checks import check_count, check_positive
from ..experiments import free_run
from ..io.files import check_output
from ..io.objects import check_json_name
from ..models import StateSpaceModel
from ..plots.canvas import FIGURE_SUFFIXES, save_figure
from ..shrinkage import RBLW, FixedGamma, LearnedShrinkage
from ..tuning.fit import default_optimiser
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
    skewed: bool = False,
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
        skewed: With --learn, let the network also skew the synthetic members.
        objective: By default squared-error with a truth, and log-likelihood without.
        steps: Of the optimiser, Adam with a cosine decay.
        runs: How many are filtered side by side.
        gradient_window: The number of cycles after which gradients are cut.
        learning_rate: The first step size (default 0.05, or 0.005 for a network).
        holdout: The last share of the series, which is then kept for the score alone.
        output: The JSON file of the tuned filter.
        plot: The figure of the history (default the output's name with .png).
    """
    plot = plot or output.with_suffix(".png")
    check_output(output)
    check_json_name(output)
    check_output(plot, FIGURE_SUFFIXES)
    check_count("--steps", steps)
    optimiser = None
    if learning_rate is not None:
        check_positive("--learning-rate", learning_rate)
        optimiser = default_optimiser(steps, learning_rate)

    system = build_model(model, "lorenz63" if observations is None else "local-level")
    if observations is None:
        refuse([*given(series), *["holdout"] * bool(holdout)], "without a file of observations")
    data = {} if observations is None else _series(observations, series, system, dialect)
    names = [name.strip().replace("-", "_") for name in parameters.split(",")] if parameters else []
    setup = Builder(system, dialect).setup(_with_room(filter, names), 100 if data else None)
    key = jax.random.key(seed)
    setup, names = _tunable(key, setup, names, learn, skewed)

    with progress_bar("Tuning") as progress:
        tuned = tuning.tune(
            key,
            *setup,
            names,
            objective=objective and objective.replace("-", "_"),
            optimiser=optimiser,
            steps=steps,
            runs=runs,
            gradient_window=gradient_window,
            holdout=holdout,
            progress=progress,
            **data,
        )
    # Values of the model that an earlier tuning set are saved again with the new ones.
    before, after = (named_leaves({"model": each}) for each in (system, setup.model))
    earlier = {path: x for path, x in after.items() if not np.array_equal(x, before[path])}
    io.save_filter(output, dataclasses.replace(tuned, values=earlier | tuned.values))
    save_figure(plot, plots.plot(tuned))
    _report(tuned, output, plot, json)


def _series(
    path: Path, flags: SeriesFlags, model: StateSpaceModel, dialect: io.Dialect
) -> dict[str, Any]:
    found = read_series(path, flags, model, dialect)
    clock = start_clock(found, flags, dialect)
    times = clock.times(found, model.interval)
    return {
        "observations": found.values,
        "times": times,
        "truth": found.truth,
        "start": clock.start,
    }


def _with_room(flags: FilterFlags, names: list[str]) -> FilterFlags:
    """A radius that is tuned needs a bound above it."""
    wider = dataclasses.replace(flags, max_radius=2 * (flags.radius or DEFAULT_RADIUS))
    wanted = flags.max_radius is None and any(name.endswith("radius") for name in names)
    return wider if wanted and "max_radius" not in inapplicable(wider) else flags


def _tunable(
    key: jax.Array, setup: Setup, names: list[str], learn: bool, skewed: bool
) -> tuple[Setup, list[str]]:
    """The set-up with an estimator that has the leaves to tune, and their names."""
    filter, estimator = setup.filter, getattr(setup.filter, "shrinkage", None)
    if learn and estimator is None:
        refuse(["learn"], f"to the {type(filter).__name__}, which has no synthetic members")
    if skewed and not learn:
        refuse(["skewed"], "without --learn")
    if skewed and isinstance(estimator, LearnedShrinkage) and not estimator.skewed:
        refuse(["skewed"], "to a saved network that was made without it")
    if learn and not isinstance(estimator, LearnedShrinkage):
        network = LearnedShrinkage.create(key, free_run(key, setup.model, 2000), skewed=skewed)
        filter = dataclasses.replace(filter, shrinkage=network)
    elif "gamma" in names and isinstance(estimator, RBLW):
        filter = dataclasses.replace(filter, shrinkage=FixedGamma(0.5, estimator.rule))
    usual = [name for name in ("inflation", "rejuvenation", "bandwidth") if hasattr(filter, name)]
    return setup._replace(filter=filter), names + ["shrinkage.layers"] * learn or usual[:1]


def _report(tuned: tuning.Tuned, output: Path, plot: Path, json: bool) -> None:
    values = {path: np.asarray(tuned.values[path]) for path in tuned.history.values}
    failed = int(tuned.history.failed_runs.sum())
    if json:
        scores = {"initial_score": tuned.initial_score, "score": tuned.score, "failed_runs": failed}
        print_json(
            {"values": values, **scores, "filter_cycles": tuned.filter_cycles, "output": output}
        )
        return
    rows = [(path, " ".join(f"{x:.5g}" for x in value.flat)) for path, value in values.items()]
    rows += [("Loss on unseen runs", f"{tuned.score:.5g}, from {tuned.initial_score:.5g}")]
    print_table([*rows, ("Failed runs", failed), ("Filter", output), ("History", plot)])
