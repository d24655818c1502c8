"""The optax loop, which stops when it has converged and resumes after a kill."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Scalar

from ..._jax.compiler import quick_compiler_options
from ..._jax.linalg import safe_divide
from ...core.status import FilterError, describe_failures
from ...filters.kalman import ETKF
from ...io.files import PathLike, check_output, versions
from ...models.driven import first_model
from ..checkpoint import Checkpoint, Midway
from ..fingerprint import behaviour, fingerprint
from ..layout import PER_RUN, SHARED, Layout, Program, compile_to_fit
from ..progress import Counter, Progress
from ..setup import Setup
from .parameters import FEW, in_network
from .problem import Free, Problem, Run, first_runs, segment_loss
from .sources import Panel, Simulated


@dataclasses.dataclass(frozen=True)
class History:
    """One entry per step. `values` has the small leaves after it, by path."""

    loss: Float[np.ndarray, " steps"]
    gradient_norm: Float[np.ndarray, " steps"]
    failed_runs: Int[np.ndarray, " steps"]
    values: dict[str, np.ndarray]


class Plateau(NamedTuple):
    """A tuning has converged when `steps` of it gain less than this on the steps before them."""

    steps: int
    absolute: float
    relative: float

    def last_step(self, losses: np.ndarray) -> int | None:
        """Where a tuning with these losses ends. It takes as many steps again to slow down.

        Several starts, which are the columns of the losses, end with the slowest of them.
        """
        if losses.ndim > 1:
            ends = [self.last_step(x) for x in losses.T if np.isfinite(x).any()]
            return None if None in ends else max(filter(None, ends), default=None)
        for end in range(2 * self.steps, len(losses) + 1, self.steps):
            before, after = losses[end - 2 * self.steps : end].reshape(2, -1).mean(axis=1)
            if before - after < self.absolute + self.relative * abs(after):
                return end + self.steps
        return None


class Schedule(NamedTuple):
    """How the optimiser is run. With a plateau, `steps` is only the most."""

    optimiser: Any
    steps: int
    runs: int
    clip: float | None
    plateau: Plateau | None

    def stages(self, losses: np.ndarray, two_windows: bool) -> tuple[int, int | None]:
        """Give the first step with the longer window, and the last step if these losses decide it.

        Far from the peak, a short window leads past the side peaks that an oscillation has. Near
        it, a long one has less bias. So the short one goes first, until it has converged.
        """
        plateau, switch = self.plateau, self.steps // 3 if two_windows else 0
        if plateau is None:
            return switch, None
        if (end := plateau.last_step(losses)) is not None:
            switch = min(switch, end - plateau.steps)
        last = plateau.last_step(losses[switch:])
        return switch, None if last is None else switch + last


class Trained(NamedTuple):
    """For each start, its problem in a layout that fits, its last coordinates and its history."""

    ends: list[tuple[Problem, Free, History]]
    checkpoint: Checkpoint | None


class _Carry(NamedTuple):
    free: Free
    optimiser_state: Any
    batch: Run


class _Record(NamedTuple):
    """The fields of `History`, for one step or for all."""

    loss: Any
    gradient_norm: Any
    failed_runs: Any
    values: dict[str, Any]


def _recorded(problem: Problem, free: Free) -> dict[str, Array]:
    values = problem.values(free).items()
    return {path: x for path, x in values if x.size <= FEW and not in_network(path)}


def _clipped_mean(
    gradients: Free, valid: Bool[Array, " runs"], clip: float | None
) -> tuple[Free, Scalar]:
    """Give the mean gradient of the valid runs, and the median length of theirs.

    Each is clipped first, since one run that loses track must not decide a step.
    """
    flat = jnp.hstack([leaf.reshape(len(valid), -1) for leaf in gradients.values()])
    lengths = jnp.linalg.norm(flat, axis=1)
    shares = safe_divide(valid.astype(flat.dtype), valid.sum())
    median = jnp.nanmedian(jnp.where(valid & (lengths > 0), lengths, jnp.nan))
    if clip is not None:
        shares *= jnp.where(lengths > clip * median, clip * median / lengths, 1)

    def average(leaf: Array) -> Array:
        return jnp.sum(jnp.where(valid, leaf.T * shares, 0), axis=-1).T.astype(leaf.dtype)

    return jax.tree.map(average, gradients), median


def _update(
    layout: Layout,
    problem: Problem,
    carry: _Carry,
    index: ArrayLike,
    pace: ArrayLike,
    schedule: Schedule,
) -> tuple[_Carry, _Record, Array]:
    """Take a step of the optimiser, shortened by `pace`. Also give the gradients' median length."""
    import optax

    if problem.starts is not None:

        def one(origins: dict[str, Array], carry: _Carry) -> tuple[_Carry, _Record, Array]:
            return _update(layout, problem.starting_at(origins), carry, index, pace, schedule)

        axes = _Carry._make((0, 0, 1))  # The runs stay first, where the devices share them out.
        return jax.vmap(one, (0, axes), (axes, 0, 0))(problem.starts, carry)

    problem = dataclasses.replace(problem, layout=layout)
    (free, optimiser_state, batch), (optimiser, _, runs, clip, _) = carry, schedule
    differentiated = jax.value_and_grad(segment_loss, has_aux=True)
    (losses, outcome), gradients = problem.each_run(differentiated, free, batch, index)
    finite = jnp.isfinite(losses + jax.vmap(optax.tree.norm)(gradients))
    valid = finite & (outcome.status == 0) & (jnp.arange(len(losses)) < runs)
    length = problem.source.length
    gradient, median = _clipped_mean(gradients, valid, clip)
    gradient = jax.tree.map(lambda x: x / length, gradient)

    def batch_loss(losses: Array) -> Scalar:
        return jnp.mean(losses, where=valid) / length

    updates, new_state = optax.with_extra_args_support(optimiser).update(
        gradient,
        optimiser_state,
        free,
        value=batch_loss(losses),
        grad=gradient,
        value_fn=lambda free: batch_loss(problem.each_run(segment_loss, free, batch, index)[0]),
    )
    moved = optax.apply_updates(free, jax.tree.map(lambda x: pace * x, updates)), new_state
    free, optimiser_state = optax.tree.where(valid.any(), moved, (free, optimiser_state))
    loss = jnp.sum(losses, where=valid) / jnp.sum(outcome.scored, where=valid)
    record = _Record(loss, optax.tree.norm(gradient), runs - valid.sum(), _recorded(problem, free))
    return _Carry(free, optimiser_state, outcome.run), record, median


def _compiled_update(problem: Problem, schedule: Schedule, carry: _Carry) -> tuple[Program, _Carry]:
    """A step that takes as many runs at once as fit, and the carry in the types that it keeps."""
    update = functools.partial(_update, schedule=schedule)
    options = quick_compiler_options()
    placement = (
        _Carry._make((SHARED, SHARED, PER_RUN)),
        SHARED,
        SHARED,
    )  # The batch alone is per run.

    def traced_for(batch: int) -> list[Program]:
        layout = problem.layout.in_groups(batch)
        arguments = problem, carry, np.int32(0), np.float32(1)
        return [Program(layout, update, *arguments, placement=placement, options=options)]

    # An optimiser may start its state in a narrower type than its first step gives it.
    after = traced_for(problem.layout.at_once)[0].results[0].optimiser_state
    state = jax.tree.map(
        lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype),
        carry.optimiser_state,
        after,
    )
    carry = carry._replace(optimiser_state=state)
    return compile_to_fit(traced_for, problem.layout.at_once)[0], carry


def _longest_steady_window(update: Program, problem: Problem, carry: _Carry) -> Problem:
    """Lengthen the window, up to the whole segment, for as long as the gradients do not grow.

    A long memory makes a gradient grow at most in proportion to the window. Chaos and expanding
    dynamics make it grow exponentially.
    """

    def length_per_cycle(problem: Problem) -> float:
        lengths = update(problem, carry, np.int32(0), np.float32(0))[2]
        return float(np.median(lengths)) / int(np.asarray(problem.window))

    shortest = length_per_cycle(problem)
    while (window := int(np.asarray(problem.window))) < problem.source.length:
        window = problem.layout.share(np.int32(min(4 * window, problem.source.length)))
        longer = dataclasses.replace(problem, window=window)
        if not length_per_cycle(longer) <= shortest:
            break
        problem = longer
    return problem


def train(
    key: PRNGKeyArray,
    problem: Problem,
    free: Free,
    schedule: Schedule,
    progress: Progress | None,
    checkpoint_for: Callable[[Problem], Checkpoint | None],
    lengthen_window: bool,
) -> Trained:
    """Run the optimiser from these free coordinates, or from every start."""
    layout, steps, plateau = problem.layout, schedule.steps, schedule.plateau
    starts = problem.start_shape
    blank = _Record(0.0, 0.0, 0, _recorded(problem, free))
    records = jax.tree.map(
        lambda x: np.zeros((steps, *starts, *jnp.shape(x)), jnp.result_type(x)), blank
    )
    state = jax.tree.map(jnp.asarray, schedule.optimiser.init(free))
    free, state = jax.tree.map(lambda x: jnp.broadcast_to(x, starts + x.shape), (free, state))
    given = problem
    key, problem, free, state = layout.share((key, problem, free, state))
    update, carry = _compiled_update(
        problem, schedule, _Carry(free, state, first_runs(key, problem))
    )
    longer = _longest_steady_window(update, problem, carry) if lengthen_window else problem
    checkpoint = checkpoint_for(dataclasses.replace(given, window=np.asarray(longer.window)))
    done = 0
    if checkpoint is not None:
        carry, records, done = _resumed(checkpoint, layout, carry, records)

    counter = Counter(steps, progress)
    switch, last = schedule.stages(records.loss[:done], longer is not problem)
    if done:
        counter.add(done)
    while done < min(steps, last or steps):
        pace = 1 if last is None or plateau is None else (last - done) / plateau.steps
        current = problem if done < switch else longer
        carry, record, _ = update(current, carry, np.int32(done), np.float32(pace))
        for column, entry in zip(*map(jax.tree.leaves, (records, record)), strict=True):
            column[done] = entry
        done += 1
        switch, last = schedule.stages(records.loss[:done], longer is not problem)
        if checkpoint is not None and checkpoint.is_due():
            checkpoint.save(Midway(done, jax.tree.leaves((layout.gather(_plain(carry)), records))))
        counter.add(1)

    records = jax.tree.map(lambda column: column[:done], records)
    if (records.failed_runs == schedule.runs).all():
        status = layout.gather(carry.batch.state.status)[: schedule.runs].ravel()
        cause = describe_failures(status) if status.any() else "no loss had a finite gradient"
        if checkpoint is not None:
            checkpoint.remove()
        raise FilterError(f"every step of the tuning failed; in the last, {cause}")

    given, free = dataclasses.replace(given, layout=update.layout), jax.device_get(carry.free)
    if given.starts is None:
        return Trained([(given, free, History(*records))], checkpoint)

    def of_start(number: int) -> tuple[Problem, Free, History]:
        origins, own = jax.tree.map(lambda x: x[number], (given.starts, free))
        history = History(*jax.tree.map(lambda x: x[:, number], records))
        return given.starting_at(origins), own, history

    return Trained([of_start(number) for number in range(*starts)], checkpoint)


def _plain(carry: _Carry) -> _Carry:
    """Leave out the runs' keys, which never change and which NumPy cannot store."""
    return carry._replace(batch=carry.batch._replace(keys=None))


def _resumed(
    checkpoint: Checkpoint, layout: Layout, carry: _Carry, records: _Record
) -> tuple[_Carry, _Record, int]:
    """What the checkpoint holds, and its number of steps; or else the start."""
    leaves, structure = jax.tree.flatten((_plain(carry), records))
    midway = checkpoint.load(leaves)
    if midway is None:
        return carry, records, 0
    saved, records = jax.tree.unflatten(structure, midway.leaves)
    batch = layout.split(saved.batch)._replace(keys=carry.batch.keys)
    carry = _Carry(layout.share(saved.free), layout.share(saved.optimiser_state), batch)
    return carry, jax.tree.map(np.array, records), midway.done


def checkpoint_of(
    path: PathLike, key: PRNGKeyArray, problem: Problem, schedule: Schedule, rate: float
) -> Checkpoint:
    check_output(path)
    apart = "layout", "gradient", "starts"
    described = {name: x for name, x in vars(problem).items() if name not in apart}
    described["window"] = int(np.asarray(problem.window))
    described |= {"key": key, "rate": rate, "schedule": schedule._replace(optimiser=None)}
    digests = fingerprint([described])
    setup = problem.setup
    source = problem.source
    size = first_model(setup.model, problem.inputs).state_shape().size
    if isinstance(source, Simulated):
        seen = first_model(source.model, problem.inputs).observed_size()
        of_truth = Setup(ETKF(), source.model, 2)
        found = behaviour(of_truth, problem.inputs, size, seen, form=None, draws=True)
        digests |= {f"{name}, for truths": x for name, x in found.items()}
    else:
        rows = source.segments if isinstance(source, Panel) else source
        seen = rows.observations.shape[-1]
    digests |= behaviour(setup, problem.inputs, size, seen, source.form, draws=False)
    identity = {"fingerprint": digests, "versions": versions()}
    if problem.gradient != "pathwise":
        identity["gradient"] = problem.gradient
    if problem.starts is not None:
        identity["starts"] = fingerprint([problem.starts])
    return Checkpoint(Path(path), "tuning", identity)
