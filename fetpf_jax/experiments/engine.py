"""Twin runs in chunks of runs and blocks of cycles, so that memory grows with neither.

Truths come from programs of their own. Chaos would magnify any difference in round-off, so this is
what lets every filter see the same truth.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..assimilation.cycle import Row, cycle_keys, prepare, run_cycle
from ..assimilation.state import FilterState
from ..batches.checkpoint import Checkpoint, Midway
from ..batches.layout import Compiled, Layout, default_batch, usable_memory
from ..batches.setup import Setup, run_keys
from ..core.checks import check_count, check_size
from ..core.ensemble import Ensemble, Weights
from ..core.status import Status, StatusCode, first_failure, require
from ..models.clock import check_regular, tick
from ..models.driven import Inputs, first_model, row_of
from ..models.simulation import first_state, simulate_cycles

SCORES = ("rmse", "rmse_time_mean", "spread", "mean_log_likelihood")

_BLOCK_CYCLES, _BLOCK_NUMBERS = 500, 2**19  # Limits on a run's stretch of truth.
# The work of one call, between which progress shows and Ctrl-C acts. An accelerator does far more.
_CALL_NUMBERS = {"cpu": 2**23}
_SMALL_STATE = 256
_BYTES_PER_NUMBER = 64  # Of a truth, with its observation and a few copies.
_LARGEST_GROUP, _GROUP_NUMBERS = 4096, 2**23  # Limits on the truths that are simulated at once.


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


class Block(NamedTuple):
    """A stretch of one run's truth."""

    states: Float[Array, "cycles state"]
    observations: Float[Array, "cycles observed"]


class Span(NamedTuple):
    """The cycles at which the block starts, a call starts and stops, and the scores start."""

    block: Array | np.int32
    start: Array | np.int32
    stop: Array | np.int32
    scored: Array | np.int32


def _filter_cycles(
    setup: Setup, key: PRNGKeyArray, filtering: Filtering, block: Block, span: Span, inputs: Inputs
) -> Filtering:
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
        totals += jnp.where(number >= span.scored, jnp.stack(terms), 0)
        if runs is not None:
            runs += jnp.where(number >= span.scored, estimate.model_runs, 0)  # pyright: ignore[reportArgumentType, reportCallIssue]
        return _filtering(state, totals, runs)

    return jax.lax.fori_loop(span.start, span.stop, cycle, filtering)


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
        self.cycles, self.spinup, self.compile_seconds = cycles, spinup, 0.0
        self._size = size = model.state_shape().size
        self._block = min(max(_BLOCK_NUMBERS // size, 2), _BLOCK_CYCLES)
        varies = jax.tree.map(_varies, *setups)
        self._varied = [eqx.filter(setup, varies) for setup in setups]
        self._common = key, eqx.filter(setups[0], varies, inverse=True), inputs

        work, self._group = filter.working_size(members, size), 1
        if model.runs_on_host:  # No run and no cycle may be padding.
            self._block = 1
            self._use(Layout.one_at_a_time())
        else:
            self._group = _truths_at_once(self._block * size)
            self._use(Layout.balanced(jobs, batch or self._fitting(jobs, default_batch(work))))
        # A call maps its memory afresh, which for a large state costs a sixth of a cycle.
        numbers = _CALL_NUMBERS.get(jax.default_backend(), 2**31)
        self._call = max(numbers // (work * self.layout.batch), 8 if size > members else 1)

    def _use(self, layout: Layout) -> None:
        self.layout, self._shared = layout, layout.share(self._common)
        self._programs: list[Compiled] = []

    def _fitting(self, jobs: int, batch: int) -> int:
        """The batch, or less if the memory that one compiled run needs allows no more."""
        memory = usable_memory()
        if memory is None or min(batch, Layout.balanced(jobs, batch).batch) == 1:
            return batch
        self._use(Layout.balanced(jobs, 1))
        first = np.zeros(self.layout.size, int)
        of_filters = self._compiled(*self._placed(first, first))[2:]
        needed = max(program.bytes for program in of_filters)
        return max(1, min(batch, int(memory // needed)))

    def _placed(self, setups: np.ndarray, runs: np.ndarray) -> tuple[Setup, Array]:
        chosen = [self._varied[index] for index in setups]
        varied = self.layout.split(jax.tree.map(lambda *leaves: np.stack(leaves), *chosen))
        return varied, self.layout.split(runs.astype(np.uint32))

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
        jobs = len(set(zip(setups, runs, strict=True)))
        layout, (key, shared, inputs) = self.layout, self._shared
        varied, numbers = self._placed(setups, runs)
        start_truths, extend_truths, start_filters, run_filters = self._compiled(varied, numbers)

        keys, truths = start_truths(inputs, key, shared.model, varied.model, numbers)
        carry, done = start_filters(inputs, shared, varied, keys, truths), 0
        leaves, structure = jax.tree.flatten((truths, carry))
        if keeper is not None and (midway := keeper.load(leaves)) is not None:
            truths, carry = jax.tree.unflatten(structure, layout.split(midway.leaves))
            done = midway.done
            advance(jobs * done)

        for first in range(done, self.cycles, self._block):
            origin = np.int32(first)
            truths, block = extend_truths(inputs, shared.model, varied.model, keys, truths, origin)
            last = min(first + self._block, self.cycles)
            for low in range(first, last, self._call):
                span = Span(*map(np.int32, (first, low, min(low + self._call, last), self.spinup)))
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

    def _compiled(self, varied: Setup, runs: Array) -> list[Compiled]:
        """The four programs. Each compiles in the background while the next is traced."""
        if self._programs:
            return self._programs
        begin = time.perf_counter()
        layout, (key, shared, inputs) = self.layout, self._shared
        with ThreadPoolExecutor() as pool:
            pending = []

            def lower(function: Callable, *arguments: Any, small_state: bool = False) -> PyTree:
                program = layout.lower(function, inputs, *arguments)
                pending.append(pool.submit(program.compile, small_state))
                return program.outputs

            keys, truths = lower(_StartTruths(self._group), key, shared.model, varied.model, runs)
            extend = _ExtendTruths(self._group, self._block)
            _, block = lower(extend, shared.model, varied.model, keys, truths, np.int32(0))
            carry = lower(_start_filters, shared, varied, keys, truths)
            span = Span(*np.zeros(4, np.int32))
            lower(
                _run_filters,
                shared,
                varied,
                keys,
                carry,
                block,
                span,
                small_state=self._size <= _SMALL_STATE,
            )
            self._programs = [future.result() for future in pending]
        self.compile_seconds += time.perf_counter() - begin
        return self._programs


def _truths_at_once(block_numbers: int) -> int:
    """It depends on the model alone, so that filters with other batches get the same round-off."""
    if jax.default_backend() == "cpu":
        return 1
    numbers = min(_GROUP_NUMBERS, (usable_memory() or np.inf) / _BYTES_PER_NUMBER)
    return min(max(int(numbers // block_numbers), 1), _LARGEST_GROUP)


def _varies(first: Any, *others: Any) -> bool:
    return eqx.is_array(first) and not all(
        other is first or np.array_equal(first, other) for other in others
    )


class _StartTruths(NamedTuple):
    group: int

    def __call__(
        self,
        layout: Layout,
        inputs: Inputs,
        key: Array,
        shared: PyTree,
        varied: PyTree,
        runs: Array,
    ) -> tuple:
        def start(shared: tuple, each: tuple) -> tuple:
            (inputs, key, model), (varied, run) = shared, each
            keys = run_keys(key, run)
            return keys, first_state(keys[0], first_model(eqx.combine(model, varied), inputs))

        return layout.map(start, (inputs, key, shared), (varied, runs), self.group)


class _ExtendTruths(NamedTuple):
    group: int
    length: int

    def __call__(
        self,
        layout: Layout,
        inputs: Inputs,
        shared: PyTree,
        varied: PyTree,
        keys: Array,
        truths: Array,
        first: Array,
    ) -> tuple:
        def extend(shared: tuple, each: tuple) -> tuple[Array, Block]:
            (inputs, model, first), (varied, keys, truth) = shared, each
            model = eqx.combine(model, varied)
            cycles = first + jnp.arange(self.length, dtype=jnp.int32)
            block = Block(
                *simulate_cycles(keys[0], model, truth, cycles, None, row_of(inputs, cycles))
            )
            return block.states[-1], block

        return layout.map(extend, (inputs, shared, first), (varied, keys, truths), self.group)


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
) -> Filtering:
    def run(shared: tuple, each: tuple) -> Filtering:
        (inputs, setup, span), (varied, keys, filtering, block) = shared, each
        return _filter_cycles(eqx.combine(setup, varied), keys[2], filtering, block, span, inputs)

    return layout.map(run, (inputs, shared, span), (varied, keys, filtering, block))
