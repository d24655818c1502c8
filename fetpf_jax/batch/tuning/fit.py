"""`tune`: from what is asked for to a problem, and back."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._jax.arguments import holds_users_code
from ..._jax.boundary import entry_point, outside_any_mesh, warn_caller
from ..._jax.draws import subkey
from ...core.checks import check_count, check_positive
from ...drivers.cycle import inconsistency
from ...drivers.state import Gradient
from ...filters.base import AbstractFilter
from ...io.files import PathLike
from ...models.driven import Inputs, Model, first_model, row_of
from ..checkpoint import Checkpoint
from ..layout import Layout, check_batch
from ..progress import Progress
from ..setup import Setup, checked_truths
from .loop import Plateau, Schedule, checkpoint_of, train
from .objectives import Objective, as_objective, negative_log_likelihood
from .outcome import Tuned, best_of, ending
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
    stacked_origins,
)
from .problem import Problem
from .series import Data, Series, checked_panel, of_many, of_one
from .sources import Recorded, Simulated, Source
from .vector import Vector

if TYPE_CHECKING:
    import optax

SCORE_CYCLES = 2000
_USUAL = ("inflation",)
_MAX_STEPS = 500
_PROPOSING = 100  # The steps on simulations, if a search follows them.
_SCORED_WINDOWS = 4  # In one call of a program without gradients.
_SHORT_WINDOW = 8  # In cycles. It suits chaotic models, such as Lorenz '63.
_PLATEAU_STEPS = 15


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
    gradient_window: int | None = None,
    clip: float | None = 10.0,
    constraints: Mapping[str, str] | None = None,
    starts: Sequence[Mapping[str, Any]] | None = None,
    true_model: Model | None = None,
    score_cycles: int = SCORE_CYCLES,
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
    Any other tuning of up to 12 numbers ends with a search on whole runs, since a gradient cannot
    see a lost track. A model's parameters take the consistent gradient, where the filter has one.
    A tuning that ends worse than it began returns its start, with a warning.

    Args:
        key: Draws the runs.
        filter: The filter to start from.
        model: The model to start from, or a function that returns it. The function's numeric
            defaults, and the keywords of a `functools.partial`, can then be tuned by name.
        members: The size of the ensemble.
        parameters: Names of leaves, subtrees or arguments. Any end of a dotted path that picks one
            will do: "inflation", "target", "observation.covariance", "model.gamma". By default
            "inflation", unless there is `per_series`.
        objective: "squared_error" (the default with a truth), "crps", "energy",
            "log_likelihood" (the default without), or a function of a `Result` and its truth that
            gives each cycle a loss.
        optimiser: Any of optax, whose last step is then the answer. It works in unitless
            coordinates, such as logarithms. By default Adam, with a cosine decay.
        learning_rate: The default optimiser's first: 0.05, or 0.005 for a network's `layers`.
        steps: Those of the optimiser. By default 500; 100 if a search follows on simulations; and
            on a series until it has converged. No stage of a search takes more generations.
        runs: How many are filtered in each step, and in each batch of a search.
        batch: The most of them that a device takes at once. By default, as many as fit its memory.
        gradient_window: As in `assimilate`. By default 8. If a model alone is fitted to a series,
            it is lengthened for as long as the runs' gradients do not grow.
        clip: No run's gradient is longer than this multiple of the batch's median length.
        constraints: By name: "positive", "fraction", "covariance" or "real". Our own fields know
            theirs, and an argument that starts positive stays so.
        starts: Dicts of starting values by name, which are all tuned in one batch. The best is
            returned, and all are kept in its `starts`.
        true_model: Simulates the truths; by default the model as given.
        score_cycles: The length of the simulated runs that give the scores, and end a search.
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
    window = _SHORT_WINDOW if gradient_window is None else gradient_window
    for name, count in [("steps", steps), ("runs", runs), ("gradient_window", window)]:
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
        data = _simulated(setup, true_model or model, inputs, window, score_cycles)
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
        np.int32(window),
        Layout.balanced(runs, max_batch=runs).in_groups(batch or runs),
        separate,
        starts=None if starts is None else stacked_origins(chosen, starts),
    )
    origin = {
        path: jnp.zeros((len(data.labels),) * (path in separate) + x.origin.shape, x.origin.dtype)
        for path, x in chosen.items()
    }
    rate = learning_rate or (0.005 if any(map(in_network, chosen)) else 0.05)
    plateau = _plateau(training, loss) if until_converged else None
    schedule = Schedule(optimiser or default_optimiser(steps, rate), steps, runs, clip, plateau)

    def checkpoint_for(problem: Problem) -> Checkpoint | None:
        return (
            None if checkpoint is None else checkpoint_of(checkpoint, key, problem, schedule, rate)
        )

    # A tuning that was saved before `tune` made the following choices goes on without them.
    saved = checkpoint_for(problem)
    afresh = not (saved and saved.is_saved())
    if afresh and until_converged and plateau is None and Vector.if_few(problem, origin):
        schedule = Schedule(default_optimiser(_PROPOSING, rate), _PROPOSING, runs, clip, None)
    choosing = afresh and all(x.startswith("model.") for x in chosen)
    if choosing:
        problem = dataclasses.replace(problem, gradient=_gradient_for(setup, inputs))
    lengthen = choosing and gradient_window is None
    with naming_static_arguments(chosen):
        trained = train(
            subkey(key, 0), problem, origin, schedule, progress, checkpoint_for, lengthen
        )

    assumed = [x for x in assumed_positive(chosen, constraints or {}) if x not in separate]
    generations = steps if optimiser is None else 0
    endings = [ending(key, *x, data, runs, assumed, generations) for x in trained.ends]
    best = endings[0] if starts is None else best_of(endings)
    if trained.checkpoint is not None:
        trained.checkpoint.remove()
    for message in best.messages:
        warn_caller(message)
    return best.tuned


def _gradient_for(setup: Setup, inputs: Inputs) -> Gradient:
    """Take the consistent gradient where the filter has it, and its pathwise one would mislead."""
    filter, model, members = setup
    first = first_model(model, inputs)
    shape = members, first.state_shape().size
    jumps = filter.transports() or filter._resamples(first.space, *shape)
    if jumps and inconsistency(filter, model, row_of(inputs, 0), *shape) is None:
        return "consistent"
    return "pathwise"


def _plateau(source: Source, loss: Objective) -> Plateau | None:
    """Give the test of convergence. Only on a series is the loss steady enough for one."""
    if isinstance(source, Simulated):
        return None
    steps = source.lap * -(-_PLATEAU_STEPS // source.lap)
    if loss is negative_log_likelihood:  # Half a unit over the series is one standard error.
        return Plateau(steps, absolute=0.5 / int(source.scored.sum()), relative=0)
    return Plateau(steps, absolute=0, relative=1e-3)


def _simulated(
    setup: Setup, true_model: Model, inputs: Any, window: int, score_cycles: int
) -> Data:
    inputs = checked_truths(setup, true_model, inputs)
    check_count("score_cycles", score_cycles)
    segments = -(-score_cycles // (_SCORED_WINDOWS * window))
    scoring = Simulated(true_model, -(-score_cycles // segments), np.int32(score_cycles // 10))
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
