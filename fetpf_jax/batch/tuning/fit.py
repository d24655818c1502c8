"""`tune`: from what is asked for to a problem, and back."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._jax.arguments import holds_users_code
from ..._jax.boundary import entry_point, outside_any_mesh, warn_caller
from ..._jax.draws import subkey
from ...core.checks import check_count, check_positive
from ...filters.base import AbstractFilter
from ...io.files import PathLike
from ...models.driven import Driven, Inputs, Model, as_inputs, first_model
from ..layout import Layout, check_batch
from ..progress import Progress
from ..setup import Setup
from .loop import History, Plateau, Schedule, Scorer, checkpoint_of, train
from .objectives import Objective, as_objective, negative_log_likelihood
from .parameters import (
    ARGUMENTS,
    Coordinate,
    ModelFunction,
    UnknownParameter,
    assumed_positive,
    built,
    coordinates,
    in_network,
    naming_static_arguments,
    numeric_arguments,
)
from .peak import newton_polish
from .problem import Problem
from .series import Data, Series, checked_panel, of_many, of_one
from .sources import Recorded, Simulated, Source
from .trouble import ended_worse, held_positive, leave_out_failed, warn_if_bad

if TYPE_CHECKING:
    import optax

_USUAL = ("inflation",)
_MAX_STEPS = 500
_PLATEAU_STEPS = 15


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The outcome of `tune`.

    Attributes:
        filter, model, members: The set-up, with the tuned values in it.
        values: The tuned leaves and arguments, by path. Those of `per_series` have a first axis of
            series, and the set-up has a typical one.
        history: The `loss`, `gradient_norm`, `failed_runs` and small `values` of each step.
        score, initial_score: The mean loss per cycle after and before, on seeds (and held-out
            rows) that were not trained on. NaN if one of those runs failed.
        filter_cycles: The cycles filtered over all runs, those for the scores included.
        standard_errors: Those of the model's values, by path, after a fit of at most 12 numbers to
            a series by likelihood. Infinite if the series does not determine one, and NaN if the
            likelihood has no clear peak.
        series, per_series: The labels of several series, and the paths with a value for each.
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
    series: Sequence[Any] = ()
    per_series: Sequence[str] = ()


def default_optimiser(steps: int, learning_rate: float = 0.05) -> "optax.GradientTransformation":
    """Adam with a cosine decay. Its memory is short, as early gradients can be far the largest."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps, alpha=0.01), b2=0.99)


@entry_point
@outside_any_mesh()
def tune(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model | ModelFunction,
    members: int,
    parameters: str | Sequence[str] = _USUAL,
    *,
    objective: str | Objective | None = None,
    optimiser: "optax.GradientTransformation | None" = None,
    learning_rate: float | None = None,
    steps: int | None = None,
    runs: int = 24,
    batch: int | None = None,
    gradient_window: int = 8,
    clip: float | None = 10.0,
    constraints: Mapping[str, str] | None = None,
    true_model: Model | None = None,
    score_cycles: int = 2000,
    observations: Any = None,
    times: Any = None,
    inputs: Any = None,
    start: float = 0.0,
    truth: Any = None,
    series: Sequence[Any] | Mapping[Any, Any] | None = None,
    per_series: str | Sequence[str] = (),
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
            will do: "inflation", "target", "observation.covariance", "model.gamma". By default
            "inflation", unless there is `per_series`.
        objective: "squared_error" (the default with a truth), "crps", "log_likelihood" (the default
            without), or a function of a `Result` and its truth that gives each cycle a loss.
        optimiser: Any of optax, whose last step is then the answer. It works in unitless
            coordinates, such as logarithms. By default Adam, with a cosine decay.
        learning_rate: The default optimiser's first: 0.05, or 0.005 for a network's `layers`.
        steps: Those of the optimiser. By default 500, or on a series until it has converged.
        runs: How many are filtered in each step.
        batch: The most of them that a device takes at once. By default, as many as fit its memory.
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
        series: Several to train on, in a list or a dict. Each is its observations, or a dict of its
            `observations` and any of `times`, `inputs`, `start` and `truth`. A step sees `runs` of
            them. One that fails is left out, with a warning.
        per_series: Names, as in `parameters`, of values that each series has for itself.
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
    until_converged = steps is None and optimiser is None
    steps = _MAX_STEPS if steps is None else steps
    for name, count in [("steps", steps), ("runs", runs), ("gradient_window", gradient_window)]:
        check_count(name, count)
    check_batch(batch)
    for name, number in [("clip", clip), ("learning_rate", learning_rate)]:
        if number is not None:
            check_positive(name, number)
    if optimiser is not None and learning_rate is not None:
        raise ValueError("learning_rate is the default optimiser's; give yours its own")
    function, model = model, built(model)
    setup = Setup(filter, model, members)
    if observations is None and series is None:
        if times is not None or truth is not None or holdout or start:
            raise ValueError("times, start, truth and holdout describe a series: give observations")
        data = _simulated(setup, true_model or model, inputs, gradient_window, score_cycles)
    elif true_model is not None:
        raise ValueError("true_model simulates data, so it does not go with observations")
    elif series is None:
        data = of_one(Series.of(setup, holdout, observations, times, inputs, start, truth), setup)
    elif start or any(x is not None for x in (observations, times, inputs, truth)):
        raise ValueError(
            "with series=, each gives its own observations, times, inputs, start and truth"
        )
    else:
        data = of_many(checked_panel(setup, holdout, series), setup, runs)
    training, inputs = data.training, data.inputs

    names, own = ([x] if isinstance(x, str) else list(x) for x in (parameters, per_series))
    if own and series is None:
        raise ValueError("per_series needs several series; give series=")
    names = [] if own and parameters is _USUAL else names
    choose = functools.partial(
        _coordinates, setup, function, constraints=constraints or {}, relative=optimiser is None
    )
    chosen = choose(names + own)
    separate = tuple(choose(own)) if own else ()
    loss = as_objective(objective, data.has_truth)
    if loss is negative_log_likelihood and any(path.startswith("model.") for path in chosen):
        flaw = filter.likelihood_flaw(members, first_model(model, inputs).observation)
        if flaw is not None:
            raise ValueError(f"the {type(filter).__name__} cannot fit a model: {flaw}")
    if isinstance(training, Recorded) and any(
        x.startswith("model.") and in_network(x) for x in chosen
    ):
        training = dataclasses.replace(training, staggered=True)
    problem = Problem(
        setup,
        function if any(path.startswith(ARGUMENTS) for path in chosen) else None,  # pyright: ignore[reportArgumentType]
        chosen,
        training,
        inputs,
        loss,
        gradient_window,
        Layout.balanced(runs, max_batch=runs).in_groups(batch or runs),
        separate,
    )
    origin = {
        path: jnp.zeros((len(data.labels),) * (path in separate) + x.origin.shape, x.origin.dtype)
        for path, x in chosen.items()
    }
    rate = learning_rate or (0.005 if any(map(in_network, chosen)) else 0.05)
    plateau = _plateau(training, loss) if until_converged else None
    schedule = Schedule(optimiser or default_optimiser(steps, rate), steps, runs, clip, plateau)
    keeper = None if checkpoint is None else checkpoint_of(checkpoint, key, problem, schedule, rate)
    with naming_static_arguments(chosen):
        free, history, layout = train(subkey(key, 0), problem, origin, schedule, progress, keeper)

    problem = dataclasses.replace(problem, layout=layout)
    free = jax.device_get(free)
    errors = {}
    cycles = runs * len(history.loss) * training.length

    def scorer(number: int, source: Source, segments: int) -> Scorer:
        return Scorer(
            subkey(key, number), dataclasses.replace(problem, source=source), segments, runs
        )

    unseen = scorer(1, data.scoring, data.scoring_segments)
    if data.labels:
        for message in leave_out_failed(unseen, free, data.labels):
            warn_caller(message)
    if data.fitting is not None and loss is negative_log_likelihood:
        fitting = scorer(2, data.fitting, data.fitting.lap)
        fitting.counted = unseen.counted
        free, errors = newton_polish(problem, fitting, free, move=optimiser is None)
        cycles += fitting.cycles

    after, scored = unseen.totals(free)
    before, _ = unseen.totals(origin)
    score, initial = (float(x.sum() / scored) for x in (after, before))
    assumed = [x for x in assumed_positive(chosen, constraints or {}) if x not in separate]
    for message in held_positive(problem, unseen, free, assumed):
        warn_caller(message)
    cycles += unseen.cycles
    outcome = history, score, initial, cycles, errors, data.labels, separate
    tuned = Tuned(*problem.setup_at(free), problem.values(free), *outcome)
    if keeper is not None:
        keeper.remove()
    warn_if_bad(tuned, runs, ended_worse(after, before))
    return tuned


def _plateau(source: Source, loss: Objective) -> Plateau | None:
    """Give the test of convergence. Only on a series is the loss steady enough for one."""
    if isinstance(source, Simulated):
        return None
    steps = source.lap * -(-_PLATEAU_STEPS // source.lap)
    if loss is negative_log_likelihood:  # Half a unit over the series is one standard error.
        return Plateau(steps, absolute=0.5 / int(source.scored.sum()), relative=0)
    return Plateau(steps, absolute=0, relative=1e-3)


def _inputs_of_both(model: Model, true_model: Model, inputs: Any) -> Inputs:
    driven = [each for each in (model, true_model) if isinstance(each, Driven)] or [model]
    return {name: x for each in driven for name, x in as_inputs(each, inputs).items()}


def _simulated(
    setup: Setup, true_model: Model, inputs: Any, window: int, score_cycles: int
) -> Data:
    inputs = _inputs_of_both(setup.model, true_model, inputs)
    check_count("score_cycles", score_cycles)
    setup.check(inputs, first_model(true_model, inputs).observed_size())
    segments = -(-score_cycles // window)
    scoring = Simulated(true_model, window, score_cycles // 10)
    return Data(Simulated(true_model, window), scoring, segments, inputs, has_truth=True)


def _coordinates(
    setup: Setup,
    function: Any,
    names: Sequence[str],
    constraints: Mapping[str, str],
    relative: bool,
) -> dict[str, Coordinate]:
    try:
        return coordinates(setup, names, constraints, numeric_arguments(function), relative)
    except UnknownParameter as error:
        if holds_users_code(setup.model):
            raise ValueError(
                f"{error}. If a function of the model closes over a module, that hides its "
                "weights; pass the module itself, as in RK4(module, dt), hold it in an "
                "Equinox module, or bind it by jax.tree_util.Partial"
            ) from None
        raise
