"""Finishing a fit of a model's parameters by likelihood, and their standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..._jax.boundary import warn_caller
from ...core.fields import Domain
from .loop import Scorer
from .peak import find_peak
from .problem import Free, Problem

_NO_WORSE = 0.1  # In log-likelihood; half a unit is one standard error.
_MAX_NUMBERS = 12  # A round of Newton's method filters the series about their square times.


def newton_polish(
    problem: Problem, scorer: Scorer, free: Free, move: bool
) -> tuple[Free, dict[str, np.ndarray]]:
    """The likelihood's peak if `move`, and the standard errors of the model's values, by path."""
    start, unravel = ravel_pytree(free)
    of_model = [path for path in free if path.startswith("model.")]
    if not of_model or len(start) > _MAX_NUMBERS**2:
        return free, {}

    @jax.jit
    def slopes_at(point: jax.Array) -> dict[str, jax.Array]:
        return jax.jacfwd(lambda point: problem.values(unravel(point)))(point)

    # A covariance matrix has no use for half of its free coordinates.
    slopes = [np.reshape(x, (-1, len(start))) for x in slopes_at(jnp.zeros_like(start)).values()]
    used = np.vstack(slopes).any(axis=0)
    if used.sum() > _MAX_NUMBERS:
        return free, {}

    def whole(point: np.ndarray) -> jax.Array:
        filled = np.array(start)
        filled[used] = point
        return jnp.asarray(filled)

    peak = find_peak(
        lambda point: scorer.totals(unravel(whole(point)))[0], np.array(start, float)[used], move
    )
    slopes, errors = slopes_at(whole(peak.point)), {}
    for path in of_model:
        slope = np.asarray(slopes[path], float)[..., used]
        covariance = (
            np.full(2 * [used.sum()], np.nan) if peak.covariance is None else peak.covariance
        )
        error = np.sqrt(np.sum(slope @ covariance * slope, axis=-1))
        errors[path] = np.where((slope != 0) @ peak.flat, np.inf, error)

    if peak.covariance is None and move:
        warn_caller(
            "there are no standard errors, as the likelihood has no clear peak at these values; "
            "try another start, more members or runs, or a smoother filter"
        )
    free, undetermined = jax.device_get(unravel(whole(peak.point))), []
    for path in (path for path, error in errors.items() if np.isinf(error).any()):
        if (at_zero := _at_zero(problem, scorer, free, path)) is None:
            undetermined.append(path)
            continue
        warn_caller(f"the likelihood peaks where {path} is 0, so that has no standard error")
        if move and problem.coordinates[path].domain is Domain.NON_NEGATIVE:
            free = at_zero
    if undetermined:
        warn_caller(
            f"the series does not determine {', '.join(undetermined)}; leave that out of the fit"
        )
    return free, errors


def _at_zero(problem: Problem, scorer: Scorer, free: Free, path: str) -> Free | None:
    """The coordinates with this value at 0, if it is no worse there and worse higher up."""
    by_factors = problem.coordinates[path].domain in (Domain.POSITIVE, Domain.NON_NEGATIVE)
    if not by_factors or free[path].size > 1:
        return None
    moved = free | {path: free[path] - np.inf}
    higher = free | {path: jnp.maximum(free[path], 0) + 10}
    here, at_zero, above = (scorer.totals(x)[0].mean() for x in (free, moved, higher))
    return moved if at_zero < here + _NO_WORSE < above else None
