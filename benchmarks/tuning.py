"""Tuning on Lorenz '63 with N = 5 and M = 100: `python benchmarks/tuning.py [SECTION ...]`.

Scores are by the paper's protocol, on seeds that the training does not see.
"""

import sys
import time

import numpy as np
from common import ROOT, key, main, mean_and_error, table, verdict

import fetpf_jax as fj
from fetpf_jax.tuning.fit import default_optimiser

sys.path.append(str(ROOT / "tests"))
MODEL, P = fj.lorenz63(), fj.LORENZ63_CLIMATOLOGY


def score(filter):
    return fj.twin_experiment(key(1), filter, MODEL, 5).rmse


def alpha(transport, alphas, starts):
    def setup(inflation):
        return fj.FETPF(P, inflation=inflation, transport=transport), MODEL, 5

    grid = fj.sweep(setup, {"inflation": alphas}, seed=1)["rmse"]
    best = grid.isel(inflation=grid.mean("run").values.argmin())
    cycles = f"{grid.size * 10_000:,}"
    yield (
        f"Best of a grid of {len(alphas)}",
        f"{best['inflation'].item():.2f}",
        mean_and_error(best.values),
        "",
        cycles,
        "",
    )
    for start, objective, allowed in starts:
        tuned = fj.tune(
            key(0),
            *setup(start),
            objective=objective,
            gradient_window=12,
            steps=300,
            clip=30.0,
            score_cycles=120,
        )
        rmse = score(tuned.filter)
        excess = rmse.mean() / best.values.mean() - 1
        found = (
            f"{tuned.filter.inflation:.2f}",
            mean_and_error(rmse),
            f"{excess:+.1%}",
            f"{tuned.filter_cycles:,}",
        )
        yield (
            f"From {start}, by {objective}",
            *found,
            f"{allowed:.0%}: {verdict(excess <= allowed)}",
        )


HEADER = ["alpha", "RMSE", "Above the grid's best", "Filter cycles", "Target"]
STARTS = [(1.0, "squared_error", 0.03), (2.5, "squared_error", 0.03)]


def exact():
    alphas = [1.1, 1.2, 1.3, 1.35, 1.4, 1.45, 1.5, 1.6, 1.8, 2.0]
    table(
        ["Exact transport", *HEADER],
        alpha(fj.Exact(), alphas, [*STARTS, (1.0, "log_likelihood", 0.1)]),
    )


def sinkhorn():
    table(
        ["`Sinkhorn(0.05)`", *HEADER],
        alpha(fj.Sinkhorn(), [1.3, 1.4, 1.45, 1.5, 1.55, 1.6, 1.75], STARTS),
    )


def train(name, filter, parameters, target, steps, rate, window):
    start = time.perf_counter()
    options = {"optimiser": default_optimiser(steps, rate), "gradient_window": window, "runs": 64}
    tuned = fj.tune(key(0), filter, MODEL, 5, parameters, steps=steps, score_cycles=120, **options)
    minutes, rmse = (time.perf_counter() - start) / 60, score(tuned.filter)
    met = verdict(rmse.mean() <= target and minutes <= 15)
    row = name, f"{minutes:.1f}", mean_and_error(rmse), f"{target}: {met}"
    table(["Tuned", "Minutes", "RMSE", "Target, within 15 minutes"], [row])


def target():
    filter = fj.FETPF(P, inflation=1.5, shrinkage=fj.FixedGamma(0.4))
    names = ["inflation", "gamma", "target"]
    train("Fixed alpha, gamma and P", filter, names, 3.0, 3000, 0.03, window=20)


def network(name, steps, rate, skewed):
    states = fj.free_run(key(2), MODEL, 2000)
    estimator = fj.LearnedShrinkage.create(key(2), states, width=48, skewed=skewed)
    train(name, fj.FETPF(P, shrinkage=estimator), "layers", 2.48, steps, rate, window=10)


def learned():
    network("`LearnedShrinkage`", 32_000, 0.003, skewed=False)


def skewed():
    network("`LearnedShrinkage`, skewed", 8000, 0.005, skewed=True)


def nile():
    from helpers import kalman_nile
    from scipy.optimize import minimize

    flows, _ = kalman_nile()
    best = minimize(
        lambda x: -kalman_nile(*np.exp(x))[1].llf, np.log([1469, 15099]), method="Nelder-Mead"
    )

    def fit(level, noise):
        model, names = (
            fj.local_level(1469.1 * level, 15099 * noise),
            ["level_variance", "observation.covariance"],
        )
        series = {"observations": flows, "times": np.arange(100)}
        tuned = fj.tune(
            key(0), fj.ETPF(0), model, 200, names, steps=150, runs=4, gradient_window=25, **series
        )
        gap = -best.fun - kalman_nile(*tuned.values.values())[1].llf
        found = ", ".join(f"{x:.0f}" for x in tuned.values.values())
        return (
            f"{1469.1 * level:.0f}, {15099 * noise:.0f}",
            found,
            f"{gap:.3f}",
            f"0.5: {verdict(gap <= 0.5)}",
        )

    table(
        ["The Nile's variances, from", "To", "Kalman log-likelihood, below its maximum", "Target"],
        [fit(3, 1 / 3), fit(1 / 3, 3)],
    )


if __name__ == "__main__":
    main(exact, sinkhorn, target, nile, learned, skewed)
