"""The peak of a likelihood and its width, by Newton's method on values alone.

A filter's gradient is biased: windows cut it, and it ignores the jumps of transport and resampling.
Its Hessian sees only one smooth piece between jumps. Differences across about a standard error have
neither fault, and with the same draws at every point they have little noise.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " free"]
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
    centre, (ahead, behind) = values[0, whole], np.split(values[1:, whole], 2)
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
