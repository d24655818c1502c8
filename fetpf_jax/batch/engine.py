"""Twin runs in chunks of runs and blocks of cycles, so that memory grows with neither."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.compiler import compiler_options
from ..core.checks import check_count, check_size
from ..core.ensemble import Ensemble, Weights
from ..core.status import Status, StatusCode, first_failure, require
from ..drivers.cycle import Row, cycle_keys, prepare, run_cycle
from ..drivers.state import FilterState
from ..models.clock import check_regular, tick
from ..models.driven import Inputs, first_model, row_of
from .checkpoint import Checkpoint, Midway
from .layout import Layout, Program
from .memory import compile_to_fit, wanted_batch
from .setup import Setup
from .truths import Block, extend_truths, start_truths, truths_at_once

SCORES = ("rmse", "rmse_time_mean", "spread", "mean_log_likelihood")

_BLOCK_CYCLES, _BLOCK_NUMBERS = 500, 2**19  # Limits on a run's stretch of truth.
# The work of one call, between which progress shows and Ctrl-C acts. An accelerator does far more.
_CPU_CALL_NUMBERS, _CALL_NUMBERS = 2**23, 2**31
_SMALL_STATE = 256


def check_protocol(runs: int, cycles: int, spinup: int) -> None:
    check_count("runs", runs)
    check_count("cycles", cycles)
    check_count("spinup", spinup, least=0)
    if cycles > 2**30:  # Cycles are counted in 32 bits.
        raise ValueError(f"cycles must be at most {2**30:,}, got {cycles:,}")
    check_size("a table of scores", (runs, len(SCORES)), copies=4, remedy="use fewer runs")
    if spinup >= cycles:
        raise ValueError(f"spinup must be less than cycles, got {spinup} and {cycles}")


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
    """The cycles at which the block starts, a call starts and stops, and the scores start."""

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
    length: int | None,
) -> Filtering:
    """The cycles of one call. With `length`, exactly so many run, and those past its end are void.

    A GPU would wait for the host in every cycle, to learn whether a loop of unknown length goes on.
    Only a run's last call can have void cycles, so the members need not be kept from them.
    """
    filter, _ = prepare(
        setup.filter, setup.model, row_of(inputs, 0), FilterState(filtering.ensemble)
    )
    first = first_model(setup.model, inputs)
    numbers = span.block + jnp.arange(len(block.states), dtype=jnp.int32)
    keys = jax.vmap(cycle_keys, (None, 0))(key, numbers)

    def cycle(number: Array, filtering: Filtering) -> Filtering:
        ensemble, weights, memory, status, totals, of_model, runs = filtering
        index = number - span.block
        truth, y = block.states[index], block.observations[index]
        status = first_failure(status, require(jnp.isfinite(truth), Status.NON_FINITE_TRUTH))
        now = tick(0.0, number, first.interval)
        state = FilterState(
            ensemble, weights, now, number, status, memory=memory, origin=0.0, model_memory=of_model
        )
        done = run_cycle(
            keys[index], filter, setup.model, state, Row(y, None, row_of(inputs, number))
        )
        state, estimate = done.after, done.estimate
        error = jnp.mean(first.space.errors(estimate.mean, truth) ** 2)
        terms = [
            error,
            jnp.sqrt(error),
            jnp.mean(first.space.without_keys(estimate.spread) ** 2),
            estimate.log_likelihood,
        ]
        is_real = number < span.stop
        is_scored = is_real & (number >= span.scored)
        totals += jnp.where(is_scored, jnp.stack(terms), 0)
        if runs is not None:
            runs += jnp.where(is_scored, estimate.model_runs, 0)  # pyright: ignore[reportArgumentType, reportCallIssue]
        status = jnp.where(is_real, state.status, filtering.status)
        return _filtering(state, totals, runs)._replace(status=status)

    if length is None:
        return jax.lax.fori_loop(span.start, span.stop, cycle, filtering)
    bounds = np.int32(0), np.int32(length)
    return jax.lax.fori_loop(*bounds, lambda k, x: cycle(span.start + k, x), filtering)


class Engine:
    """Runs twin experiments whose set-ups differ in nothing but the values of their arrays."""

    def __init__(
        self,
        key: PRNGKeyArray,
        setups: Sequence[Setup],
        jobs: int,
        cycles: int,
        spinup: int,
        inputs: Inputs,
        batch: int | None = None,
    ) -> None:
        filter, model, members = setups[0]
        model = first_model(model, inputs)
        check_regular(0.0, 0, cycles, model.interval)
        begin, self.cycles, self.spinup = time.perf_counter(), cycles, spinup
        self._size = size = model.state_shape().size
        self._members, self._work = members, filter.working_size(members, size)
        varies = jax.tree.map(_varies, *setups)
        varied = (eqx.filter(setup, varies) for setup in setups)
        self._varied = jax.tree.map(lambda *leaves: np.stack(leaves), *varied)
        common = key, eqx.filter(setups[0], varies, inverse=True), inputs

        if model.runs_on_host:  # No run and no cycle may be padding.
            self._block, group = 1, 1
        else:
            self._block = min(max(_BLOCK_NUMBERS // size, 2), _BLOCK_CYCLES)
            group = truths_at_once(setups[0].model, inputs, self._block)

        def traced_for(batch: int) -> list[Program]:
            layout = Layout.one_at_a_time() if model.runs_on_host else Layout.balanced(jobs, batch)
            return self._traced(layout, group, layout.share(common))

        self._programs = compile_to_fit(traced_for, batch or wanted_batch(jobs, self._work))
        self.layout = self._programs[-1].layout
        self._shared = self.layout.share(common)
        self.compile_seconds = time.perf_counter() - begin

    def _call_cycles(self, batch: int) -> int:
        """How many cycles one call of the filters' program takes."""
        if jax.default_backend() == "cpu":
            # A call maps its memory afresh, which for a large state costs a sixth of a cycle.
            fewest = 8 if self._size > self._members else 1
            return max(_CPU_CALL_NUMBERS // (self._work * batch), fewest)
        # All calls are of one length here. It must divide a block, and leave few cycles void.
        most = max(min(_CALL_NUMBERS // (self._work * batch), self.cycles // 10), 1)
        return max(x for x in range(1, min(most, self._block) + 1) if self._block % x == 0)

    def _traced(self, layout: Layout, group: int, common: tuple) -> list[Program]:
        """The programs that start and extend the truths, and that start and run the filters."""
        key, shared, inputs = common
        varied, runs = layout.shapes((jax.tree.map(lambda x: x[0], self._varied), np.uint32(0)))
        of_truths = dataclasses.replace(layout, group=group)
        models, usual = (shared.model, varied.model), compiler_options()

        begin = Program(of_truths, start_truths, inputs, key, *models, runs, options=usual)
        keys, truths = begin.results
        stretch = inputs, *models, keys, truths, np.int32(0)
        extend = Program(of_truths, extend_truths, *stretch, length=self._block, options=usual)
        start = Program(layout, _start_filters, inputs, shared, varied, keys, truths, options=usual)
        length = None if jax.default_backend() == "cpu" else self._call_cycles(layout.batch)
        span = Span(*np.zeros(4, np.int32))
        call = inputs, shared, varied, keys, start.results, extend.results[1], span
        options = compiler_options(small_state=self._size <= _SMALL_STATE)
        run = Program(layout, _run_filters, *call, length=length, options=options)
        return [begin, extend, start, run]

    def run(
        self,
        setups: np.ndarray,
        runs: np.ndarray,
        advance: Callable[[int], None],
        keeper: Checkpoint | None = None,
    ) -> dict[str, np.ndarray]:
        """Scores and statuses of one chunk, given by the set-up and the run of each of its jobs.

        `advance` is called with the cycles done over all jobs, as they are done.
        """
        jobs = len(set(zip(setups.tolist(), runs.tolist(), strict=True)))
        layout, (key, shared, inputs) = self.layout, self._shared
        varied = layout.split(jax.tree.map(lambda x: x[setups], self._varied))
        numbers, call = layout.split(runs.astype(np.uint32)), self._call_cycles(layout.batch)
        begin, extend, start_filters, run_filters = self._programs

        keys, truths = begin(inputs, key, shared.model, varied.model, numbers)
        carry, done = start_filters(inputs, shared, varied, keys, truths), 0
        leaves, structure = jax.tree.flatten((truths, carry))
        if keeper is not None and (midway := keeper.load(leaves)) is not None:
            truths, carry = jax.tree.unflatten(structure, layout.split(midway.leaves))
            done = midway.done
            advance(jobs * done)

        for first in range(done, self.cycles, self._block):
            origin = np.int32(first)
            truths, block = extend(inputs, shared.model, varied.model, keys, truths, origin)
            last = min(first + self._block, self.cycles)
            for low in range(first, last, call):
                span = Span(*map(np.int32, (first, low, min(low + call, last), self.spinup)))
                # Waiting for the call before this one keeps the devices busy, and the queue short.
                before, carry = carry, run_filters(inputs, shared, varied, keys, carry, block, span)
                jax.block_until_ready(before)
                advance(jobs * int(span.stop - span.start))
            if keeper is not None and last < self.cycles and keeper.is_due():
                keeper.save(Midway(last, layout.gather(jax.tree.leaves((truths, carry)))))

        status, totals = layout.gather((carry.status, carry.totals))
        means = np.where(status[:, None] == 0, totals / (self.cycles - self.spinup), np.nan).T
        scores = np.sqrt(means[0]), means[1], np.sqrt(means[2]), means[3]
        found = dict(zip(SCORES, scores, strict=True), status=status)
        if carry.model_runs is not None:
            found["model_runs"] = layout.gather(carry.model_runs) / (self.cycles - self.spinup)
        return found


def _varies(first: Any, *others: Any) -> bool:
    return eqx.is_array(first) and not all(
        other is first or np.array_equal(first, other) for other in others
    )


def _start_filters(
    layout: Layout, inputs: Inputs, shared: Setup, varied: Setup, keys: Array, truths: Array
) -> Filtering:
    def start(shared: tuple, each: tuple) -> Filtering:
        (inputs, setup), (varied, keys, truth) = shared, each
        setup = eqx.combine(setup, varied)
        state = setup.start(keys[1], truth, inputs)
        counted = state.model_memory is not None or setup.filter.cycles_rerun()
        return _filtering(state, jnp.zeros(len(SCORES)), jnp.zeros(()) if counted else None)

    return layout.map(start, (inputs, shared), (varied, keys, truths))


def _run_filters(
    layout: Layout,
    inputs: Inputs,
    shared: Setup,
    varied: Setup,
    keys: Array,
    filtering: Filtering,
    block: Block,
    span: Span,
    length: int | None,
) -> Filtering:
    def run(shared: tuple, each: tuple) -> Filtering:
        (inputs, setup, span), (varied, keys, filtering, block) = shared, each
        setup = eqx.combine(setup, varied)
        return _filter_cycles(setup, keys[2], filtering, block, span, inputs, length)

    return layout.map(run, (inputs, shared, span), (varied, keys, filtering, block))
