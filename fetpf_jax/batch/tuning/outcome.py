"""The end of a tuning, where values have the last word over the gradient."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax.draws import subkey
from ...filters.base import AbstractFilter
from ...io.labels import listing
from ...models.driven import Model
from .loop import History
from .objectives import crps, energy, negative_log_likelihood, squared_error
from .parameters import in_network
from .peak import newton_polish
from .problem import Free, Problem
from .scoring import Scorer, Tally
from .search import search
from .series import Data
from .sources import Source
from .trouble import (
    at_their_bounds,
    describe_failed_tuning,
    ended_worse,
    has_failed,
    held_positive,
    leave_out_failed,
    too_noisy,
    unfinished,
)
from .vector import MOST_NUMBERS, Vector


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
        starts: The outcome from each of `starts`, in their order. This one is the best of them.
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
    starts: Sequence["Tuned"] = ()


class Ending(NamedTuple):
    """The outcome from one start, the loss of each run that scored it, and its warnings."""

    tuned: Tuned
    losses: Float[np.ndarray, " runs"]
    messages: list[str]


def ending(
    key: PRNGKeyArray,
    problem: Problem,
    free: Free,
    history: History,
    data: Data,
    runs: int,
    assumed_positive: Sequence[str],
    generations: int,
) -> Ending:
    """Finish by values what the gradient has begun, and score the result on unseen runs.

    Args:
        generations: The most that a search may take. With 0, values do not move the answer.
    """
    origin, errors, messages = jax.tree.map(np.zeros_like, free), {}, []
    trained = runs * len(history.loss) * problem.source.length
    tally = Tally(np.ones(len(data.labels) or 1, bool), trained)

    def scorer(number: int, source: Source, segments: int) -> Scorer:
        scored = dataclasses.replace(problem, source=source)
        return Scorer(subkey(key, number), scored, segments, runs, tally)

    unseen = scorer(1, data.scoring, data.scoring_segments)
    if data.labels:
        messages += leave_out_failed(unseen, free, data.labels)
    if data.fitting is None:
        fitting = scorer(2, data.scoring, data.scoring_segments)
    else:
        fitting = scorer(2, data.fitting, data.fitting.lap)
    searched = False
    vector, move = Vector.if_few(problem, free), generations > 0
    fits_model = any(path.startswith("model.") for path in free)
    if vector and data.fitting and fits_model and problem.objective is negative_log_likelihood:
        free, errors = newton_polish(fitting, vector, free, move, messages.append)
    elif vector and move:
        found = search(fitting, vector, vector.pack(free), generations)
        free, searched = vector.unpack(found.point), True
        messages += unfinished(found, vector)
    unmoved = [path for path, x in free.items() if not np.any(x) and not in_network(path)]
    if unmoved and move and not vector and (history.failed_runs < runs).any():
        messages.append(
            f"{listing(unmoved)} got no gradient, and stayed at the start. Either it has no "
            "effect, or it only decides a discrete draw; tune such a one among at most "
            f"{MOST_NUMBERS} numbers, which are also fitted by values"
        )

    after, scored = unseen.totals(free)
    before, _ = unseen.totals(origin)
    if ended_worse(after, before):
        messages.append(
            f"the tuning ended worse than it began, with a loss of {after.sum() / scored:.5g} from "
            f"{before.sum() / scored:.5g}, so its start is returned; try a smaller learning rate, "
            "or more runs"
        )
        free, after, errors = origin, before, {}
    messages += held_positive(problem, unseen, free, assumed_positive)
    messages += at_their_bounds(problem, free)
    if searched and problem.objective in (squared_error, crps, energy):
        messages += too_noisy(after)
    tuned = Tuned(
        *problem.setup_at(free),
        values=problem.values(free),
        history=history,
        score=float(after.sum() / scored),
        initial_score=float(before.sum() / scored),
        filter_cycles=tally.cycles,
        standard_errors=errors,
        series=data.labels,
        per_series=problem.per_series,
    )
    if has_failed(tuned, runs):
        messages.append(describe_failed_tuning(tuned))
    return Ending(tuned, after, messages)


def best_of(endings: Sequence[Ending]) -> Ending:
    """Choose the start with the best score, and add a warning if others ended elsewhere."""
    number = int(np.argmin(np.nan_to_num([x.tuned.score for x in endings], nan=np.inf)))
    best = endings[number]

    def is_elsewhere(other: Ending) -> bool:
        # Two peaks can be equally high, and then only their values tell them apart.
        apart = (
            np.any(abs(other.tuned.values[path] - best.tuned.values[path]) > 2 * error)
            for path, error in best.tuned.standard_errors.items()
        )
        failed = not np.isfinite(other.tuned.score)
        return failed or ended_worse(other.losses, best.losses) or any(apart)

    messages = list(best.messages)
    if others := [k for k, x in enumerate(endings) if k != number and is_elsewhere(x)]:
        messages.append(
            f"the starts disagree: number {number} is the best, and {len(others)} of the others "
            f"ended elsewhere ({listing(others)}), so there may be a better one; see Tuned.starts"
        )
    every = tuple(x.tuned for x in endings)
    cycles = sum(x.filter_cycles for x in every)
    tuned = dataclasses.replace(best.tuned, starts=every, filter_cycles=cycles)
    return Ending(tuned, best.losses, messages)
