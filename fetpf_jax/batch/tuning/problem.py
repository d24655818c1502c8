"""The loss of a batch of runs on their next segment, as a function of the free coordinates."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, Scalar

from ..._jax.compiler import compiled_quickly
from ..._jax.draws import subkey
from ...core.ensemble import State
from ...core.fields import with_private
from ...core.status import StatusCode
from ...drivers.cycle import Row
from ...drivers.scan import Options, scan_cycles
from ...drivers.state import FilterState, Gradient, for_gradient
from ...models.driven import Inputs, first_model
from ..layout import Layout
from ..setup import Setup, run_keys
from .objectives import Objective, losses_of
from .parameters import Coordinate, ModelFunction, built, replace_leaves
from .sources import Panel, Source

Free = dict[str, Array]


class Run(NamedTuple):
    """Where one run stands: its three keys, its true state if simulated, and its filter."""

    keys: PRNGKeyArray
    truth: State | None
    state: FilterState
    lane: Array | None = None


class Outcome(NamedTuple):
    run: Run
    scored: Array  # How many cycles the loss is a sum over.
    status: StatusCode
    series: Array


class Problem(eqx.Module):
    """What is tuned, on what, and by which loss.

    Attributes:
        function: That which makes the model, if its arguments are tuned.
        window: The number of cycles after which gradients are cut.
            It is an array, so that one compiled step can try several.
        per_series: The paths whose free coordinates have a first axis of series.
        starts: Origins for the coordinates, with a first axis of starts, if there are several.
    """

    setup: Setup
    function: ModelFunction | None
    coordinates: dict[str, Coordinate]
    source: Source
    inputs: Inputs
    objective: Objective
    window: Int[ArrayLike, ""]
    layout: Layout = eqx.field(static=True)
    per_series: tuple[str, ...] = eqx.field(static=True, default=())
    gradient: Gradient = eqx.field(static=True, default="pathwise")
    starts: dict[str, Array] | None = None

    @property
    def start_shape(self) -> tuple[int, ...]:
        """The axis that several starts add to the free coordinates and to each run."""
        return () if self.starts is None else (len(next(iter(self.starts.values()))),)

    def starting_at(self, origins: dict[str, Array]) -> "Problem":
        """Give the problem of one of the starts."""
        moved = {x: dataclasses.replace(self.coordinates[x], origin=origins[x]) for x in origins}
        return dataclasses.replace(self, coordinates=moved, starts=None)

    def values(self, free: Free) -> dict[str, Array]:
        return {
            path: (jax.vmap(each) if path in self.per_series else each)(free[path])
            for path, each in self.coordinates.items()
        }

    def setup_at(self, free: Free, series: Array | None = None) -> Setup:
        """Build the set-up of one series. Without one, use the mean of all series' coordinates."""
        own = {
            x: free[x].mean(axis=0) if series is None else free[x][series] for x in self.per_series
        }
        values = {path: each((free | own)[path]) for path, each in self.coordinates.items()}
        setup = self.setup
        if self.function is not None:
            setup = setup._replace(model=built(self.function, values))
        return replace_leaves(setup, values)

    def begin(self, key: PRNGKeyArray, numbers: Array) -> Run:
        """The runs of these numbers."""

        def one(shared: tuple, number: Array) -> Run:
            problem, key = shared
            keys = run_keys(key, number)
            truth = problem.source.begin(keys[0], problem.inputs)
            # The first segment draws the members; this only gives them their shape.
            shapes = jax.eval_shape(lambda: problem.setup.start(keys[1], truth, problem.inputs))
            state = jax.tree.map(jnp.zeros_like, shapes)
            run = Run(keys, truth, state, problem.source.lane(number))
            return jax.tree.map(lambda x: jnp.broadcast_to(x, self.start_shape + x.shape), run)

        return self.layout.map(one, (self, key), numbers)

    def each_run(self, function: Callable, free: Free, runs: Run, index: ArrayLike) -> tuple:
        """`function(free, problem, run, index)` for every run."""
        return self.layout.map(
            lambda shared, run: function(shared[0], shared[1], run, shared[2]),
            (free, self, index),
            runs,
        )


def segment_loss(free: Free, problem: Problem, run: Run, index: Array) -> tuple[Scalar, Outcome]:
    """A run's summed loss. It starts afresh at the start of a series, and after a failure.

    One of many series that has failed stays so to its end, since the others can go on without it.
    """
    source: Any = problem.source
    truth, segment = source.segment(run.keys[0], run.truth, index, problem.inputs, run.lane)
    setup = problem.setup_at(free, segment.series)
    alone = not isinstance(source, Panel)
    opening = problem.inputs if alone else segment.inputs
    fresh = setup.start(subkey(run.keys[1], index), run.truth, opening)
    if first_model(setup.model, problem.inputs).burn_in:  # Derivatives through it would explode.
        fresh = jax.lax.stop_gradient(fresh)
    restart = (segment.first == 0) | (alone & (run.state.status != 0))
    state = jax.tree.map(lambda new, old: jnp.where(restart, new, old), fresh, run.state)
    state = dataclasses.replace(
        state, time=segment.start, origin=segment.origin, cycle=segment.first
    )

    rows = Row(segment.observations, segment.times, segment.inputs, source.form)
    key = subkey(run.keys[2], segment.lap)
    options = Options(problem.window, True)  # pyright: ignore[reportArgumentType]
    state = for_gradient(state, problem.gradient)
    result = scan_cycles(key, setup.filter, setup.model, state, rows, options).result
    losses = losses_of(problem.objective, result, segment.truth)
    # Past the end of one of many series, a failure is only that of the padding.
    status = result.state.status if alone else jnp.max(result.status * segment.scored)
    after = Run(run.keys, truth, with_private(result.state, _log_ratios=None), run.lane)
    outcome = Outcome(after, segment.scored.sum(), status, jnp.asarray(segment.series))
    return jnp.sum(jnp.where(segment.scored, losses, 0)), outcome


def first_runs(key: PRNGKeyArray, problem: Problem, different: int | None = None) -> Run:
    """Start a batch of runs. If only so many are different, the others repeat them."""
    layout = problem.layout
    numbers = layout.split(np.arange(layout.size) % (different or layout.size))
    return compiled_quickly(Problem.begin, problem, key, numbers)
