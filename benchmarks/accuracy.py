"""Scores against reference values: `python benchmarks/accuracy.py [SECTION ...]`."""

import contextlib
import csv
import io
import json
import sys

import numpy as np
from common import ROOT, key, main, mean_and_error, table, verdict

import fetpf_jax as fj
from fetpf_jax.cli.app import execute

sys.path.append(str(ROOT / "tests"))


def reference():
    """`fetpf run` against a separate NumPy and POT implementation, with as many runs."""

    def compare(row):
        name, *words = row["method"].split()
        flags = " ".join(words).replace("tau=", "--rejuvenation ").replace("alpha=", "--inflation ")
        flags = flags.replace("two-targets", "--target clusters")
        flags = (
            f"--filter {name} {'--sampler ' * (name == 'fetpf')}{flags} --members {row['members']}"
        )
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            execute(["run", "--json", "--runs", row["runs"], *flags.split()])
        ours, expected, error = (
            json.loads(printed.getvalue()),
            float(row["rmse"]),
            float(row["standard_error"]),
        )
        allowed = max(3 * np.hypot(error, ours["rmse_standard_error"]), 0.03 * expected)
        met = abs(ours["rmse"] - expected) <= allowed and not ours["failed_runs"]
        found = f"{ours['rmse']:.3f} ± {ours['rmse_standard_error']:.3f}"
        return row["method"], row["members"], found, f"{expected:.3f} ± {error:.3f}", verdict(met)

    with open(ROOT / "benchmarks/reference_rmse.csv") as file:
        table(
            ["Filter", "N", "`fetpf run`", "Reference", "Agreement"],
            map(compare, csv.DictReader(file)),
        )


def transport():
    """The native solver's optimal cost against POT's."""
    from transport_problems import cost_error, marginal_error, problem

    def compare(shape, count):
        errors = []
        for seed in range(count):
            arrays = problem(seed, *shape)
            plan = np.asarray(fj.Exact()(*arrays)[0])
            errors.append((cost_error(plan, *arrays), marginal_error(plan, arrays[1])))
        cost, marginals = np.max(errors, axis=0)
        return (
            "{} x {}, n = {}".format(*shape),
            count,
            f"{cost:.0e}",
            f"{marginals:.0e}",
            verdict(cost < 1e-10),
        )

    counts = {
        (2, 2, 2): 1440,
        (5, 5, 3): 1920,
        (7, 19, 5): 1920,
        (105, 5, 3): 2880,
        (120, 20, 3): 1440,
    }
    counts |= {(200, 100, 3): 480, (1000, 5, 3): 480, (500, 500, 2): 96}
    header = ["Shape", "Problems", "Worst cost error", "Worst marginal error", "1e-10"]
    table(header, (compare(*item) for item in counts.items()))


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
    main(reference, transport, baselines, climatology, nile)
