"""Seeded transport problems, degenerate ones among them, and POT's optimal cost."""

import numpy as np
import ot
from scipy.spatial.distance import cdist

POINTS = ("normal", "lattice", "duplicates", "shared", "line", "identical", "clusters", "offset")
WEIGHTS = ("random", "uniform", "zeros", "peaked", "one", "multiples")


def problem(seed, sources, targets, size):
    rng = np.random.default_rng(seed)
    points, mass = POINTS[seed % len(POINTS)], WEIGHTS[seed // len(POINTS) % len(WEIGHTS)]
    cloud = rng.normal(size=(sources + targets, size))
    if points == "lattice":
        cloud = np.round(cloud)
    elif points == "duplicates":
        cloud = cloud[rng.integers(min(4, len(cloud)), size=len(cloud))]
    elif points == "shared":
        cloud[sources:] = cloud[np.arange(targets) % sources]
    elif points == "line":
        cloud = cloud[:, :1] * rng.normal(size=size)
    elif points == "identical":
        cloud[sources:] = cloud[-1]
    elif points == "clusters":
        cloud += 30 * rng.integers(2, size=(len(cloud), 1))
    elif points == "offset":
        cloud += 1e4

    weights = {
        "random": rng.random(sources),
        "uniform": np.ones(sources),
        "zeros": rng.random(sources) * (rng.random(sources) < 0.4),
        "peaked": np.exp(-1000 * rng.random(sources) ** 4),
        "one": np.zeros(sources),
        "multiples": rng.multinomial(targets, np.ones(sources) / sources).astype(float),
    }[mass]
    if mass in ("zeros", "peaked", "one"):
        weights[rng.integers(sources)] = 1
    cloud *= 10.0 ** rng.integers(-9, 10)
    return cloud[:sources], weights / weights.sum(), cloud[sources:]


def cost_error(plan, sources, weights, targets):
    """How far a plan's cost is from POT's optimum, relative to that optimum.

    An optimum can be zero, so it counts as at least 1e-4 of the largest cost.
    """
    cost = cdist(sources, targets, "sqeuclidean")
    cost /= cost.max() or 1
    best = ot.emd2(weights, np.full(len(targets), 1 / len(targets)), cost, numItermax=10**8)
    return abs(np.sum(plan * cost) / len(targets) - best) / max(best, 1e-4)


def marginal_error(plan, weights):
    rows = np.abs(plan.sum(axis=1) / plan.shape[1] - weights).max()
    return max(rows, np.abs(plan.sum(axis=0) - 1).max(), -plan.min())
