"""Signs that a tuning did not end where the user meant it to."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...core.fields import Domain
from ...io.labels import listing
from .parameters import ARGUMENTS, built
from .problem import Free, Problem
from .scoring import Scorer
from .search import Found
from .vector import Vector

if TYPE_CHECKING:
    from .outcome import Tuned

_NEAR_ZERO, _PROBE = 0.1, 0.3  # As shares of an argument's start.
_NEAR_BOUND = 0.9
_NOISIEST = 0.06  # The standard error of a score, as a share of it. That of an RMSE is half.


def ended_worse(after: np.ndarray, before: np.ndarray) -> bool:
    """Whether the runs' losses rose by more than chance and round-off."""
    from scipy.special import stdtrit  # The quantile of Student's t.

    rises = after - before
    freedom = max(len(rises) - 1, 1)
    chance = stdtrit(freedom, 0.975) * rises.std() / freedom**0.5
    return bool(rises.mean() > max(chance, 1e-3 * abs(before.mean())))


def held_positive(
    problem: Problem, scorer: Scorer, free: Free, assumed: Iterable[str]
) -> Iterator[str]:
    """A message for each of these arguments that ended near 0, and would do better below it."""
    for path in assumed:
        if not np.any(free[path] < np.log(_NEAR_ZERO)):
            continue
        origin = problem.coordinates[path].origin
        signs = np.where(free[path] < np.log(_NEAR_ZERO), -1, 1).astype(origin.dtype)
        probe = free | {path: jnp.where(signs < 0, np.log(_PROBE), free[path]).astype(origin.dtype)}
        mirrored = eqx.tree_at(
            lambda x, at=path: x.coordinates[at].origin, scorer.problem, signs * origin
        )
        try:
            built(problem.function, mirrored.values(probe))  # pyright: ignore[reportArgumentType]
        except ValueError:
            continue  # The model takes no negative value.
        other = dataclasses.replace(scorer, problem=mirrored)
        if ended_worse(scorer.totals(probe)[0], other.totals(probe)[0]):
            name = path.removeprefix(ARGUMENTS)
            yield (
                f"{name} is held near 0, since an argument that starts positive stays so, and the "
                f"other values may be wrong for it; free it with --constraints {name}=real, or "
                f"constraints={{{name!r}: 'real'}}"
            )


def at_their_bounds(problem: Problem, free: Free) -> Iterator[str]:
    """Name each radius that has ended at its `max_radius`, which may have held it back."""
    for path, value in problem.values(free).items():
        coordinate = problem.coordinates[path]
        bound = None if coordinate.domain is Domain.FRACTION else coordinate.bound
        if bound is not None and np.any(value > _NEAR_BOUND * bound):
            yield (
                f"{path} has ended near its bound of {bound:g}, and a larger one may be better; "
                "raise max_radius"
            )


def unfinished(found: Found, vector: Vector) -> Iterator[str]:
    """Say what a search has left open."""
    if found.gaining:
        yield "the search was still gaining when it stopped; give more steps, or tune from here"
    if idle := [path for path, x in vector.unpack(~found.idle).items() if not x.any()]:
        yield f"{listing(idle)} has no effect on the loss, so its value means nothing"


def too_noisy(losses: np.ndarray) -> Iterator[str]:
    """Say if these positive losses scatter too widely for a search to have told settings apart."""
    error = losses.std() / max(len(losses) - 1, 1) ** 0.5
    if error > _NOISIEST * losses.mean():
        yield (
            f"the score is known only to {error / losses.mean():.0%}, as its runs are short or "
            "some lose track, so there may be better settings; give more runs or score_cycles"
        )


def leave_out_failed(scorer: Scorer, free: Free, labels: Sequence[Any]) -> Iterator[str]:
    """Stop counting the series that fail at these values, unless most do; and say so."""
    failed = np.isnan(scorer.by_series([free])[0]).any(axis=0)
    if 0 < failed.mean() <= 0.5:
        scorer.tally.counted = np.asarray(~failed)
        named = listing([labels[k] for k in np.flatnonzero(failed).tolist()])
        yield (
            f"the filter fails on the series {named}, "
            f"so the fit is of the other {np.sum(~failed)}; assimilate on one of them says why"
        )


def has_failed(tuned: "Tuned", runs: int) -> bool:
    """Whether the last values make runs fail. Some models fail now and then at any values."""
    always = tuned.history.failed_runs[-1] == runs
    return not np.isfinite(tuned.score) and bool(always or np.isfinite(tuned.initial_score))


def describe_failed_tuning(tuned: "Tuned") -> str:
    last = [f"{path} = {x[-1]:.4g}" for path, x in tuned.history.values.items() if x.ndim == 1]
    return (
        f"the tuning failed: runs fail with the values that it ended at ({', '.join(last[:8])}); "
        "give constraints for any that must stay positive, or a smaller learning rate"
    )
