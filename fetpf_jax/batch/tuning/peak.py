"""The peak of a likelihood and its width, by Newton's method on values alone.

A filter's gradient has a bias from its windows and from its few members, and a discrete draw gives
it none. Its Hessian sees only one smooth piece between jumps. Differences across about a standard
error have neither fault, and with the same draws at every point they have little noise.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core.fields import Domain
from .problem import Free, Problem
from .scoring import Scorer
from .vector import Point, Vector

Directions = Float[np.ndarray, "free free"]
RunLosses = Callable[[Point], Float[np.ndarray, " runs"]]
"""Each run's negative log-likelihood; NaN where it failed."""

_MAX_ROUNDS = 25
_FIRST_PROBE, _LONGEST_PROBE = 0.03, 2.0  # In free coordinates, which are mostly logarithms.
_WIDEST = 8.0  # The most standard errors that a probe may span, to rise above the noise.
_NOISE = 0.15  # The share of a curvature that noise may be.
_FLAT = 0.5  # A curvature below this, along the longest probe, leaves a value all but free.
_FAINTEST = 0.02  # One below this cannot be told from none.
_NEAR = 0.15  # How many standard errors from the peak count as on it.


_NO_WORSE = 0.1  # In log-likelihood; half a unit is one standard error.


class Peak(NamedTuple):
    """The best point found.

    Attributes:
        covariance: The inverse of the curvature there; None if no peak could be made out.
        flat: Which coordinates can move far with little loss. Their covariances mean nothing.
    """

    point: Point
    covariance: Directions | None
    flat: np.ndarray


class _Quadratic(NamedTuple):
    """The loss around a point, along the probes' principal directions.

    Attributes:
        axes: Those directions, as columns, each as long as a probe.
        noise: The largest standard error of a slope or a curvature, over the runs.
    """

    loss: float
    axes: Directions
    slopes: Point
    curvatures: Point
    noise: float


def _measure(losses: RunLosses, point: Point, probes: Directions) -> _Quadratic | None:
    """Central differences along each probe and each pair. None if most runs fail at some point."""
    size = len(point)
    pairs = list(itertools.combinations(range(size), 2))
    steps = [*probes.T, *((probes[:, i] + probes[:, j]) / 2**0.5 for i, j in pairs)]
    values = np.array([losses(point + x) for x in [0 * point, *steps, *-np.array(steps)]])
    whole = np.isfinite(values).all(axis=0)
    if whole.mean() < 0.5:
        return None
    centre = values[0, whole]
    ahead, behind = np.split(values[1:, whole], 2)
    slopes, bends = (ahead - behind)[:size] / 2, ahead + behind - 2 * centre
    hessian = np.diag(bends[:size].mean(axis=1))
    for (i, j), bend in zip(pairs, bends[size:].mean(axis=1), strict=True):
        hessian[i, j] = hessian[j, i] = bend - (hessian[i, i] + hessian[j, j]) / 2
    curvatures, directions = np.linalg.eigh(hessian)
    noise = np.vstack([slopes, bends]).std(axis=1).max() / max(whole.sum() - 1, 1) ** 0.5
    slopes = directions.T @ slopes.mean(axis=1)
    return _Quadratic(centre.mean(), probes @ directions, slopes, curvatures, noise)


def _downhill(losses: RunLosses, point: Point, step: Point) -> Point:
    """The best of some multiples of the step, none included."""
    candidates = [point + share * step for share in (0, 1, 0.5, 0.2, 0.05, 2)]
    values = np.array([losses(x) for x in candidates])
    # A run that fails at a candidate counts against it, unless it fails at the start too.
    values = values[:, np.isfinite(values[0])].mean(axis=1)
    return candidates[np.argmin(np.nan_to_num(values, nan=np.inf))]


def find_peak(losses: RunLosses, point: Point, move: bool) -> Peak:
    """Climb from `point` if `move`, and fit the probes to the likelihood's width on the way."""
    probes, span = _FIRST_PROBE * np.eye(len(point)), 1.0
    for _ in range(_MAX_ROUNDS):
        local = _measure(losses, point, probes)
        if local is None:
            probes = probes / 4
            continue
        wider = _span_for(local.noise, span)
        lengths, curvatures = abs(local.axes).max(axis=0), local.curvatures
        stretch = wider / np.sqrt(np.maximum(abs(curvatures), 1e-12))
        longest = (lengths > 0.9 * _LONGEST_PROBE) & (stretch > 1)
        weak = longest & (curvatures < _FLAT)
        flat = weak & (curvatures < max(3 * local.noise, _FAINTEST))
        fitted = longest | ((curvatures > 0) & (stretch > 0.65) & (stretch < 1.5))
        step = np.where(flat, 0, -local.slopes / np.maximum(abs(curvatures), span**2 / 100))
        distance = np.sqrt(np.sum(step**2 * abs(curvatures)))  # In standard errors.

        before, stride = point, local.axes @ step
        if move and distance > _NEAR:
            stride /= max(abs(stride).max() / _LONGEST_PROBE, 1)
            # Within wide probes, their quadratic is surer than a few more noisy values.
            trusted = fitted.all() and span > max(distance, 1)
            point = point + stride if trusted else _downhill(losses, point, stride)
        moved = np.linalg.norm(np.linalg.solve(probes, point - before))
        if fitted.all() and wider == span and moved < 2 * _NEAR:
            if distance > span:  # No step gains what the slope promises.
                break
            if (local.noise > np.where(weak, _FLAT, 3 * _NOISE * curvatures)).any():
                break
            return _peak_at(point, local, flat)
        probes = local.axes * np.minimum(np.clip(stretch, 0.1, 4), _LONGEST_PROBE / lengths)
        span = wider
    return Peak(point, None, np.zeros(len(point), bool))


def _peak_at(point: Point, local: _Quadratic, flat: np.ndarray) -> Peak:
    """A coordinate is free if a flat direction moves it by a notable share of its error."""
    axes = local.axes[:, ~flat]
    covariance = axes / local.curvatures[~flat] @ axes.T
    errors = np.sqrt(np.diag(covariance))
    moves = np.linalg.norm(local.axes[:, flat], axis=1) > max(3 * local.noise, _NEAR) * errors
    return Peak(point, covariance, moves | (errors > _LONGEST_PROBE / _FLAT**0.5))


def _span_for(noise: float, span: float) -> float:
    """How many standard errors the probes should span: as few as rise above the noise."""
    if noise > _NOISE * span**2:
        return min(2 * span, _WIDEST)
    return max(span / 2, 1) if noise < _NOISE * span**2 / 6 else span


def newton_polish(
    scorer: Scorer, vector: Vector, free: Free, move: bool, warn: Callable[[str], None]
) -> tuple[Free, dict[str, np.ndarray]]:
    """The likelihood's peak if `move`, and the standard errors of the model's values, by path."""
    problem, point = scorer.problem, vector.pack(free)

    def losses(point: np.ndarray) -> np.ndarray:
        return scorer.totals(vector.unpack(point))[0]

    # Expanding dynamics drown the gradient in noise, which can lead the optimiser anywhere.
    if move and np.mean(losses(0 * point)) < np.mean(losses(point)):
        point = 0 * point
    peak = find_peak(losses, point, move)
    slopes, errors = vector.slopes(peak.point), {}
    covariance = np.full(2 * point.shape, np.nan) if peak.covariance is None else peak.covariance
    for path in (path for path in free if path.startswith("model.")):
        slope = slopes[path]
        error = np.sqrt(np.sum(slope @ covariance * slope, axis=-1))
        errors[path] = np.where((slope != 0) @ peak.flat, np.inf, error)

    if peak.covariance is None and move:
        warn(
            "there are no standard errors, as the likelihood has no clear peak at these values; "
            "try another start, more members or runs, or a smoother filter"
        )
    free, undetermined = vector.unpack(peak.point), []
    for path in (path for path, error in errors.items() if np.isinf(error).any()):
        if (at_zero := _at_zero(problem, scorer, free, path)) is None:
            undetermined.append(path)
            continue
        warn(f"the likelihood peaks where {path} is 0, so that has no standard error")
        if move and problem.coordinates[path].domain is Domain.NON_NEGATIVE:
            free = at_zero
    if undetermined:
        warn(f"the series does not determine {', '.join(undetermined)}; leave that out of the fit")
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
