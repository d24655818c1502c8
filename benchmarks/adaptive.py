"""The adaptive filter, untuned, against tuned Kalman filters and independent references."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import ROOT, key, main, mean_and_error, side_by_side, table
from setups import DESCRIPTIONS, ITERATIVE, Case, cases, curved, ikeda

import fetpf_jax as fj

RUNS = 10
TUNED = ROOT / "benchmarks/tuned_kalman.csv"
SEARCH_SEED, SCORE_SEED = 1, 2
INFLATIONS = {
    "sakov2008": [1.01, 1.02, 1.04],
    "bocquet2019": [1.01, 1.025, 1.05, 1.1],
    "todter2015": [1.02, 1.04, 1.08],
    "log abs": [1.01, 1.03, 1.08],
    "wrong forcing": [1.1, 1.16, 1.25],
}
RADII = {"sakov2008": [3, 5, 9], "bocquet2019": [5, 10, 20], "bach": [1, 2, 3.5]}


def cycles_of(case):
    if case.model.geometry is None:
        return 5000
    return 500 if case.members == 40 else 1000


def kalman_filters(case):
    """A grid of ETKFs or LETKFs, all with rotation."""
    if case.model.geometry is None:
        return [fj.ETKF(x, True) for x in (1.0, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.3, 1.4)]
    radii = RADII.get(case.name, [2, 3.5, 6])
    return [
        fj.LETKF(fj.Localization(case.model.geometry, radius, max(radii)), inflation, True)
        for radius in radii
        for inflation in INFLATIONS.get(case.name, [1.03, 1.08, 1.16])
    ]


def as_gaussian(model):
    """A Kalman filter takes any errors for Gaussian ones of their variance."""
    observation = model.observation
    if isinstance(observation, fj.GaussianObservation):
        return model
    gaussian = fj.GaussianObservation(lambda state: observation.moments(state)[0], 1.0)
    return dataclasses.replace(model, observation=gaussian)


def scorer(truth, model, members, cycles):
    """A function of a filter, a seed and a number of runs that gives each run's two scores."""

    @functools.partial(jax.pmap, in_axes=(None, 0))
    def on_cores(filter, keys):
        def one(key):
            keys = jax.random.split(key, 3)
            twin = fj.simulate(keys[0], truth, cycles)
            ensemble = truth.sample_ensemble(keys[1], members, twin.initial_state)
            result = fj.assimilate(keys[2], filter, model, ensemble, twin.observations, throw=False)
            mean, spread, states = (
                x[cycles // 5 :] for x in (result.mean, result.spread, twin.states)
            )
            return jnp.stack(
                [fj.rmse_time_mean(mean, states), fj.spread_error_ratio(spread, mean, states)]
            )

        return jax.lax.map(one, keys)

    def score(filter, seed, runs):
        cores = jax.device_count()
        each = -(-runs // cores)
        scores = [on_cores(filter, keys) for keys in jax.random.split(key(seed), (each, cores, 1))]
        return np.reshape(scores, (-1, 2))[:runs].T

    return score


def all_cases():
    """Each with the model that the filter is given."""
    wrong = Case("wrong forcing", fj.lorenz96(), 20, None), fj.lorenz96(forcing=7.0)
    return [*((case, case.model) for case in cases()), wrong]


def kalman():
    """Stores the score of the best of a grid of Kalman filters, which takes far the longest."""

    def row(case, model):
        score = scorer(case.model, as_gaussian(model), case.members, cycles_of(case))
        best = min(
            kalman_filters(case),
            key=lambda x: np.nan_to_num(score(x, SEARCH_SEED, 2)[0].mean(), nan=np.inf),
        )
        errors = score(best, SCORE_SEED, RUNS)[0]
        return case.name, case.members, *mean_and_error(errors[~np.isnan(errors)]).split(" ± ")

    rows = [row(*pair) for pair in all_cases()]
    pd.DataFrame(rows, columns=["name", "members", "rmse", "standard_error"]).to_csv(
        TUNED, index=False
    )


def literature():
    ratios, tuned = [], pd.read_csv(TUNED, index_col=["name", "members"])

    def row(case, model):
        score = scorer(case.model, model, case.members, cycles_of(case))
        errors, calibration = score(fj.Adaptive(model.geometry), SCORE_SEED, RUNS)
        best = min(tuned.rmse[case.name, case.members], case.published or np.inf)
        if case.published:
            iterative = ITERATIVE.get((case.name, case.members), best)
            ratios.append(errors.mean() / np.array([best, iterative]))
        return (
            *DESCRIPTIONS[case.name],
            case.members,
            f"{best:.2f}",
            mean_and_error(errors),
            f"{errors.max():.3f}",
            f"{errors.mean() / best:.2f}",
            f"{calibration.mean():.2f}",
        )

    header = ["Set-up", "Source", "N", "Kalman, tuned", "Adaptive", "Its worst run", "Ratio"]
    table([*header, "Spread over error"], (row(*pair) for pair in all_cases()))
    plain, iterative = np.exp(np.log(ratios).mean(axis=0))
    print(f"\nGeometric mean, where published: {plain:.2f}; with iterative ones, {iterative:.2f}")


def unseen():
    """Few members, on set-ups that chose no constant. The Kalman filter is tuned on the spot."""
    two = fj.lorenz63(observed=(1, 2), observation_variance=4.0, interval=0.2)
    hotter = fj.lorenz63(rho=40.0, observed=(0, 1, 2), observation_variance=1.0, interval=0.1)
    ring = fj.lorenz96(24, forcing=10.0, observed=range(0, 24, 2), observation_variance=0.25)
    sizes = {"y and z": (two, (4, 10)), "rho = 40": (hotter, (3, 6)), "forcing 10": (ring, (5,))}

    def row(case):
        score = scorer(case.model, case.model, case.members, 1000)
        best = np.nanmin([score(x, SCORE_SEED, 6)[0].mean() for x in kalman_filters(case)])
        errors, calibration = score(fj.Adaptive(case.model.geometry), SCORE_SEED, 6)
        scores = f"{best:.3f}", mean_and_error(errors), f"{errors.mean() / best:.2f}"
        return case.name, case.members, *scores, f"{calibration.mean():.2f}"

    rows = (row(Case(name, x, N, None)) for name, (x, each) in sizes.items() for N in each)
    table(["Set-up", "N", "Kalman, tuned", "Adaptive", "Ratio", "Spread over error"], rows)


def cycle_seconds(filter, model, members, cycles):
    """A function that times one run on one core, per cycle."""

    def measure():
        scores = fj.twin_experiment(key(0), filter, model, members, runs=1, cycles=cycles, spinup=0)
        return scores.run_seconds / cycles

    return measure


def speed():
    paper, ring = fj.lorenz63(), fj.lorenz96()
    fetpf, letkf = (
        fj.FETPF(fj.LORENZ63_CLIMATOLOGY),
        fj.LETKF(fj.Localization(ring.geometry, 4, 4), 1.04, True),
    )

    def row(name, other, model, members, cycles):
        filters = other, fj.Adaptive(model.geometry)
        base, ours = side_by_side(
            *(cycle_seconds(x, model, members, cycles) for x in filters), repeats=9
        )
        return name, members, f"{1e6 * base:.0f}", f"{1e6 * ours:.0f}", f"{ours / base:.1f}"

    rows = [("Lorenz '63, FETPF", fetpf, paper, N, 40_000 // N) for N in (5, 30, 100)]
    rows += [("The same, nonlinear operator", fetpf, curved(paper), N, 2000) for N in (5, 30)]
    rows += [("The Ikeda map's range, FETPF", fj.FETPF(1.0), ikeda(), 30, 1000)]
    rows += [("Lorenz '96, LETKF", letkf, ring, N, 10_000 // N) for N in (7, 20)]
    table(
        ["Against", "N", "That filter, µs per cycle", "Adaptive", "Ratio"], (row(*x) for x in rows)
    )

    models = {size: fj.lorenz96(size) for size in (400, 4000, 40_000)}
    times = side_by_side(
        *(cycle_seconds(fj.Adaptive(x.geometry), x, 7, 8) for x in models.values())
    )
    table(
        ["n, with N = 7", "ms per cycle"],
        ((f"{n:,}", f"{1e3 * t:.1f}") for n, t in zip(models, times, strict=True)),
    )


def batches(runs=32, cycles=500):
    """Twin runs that sometimes temper: side by side, as by default, and one after another."""

    def row(name, model, members):
        def timer(batch):
            lengths = {"runs": runs, "cycles": cycles, "spinup": 0, "batch": batch}
            run = functools.partial(fj.twin_experiment, key(0), fj.Adaptive(), model, members)
            return lambda: 1e6 * run(**lengths).run_seconds / (runs * cycles)

        together, in_turn = side_by_side(timer(None), timer(1))
        return name, members, f"{together:.0f}", f"{in_turn:.0f}", f"{together / in_turn:.2f}"

    models = {"Lorenz '63, nonlinear operator": curved(fj.lorenz63()), "Ikeda map, range": ikeda()}
    header = ["Per run and cycle", "N", "In a batch, µs", "Run by run, µs", "Ratio"]
    table(header, (row(name, x, members) for name, x in models.items() for members in (5, 20)))


if __name__ == "__main__":
    main(kalman, literature, unseen, speed, batches)
