"""`tune`: from what is asked for to a problem, and back."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..assimilation.run import Observations, checked_series
from ..batches.checkpoint import Checkpoint
from ..batches.layout import Layout
from ..batches.setup import Setup
from ..core.checks import as_real, check_count, check_positive, check_shape
from ..core.files import PathLike, check_output, versions
from ..core.fingerprint import fingerprint
from ..core.labels import by_name
from ..core.progress import Progress
from ..core.user_code import warn_caller
from ..filters import AbstractFilter
from ..models import Driven
from ..models.clock import as_times, check_regular, from_first_date, run_dates
from ..models.driven import Inputs, Model, as_inputs, first_model
from ..numerics.draws import subkey
from ..numerics.meshes import outside_any_mesh
from .arguments import ARGUMENTS, ModelFunction, built, naming_static_arguments, numeric_arguments
from .loop import History, Plateau, Schedule, Scorer, train
from .objectives import Objective, as_objective, negative_log_likelihood
from .parameters import assumed_positive, coordinates, in_network
from .problem import Problem
from .sources import Recorded, Simulated, Source
from .standard_errors import refined
from .trouble import ended_worse, held_positive

if TYPE_CHECKING:
    import optax

_LONGEST_SEGMENT = 128  # Of a series, per step.
_MOST_STEPS = 500
_PLATEAU_STEPS = 15


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The outcome of `tune`.

    Attributes:
        filter, model, members: The set-up, with the tuned values in it.
        values: The tuned leaves and arguments, by path.
        history: The `loss`, `gradient_norm`, `failed_runs` and small `values` of each step.
        score, initial_score: The mean loss per cycle after and before, on seeds (and held-out
            rows) that were not trained on. NaN if one of those runs failed.
        filter_cycles: The cycles filtered over all runs, those for the scores included.
        standard_errors: Those of the model's values, by path, after a fit of at most 12 numbers to
            a series by likelihood. Infinite if the series does not determine one, and NaN if the
            likelihood has no clear peak.
    """

    filter: AbstractFilter
    model: Model
    members: int
    values: dict[str, Array]
    history: History
    score: float
    initial_score: float
    filter_cycles: int
    standard_errors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


def default_optimiser(steps: int, learning_rate: float = 0.05) -> "optax.GradientTransformation":
    """Adam with a cosine decay. Its memory is short, as early gradients can be far the largest."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps, alpha=0.01), b2=0.99)


@outside_any_mesh
def tune(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model | ModelFunction,
    members: int,
    parameters: str | Sequence[str] = "inflation",
    *,
    objective: str | Objective | None = None,
    optimiser: "optax.GradientTransformation | None" = None,
    learning_rate: float | None = None,
    steps: int | None = None,
    runs: int = 24,
    gradient_window: int = 8,
    clip: float | None = 10.0,
    constraints: Mapping[str, str] | None = None,
    true_model: Model | None = None,
    score_cycles: int = 2000,
    observations: ArrayLike | None = None,
    times: ArrayLike | None = None,
    inputs: Any = None,
    start: float = 0.0,
    truth: ArrayLike | None = None,
    holdout: float = 0.0,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> Tuned:
    """Fit leaves of a filter or its model, on simulations or on a series of observations.

    A batch of runs is carried from step to step. A step advances it by one window of simulated
    cycles, or by up to 128 rows of the series. A run that fails is left out, and starts afresh.

    A fit of a few of the model's values to a series, by likelihood, ends with Newton's method on
    the likelihood itself. That removes the bias of the gradient, and gives standard errors.

    Args:
        key: Draws the runs.
        filter: The filter to start from.
        model: The model to start from, or a function that returns it. The function's numeric
            defaults, and the keywords of a `functools.partial`, can then be tuned by name.
        members: The size of the ensemble.
        parameters: Names of leaves, subtrees or arguments. Any end of a dotted path that picks one
            will do: "inflation", "target", "observation.covariance", "model.gamma".
        objective: "squared_error" (the default with a truth), "crps", "log_likelihood" (the default
            without), or a function of a `Result` and its truth that gives each cycle a loss.
        optimiser: Any of optax, whose last step is then the answer. It works in unitless
            coordinates, such as logarithms. By default Adam, with a cosine decay.
        learning_rate: The default optimiser's first: 0.05, or 0.005 for a network's `layers`.
        steps: Those of the optimiser. By default 500, or on a series until it has converged.
        runs: How many are filtered side by side.
        gradient_window: As in `assimilate`.
        clip: No run's gradient is longer than this multiple of the batch's median length.
        constraints: By name: "positive", "fraction", "covariance" or "real". Our own fields know
            theirs, and an argument that starts positive stays so.
        true_model: Simulates the truths; by default the model as given.
        score_cycles: The length of the simulated runs that give the scores.
        observations, times: A series to train on, as in `assimilate`.
        inputs: Those of a `Driven` model, with a row per observation. Simulations repeat them.
        start: The time of the model's initial distribution, for a series.
        truth: The true states of the series, if known.
        holdout: The last share of the series, which is then kept for the scores alone.
        checkpoint: A file that holds the tuning while it runs. The same call resumes from it.
        progress: Called with the steps done and their total.

    Returns:
        The tuned filter and model, their values and scores, and the history.

    Example:
        >>> key, name = jax.random.key(0), "observation_variance"
        >>> flows = fj.simulate(key, fj.local_level(), 60).observations
        >>> tuned = fj.tune(key, fj.ETKF(), fj.local_level, 30, name, observations=flows, runs=4)
        >>> list(tuned.standard_errors)
        ['model.arguments.observation_variance']
    """
    until_converged, steps = (
        steps is None and optimiser is None,
        _MOST_STEPS if steps is None else steps,
    )
    for name, count in [("steps", steps), ("runs", runs), ("gradient_window", gradient_window)]:
        check_count(name, count)
    for name, number in [("clip", clip), ("learning_rate", learning_rate)]:
        if number is not None:
            check_positive(name, number)
    if optimiser is not None and learning_rate is not None:
        raise ValueError("learning_rate is the default optimiser's; give yours its own")
    function, model = model, built(model)
    setup = Setup(filter, model, members)
    if observations is None:
        if times is not None or truth is not None or holdout or start:
            raise ValueError("times, start, truth and holdout describe a series: give observations")
        inputs = _inputs_of_both(model, true_model or model, inputs)
        sources = _simulated(setup, true_model or model, inputs, gradient_window, score_cycles)
    elif true_model is not None:
        raise ValueError("true_model simulates data, so it does not go with observations")
    else:
        dates = run_dates(times, observations, inputs)
        observations, inputs = checked_series(model, observations, inputs, dates)
        truth = by_name("truth", truth, first_model(model, inputs).names, dates=dates)
        sources = _recorded(setup, observations, inputs, truth, times, start, holdout)
    training, scoring, scoring_segments = sources

    names = [parameters] if isinstance(parameters, str) else parameters
    chosen = coordinates(
        setup, names, constraints or {}, numeric_arguments(function), relative=optimiser is None
    )
    loss = as_objective(objective, has_truth=observations is None or truth is not None)
    if loss is negative_log_likelihood and any(path.startswith("model.") for path in chosen):
        flaw = filter.likelihood_flaw(members, first_model(model, inputs).observation)
        if flaw is not None:
            raise ValueError(f"the {type(filter).__name__} cannot fit a model: {flaw}")
    problem = Problem(
        setup,
        function if any(path.startswith(ARGUMENTS) for path in chosen) else None,  # pyright: ignore[reportArgumentType]
        chosen,
        training,
        inputs,
        loss,
        gradient_window,
        Layout.balanced(runs, max_batch=runs),
    )
    origin = {path: jnp.zeros_like(each.origin) for path, each in chosen.items()}
    rate = learning_rate or (0.005 if any(map(in_network, chosen)) else 0.05)
    plateau = _plateau(training, loss) if until_converged else None
    schedule = Schedule(optimiser or default_optimiser(steps, rate), steps, runs, clip, plateau)
    keeper = None if checkpoint is None else _checkpoint(checkpoint, key, problem, schedule, rate)
    with naming_static_arguments(chosen):
        free, history = train(subkey(key, 0), problem, origin, schedule, progress, keeper)

    free, errors, cycles = jax.device_get(free), {}, runs * len(history.loss) * training.length
    if isinstance(training, Recorded) and loss is negative_log_likelihood:
        fitting = Scorer(subkey(key, 2), problem, len(training.starts), runs)
        free, errors = refined(problem, fitting, free, move=optimiser is None)
        cycles += fitting.cycles

    unseen = Scorer(
        subkey(key, 1), dataclasses.replace(problem, source=scoring), scoring_segments, runs
    )
    (after, scored), (before, _) = unseen.totals(free), unseen.totals(origin)
    score, initial = (float(x.sum() / scored) for x in (after, before))
    for message in held_positive(
        problem, unseen, free, assumed_positive(chosen, constraints or {})
    ):
        warn_caller(message)
    cycles += unseen.cycles
    tuned = Tuned(
        *problem.setup_at(free), problem.values(free), history, score, initial, cycles, errors
    )
    if keeper is not None:
        keeper.remove()
    _warn_if_bad(tuned, runs, ended_worse(after, before))
    return tuned


def _plateau(source: Source, loss: Objective) -> Plateau | None:
    """Only on a series is the loss steady enough to tell. It is compared over whole laps."""
    if not isinstance(source, Recorded):
        return None
    lap = len(source.starts)
    steps = lap * -(-_PLATEAU_STEPS // lap)
    if loss is negative_log_likelihood:  # Half a unit over the series is one standard error.
        return Plateau(steps, absolute=0.5 / int(source.scored.sum()), relative=0)
    return Plateau(steps, absolute=0, relative=1e-3)


def _checkpoint(
    path: PathLike, key: PRNGKeyArray, problem: Problem, schedule: Schedule, rate: float
) -> Checkpoint:
    check_output(path)
    described = {name: x for name, x in vars(problem).items() if name != "layout"}
    described |= {"key": key, "rate": rate, "schedule": schedule._replace(optimiser=None)}
    identity = {"fingerprint": fingerprint([described]), "versions": versions()}
    return Checkpoint(Path(path), "tuning", identity)


def _warn_if_bad(tuned: Tuned, runs: int, worse: bool) -> None:
    if has_failed(tuned, runs):
        warnings.warn(describe_failed_tuning(tuned), stacklevel=4)
    elif worse:
        warnings.warn(
            f"the tuning ended worse than it began, with a loss of {tuned.score:.5g} from "
            f"{tuned.initial_score:.5g}; try a smaller learning rate, or more runs",
            stacklevel=4,
        )


def has_failed(tuned: Tuned, runs: int) -> bool:
    """Whether the last values make runs fail. Some models fail now and then at any values."""
    always = tuned.history.failed_runs[-1] == runs
    return not np.isfinite(tuned.score) and bool(always or np.isfinite(tuned.initial_score))


def describe_failed_tuning(tuned: Tuned) -> str:
    last = [f"{path} = {x[-1]:.4g}" for path, x in tuned.history.values.items() if x.ndim == 1]
    return (
        f"the tuning failed: runs fail with the values that it ended at ({', '.join(last[:8])}); "
        "give constraints for any that must stay positive, or a smaller learning rate"
    )


def _inputs_of_both(model: Model, true_model: Model, inputs: Any) -> Inputs:
    driven = [each for each in (model, true_model) if isinstance(each, Driven)] or [model]
    return {name: x for each in driven for name, x in as_inputs(each, inputs).items()}


def _simulated(
    setup: Setup, true_model: Model, inputs: Inputs, window: int, score_cycles: int
) -> tuple[Source, Source, int]:
    check_count("score_cycles", score_cycles)
    setup.check(inputs, first_model(true_model, inputs).observed_size())
    segments = -(-score_cycles // window)
    return (
        Simulated(true_model, window),
        Simulated(true_model, window, score_cycles // 10),
        segments,
    )


def _recorded(
    setup: Setup,
    observations: Observations,
    inputs: Inputs,
    truth: Any,
    times: Any,
    start: float,
    holdout: float,
) -> tuple[Source, Source, int]:
    rows, model = len(observations), first_model(setup.model, inputs)
    setup.check(inputs, observations.shape[1])
    if truth is not None:
        truth = as_real("truth", truth)
        check_shape("truth", truth.shape, rows, model.state_shape().size)
        if not np.isfinite(truth).all():
            raise ValueError("truth must be finite in every row")
    if times is None:
        check_regular(start, 0, rows, model.interval)
    else:
        times = as_times(from_first_date(times), rows, as_real("start", start))
    series = observations, truth, times
    trained = rows - int(np.ceil(holdout * rows)) if 0 <= holdout < 1 else 0
    if trained < 1:
        raise ValueError(f"holdout must be a share that leaves rows to train on, got {holdout}")
    training, scoring = (
        Recorded.cut(series, start, model.interval, scored, _LONGEST_SEGMENT)
        for scored in (range(trained), range(trained if holdout else 0, rows))
    )
    return training, scoring, len(scoring.starts)
