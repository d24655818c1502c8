"""The answers: by a Kalman filter, on a grid, or by a very large plain particle filter."""

from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

from .problems import WALL

LEVELS = (np.arange(200) + 0.5) / 200
_PARTICLES, _SUMMARISED, _FEWEST = 200_000, 20_000, 200
_CELLS, _PARTS = 600, 16


class Marginals(NamedTuple):
    """Of each row and continuous component, in the problem's own units. NaN where unknown."""

    mean: np.ndarray
    deviation: np.ndarray
    quantiles: np.ndarray


class Answer(NamedTuple):
    filtered: Marginals
    smoothed: Marginals
    log_likelihoods: np.ndarray
    method: str

    @property
    def log_likelihood(self):
        return float(np.sum(self.log_likelihoods))


def solve(problem):
    """The answer; None if the reference cannot resolve the problem."""
    if problem.is_linear_gaussian:
        return kalman(problem)
    if problem.system.noise.any() and len(problem.system.start) == 1 + (
        problem.feature == "constant"
    ):
        answer = on_grid(problem)
        # A posterior within one cell, as a very sharp observation gives, is not resolved.
        cells = 4 * np.arcsinh(25) / (_CELLS * _PARTS) * np.hypot(1, answer.filtered.mean[:, 0] / 2)
        return answer if (answer.filtered.deviation[:, 0] > cells / 2).all() else None
    return particle_filter(problem, _PARTICLES, np.random.default_rng(problem.seed), _FEWEST)


def _stacked(rows):
    return Marginals(*map(np.array, zip(*rows, strict=True)))


def _log_likelihoods(problem, x, regime, y):
    system = problem.system
    return system.log_densities(np, scipy.special, system.signal(np, x, regime), y).sum(axis=-1)


def kalman(problem):
    system, fits, forecasts, analyses = problem.system, [], [], []
    A, H = system.transition, system.sensors
    mean, covariance = 0 * system.start, np.diag(system.start**2)
    for y in problem.observations:
        mean = A @ mean + system.forcing[0]
        covariance = A @ covariance @ A.T + system.noise @ system.noise.T
        forecasts.append((mean, covariance))
        R, innovation = system.error**2 * np.eye(len(y)), y - H @ mean - system.offset[0]
        S = H @ covariance @ H.T + R
        misfit = innovation @ np.linalg.solve(S, innovation)
        fits.append(-(misfit + np.linalg.slogdet(2 * np.pi * S)[1]) / 2)
        gain = np.linalg.solve(S, H @ covariance).T
        kept = np.eye(len(A)) - gain @ H
        mean, covariance = mean + gain @ innovation, kept @ covariance @ kept.T + gain @ R @ gain.T
        analyses.append((mean, covariance))

    smoothed = [analyses[-1]]
    for (m, P), (ahead, F) in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
        gain, (later, S) = np.linalg.solve(F, A @ P).T, smoothed[-1]
        kept = np.eye(len(A)) - gain @ A
        unexplained = kept @ P @ kept.T + gain @ system.noise @ system.noise.T @ gain.T
        smoothed.append((m + gain @ (later - ahead), unexplained + gain @ S @ gain.T))

    def marginals(mean, covariance):
        deviation = np.diag(covariance) ** 0.5
        return mean, deviation, scipy.stats.norm.ppf(LEVELS, mean[:, None], deviation[:, None])

    both = ([marginals(*x) for x in rows] for rows in (analyses, smoothed[::-1]))
    return Answer(*map(_stacked, both), np.array(fits), "Kalman")


def _weighted(points, weights):
    """The marginals of weighted points on a line."""
    weights = weights / weights.sum()
    mean, middles = weights @ points, np.cumsum(weights) - weights / 2
    return mean, (weights @ (points - mean) ** 2) ** 0.5, np.interp(LEVELS, middles, points)


def on_grid(problem):
    """Forward and backward over cells of the first component, which widen far from 0.

    There is a layer of cells for each regime, or for each value of a constant second component.
    The likelihood may be far sharper than the dynamics, so it is taken on finer cells.
    """
    system, bounded = problem.system, problem.feature == "bound"
    reach = np.arcsinh(max(12, 5 * system.start[0]) / 2)
    lowest = np.arcsinh(WALL / 2) if bounded else -reach
    fine = 2 * np.sinh(np.linspace(lowest, reach, _CELLS * _PARTS + 1))
    edges, points = fine[::_PARTS], (fine[1:] + fine[:-1]) / 2
    constants = np.linspace(-4, 4, 81)[:, None] if len(system.start) > 1 else np.zeros((1, 0))
    layers = [(regime, value) for regime in range(problem.regimes) for value in constants]
    switching = np.kron(system.switching, np.eye(len(constants)))

    def states(first, value):
        return np.c_[first, np.tile(value, (len(first), 1))]

    def transition(regime, value):
        centres = system.drift(np, states((edges[1:] + edges[:-1]) / 2, value), regime)[:, :1]
        below = scipy.special.ndtr((edges - centres) / system.noise[0, 0])
        if bounded:
            below -= scipy.special.ndtr((2 * WALL - edges - centres) / system.noise[0, 0])
        return np.diff(below, axis=1)

    def refined(coarse):
        return np.repeat(coarse, _PARTS, axis=1)

    def coarsened(values):
        return values.reshape(len(layers), _CELLS, _PARTS).sum(axis=2)

    def marginals(mass):
        others = [_weighted(x, mass.sum(axis=1)) for x in constants.T]
        return zip(_weighted(points, mass.sum(axis=0)), *others, strict=True)

    moves = np.array([transition(*layer) for layer in layers])
    mass = np.diff(scipy.special.ndtr(edges / system.start[0]))
    mass = np.array([mass * np.exp(-np.sum(value**2) / 2) for _, value in layers])
    mass, fits, masses, likelihoods = mass / mass.sum(), [], [], []
    for y in problem.observations:
        # A constant is not observed, so all its layers have one likelihood.
        regimes = range(problem.regimes)
        logs = np.array(
            [_log_likelihoods(problem, states(points, constants[0]), k, y) for k in regimes]
        )
        likelihoods.append(np.exp(logs - logs.max()) / _PARTS)
        posterior = refined(((switching.T @ mass)[:, None] @ moves)[:, 0]) * likelihoods[-1]
        fits.append(logs.max() + np.log(posterior.sum()))
        masses.append(posterior / posterior.sum())
        mass = coarsened(masses[-1])

    future, smoothed = np.ones_like(mass), []
    for mass, likelihood in zip(masses[::-1], likelihoods[::-1], strict=True):
        smoothed.append(mass * refined(future))
        future = switching @ (moves @ coarsened(likelihood * refined(future))[..., None])[..., 0]
        future /= future.max()
    both = ([marginals(x) for x in rows] for rows in (masses, smoothed[::-1]))
    return Answer(*map(_stacked, both), np.array(fits), "grid")


def particle_filter(problem, count, rng, fewest=0):
    """The bootstrap filter with systematic resampling, smoothed by its lineages.

    A row whose estimate would rest on under `fewest` effective particles is not smoothed, and if
    one cannot be filtered, there is no answer.
    """
    (x, regime), fits, filtered, history = problem.draw_start(rng, count), [], [], []
    founders, every = np.arange(count), slice(None, None, max(count // _SUMMARISED, 1))
    constant = not problem.system.noise.any(axis=1).all()

    def marginals(points):
        some = np.sort(points[every].T)
        return points.mean(0), points.std(0), some[:, (LEVELS * some.shape[1]).astype(int)]

    def distinct(labels):
        return count**2 / np.sum(np.bincount(labels) ** 2.0)

    for y in problem.observations:
        x, regime = problem.advance(rng, x, regime)
        logs = _log_likelihoods(problem, x, regime, y)
        weights = np.exp(logs - logs.max())
        fits.append(logs.max() + np.log(weights.mean()))
        weights = weights / weights.sum()
        positions = (np.arange(count) + rng.random()) / count
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), positions), count - 1)
        mean = weights @ x
        history.append((x.astype(np.float32), chosen.astype(np.int32)))
        x, regime, founders = x[chosen], regime[chosen], founders[chosen]
        if distinct(founders if constant else chosen) < fewest:
            return None
        filtered.append((mean, *marginals(x)[1:]))

    lineage, smoothed = np.arange(count), []
    for points, chosen in history[::-1]:
        lineage = chosen[lineage]
        unknown = np.nan if distinct(lineage) < fewest else 0
        smoothed.append([part + unknown for part in marginals(points[lineage].astype(float))])
    return Answer(_stacked(filtered), _stacked(smoothed[::-1]), np.array(fits), "particles")
