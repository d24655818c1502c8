"""Twin experiments over a grid of settings."""

import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..core.checks import check_count
from ..models.driven import as_inputs, first_model
from ..transport.sinkhorn import Sinkhorn
from .checkpoint import Checkpoint
from .engine import SCORES, Engine, check_protocol
from .fingerprint import behaviour, fingerprint
from .layout import check_batch
from .progress import Counter, Progress
from .setup import Setup

PENDING = -1
"""The status of a run that is still to do."""

ScoreTable = dict[str, np.ndarray]
"""The scores and the status, each with a row per point of the grid and a column per run."""


class Grid:
    """The checked set-ups of every combination of values, and the protocol that they share."""

    def __init__(
        self,
        setup: Callable[..., tuple],
        axes: Mapping[str, Sequence[Any]],
        runs: int,
        cycles: int,
        spinup: int,
        seed: int,
        inputs: Any = None,
    ) -> None:
        check_protocol(runs, cycles, spinup)
        check_count("seed", seed, least=0)
        self.runs, self.cycles, self.spinup, self.seed = runs, cycles, spinup, seed
        self.axes = {name: _axis(name, values) for name, values in axes.items()}
        self.setups = [
            _as_setup(setup(**dict(zip(self.axes, point, strict=True))))
            for point in itertools.product(*self.axes.values())
        ]
        self.inputs = as_inputs(self.setups[0].model, inputs, cycles)
        self.fingerprint = fingerprint(setup._asdict() for setup in self.setups)
        if self.inputs:
            self.fingerprint |= fingerprint([{"inputs": self.inputs}])

        # One program serves each group, in which all runs take about as long. Within it, points
        # with equal arrays share their runs.
        self._groups: dict[Any, dict[bytes, list[int]]] = {}
        for point, each in enumerate(self.setups):
            arrays, static = eqx.partition(each, eqx.is_array)
            leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(arrays)]
            kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            program = jax.tree.structure(each), tuple(jax.tree.leaves(static)), kinds, _pace(each)
            if program not in self._groups:
                each.check(self.inputs)
            content = b"".join(leaf.tobytes() for leaf in leaves)
            self._groups.setdefault(program, {}).setdefault(content, []).append(point)

    def add_behaviour(self) -> None:
        """Add to the fingerprint what the user's code gives, at both ends of each group."""
        for group in self._groups.values():
            points = [twins[0] for twins in group.values()]
            for point in dict.fromkeys([points[0], points[-1]]):
                model = first_model(self.setups[point].model, self.inputs)
                sizes = model.state_shape().size, model.observed_size()
                found = behaviour(self.setups[point], self.inputs, *sizes, form=None, draws=True)
                self.fingerprint |= {f"{name} at point {point}": x for name, x in found.items()}

    def empty_table(self) -> ScoreTable:
        shape = (len(self.setups), self.runs)
        scores = {name: np.full(shape, np.nan) for name in SCORES}
        return scores | {"status": np.full(shape, PENDING, np.int32)}

    def fill(
        self,
        table: ScoreTable,
        batch: int | None,
        progress: Progress | None,
        keeper: Callable[[np.ndarray], Checkpoint] | None = None,
    ) -> Iterator[None]:
        """Do the pending runs in place, pausing after each chunk.

        The chunks do not depend on what is done already, so resuming changes no number.
        `keeper` is given the point and the run of each job of a chunk.
        """
        check_batch(batch)
        groups = [list(group.values()) for group in self._groups.values()]
        counter = Counter(sum(map(len, groups)) * self.runs * self.cycles, progress)
        for group in groups:
            leaders = np.array([twins[0] for twins in group])
            jobs = len(group) * self.runs
            if (table["status"][leaders] != PENDING).all():  # Nothing need be compiled for it.
                counter.add(jobs * self.cycles)
                continue
            setups = [self.setups[point] for point in leaders]
            engine = Engine(
                jax.random.key(self.seed),
                setups,
                jobs,
                self.cycles,
                self.spinup,
                self.inputs,
                batch,
            )
            for chunk in engine.layout.chunks(jobs):
                chosen, runs = np.divmod(chunk, self.runs)
                if (table["status"][leaders[chosen], runs] != PENDING).all():
                    counter.add(len(set(chunk)) * self.cycles)
                    continue
                own_keeper = keeper and keeper(np.stack([leaders[chosen], runs]))
                found = engine.run(chosen, runs, counter.add, own_keeper)
                for name in (*SCORES, "status"):
                    for index, run, value in zip(chosen, runs, found[name], strict=True):
                        table[name][group[index], run] = value
                yield


def _pace(setup: Setup) -> tuple[float, ...]:
    """The values that set how long a cycle takes. A batch would wait for its slowest run."""
    parts = jax.tree.leaves(setup.filter, is_leaf=lambda part: isinstance(part, Sinkhorn))
    return tuple(float(part.epsilon) for part in parts if isinstance(part, Sinkhorn))


def _axis(name: str, values: Any) -> list:
    if name in (*SCORES, "status", "failed_runs", "run") or "/" in name:
        raise ValueError(f"{name!r} cannot name an axis of the grid")
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str) or not isinstance(listed, Sequence) or not listed:
        raise ValueError(f"the grid's {name} must be a list of values, got {values!r:.60}")
    if not any(all(isinstance(x, kind) for x in listed) for kind in (str, numbers.Real)):
        raise ValueError(f"the grid's {name} must be all numbers or all strings, to label results")
    if len(set(listed)) < len(listed):
        raise ValueError(f"the grid's {name} repeats a value")
    return list(listed)


def _as_setup(value: Any) -> Setup:
    if not isinstance(value, tuple) or len(value) != 3:
        raise TypeError(f"setup must return (filter, model, members), got {value!r:.60}")
    return Setup(*value)
