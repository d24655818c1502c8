"""Twin experiments over a grid of settings."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..core.checks import check_count, check_size
from ..filters.kalman import ETKF
from ..models.driven import Inputs, first_model
from ..transport.sinkhorn import Sinkhorn
from .checkpoint import Checkpoint
from .engine import Engine, Trial, check_protocol
from .fingerprint import Fingerprint, behaviour, fingerprint
from .layout import check_batch
from .progress import Counter, Progress
from .scores import SCORES, Score, check_name
from .setup import Setup, checked_truths
from .tuning.parameters import is_function
from .tuning.points import settings_named, tuned_point, with_tuned

PENDING, SKIPPED = -1, -2
"""The statuses of a run that is still to do, and of one whose point has no set-up."""

_MOST_POINTS = 10**6  # Python builds a set-up for each, in about a millisecond.

ScoreTable = dict[str, np.ndarray]
"""The scores and the status, each with a row per point of the grid and a column per run.

If the points are tuned, "tuned" has each one's values as JSON, or is empty until then.
"""


class Study(NamedTuple):
    """What all points of a sweep share: its arguments, but for the grid."""

    setup: Callable[..., tuple | None]
    runs: int
    cycles: int
    spinup: int
    seed: int
    inputs: Any
    true_model: Any
    scores: dict[str, Score]
    tune: list[str]


class Grid:
    """The checked trial of every combination of values. A point that is skipped has none."""

    def __init__(self, study: Study, axes: Mapping[str, Sequence[Any]]) -> None:
        check_protocol(study.runs, study.cycles, study.spinup)
        check_count("seed", study.seed, least=0)
        self.study = study
        self.axes = {name: _axis(name, values, study) for name, values in axes.items()}
        count = math.prod(map(len, self.axes.values()))
        if count > _MOST_POINTS:
            raise ValueError(f"the grid has {count:,} points, and may have {_MOST_POINTS:,}")
        check_size("a table of scores", (count, study.runs), 20, remedy="use fewer points or runs")
        values = itertools.product(*self.axes.values())
        self.points = [dict(zip(self.axes, each, strict=True)) for each in values]
        self.trials = {k: x for k, point in enumerate(self.points) if (x := _trial(study, point))}
        if not self.trials:
            raise ValueError("setup returns None for every point, so there is nothing to run")

        # One program serves each group, in which all runs take about as long. Within it, points
        # with equal arrays share their runs.
        groups: dict[Any, dict[bytes, list[int]]] = {}
        self.inputs: Inputs = {}
        found = set()
        for point, trial in self.trials.items():
            arrays, static = eqx.partition(trial, eqx.is_array)
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(arrays)]
            kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            program = jax.tree.structure(trial), *jax.tree.leaves(static), kinds, _pace(trial)
            if program not in groups:
                self.inputs |= checked_truths(*trial, study.inputs, study.cycles)
            found |= settings_named(trial.setup, study.tune).keys()
            content = b"".join(leaf.tobytes() for leaf in leaves)
            groups.setdefault(program, {}).setdefault(content, []).append(point)
        if unknown := [name for name in study.tune if name not in found]:
            raise ValueError(f"no filter of this sweep has a setting {unknown[0]!r} to tune")
        self._groups = [list(group.values()) for group in groups.values()]

    def fingerprint(self, probed: bool) -> Fingerprint:
        """Digest the trials. If `probed`, add what the user's code gives at each group's ends."""
        study, trials = self.study, [self.trials.get(k) for k in range(len(self.points))]
        digests = fingerprint(x.setup._asdict() if x else {} for x in trials)
        shared = {"inputs": self.inputs, "scores": study.scores}
        digests |= fingerprint([{name: x for name, x in shared.items() if x}])
        if study.true_model is not None:
            digests |= fingerprint({"true_model": x.true_model} if x else {} for x in trials)
        ends = [twins[0] for group in self._groups for twins in (group[0], group[-1])]
        for point in dict.fromkeys(ends if probed else []):
            setup, true_model = self.trials[point]
            model = first_model(true_model, self.inputs)
            probe = self.inputs, model.state_shape().size, model.observed_size(), None
            found = behaviour(setup, *probe, draws=study.true_model is None)
            if study.true_model is not None:
                of_truths = behaviour(Setup(ETKF(), true_model, 2), *probe, draws=True)
                found |= {f"{name}, for truths": x for name, x in of_truths.items()}
            digests |= {f"{name} at point {point}": x for name, x in found.items()}
        return digests

    def empty_table(self) -> ScoreTable:
        shape = (len(self.points), self.study.runs)
        table = {name: np.full(shape, np.nan) for name in (*SCORES, *self.study.scores)}
        table["status"] = np.full(shape, SKIPPED, np.int32)
        table["status"][list(self.trials)] = PENDING
        return table | ({"tuned": np.full(shape[0], "", object)} if self.study.tune else {})

    def fill(
        self,
        table: ScoreTable,
        batch: int | None,
        progress: Progress | None,
        keeper: Callable[[np.ndarray], Checkpoint] | None = None,
    ) -> Iterator[None]:
        """Do the pending runs in place, pausing after each tuning and each chunk.

        The size of a chunk does not depend on what is done already, so resuming changes no number.
        `keeper` is given the point and the run of each job of a chunk.
        """
        check_batch(batch)
        study, key = self.study, jax.random.key(self.study.seed)
        counter = Counter(sum(map(len, self._groups)) * study.runs * study.cycles, progress)
        for group in self._groups:
            for twins in group:
                _share_results(table, twins)
            leaders = np.array([twins[0] for twins in group])
            jobs = len(group) * study.runs
            pending = np.argwhere(table["status"][leaders] == PENDING)
            if len(pending) < jobs:
                counter.add((jobs - len(pending)) * study.cycles)
            if not len(pending):  # Nothing need be compiled for this group.
                continue
            trials = [self.trials[point] for point in leaders]
            for number, twins in enumerate(group if study.tune else []):
                if not table["tuned"][twins[0]]:
                    options = study.tune, study.inputs, study.cycles, batch, self.points[twins[0]]
                    table["tuned"][twins] = tuned_point(key, trials[number], *options)
                    yield
                trials[number] = with_tuned(trials[number], table["tuned"][twins[0]])

            protocol = study.cycles, study.spinup, self.inputs, batch, study.scores
            engine = Engine(key, trials, jobs, *protocol)
            for chunk in engine.layout.chunks(len(pending)):
                chosen, runs = pending[chunk].T
                own_keeper = keeper and keeper(np.stack([leaders[chosen], runs]))
                found = engine.run(chosen, runs, counter.add, own_keeper)
                for name in table.keys() & found.keys():
                    for index, run, value in zip(chosen, runs, found[name], strict=True):
                        table[name][group[index], run] = value
                yield


def _share_results(table: ScoreTable, twins: list[int]) -> None:
    """Give equal points the results of the one that has the most, since a grid may have grown."""
    furthest = twins[np.argmax((table["status"][twins] != PENDING).sum(axis=1))]
    for name, column in table.items():
        column[twins] = max(column[twins], key=len) if name == "tuned" else column[furthest]


def _pace(trial: Trial) -> tuple[float, ...]:
    """The values that set how long a cycle takes. A batch would wait for its slowest run."""
    parts = jax.tree.leaves(trial.setup.filter, is_leaf=lambda part: isinstance(part, Sinkhorn))
    return tuple(float(part.epsilon) for part in parts if isinstance(part, Sinkhorn))


def _axis(name: str, values: Any, study: Study) -> list:
    check_name(name, "an axis of the grid")
    if name in study.scores:
        raise ValueError(f"{name!r} names both a score and an axis of the grid")
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str) or not isinstance(listed, Sequence) or not listed:
        raise ValueError(f"the grid's {name} must be a list of values, got {values!r:.60}")
    if len(listed) > _MOST_POINTS:
        raise ValueError(f"the grid's {name} has more than {_MOST_POINTS:,} values")
    if not any(all(isinstance(x, kind) for x in listed) for kind in (str, numbers.Real)):
        raise ValueError(f"the grid's {name} must be all numbers or all strings, to label results")
    if len(set(listed)) < len(listed):
        raise ValueError(f"the grid's {name} repeats a value")
    return list(listed)


def _trial(study: Study, point: dict[str, Any]) -> Trial | None:
    value = study.setup(**point)
    if value is None:
        return None
    if not isinstance(value, tuple) or len(value) != 3:
        raise TypeError(f"setup must return (filter, model, members) or None, got {value!r:.60}")
    true_model = study.true_model(**point) if is_function(study.true_model) else study.true_model
    return Trial(Setup(*value), true_model or value[1])
