"""`fetpf tune`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import FilterFlags, ModelFlags, SeriesFlags
from .options import Batch, FilterGroup, Json, ModelGroup, Precision, Reading, Seed, SeriesGroup

if TYPE_CHECKING:
    from ..batch.tuning.fit import Tuned


def tune(
    observations: Path | None = None,
    /,
    *,
    parameters: str | None = None,
    by: str | None = None,
    per_series: str | None = None,
    constraints: list[str] | None = None,
    learn: bool = False,
    skewed: bool = False,
    memory: bool = False,
    convolutional: bool = False,
    width: int | None = None,
    objective: Literal["squared-error", "crps", "log-likelihood"] | None = None,
    steps: int | None = None,
    runs: int = 24,
    batch: Batch = None,
    gradient_window: int = 8,
    learning_rate: float | None = None,
    clip: float = 10.0,
    score_cycles: int = 2000,
    holdout: float = 0.0,
    output: Annotated[Path, Parameter(alias="-o")] = Path("filter.json"),
    plot: Path | None = None,
    seed: Seed = 0,
    model: ModelGroup = ModelFlags(),
    filter: FilterGroup = FilterFlags(),
    series: SeriesGroup = SeriesFlags(),
    dialect: Reading = Dialect(),
    precision: Precision = "float64",
    json: Json = False,
) -> None:
    """Fit settings of a filter or a model by gradient, and save them for --filter.

    A tuning that was killed resumes when the same command is given again.

    Args:
        observations: A series to train on, as for `assimilate`. Without it, truths are simulated.
        parameters: What to tune, separated by commas, such as inflation,gamma,target or
            arguments of the model's function (default inflation, or else rejuvenation).
        by: A column of labels, each of which has a series of its own. They share the parameters.
        per_series: With --by, what each series has for itself, separated by commas.
        constraints: NAME=positive, fraction, covariance or real. May be repeated. An argument that
            starts positive stays so by default.
        learn: Train a network that gives the inflation, gamma and the target from the forecast.
        skewed: With --learn, let the network also skew the synthetic members.
        memory: With --learn, let the network also see the moments of the last posterior.
        convolutional: With --learn and --filter lfetpf, share the network's weights over space, so
            that it serves a grid of any size. That of --filter letkf always does.
        width: With --learn, the size of the network's hidden layers (default 32).
        objective: By default squared-error with a truth, and log-likelihood without.
        steps: Of the optimiser, Adam with a cosine decay (default 500, or on a series until it
            has converged).
        runs: How many are filtered in each step.
        gradient_window: The number of cycles after which gradients are cut.
        learning_rate: The first step size (default 0.05, or 0.005 for a network).
        clip: No run's gradient is longer than this multiple of the median over the runs.
        score_cycles: The length of the simulated runs that give the score.
        holdout: The last share of the series, which is then kept for the score alone.
        output: The JSON file of the tuned filter.
        plot: The figure of the history (default the output's name with .png).
    """
    from ..workflows.tuning import tune_to_file
    from .settings import set_precision
    from .terminal import progress_bar

    set_precision(precision)
    plot = plot or output.with_suffix(".png")
    network = {"skewed": skewed, "memory": memory, "convolutional": convolutional, "width": width}
    with progress_bar("Tuning") as progress:
        tuned = tune_to_file(
            output,
            plot,
            observations,
            parameters=parameters,
            by=by,
            per_series=per_series,
            constraints=constraints or (),
            learn=learn,
            network={
                name: value
                for name, value in network.items()
                if value is not None and value is not False
            },
            objective=objective,
            steps=steps,
            runs=runs,
            batch=batch,
            gradient_window=gradient_window,
            learning_rate=learning_rate,
            clip=clip,
            score_cycles=score_cycles,
            holdout=holdout,
            seed=seed,
            model=model,
            filter=filter,
            series=series,
            dialect=dialect,
            progress=progress,
        )
    _report(tuned, output, plot, json)


def _report(tuned: "Tuned", output: Path, plot: Path, json: bool) -> None:
    import numpy as np

    from .terminal import print_json, print_table, with_error

    values = {path: np.asarray(tuned.values[path]) for path in tuned.history.values}
    values |= {path: np.asarray(tuned.values[path]) for path in tuned.per_series}
    errors, steps = tuned.standard_errors, len(tuned.history.loss)
    failed = int(tuned.history.failed_runs.sum())
    if json:
        scores = {"initial_score": tuned.initial_score, "score": tuned.score, "failed_runs": failed}
        work = {"steps": steps, "filter_cycles": tuned.filter_cycles}
        work |= {"series": tuned.series} if tuned.series else {}
        print_json(
            {"values": values, "standard_errors": errors, **scores, **work, "output": output}
        )
        return

    def shown(path: str, index: Any = ...) -> str:
        if path not in errors:
            return " ".join(f"{x:.5g}" for x in values[path][index].flat)
        return ", ".join(map(with_error, values[path][index].flat, errors[path][index].flat))

    rows = [(path, shown(path)) for path in values if path not in tuned.per_series]
    for path in tuned.per_series:
        rows += [(f"{path}, {label}", shown(path, k)) for k, label in enumerate(tuned.series)]
    rows += [("Loss on unseen runs", f"{tuned.score:.5g}, from {tuned.initial_score:.5g}")]
    print_table(
        [*rows, ("Steps", steps), ("Failed runs", failed), ("Filter", output), ("History", plot)]
    )
