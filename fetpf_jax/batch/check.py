"""`check`: a filter against truths that are simulated from the user's own model."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, Scalar

from .._jax.boundary import entry_point, outside_any_mesh
from .._jax.compiler import compiler_options
from .._jax.draws import subkey, subkeys
from ..core.checks import as_real, check_count, check_size
from ..core.ensemble import Ensemble, Weights, effective_size, equal_weights
from ..core.status import FilterError, Status, describe_failures
from ..diagnostics.calibration import Check, Trials, judged
from ..drivers.assimilate import checked_series
from ..drivers.cycle import Row
from ..drivers.scan import Options, scan_cycles
from ..drivers.state import FilterState
from ..filters.adaptive.filter import Adaptive
from ..filters.base import AbstractFilter
from ..io.labels import component_names
from ..models.clock import Times, as_times, from_first_date, run_dates, tick
from ..models.driven import Inputs, Model, as_inputs, first_model
from ..models.observations import can_sample
from ..models.simulation import Twin, first_state, simulate_cycles
from .layout import Layout, Program, check_batch, compile_to_fit, wanted_batch
from .progress import Counter, Progress
from .setup import Setup

_CYCLES, _FEWEST_RUNS = 100, 8


class _Design(NamedTuple):
    """When and what is observed. `times` are None where they are regular from time 0."""

    missing: Bool[Array, "cycles observed"]
    times: Times | None
    inputs: Inputs
    start: Scalar


def _to_stderr(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@entry_point
@outside_any_mesh()
def check(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    members: int,
    *,
    cycles: int | None = None,
    observations: ArrayLike | None = None,
    times: ArrayLike | None = None,
    inputs: Any = None,
    start: float = 0.0,
    repeated_times: bool = False,
    runs: int = 40,
    batch: int | None = None,
    announce: Callable[[str], None] | None = _to_stderr,
    progress: Progress | None = None,
) -> Check:
    """Whether this filter, with this many members, is right on this model, by simulation.

    Each simulated series is filtered as asked, with another key, with four times the members, and
    by `Adaptive` for comparison. The model is taken to be true; `diagnose` tests it against real
    observations.

    Args:
        key: Draws the truths and the runs.
        filter: The filter to judge.
        model: It needs an `initial` distribution, and an observation model with `sample`.
        members: The size of the ensemble.
        cycles: The length of each series; by default that of a given series, or else 100.
        observations: A series, of which only the pattern of missing values is used.
        times, inputs, repeated_times: As for `assimilate`.
        start: The time of the model's initial distribution.
        runs: How many truths. Fewer are cheaper, and miss small flaws.
        batch: The most runs that a device takes at once. By default, as many as fit its memory.
        announce: Called with the number of model runs before they start. By default it is printed.
        progress: Called with the truths done and their total.

    Returns:
        A `Check`, to print or `plot`. Its `fit` is the verdict.

    Example:
        >>> key, model = jax.random.key(0), fj.local_level()
        >>> fj.check(key, fj.ETKF(), model, 50, announce=None).fit
        True
    """
    check_count("runs", runs, least=_FEWEST_RUNS)
    check_count("members", members, least=2)
    check_batch(batch)
    if cycles is not None:
        check_count("cycles", cycles)
        check_size("a check's record", (runs, cycles), copies=8, remedy="give fewer cycles")
    design = _design(model, cycles, observations, times, inputs, start, repeated_times)
    first = first_model(model, design.inputs)
    cycles, seen = design.missing.shape
    setups = [Setup(filter, model, x) for x in (members, members, 4 * members)]
    for setup in setups[1:]:
        setup.check(design.inputs, seen)
    setups += _rivals(setups[0], design.inputs, seen)
    size = first.state_shape().size
    forecast = sum(setup.members for setup in setups)
    for shape in [(runs, cycles, size), (cycles, 4 * members, size)]:
        check_size("a check's record", shape, copies=8, remedy="give fewer cycles")
    burnt = 1 + forecast * (first.initial_error is None)
    model_runs = runs * (cycles * (1 + forecast) + first.burn_in * burnt)
    if announce is not None:
        announce(f"This takes {model_runs:,} runs of the model: {runs} series of {cycles} cycles.")

    work = max(x.filter.working_size(x.members, size) for x in setups)
    batch = batch or wanted_batch(runs, work)
    asked, repeated, larger, *rivals = _trials(key, setups, design, runs, batch, progress)
    status = np.stack([x.status for x in (asked, repeated, larger)]).astype(int)
    whole = np.asarray(~status.any(axis=0))
    if whole.sum() < 2:
        raise FilterError(f"nothing could be checked, as {describe_failures(status)}")
    return judged(
        asked.of(whole),
        repeated.log_likelihoods[whole],
        larger.of(whole),
        next((x.of(whole) for x in rivals), None),
        members,
        component_names(first.names, "x", size),
        ~first.space.discrete_mask(size),
        describe_failures(status[:2]) if status[:2].any() else None,
        model_runs,
    )


def _trials(
    key: PRNGKeyArray,
    setups: list[Setup],
    design: _Design,
    runs: int,
    batch: int,
    progress: Progress | None,
) -> list[Trials]:
    """What each set-up makes of the same truths, with a row for each run.

    The first two set-ups are the same, so they share a program.
    """
    model, options = setups[0].model, compiler_options()
    on_host = first_model(model, design.inputs).runs_on_host

    def traced_for(batch: int) -> list[Program]:
        layout = Layout.one_at_a_time() if on_host else Layout.balanced(runs, batch)
        shared = layout.share((key, design))
        numbers = layout.shapes(np.uint32(0))
        truths = Program(layout, _simulate, layout.share(model), *shared, numbers, options=options)
        given = *shared, numbers, truths.results, np.int32(0)
        return [truths] + [
            Program(layout, _filter, layout.share(x), *given, options=options) for x in setups[1:]
        ]

    simulate, *filters = compile_to_fit(traced_for, batch)
    filters = [filters[0], *filters]
    layout = simulate.layout
    counter = Counter(runs, progress)
    outcomes = []
    key, design, setups = layout.share((key, design, setups))
    for chunk in layout.chunks(runs):
        numbers = layout.split(chunk.astype(np.uint32))
        twins = simulate(setups[0].model, key, design, numbers)
        if not np.isfinite(layout.gather(twins.states)).all():
            raise FilterError(Status.NON_FINITE_TRUTH.message)
        trials = [
            filter(setup, key, design, numbers, twins, np.int32(1 + index))
            for index, (filter, setup) in enumerate(zip(filters, setups, strict=True))
        ]
        outcomes.append(layout.gather(trials))
        counter.add(len(set(chunk)))
    return jax.tree.map(lambda *x: np.concatenate(x)[:runs].astype(float), *outcomes)


def _rivals(setup: Setup, inputs: Inputs, seen: int) -> list[Setup]:
    """The adaptive filter, unless that is what is checked, or it cannot take the model."""
    rival = setup._replace(filter=Adaptive(first_model(setup.model, inputs).geometry))
    try:
        rival.check(inputs, seen)
    except ValueError:
        return []
    return [] if isinstance(setup.filter, Adaptive) else [rival]


def _design(
    model: Model,
    cycles: int | None,
    observations: Any,
    times: Any,
    inputs: Any,
    start: float,
    repeats: bool,
) -> _Design:
    """The first `cycles` rows of what is given."""
    dates = run_dates(times, observations, inputs)
    if observations is not None:
        observations, _, inputs, _ = checked_series(model, observations, inputs, dates)
        rows = len(observations)
    else:
        inputs = as_inputs(model, inputs, None if times is None else np.size(times), dates=dates)
        rows = max(map(len, inputs.values()), default=1) if times is None else np.size(times)
        if rows == 1 and times is None:  # Scalars hold for every row.
            rows = cycles or _CYCLES
            inputs = as_inputs(model, {k: x[0] for k, x in inputs.items()} or None, rows)
    cycles = rows if cycles is None else cycles
    check_count("cycles", cycles)
    if cycles > rows:
        raise ValueError(f"cycles is {cycles}, but the series has {rows} rows")
    first = first_model(model, inputs)
    if not can_sample(first.observation):
        kind = type(first.observation).__name__
        raise TypeError(f"check simulates observations, so {kind} needs sample(key, state)")
    if times is None and start:
        times = tick(start, np.arange(1, rows + 1), first.interval)
    if times is not None:
        times = as_times(from_first_date(times), rows, as_real("start", start), repeats)
    missing = jnp.zeros((rows, first.observed_size()), bool)
    if observations is not None:
        missing = jnp.isnan(observations)
    missing, kept, inputs = jax.tree.map(lambda x: x[:cycles], (missing, times, inputs))
    return _Design(missing, kept, inputs, jnp.asarray(start, float))


def _simulate(
    layout: Layout, model: Model, key: PRNGKeyArray, design: _Design, runs: Array
) -> Twin:
    def simulate(shared: tuple, run: Array) -> Twin:
        key, model, design = shared
        return _twin(subkey(subkey(key, run), 0), model, design)

    return layout.map(simulate, (key, model, design), runs)


def _filter(
    layout: Layout,
    setup: Setup,
    key: PRNGKeyArray,
    design: _Design,
    runs: Array,
    twins: Twin,
    number: Array,
) -> Trials:
    """`number` tells this trial's draws from those of the others on the same truth."""

    def filter(shared: tuple, each: tuple) -> Trials:
        (key, number, setup, design), (run, twin) = shared, each
        return _trial(subkey(subkey(key, run), number), setup, design, twin)

    return layout.map(filter, (key, number, setup, design), (runs, twins))


def _twin(key: PRNGKeyArray, model: Model, design: _Design) -> Twin:
    state = first_state(key, first_model(model, design.inputs))
    numbers = jnp.arange(len(design.missing))
    states, ys = simulate_cycles(
        key, model, state, numbers, design.times, design.inputs, design.start
    )
    return Twin(state, states, jnp.where(design.missing, jnp.nan, ys), numbers.astype(float))


def _trial(key: PRNGKeyArray, setup: Setup, design: _Design, twin: Twin) -> Trials:
    keys = subkeys(key, 3)
    members = setup.start(keys[0], twin.initial_state, design.inputs).ensemble
    rows = Row(twin.observations, design.times, design.inputs)
    run = setup.filter, setup.model, FilterState(members, time=design.start), rows
    result = scan_cycles(keys[1], *run, Options(keep_ensembles=True, repeated_times=True)).result
    assert result.ensembles is not None
    errors = result.space.shortest(result.mean - twin.states)
    # An angle's members are ordered from opposite their mean, and not from opposite the truth.
    around = result.space.shortest(result.ensembles - result.mean[:, None])
    departures = jnp.where(result.ensembles == twin.states[:, None], 0, around + errors[:, None])
    draws = jax.random.uniform(keys[2], errors.shape, errors.dtype)
    ranks = jax.vmap(_rank)(departures, result.weights, draws)
    return Trials._make((errors, result.spread, ranks, result.log_likelihood, result.state.status))


def _rank(departures: Ensemble, weights: Weights | None, draws: Array) -> Array:
    """The truth counts as one more member, and takes a random place among those that it ties."""
    weights = equal_weights(departures) if weights is None else weights
    below, tied = (jnp.sum(weights[:, None] * x, axis=0) for x in (departures < 0, departures == 0))
    own = 1 / effective_size(weights)
    return (below + draws * (tied + own)) / (1 + own)
