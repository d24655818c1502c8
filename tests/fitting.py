"""Fits that share no code with the package, for the tests and the benchmarks."""

import numpy as np
from helpers import kalman_nile
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize

PREDATOR_PREY = """
import jax.numpy as jnp
import fetpf_jax as fj


def hunt(alpha=1.0, beta=0.05, gamma=1.0, delta=0.05):
    def growth(t, logs):
        prey, predators = jnp.exp(logs)
        return jnp.stack([alpha - beta * predators, delta * prey - gamma])

    counts = fj.GaussianObservation(lambda logs: logs, 0.25**2)
    start = fj.Gaussian(jnp.log(jnp.array([30.0, 4.0])), 0.3**2)
    return fj.StateSpaceModel(fj.RK4(growth, dt=0.1), counts, initial=start)
"""


def predator_prey(path, seed=1):
    """Writes 21 rows, and returns each rate's estimate and standard error by least squares."""
    times = np.arange(21)

    def logs(values):
        alpha, beta, gamma, delta, *start = values

        def growth(t, x):
            return [alpha - beta * np.exp(x[1]), delta * np.exp(x[0]) - gamma]

        return solve_ivp(growth, (0, 20), start, t_eval=times, rtol=1e-9).y.T

    true = np.array([0.55, 0.028, 0.8, 0.024, np.log(33), np.log(5)])
    seen = logs(true) + 0.25 * np.random.default_rng(seed).normal(size=(21, 2))
    np.savetxt(path, np.c_[times, seen], "%.6f", ",", header="t,prey,predators", comments="")
    fit = least_squares(
        lambda x: np.append((logs(x) - seen) / 0.25, (x[4:] - np.log([30, 4])) / 0.3), true
    )
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    return {x: (fit.x[k], errors[k]) for k, x in enumerate(["alpha", "beta", "gamma", "delta"])}


def exact_nile():
    """The two variances at the Kalman likelihood's peak, with their standard errors."""
    from statsmodels.tools.numdiff import approx_hess

    flows = kalman_nile()[0]

    def loss(logs):
        return -kalman_nile(*np.exp(logs), flows)[1].llf

    peak = minimize(loss, np.log([1469, 15099]), method="Nelder-Mead").x
    errors = np.exp(peak) * np.sqrt(np.diag(np.linalg.inv(approx_hess(peak, loss, 1e-3))))
    names = "level_variance", "observation_variance"
    return dict(zip(names, zip(np.exp(peak), errors, strict=True), strict=True))


def exact_nile_posterior(log_prior):
    """The means and deviations of the two variances, by a grid over their logarithms."""
    flows = kalman_nile()[0]
    logs = np.stack(np.meshgrid(np.linspace(2, 11, 150), np.linspace(7, 11, 150)), -1).reshape(
        -1, 2
    )
    (level, noise), mean, variance, total = np.exp(logs).T, 1000.0, 1e5, log_prior(logs)
    for flow in flows:
        predicted = variance + noise
        total = total - (np.log(predicted) + (flow - mean) ** 2 / predicted) / 2
        mean, variance = (
            mean + variance / predicted * (flow - mean),
            variance * noise / predicted + level,
        )
    weights = np.exp(total - total.max()) / np.exp(total - total.max()).sum()
    means = weights @ np.exp(logs)
    return means, np.sqrt(weights @ (np.exp(logs) - means) ** 2)


def walks(count, rng, irregular=False):
    """Random walks from N(0, 1), of 10 to 100 rows, with variances 0.3 a unit of time and 1."""
    series = []
    for rows in rng.integers(10, 101, count):
        gaps = rng.uniform(0.5, 2, rows) if irregular else np.ones(rows)
        levels = rng.normal() + np.cumsum(rng.normal(0, np.sqrt(0.3 * gaps)))
        series.append({"observations": rng.normal(levels, 1.0), "times": np.cumsum(gaps)})
    return series


def exact_panel_fit(series):
    """The two variances that those share, and their standard errors, by Kalman filters."""
    from statsmodels.tools.numdiff import approx_hess

    def loss(logs):
        (level, noise), total = np.exp(logs), 0.0
        for each in series:
            mean, variance = 0.0, 1.0
            for y, gap in zip(each["observations"], np.diff(each["times"], prepend=0), strict=True):
                variance += level * gap
                predicted = variance + noise
                total += (np.log(predicted) + (y - mean) ** 2 / predicted) / 2
                mean += variance / predicted * (y - mean)
                variance *= noise / predicted
        return total

    peak = minimize(loss, [-1.0, 0.0], method="Nelder-Mead").x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(peak, loss, 1e-3))))
    return np.exp(peak), np.exp(peak) * errors


HUNT_PRIOR = np.log([0.6, 0.03, 0.7, 0.03, 30, 5]), 0.3


def hunt_by_scipy(rng, state, t0, t1):
    """The logarithms of four rates, which stay, and of the prey and the predators."""
    alpha, beta, gamma, delta = np.exp(state[:4])

    def growth(t, x):
        return [alpha - beta * np.exp(x[1]), delta * np.exp(x[0]) - gamma]

    return np.append(state[:4], solve_ivp(growth, (t0, t1), state[4:], rtol=1e-6).y[:, -1])


def hunt_posterior(seed, rows=20, chains=400, steps=1500):
    """Observations with errors of 0.25, and the posterior's means and deviations by Metropolis."""

    def paths(values):
        (alpha, beta, gamma, delta), x, seen = np.exp(values.T[:4]), values.T[4:], []

        def rate(x):
            return np.array([alpha - beta * np.exp(x[1]), delta * np.exp(x[0]) - gamma])

        for _ in range(rows):
            for _ in range(4):
                a = rate(x)
                b = rate(x + a / 8)
                c = rate(x + b / 8)
                x = x + (a + 2 * b + 2 * c + rate(x + c / 4)) / 24
            seen.append(x)
        return np.transpose(seen, (2, 0, 1))

    def misfits(values):
        errors = ((paths(values) - ys) / 0.25).reshape(len(values), -1)
        return np.hstack([errors, (values - HUNT_PRIOR[0]) / HUNT_PRIOR[1]])

    rng = np.random.default_rng(seed)
    true = np.log([0.55, 0.028, 0.8, 0.024, 33, 5])
    ys = paths(true[None])[0] + 0.25 * rng.normal(size=(rows, 2))
    peak = least_squares(lambda x: misfits(x[None])[0], true)
    root = np.linalg.cholesky(np.linalg.inv(peak.jac.T @ peak.jac))
    points, draws = peak.x + rng.normal(size=(chains, 6)) @ root.T, []
    costs = np.sum(misfits(points) ** 2, axis=1) / 2
    for _ in range(steps):
        proposed = points + 0.8 * rng.normal(size=points.shape) @ root.T
        new = np.sum(misfits(proposed) ** 2, axis=1) / 2
        taken = np.log(rng.uniform(size=chains)) < costs - new
        points, costs = np.where(taken[:, None], proposed, points), np.where(taken, new, costs)
        draws.append(points)
    draws = np.concatenate(draws[steps // 5 :])
    return ys, draws.mean(axis=0), draws.std(axis=0)
