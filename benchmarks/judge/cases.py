"""Named problems from the literature and from practice, each with its exact answer."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import fetpf_jax as fj


class Case(NamedTuple):
    """A model, a series, and the exact filter's means and deviations, of shape `(rows, state)`."""

    model: fj.StateSpaceModel
    observations: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    log_likelihood: float


def _scalar(drift, noise, operator, error, variance, rows, reach):
    """`drift(xp, x, t)` and `operator(xp, x)`, with Gaussian noises, solved on a grid."""
    rng, grid, cell = np.random.default_rng(1), *np.linspace(-reach, reach, 1601, retstep=True)
    x, density = variance**0.5 * rng.normal(), stats.norm.pdf(grid, 0, variance**0.5)
    ys, moments, total = [], [], 0.0
    for t in range(1, rows + 1):
        x = drift(np, x, t) + noise**0.5 * rng.normal()
        ys.append(operator(np, x) + error**0.5 * rng.normal())
        steps = np.exp(-((grid[:, None] - drift(np, grid, t)) ** 2) / (2 * noise))
        density = steps @ density * cell / (2 * np.pi * noise) ** 0.5
        density *= stats.norm.pdf(ys[-1], operator(np, grid), error**0.5)
        total, density = total + np.log(density.sum() * cell), density / (density.sum() * cell)
        mean = density @ grid * cell
        moments.append(([mean], [(density @ (grid - mean) ** 2 * cell) ** 0.5]))

    def dynamics(key, x, t0, t1):
        return drift(jnp, x, t1) + noise**0.5 * fj.gaussian(key, (1,))

    observation = fj.GaussianObservation(lambda x: operator(jnp, x), error)
    model = fj.StateSpaceModel(dynamics, observation, initial=fj.Gaussian([0.0], variance))
    return Case(model, np.array(ys), *np.swapaxes(moments, 0, 1), total)


def growth():
    """The nonlinear growth model, whose observation hides the sign."""

    def drift(xp, x, t):
        return x / 2 + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * t)

    return _scalar(drift, 10.0, lambda xp, x: x**2 / 20, 1.0, 5.0, rows=100, reach=40)


def exponential_series():
    return _scalar(lambda xp, x, t: 0.8 * x, 0.36, lambda xp, x: xp.exp(x), 0.25, 1.0, 300, 6)


def exponential_once():
    """An observation far beyond a unit Gaussian prior, through a convex operator."""
    grid, cell = np.linspace(-6, 6, 12_001, retstep=True)
    joint = stats.norm.pdf(grid) * stats.norm.pdf(15, np.exp(grid))
    mean = np.average(grid, weights=joint)
    deviation = np.average((grid - mean) ** 2, weights=joint) ** 0.5
    observation = fj.GaussianObservation(jnp.exp, 1.0)
    model = fj.StateSpaceModel(lambda key, x, t0, t1: x, observation, initial=fj.Gaussian([0], 1))
    exact = np.array([[mean]]), np.array([[deviation]]), np.log(joint.sum() * cell)
    return Case(model, np.array([15.0]), *exact)


def kalman_filter(mean, covariance, transition, noise, ys, update):
    """`update(mean, y)` gives the innovation, the operator's matrix and R. Also the forecasts."""
    total, analyses, forecasts = 0.0, [], []
    for y in ys:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        forecasts.append((mean, covariance))
        innovation, H, R = update(mean, y)
        S = H @ covariance @ H.T + R
        total += stats.multivariate_normal.logpdf(innovation, cov=S)
        gain = np.linalg.solve(S, H @ covariance).T
        kept = np.eye(len(mean)) - gain @ H
        mean, covariance = mean + gain @ innovation, kept @ covariance @ kept.T + gain @ R @ gain.T
        analyses.append((mean, covariance))
    return analyses, forecasts, total


def _marginals(estimates):
    return np.array([m for m, _ in estimates]), np.array([np.diag(P) ** 0.5 for _, P in estimates])


def _linear(transition, noise):
    root = np.linalg.cholesky(noise + 1e-300 * np.eye(len(noise)))
    return lambda key, x, t0, t1: transition @ x + root @ fj.gaussian(key, x.shape)


def range_and_bearing(rows=40):
    """A target at constant velocity, seen by radar, from a prior that is 1000 times too wide.

    Each observation places it so precisely that a Kalman filter linearised there is exact.
    """
    rng, errors = np.random.default_rng(1), np.array([1.0, 0.002])
    transition = np.eye(4) + np.eye(4, k=2)
    noise, prior = np.diag([0.01, 0.01, 0.01, 0.01]), np.array([1e6, 1e6, 25, 25])

    def polar(xp, x):
        return xp.stack([xp.hypot(x[0], x[1]), xp.arctan2(x[1], x[0])])

    x, ys = np.array([300.0, 400, 2, -1]), []
    for _ in range(rows):
        x = transition @ x + np.diag(noise) ** 0.5 * rng.normal(size=4)
        ys.append(polar(np, x) + errors * rng.normal(size=2))

    def update(mean, y):
        cosine, sine = np.cos(y[1]), np.sin(y[1])
        H = np.array([[cosine, sine, 0, 0], [-sine / y[0], cosine / y[0], 0, 0]])
        return H[:, :2] @ (y[0] * np.array([cosine, sine]) - mean[:2]), H, np.diag(errors**2)

    analyses, _, total = kalman_filter(np.zeros(4), np.diag(prior), transition, noise, ys, update)
    radar = fj.GaussianObservation(lambda x: polar(jnp, x), errors**2, periods=[0, 2 * np.pi])
    start = fj.Gaussian(np.zeros(4), prior)
    model = fj.StateSpaceModel(_linear(transition, noise), radar, initial=start)
    return Case(model, np.array(ys), *_marginals(analyses), total)


def bearings_only(seed=0, rows=40, particles=2_000_000):
    """A target with little noise, whose range shows only as it passes (Gordon et al., 1993).

    Its answer is that of a plain particle filter with very many particles.
    """
    rng, error = np.random.default_rng([seed, 39]), 0.02
    transition, pushes = np.eye(4) + np.eye(4, k=2), 0.001 * np.vstack([np.eye(2) / 2, np.eye(2)])
    centre, deviations = np.array([0.3, 0.8, 0.0, -0.04]), np.array([0.1, 0.1, 0.005, 0.01])

    def move(x):
        return x @ transition.T + rng.normal(size=(len(x), 2)) @ pushes.T

    x = centre + deviations * rng.normal(size=(1 + particles, 4))  # The first is the truth.
    logs, ys, moments, total = np.zeros(particles), [], [], 0.0
    for _ in range(rows):
        x = move(x)
        bearings = np.arctan2(x[:, 1], x[:, 0])
        ys.append(bearings[0] + error * rng.normal())
        logs += -(((ys[-1] - bearings[1:]) / error) ** 2) / 2 - np.log(error * (2 * np.pi) ** 0.5)
        weights = np.exp(logs - logs.max())
        gained, weights = logs.max() + np.log(weights.mean()), weights / weights.sum()
        mean = weights @ x[1:]
        moments.append((mean, (weights @ (x[1:] - mean) ** 2) ** 0.5))
        total, logs = total + gained, logs - gained
        if 1 / (weights @ weights) < particles / 2:
            places = (np.arange(particles) + rng.random()) / particles
            x[1:], logs = x[1:][np.searchsorted(np.cumsum(weights)[:-1], places)], 0 * logs

    def dynamics(key, x, t0, t1):
        return transition @ x + pushes @ fj.gaussian(key, (2,))

    seen = fj.GaussianObservation(lambda x: jnp.arctan2(x[1], x[0]), error**2, periods=2 * np.pi)
    model = fj.StateSpaceModel(dynamics, seen, initial=fj.Gaussian(centre, deviations**2))
    return Case(model, np.array(ys), *np.swapaxes(moments, 0, 1), total)


def trend_and_season(rows=120):
    """A level, a slope and 11 seasonal states, from a vague prior. Its answer is the smoother's."""
    transition = np.eye(13, k=-1)
    transition[:3] = 0
    transition[0, :2], transition[1, 1], transition[2, 2:] = 1, 1, -1
    noise, H = np.diag([0.05, 4e-6, 1e-5] + [0] * 10), np.eye(1, 13) + np.eye(1, 13, 2)
    rng = np.random.default_rng(1)
    x, ys = rng.normal(size=13), []
    for _ in range(rows):
        x = transition @ x + np.diag(noise) ** 0.5 * rng.normal(size=13)
        ys.append(H @ x + 0.025**0.5 * rng.normal())

    def update(mean, y):
        return y - H @ mean, H, np.array([[0.025]])

    start = np.zeros(13), 100 * np.eye(13)
    analyses, forecasts, total = kalman_filter(*start, transition, noise, ys, update)
    smoothed = [analyses[-1]]
    for (m, P), (ahead, F) in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
        gain, (later, S) = np.linalg.solve(F, transition @ P).T, smoothed[-1]
        smoothed.append((m + gain @ (later - ahead), P + gain @ (S - F) @ gain.T))
    observation = fj.GaussianObservation(lambda x: H @ x, 0.025)
    model = fj.StateSpaceModel(_linear(transition, noise), observation, initial=fj.Gaussian(*start))
    return Case(model, np.array(ys), *_marginals(smoothed[::-1]), total)


def parameters_in_the_state(rows=600):
    """An AR(1) with its coefficient and log deviation appended: a Kalman filter for each pair."""
    rng, (centre, widths) = np.random.default_rng(1), np.array([[0, 0.6, 0], [1, 0.2, 0.4]])
    scores = np.stack(np.meshgrid(*[np.linspace(-4.5, 4.5, 151)] * 2), axis=-1).reshape(-1, 2)
    slope, log_deviation = (centre[1:] + widths[1:] * scores).T
    logs = -np.sum(scores**2, axis=1) / 2
    logs, x, mean, variance, ys, moments = logs - np.logaddexp.reduce(logs), 0.0, 0.0, 1.0, [], []
    for _ in range(rows):
        x = 0.8 * x + 0.7 * rng.normal()
        ys.append(x + rng.normal())
        mean, variance = slope * mean, slope**2 * variance + np.exp(2 * log_deviation)
        logs = logs + stats.norm.logpdf(ys[-1], mean, (variance + 1) ** 0.5)
        variance = variance / (variance + 1)
        mean = mean + variance * (ys[-1] - mean)
        weights, states = (
            np.exp(logs - np.logaddexp.reduce(logs)),
            np.c_[mean, slope, log_deviation],
        )
        scatter = weights @ (states - weights @ states) ** 2 + [weights @ variance, 0, 0]
        moments.append((weights @ states, scatter**0.5))

    def dynamics(key, x, t0, t1):
        return x.at[0].set(x[1] * x[0] + jnp.exp(x[2]) * fj.gaussian(key, ()))

    observation = fj.GaussianObservation(lambda x: x[:1], 1.0)
    model = fj.StateSpaceModel(dynamics, observation, initial=fj.Gaussian(centre, widths**2))
    return Case(model, np.array(ys), *np.swapaxes(moments, 0, 1), np.logaddexp.reduce(logs))


_APART = abs(np.arange(16)[:, None] - np.arange(16))
_CORRELATION = np.exp(-np.minimum(_APART, 16 - _APART) / 4)


def ring(q=1.0, r=1.0):
    """16 variables that decay, with noise that is correlated over a few neighbours."""
    root = np.linalg.cholesky(_CORRELATION)
    return fj.StateSpaceModel(
        lambda key, x, t0, t1: x / 2 + q**0.5 * root @ fj.gaussian(key, (16,)),
        fj.GaussianObservation(lambda x: x, r),
        initial=fj.Gaussian(np.zeros(16), _CORRELATION),
        geometry=fj.Geometry(np.arange(16), np.arange(16), period=16),
    )


def exact_ring_fit(ys):
    """The most likely q and r, and their standard errors."""

    def loss(values):
        start, R = (np.zeros(16), _CORRELATION), values[1] * np.eye(16)
        dynamics = np.eye(16) / 2, values[0] * _CORRELATION
        return -kalman_filter(*start, *dynamics, ys, lambda m, y: (y - m, np.eye(16), R))[2]

    best, steps = optimize.minimize(loss, [1, 1], bounds=[(0.1, 10)] * 2).x, 0.01 * np.eye(2)
    curvature = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return best, np.diag(np.linalg.inv(np.array(curvature) / 4e-4)) ** 0.5
