"""Scores against reference values: `python benchmarks/accuracy.py [SECTION ...]`."""

import sys

import jax
import numpy as np
import pandas as pd
from common import ROOT, fetpf, key, main, mean_and_error, table
from matplotlib.figure import Figure

import fetpf_jax as fj
from fetpf_jax.transport.exact import kernel

sys.path.append(str(ROOT / "tests"))


def reference():
    """The stored scores of `fetpf reproduce`, against those of a separate implementation."""
    ours = pd.read_csv(ROOT / "docs/reproduction/results.csv").set_index(["experiment", "settings"])

    def ours_for(method, members):
        name, *words = method.split()
        if name != "fetpf":
            return ours.loc[name, f"members={members}"]
        wanted = {
            f"members={members}",
            f"sampler={words[0]}",
            words[-1].replace("alpha", "inflation"),
        }
        wanted.add("target=clusters" if "two-targets" in words else "target=climatology")
        (settings,) = (x for x in ours.loc[name].index if set(x.lower().split("; ")) == wanted)
        return ours.loc[name, settings]

    theirs = pd.read_csv(ROOT / "benchmarks/reference_rmse.csv")
    found = pd.DataFrame(map(ours_for, theirs["method"], theirs["members"]), theirs.index)
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(theirs))
    for scores, offset, label in [(found, -0.15, "fetpf reproduce"), (theirs, 0.15, "reference")]:
        errors = 2 * scores["standard_error"]
        axes.errorbar(scores["rmse"], rows + offset, xerr=errors, fmt=".", label=label)
    axes.set_yticks(rows, theirs["method"] + ", N = " + theirs["members"].astype(str))
    axes.set(xlabel="RMSE, with two standard errors", ylim=(len(rows), -1))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(ROOT / "docs/figures/reference.png", dpi=100)
    gaps = (found["rmse"] - theirs["rmse"]) / np.hypot(
        found["standard_error"], theirs["standard_error"]
    )
    print(f"The largest difference is {gaps.abs().max():.1f} combined standard errors.")


def transport():
    """The solvers' optimal cost against POT's. Without a GPU, one lane runs the CUDA kernel."""
    from transport_problems import cost_error, marginal_error, problem

    if jax.default_backend() == "cpu":
        kernel.KERNELS["cuda"] = kernel.ONE_LANE

    def worst(solver, problems):
        with jax.default_device(jax.devices("cpu" if solver == "native" else None)[0]):
            plans = [np.asarray(fj.Exact(solver=solver)(*arrays)[0]) for arrays in problems]
        errors = [
            (cost_error(plan, *arrays), marginal_error(plan, arrays[1]))
            for plan, arrays in zip(plans, problems, strict=True)
        ]
        return "{:.0e}, {:.0e}".format(*np.max(errors, axis=0))

    def compare(shape, count):
        problems = [problem(seed, *shape) for seed in range(count)]
        cells = (worst(solver, problems) for solver in ("native", "cuda", "device"))
        return "{} x {}, n = {}".format(*shape), count, *cells

    counts = {(2, 2, 2): 1440, (5, 5, 3): 1920, (7, 19, 5): 1920, (105, 5, 3): 2880}
    counts |= {(120, 20, 3): 1440, (200, 100, 3): 480, (1000, 5, 3): 480, (356, 256, 2): 48}
    counts |= {(4096, 32, 3): 48}
    header = ["Shape", "Problems", "Native: cost, marginals", "CUDA", "Device"]
    table(header, (compare(*item) for item in counts.items()))


def precision():
    """The paper's protocol in both precisions."""

    def compare(name, flags):
        double, single = (fetpf(f"run {flags} --precision {x}") for x in ("float64", "float32"))
        error = np.hypot(double["rmse_standard_error"], single["rmse_standard_error"])
        return name, f"{single['rmse'] - double['rmse']:+.2f} ± {error:.2f}"

    cases = {
        "FETPF, N = 5": "",
        "The same, plain-JAX solver": "--transport device",
        "FETPF, N = 20": "--members 20",
        "ETPF, N = 20": "--filter etpf --members 20",
        "ETPF2, N = 20": "--filter etpf2 --members 20",
    }
    header = ["Filter", "RMSE in float32, less that in float64"]
    table(header, (compare(*item) for item in cases.items()))


def baselines():
    """DAPPER's published scores for its Lorenz '63 `sakov2012` set-up, whose runs are this long."""
    model = fj.lorenz63(observed=(0, 1, 2), observation_variance=2, interval=0.25)

    def compare(name, filter, members, published):
        runs = fj.twin_experiment(
            key(0), filter, model, members, runs=40, cycles=1000, spinup=64
        ).rmse_time_mean
        quantiles = "{:.2f}, {:.2f}, {:.2f}".format(*np.quantile(runs, [0.1, 0.5, 0.9]))
        return name, mean_and_error(runs), quantiles, published

    cases = [
        ("`ETKF(1.02, rotate=True)`, N = 10", fj.ETKF(1.02, True), 10, "0.60"),
        ("`Bootstrap(0.9, 0.2)`, N = 800", fj.Bootstrap(0.9, 0.2), 800, "0.28"),
    ]
    table(
        ["Filter", "Time-mean RMSE", "10%, 50%, 90% of runs", "Published"],
        (compare(*case) for case in cases),
    )


def climatology():
    model = fj.lorenz63()
    found = [
        fj.climatology(fj.free_run(key(0), model)),
        *fj.forecast_clusters(key(0), fj.ETPF(), model),
    ]
    rows = zip(
        ["P", "P1", "P2"], found, [fj.LORENZ63_CLIMATOLOGY, *fj.LORENZ63_CLUSTERS], strict=True
    )
    table(
        ["Matrix", "Largest difference", "Our xz, yz", "The paper's xz, yz"],
        [
            (
                name,
                f"{np.abs(ours - theirs).max():.3f}",
                *("{:.2f}, {:.2f}".format(*x[2, :2]) for x in (ours, theirs)),
            )
            for name, ours, theirs in rows
        ],
    )


def nile():
    from helpers import kalman_nile

    (flows, kalman), model = kalman_nile(), fj.local_level()

    def compare(name, filter):
        runs = []
        for seed in range(10):
            ensemble = model.sample_ensemble(key(100 + seed), 5000)
            result = fj.assimilate(key(seed), filter, model, ensemble, flows, times=np.arange(100))
            runs.append((result.log_likelihood, result.mean[-1, 0], result.spread[-1, 0] ** 2))
        return name, *map(mean_and_error, np.transpose(runs))

    exact = kalman.llf, kalman.filtered_state[0, -1], kalman.filtered_state_cov[0, 0, -1]
    rows = [("Kalman filter (statsmodels)", *(f"{x:.3f}" for x in exact))]
    rows += [
        compare("`ETPF(0)`", fj.ETPF(0)),
        compare("`FETPF(1.0, 5000, 1.0)`", fj.FETPF(1.0, 5000, 1.0)),
    ]
    table(["Filter", "Log-likelihood", "Mean, 1970", "Variance, 1970"], rows)


if __name__ == "__main__":
    main(reference, transport, precision, baselines, climatology, nile)
