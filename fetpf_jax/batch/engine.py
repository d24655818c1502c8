"""Twin runs in chunks of runs and blocks of cycles, so that memory grows with neither."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.compiler import compiler_options
from ..core.checks import check_count, check_size
from ..core.ensemble import Ensemble, Weights
from ..core.status import Status, StatusCode, first_failure
from ..drivers.cycle import Cycle, Row
from ..drivers.forecasters import forecaster_for
from ..drivers.scan import Options, scan_cycles
from ..drivers.state import FilterState
from ..drivers.whole_series import refuse_whole_series
from ..models.clock import check_regular, tick
from ..models.driven import Inputs, Model, first_model, row_of
from .checkpoint import Checkpoint, Midway
from .layout import Layout, Program, compile_to_fit, wanted_batch
from .scores import SCORES, Score
from .setup import Setup
from .truths import Block, extend_truths, start_truths, truth_blocks

# The work of one call, between which progress shows and Ctrl-C acts. An accelerator does far more.
_CPU_CALL_NUMBERS, _CALL_NUMBERS = 2**23, 2**31


def check_protocol(runs: int, cycles: int, spinup: int) -> None:
    check_count("runs", runs)
    check_count("cycles", cycles)
    check_count("spinup", spinup, least=0)
    if cycles > 2**30:  # Cycles are counted in 32 bits.
        raise ValueError(f"cycles must be at most {2**30:,}, got {cycles:,}")
    check_size("a table of scores", (runs, len(SCORES)), copies=4, remedy="use fewer runs")
    if spinup >= cycles:
        raise ValueError(f"spinup must be less than cycles, got {spinup} and {cycles}")


class Trial(NamedTuple):
    """A set-up, and the model whose truths it filters."""

    setup: Setup
    true_model: Model


class Filtering(NamedTuple):
    """A run's filter so far. All runs share the time, which keeps it out of the batch."""

    ensemble: Ensemble
    weights: Weights | None
    memory: PyTree
    status: StatusCode
    totals: Float[Array, " scores"]
    model_memory: PyTree = None
    model_runs: Float[Array, ""] | None = None  # Their sum, unless each member has one a cycle.


def _filtering(state: FilterState, totals: Array, runs: Array | None) -> Filtering:
    own = state.ensemble, state.weights, state.memory, state.status
    return Filtering(*own, totals, state.model_memory, runs)


class Span(NamedTuple):
    """The cycles at which the block starts, a call starts, the run stops and the scores start."""

    block: Array | np.int32
    start: Array | np.int32
    stop: Array | np.int32
    scored: Array | np.int32


def _filter_cycles(
    setup: Setup,
    key: PRNGKeyArray,
    filtering: Filtering,
    block: Block,
    span: Span,
    inputs: Inputs,
    scores: Sequence[Score],
    length: int,
) -> Filtering:
    """Scan one call's cycles, and add their scores to the totals.

    Every call has the same length, since a GPU would wait for the host in each cycle of a loop of
    unknown length. So the last call may run past the end, and those cycles do not count.
    """
    filter, model, _ = setup
    numbers = span.start + jnp.arange(length, dtype=jnp.int32)
    states, observations = (
        jax.lax.dynamic_slice_in_dim(x, span.start - span.block, length) for x in block
    )
    state = FilterState(
        filtering.ensemble,
        filtering.weights,
        time=tick(0.0, span.start, first_model(model, inputs).interval),
        cycle=span.start,
        status=filtering.status,
        memory=filtering.memory,
        origin=0.0,
        model_memory=filtering.model_memory,
    )

    def terms_of(_: None, cycle: Cycle) -> tuple[None, Array]:
        space, estimate, after = cycle.space, cycle.estimate, cycle.after
        truth = states[cycle.before.cycle - span.start]
        error = jnp.mean(space.errors(estimate.mean, truth) ** 2)
        spread = jnp.mean(space.without_keys(estimate.spread) ** 2)
        extra = [score(space, after.ensemble, after.weights, truth) for score in scores]
        return None, jnp.stack([error, jnp.sqrt(error), spread, estimate.log_likelihood, *extra])

    rows = Row(observations, None, row_of(inputs, numbers))
    result, _, terms = scan_cycles(key, filter, model, state, rows, Options(), terms_of)

    is_real = numbers < span.stop
    is_scored = is_real & (numbers >= span.scored)
    statuses = jnp.where(jnp.isfinite(states).all(1), result.status, Status.NON_FINITE_TRUTH)
    statuses = jnp.where(is_real, statuses, 0).astype(jnp.int32)
    totals = filtering.totals + jnp.sum(terms, axis=0, where=is_scored[:, None])
    runs = filtering.model_runs
    if runs is not None:
        runs += jnp.sum(jnp.asarray(result.model_runs), where=is_scored)
    status = first_failure(filtering.status, statuses[jnp.argmax(statuses != 0)])
    return _filtering(result.state, totals, runs)._replace(status=status)


class Engine:
    """Runs twin experiments whose set-ups differ in nothing but the values of their arrays."""

    def __init__(
        self,
        key: PRNGKeyArray,
        trials: Sequence[Trial],
        jobs: int,
        cycles: int,
        spinup: int,
        inputs: Inputs,
        batch: int | None = None,
        scores: Mapping[str, Score] | None = None,
    ) -> None:
        (filter, model, members), true_model = trials[0]
        refuse_whole_series(filter)
        model = first_model(model, inputs)
        check_regular(0.0, 0, cycles, model.interval)
        begin, self.cycles, self.spinup = time.perf_counter(), cycles, spinup
        self._size = size = model.state_shape().size
        self._members = members
        self._work = filter.working_size(members, size)
        scores = scores or {}
        self._names = [*SCORES, *scores]
        varies = jax.tree.map(_varies, *trials)
        varied = (eqx.filter(trial, varies) for trial in trials)
        self._varied = jax.tree.map(lambda *leaves: np.stack(leaves), *varied)
        common = key, eqx.filter(trials[0], varies, inverse=True), inputs, list(scores.values())

        on_host = model.runs_on_host or first_model(true_model, inputs).runs_on_host
        self._block, group = truth_blocks(true_model, inputs, on_host)

        def traced_for(batch: int) -> list[Program]:
            layout = Layout.one_at_a_time() if on_host else Layout.balanced(jobs, batch)
            return self._traced(layout, group, layout.share(common))

        self._programs = compile_to_fit(traced_for, batch or wanted_batch(jobs, self._work))
        self.layout = self._programs[-1].layout
        self._shared = self.layout.share(common)
        self.compile_seconds = time.perf_counter() - begin

    def _call_cycles(self, batch: int) -> int:
        """Choose how many cycles one call takes. That must divide a block, and waste few."""
        numbers = _CPU_CALL_NUMBERS if jax.default_backend() == "cpu" else _CALL_NUMBERS
        # A call maps its memory afresh, which for a large state costs a sixth of a cycle.
        most = max(numbers // (self._work * batch), 8 if self._size > self._members else 1)
        return max(
            length
            for length in range(1, min(most, self._block) + 1)
            if self._block % length == 0 and -self.cycles % length <= self.cycles // 10
        )

    def _traced(self, layout: Layout, group: int, common: tuple) -> list[Program]:
        """The programs that start and extend the truths, and that start and run the filters."""
        key, shared, inputs, scores = common
        varied, runs = layout.shapes((jax.tree.map(lambda x: x[0], self._varied), np.uint32(0)))
        of_truths = dataclasses.replace(layout, group=group)
        models, usual = (shared.true_model, varied.true_model), compiler_options()

        begin = Program(of_truths, start_truths, inputs, key, *models, runs, options=usual)
        keys, truths = begin.results
        stretch = inputs, *models, keys, truths, np.int32(0)
        extend = Program(of_truths, extend_truths, *stretch, length=self._block, options=usual)
        setups = inputs, scores, shared.setup, varied.setup, keys
        start = Program(layout, _start_filters, *setups, truths, options=usual)
        length = self._call_cycles(layout.batch)
        span = Span(*np.zeros(4, np.int32))
        call = *setups, start.results, extend.results[1], span
        run = Program(layout, _run_filters, *call, length=length, options=usual)
        return [begin, extend, start, run]

    def run(
        self,
        trials: np.ndarray,
        runs: np.ndarray,
        advance: Callable[[int], None],
        keeper: Checkpoint | None = None,
    ) -> dict[str, np.ndarray]:
        """Scores and statuses of one chunk, given by the trial and the run of each of its jobs.

        `advance` is called with the cycles done over all jobs, as they are done.
        """
        jobs = len(set(zip(trials.tolist(), runs.tolist(), strict=True)))
        layout, (key, shared, inputs, scores) = self.layout, self._shared
        varied = layout.split(jax.tree.map(lambda x: x[trials], self._varied))
        numbers = layout.split(runs.astype(np.uint32))
        call = self._call_cycles(layout.batch)
        begin, extend, start_filters, run_filters = self._programs

        models = shared.true_model, varied.true_model
        keys, truths = begin(inputs, key, *models, numbers)
        setups = inputs, scores, shared.setup, varied.setup, keys
        carry, done = start_filters(*setups, truths), 0
        leaves, structure = jax.tree.flatten((truths, carry))
        if keeper is not None and (midway := keeper.load(leaves)) is not None:
            truths, carry = jax.tree.unflatten(structure, layout.split(midway.leaves))
            done = midway.done
            advance(jobs * done)

        for first in range(done, self.cycles, self._block):
            origin = np.int32(first)
            truths, block = extend(inputs, *models, keys, truths, origin)
            last = min(first + self._block, self.cycles)
            for low in range(first, last, call):
                span = Span(*map(np.int32, (first, low, min(low + call, last), self.spinup)))
                # Waiting for the call before this one keeps the devices busy, and the queue short.
                before = carry
                carry = run_filters(*setups, carry, block, span)
                jax.block_until_ready(before)
                advance(jobs * int(span.stop - span.start))
            if keeper is not None and last < self.cycles and keeper.is_due():
                keeper.save(Midway(last, layout.gather(jax.tree.leaves((truths, carry)))))

        status, totals = layout.gather((carry.status, carry.totals))
        means = np.where(status[:, None] == 0, totals / (self.cycles - self.spinup), np.nan).T
        found = dict(zip(self._names, means, strict=True), status=status)
        found |= {name: np.sqrt(found[name]) for name in ("rmse", "spread")}
        if carry.model_runs is not None:
            found["model_runs"] = layout.gather(carry.model_runs) / (self.cycles - self.spinup)
        return found


def _varies(first: Any, *others: Any) -> bool:
    return eqx.is_array(first) and not all(
        other is first or np.array_equal(first, other) for other in others
    )


def _start_filters(
    layout: Layout,
    inputs: Inputs,
    scores: Sequence[Score],
    shared: Setup,
    varied: Setup,
    keys: Array,
    truths: Array,
) -> Filtering:
    def start(shared: tuple, each: tuple) -> Filtering:
        (inputs, setup), (varied, keys, truth) = shared, each
        setup = eqx.combine(setup, varied)
        state = setup.start(keys[1], truth, inputs)
        counted = forecaster_for(setup.filter, setup.model, row_of(inputs, 0)).varies_its_runs
        return _filtering(
            state, jnp.zeros(len(SCORES) + len(scores)), jnp.zeros(()) if counted else None
        )

    return layout.map(start, (inputs, shared), (varied, keys, truths))


def _run_filters(
    layout: Layout,
    inputs: Inputs,
    scores: Sequence[Score],
    shared: Setup,
    varied: Setup,
    keys: Array,
    filtering: Filtering,
    block: Block,
    span: Span,
    length: int,
) -> Filtering:
    def run(shared: tuple, each: tuple) -> Filtering:
        (inputs, scores, setup, span), (varied, keys, filtering, block) = shared, each
        setup = eqx.combine(setup, varied)
        return _filter_cycles(setup, keys[2], filtering, block, span, inputs, scores, length)

    return layout.map(run, (inputs, scores, shared, span), (varied, keys, filtering, block))
