"""The optax loop, and the score of its outcome."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from ..assimilation.batch import jit
from ..assimilation.progress import Counter, Progress
from ..core.status import FilterError, describe_failures
from ..numerics.linalg import safe_divide
from .parameters import in_network
from .problem import Free, Problem, Run, segment_loss

_MAX_RECORDED = 16  # Larger leaves, and a network's layers, are left out of the history.


@dataclasses.dataclass(frozen=True)
class History:
    """One entry per step. `values` has the small leaves after it, by path."""

    loss: Float[np.ndarray, " steps"]
    gradient_norm: Float[np.ndarray, " steps"]
    failed_runs: Int[np.ndarray, " steps"]
    values: dict[str, np.ndarray]


def _begin(key: PRNGKeyArray, problem: Problem) -> Run:
    layout = problem.layout
    return jit(Problem.begin)(problem, key, layout.split(np.arange(layout.size)))


def _clipped_mean(gradients: Free, valid: Bool[Array, " runs"], clip: float | None) -> Free:
    """The mean gradient of the valid runs. One run that loses track must not decide a step."""
    flat = jnp.hstack([leaf.reshape(len(valid), -1) for leaf in gradients.values()])
    lengths = jnp.linalg.norm(flat, axis=1)
    shares = safe_divide(valid.astype(flat.dtype), valid.sum())
    if clip is not None:
        limit = clip * jnp.nanmedian(jnp.where(valid & (lengths > 0), lengths, jnp.nan))
        shares *= jnp.where(lengths > limit, limit / lengths, 1)

    def average(leaf: Array) -> Array:
        return jnp.sum(jnp.where(valid, leaf.T * shares, 0), axis=-1).T.astype(leaf.dtype)

    return jax.tree.map(average, gradients)


def _update(
    problem: Problem, optimiser: Any, runs: int, clip: float | None, carry: tuple, index: Array
) -> tuple[tuple, tuple]:
    import optax

    free, optimiser_state, batch = carry
    differentiated = jax.value_and_grad(segment_loss, has_aux=True)
    (losses, outcome), gradients = problem.each_run(differentiated, free, batch, index)
    finite = jnp.isfinite(losses + jax.vmap(optax.tree.norm)(gradients))
    valid = finite & (outcome.status == 0) & (jnp.arange(len(losses)) < runs)
    length = problem.source.length
    gradient = jax.tree.map(lambda x: x / length, _clipped_mean(gradients, valid, clip))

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
    moved = optax.apply_updates(free, updates), new_state
    free, optimiser_state = optax.tree.where(valid.any(), moved, (free, optimiser_state))
    values = {
        path: x
        for path, x in problem.values(free).items()
        if x.size <= _MAX_RECORDED and not in_network(path)
    }
    loss = jnp.mean(losses / outcome.scored, where=valid)
    record = loss, optax.tree.norm(gradient), runs - valid.sum(), values
    return (free, optimiser_state, outcome.run), record


def train(
    key: PRNGKeyArray,
    problem: Problem,
    free: Free,
    optimiser: Any,
    steps: int,
    runs: int,
    clip: float | None,
    progress: Progress | None,
) -> tuple[Free, History]:
    key, problem, start = problem.layout.share((key, problem, (free, optimiser.init(free))))
    carry: tuple = (*start, _begin(key, problem))
    update = jit(functools.partial(_update, problem, optimiser, runs, clip))
    counter, records = Counter(steps, progress), []
    for index in range(steps):
        carry, record = update(carry, np.int32(index))
        # Waiting for the step before this one keeps the devices busy.
        records[-1:] = [*jax.device_get(records[-1:]), record]
        counter.add(1)
    history = History(*jax.tree.map(lambda *entries: np.stack(entries), *records))
    if (history.failed_runs == runs).all():
        status = problem.layout.gather(carry[2].state.status)[:runs]
        cause = describe_failures(status) if status.any() else "no loss had a finite gradient"
        raise FilterError(f"every step of the tuning failed; in the last, {cause}")
    return carry[0], history


def mean_loss(key: PRNGKeyArray, problem: Problem, free: Free, segments: int, runs: int) -> float:
    key, problem, free = problem.layout.share((key, problem, free))
    evaluate = jit(Problem.each_run)
    batch, total, count = _begin(key, problem), 0.0, 0
    for index in range(segments):
        losses, (batch, *rest) = evaluate(problem, segment_loss, free, batch, np.int32(index))
        losses, scored, status = (x[:runs] for x in problem.layout.gather((losses, *rest)))
        total += np.where(status == 0, losses, np.nan).sum()
        count += scored.sum()
    return float(total / count)
