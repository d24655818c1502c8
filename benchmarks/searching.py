"""`tune` against a grid or CMA-ES: `python benchmarks/searching.py [SECTION ...]`.

Each filter is tuned at the defaults, from a poor start on each side. One sweep then scores the two
results beside the reference's best, on truths that none of them has seen.
"""

import itertools
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from common import key, main, mean_and_error, table
from gradients import TRUE, linear_model

import fetpf_jax as fj


class Case(NamedTuple):
    """`build` takes the values of the named settings. The reference is the best on the grid."""

    name: str
    build: object
    model: fj.StateSpaceModel
    members: int
    names: list
    starts: list
    grid: list
    cycles: int = 4000


def ikeda():
    def move(key, x, *_):
        angle = 0.4 - 6 / (1 + x @ x)
        turn = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
        return jnp.array([1.0, 0.0]) + 0.9 * turn @ x + 0.01 * fj.gaussian(key, (2,))

    seen, start = fj.GaussianObservation(lambda x: x, 0.05), fj.Gaussian(np.zeros(2), 0.01)
    return fj.StateSpaceModel(move, seen, initial=start, burn_in=20, initial_error=0.01)


def score(case, candidates, seed, runs):
    """Each candidate's RMSE in each run."""

    def setup(number):
        return case.build(*candidates[number]), case.model, case.members

    protocol = {"runs": runs, "cycles": case.cycles, "spinup": case.cycles // 10, "seed": seed}
    return fj.sweep(setup, {"number": range(len(candidates))}, **protocol)["rmse"].values


def rows(case):
    grid = list(itertools.product(*case.grid))
    found, cells = [grid[np.nanargmin(score(case, grid, 1, 8).mean(axis=1))]], []
    for seed, start in enumerate(case.starts, 10):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", UserWarning)
            tuned = fj.tune(key(seed), case.build(*start), case.model, case.members, case.names)
        by_name = {path.rpartition(".")[2]: float(x) for path, x in tuned.values.items()}
        found.append([by_name[name] for name in case.names])
        cells.append("warns" if any(x.category is UserWarning for x in heard) else "")
    best, *ours = score(case, found, 2, 32)

    def shown(values):
        return ", ".join(f"{x:.3g}" for x in values)

    for start, values, rmse, cell in zip(case.starts, found[1:], ours, cells, strict=True):
        excess = 100 * (rmse - best) / best.mean()
        error = excess.std(ddof=1) / len(excess) ** 0.5
        reference = f"{shown(found[0])}: {best.mean():.3g}"
        yield (
            case.name,
            reference,
            shown(start),
            shown(values),
            f"{excess.mean():+.1f} ± {error:.1f} {cell}",
        )


def compared(*cases):
    header = [
        "Filter and settings",
        "The grid's best, and its RMSE",
        "Start",
        "`tune`",
        "RMSE, % above",
    ]
    table(header, (row for case in cases for row in rows(case)))


def development():
    """The search was designed on these, and on `many`."""
    ring = fj.lorenz96(20, observed=range(0, 20, 2))

    def letkf(radius, inflation):
        return fj.LETKF(fj.Localization(ring.geometry, radius, max_radius=20), inflation)

    taus, sizes = [np.geomspace(0.12, 0.45, 8)], [[4, 7, 11, 17], [1.005, 1.01, 1.02, 1.035]]
    compared(
        Case(
            "ETPF, tau; Lorenz '63",
            fj.ETPF,
            fj.lorenz63(),
            20,
            ["rejuvenation"],
            [[0.01], [2]],
            taus,
        ),
        Case(
            "LETKF, radius and inflation; Lorenz '96",
            letkf,
            ring,
            20,
            ["radius", "inflation"],
            [[1.5, 1.0], [19, 1.3]],
            sizes,
            2000,
        ),
    )


def held_out():
    def fetpf(inflation, gamma):
        return fj.FETPF(1.0, 30, inflation, shrinkage=fj.FixedGamma(gamma))

    def hybrid(share, rejuvenation, inflation):
        return fj.Hybrid(fj.ETPF(rejuvenation), fj.ETKF(inflation), share)

    linear, lorenz = linear_model(TRUE), fj.lorenz63()
    compared(
        Case(
            "ETKF, inflation; linear",
            fj.ETKF,
            linear,
            4,
            ["inflation"],
            [[0.5], [3]],
            [np.linspace(0.9, 1.5, 13)],
        ),
        Case(
            "ETKF, inflation; Lorenz '96",
            fj.ETKF,
            fj.lorenz96(10),
            8,
            ["inflation"],
            [[1.0], [2]],
            [np.linspace(1.02, 1.2, 13)],
        ),
        Case(
            "Bootstrap, bandwidth; Lorenz '63",
            fj.Bootstrap,
            lorenz,
            50,
            ["bandwidth"],
            [[0.1], [5]],
            [np.geomspace(0.7, 2.5, 10)],
        ),
        Case(
            "FETPF, inflation and gamma; Ikeda",
            fetpf,
            ikeda(),
            5,
            ["inflation", "gamma"],
            [[0.7, 0.05], [2.5, 0.95]],
            [np.geomspace(1.5, 12, 7), [0.1, 0.3, 0.5, 0.7, 0.9]],
        ),
        Case(
            "Hybrid, share, tau and inflation; Lorenz '63",
            hybrid,
            lorenz,
            10,
            ["share", "rejuvenation", "inflation"],
            [[0.9, 0.02, 1.0], [0.1, 1.0, 1.3]],
            [[0.05, 0.2, 0.4], [0.05, 0.15, 0.3], [0.98, 1.02, 1.06, 1.1]],
        ),
    )


def many():
    """Eight settings of the FETPF, against plain CMA-ES. Each of its generations is a sweep."""
    import cmaes

    def fetpf(x):
        root = np.diag(np.exp(x[2:5] / 2))
        root[np.tril_indices(3, -1)] = x[5:] / 3**0.5
        gamma = fj.FixedGamma(1 / (1 + np.exp(-x[1])))
        return fj.FETPF(root @ root.T, inflation=np.exp(x[0]), shrinkage=gamma)

    lorenz, names = fj.lorenz63(), ["inflation", "gamma", "target"]
    short = Case("", fetpf, lorenz, 20, names, [], [], 1000)
    strategy, found = cmaes.CMA(np.zeros(8), 0.5, seed=0, population_size=24), {}
    for generation in range(1, 61):
        draws = [strategy.ask() for _ in range(24)]
        losses = np.nan_to_num(
            score(short, [[x] for x in draws], generation + 9, 1)[:, 0], nan=np.inf
        )
        strategy.tell(list(zip(draws, losses, strict=True)))
        if generation in (5, 10, 20, 40, 60):
            found[f"CMA-ES, {generation} generations"] = fetpf(strategy.mean), 24_000 * generation
    tuned = fj.tune(key(0), fetpf(np.zeros(8)), lorenz, 20, names)
    found["`tune`"] = tuned.filter, tuned.filter_cycles
    judge = short._replace(build=lambda x: x, cycles=4000)
    scores = score(judge, [[x] for x, _ in found.values()], 2, 24)
    rows = zip(found.items(), scores, strict=True)
    table(
        ["Method", "Cycles", "RMSE"],
        ((name, f"{x[1]:,}", mean_and_error(y)) for (name, x), y in rows),
    )


if __name__ == "__main__":
    main(development, held_out, many)
