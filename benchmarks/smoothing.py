"""What smoothing gains, and what it costs."""

import tempfile
from pathlib import Path

import jax
import numpy as np
from common import fetpf, key, main, mean_and_error, seconds, side_by_side, table

import fetpf_jax as fj


def gains():
    paper, ring = fj.lorenz63(), fj.lorenz96()
    shrinking = fj.FETPF(fj.LORENZ63_CLIMATOLOGY, 100, 1.45)
    letkf = fj.LETKF(fj.Localization(ring.geometry, 4, 4), 1.04, True)

    def row(name, filter, model, members, cycles):
        def problem(run):
            keys = jax.random.split(key(run + 100), 3)
            twin = fj.simulate(keys[0], model, cycles)
            ensemble = model.sample_ensemble(keys[1], members, twin.initial_state)
            return (keys[2], filter, model, ensemble, twin.observations), twin.states[
                cycles // 10 :
            ]

        scores = []
        for arguments, truth in map(problem, range(10)):
            result = fj.smooth(*arguments)
            before, after, spread = (
                x[-len(truth) :] for x in (result.filtered_mean, result.mean, result.spread)
            )
            scores.append(
                [
                    fj.rmse(before, truth),
                    fj.rmse(after, truth),
                    fj.spread_error_ratio(spread, after, truth),
                ]
            )
        before, after, calibration = np.transpose(scores)
        fj.assimilate(*arguments)
        alone, both = side_by_side(
            *(lambda f=f: seconds(lambda: f(*arguments)) for f in (fj.assimilate, fj.smooth))
        )
        gain = f"{1 - after.mean() / before.mean():.0%}"
        return (
            name,
            *map(mean_and_error, (before, after)),
            gain,
            f"{calibration.mean():.2f}",
            f"{both / alone:.1f}",
        )

    cases = [(f"Lorenz '63, FETPF, N = {N}", shrinking, paper, N, 10_000) for N in (5, 20)]
    cases += [("Lorenz '96, LETKF, N = 7", letkf, ring, 7, 1500)]
    header = ["Filter", "RMSE", "Smoothed", "Gain", "Spread over error", "Time, over the filter's"]
    table(header, (row(*case) for case in cases))


def long_series():
    def row(rows, folder):
        path = Path(folder, "walk.csv")
        np.savetxt(path, np.random.default_rng(0).normal(size=rows).cumsum())
        flags = "--set level_variance=1 --set initial_mean=0 --filter etkf --members 10"
        runs = [
            fetpf(f"assimilate {path} {flags} {x} -o {folder}/out.nc")
            for x in ("", "--smooth --lag 10")
        ]
        return f"{rows:,}", *(
            f"{run[x]:.0f}" for run in runs for x in ("wall_seconds", "megabytes")
        )

    with tempfile.TemporaryDirectory() as folder:
        header = [
            "Rows",
            "Filter, s",
            "Peak memory, MB",
            "With `--smooth --lag 10`, s",
            "Peak memory, MB",
        ]
        table(header, (row(rows, folder) for rows in (30_000, 300_000)))


if __name__ == "__main__":
    main(gains, long_series)
