"""Where filters can be wrong with confidence: `python benchmarks/limits.py [SECTION ...]`.

All is in float32. A distance is the RMS error of the mean, in exact deviations.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import key, main, table
from judge import cases, fields

import fetpf_jax as fj

SEEDS = range(1, 17, 2)  # The even ones chose the constants.


def judged(filter, case, members, seed):
    """The errors of the mean and the spreads, in exact deviations; and whether the run warned."""
    ensemble = case.model.sample_ensemble(key(100 + seed), members)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", fj.FilterWarning)
        result = fj.assimilate(key(seed), filter, case.model, ensemble, case.observations)
    errors = (np.asarray(result.mean, float) - case.mean) / case.deviation
    return (
        errors,
        np.asarray(result.spread) / case.deviation,
        any(x.category is fj.FilterWarning for x in heard),
    )


def rms(values):
    return float(np.mean(np.square(values)) ** 0.5)


def parameters():
    """Unknown sources in a ring of 60, with a sensor of its mean, after 50 rows of 40 members."""

    def row(count, make, name):
        rings = [fields.forced_ring(seed, count, mean_sensor=True) for seed in SEEDS]
        runs = [
            judged(make(x.model.geometry), x, 40, seed)[:2]
            for seed, x in zip(SEEDS, rings, strict=True)
        ]
        errors, spreads = np.array(runs)[:, :, -1, 60:].swapaxes(0, 1)
        return (
            name,
            count,
            *(f"{x:.2f}" for x in (rms(errors), spreads.mean(), rms(errors / spreads))),
        )

    filters = {"`Adaptive`": fj.Adaptive, "`LETKF`": lambda x: fj.LETKF(fj.Localization(x, 2))}
    rows = (row(count, make, name) for name, make in filters.items() for count in (1, 5))
    table(["Filter", "Sources", "Distance", "Spread over the exact one", "Error over spread"], rows)


def forcing(runs=40):
    """Lorenz '96, whose forcing is the last component of the state. 20 members, 200 rows."""

    def field(t, x):
        u = x[:40]
        return jnp.append((jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - u + x[40], 0)

    model = fj.StateSpaceModel(
        fj.RK4(field, 0.05),
        fj.GaussianObservation(lambda x: x[:40], 1.0),
        0.05,
        initial=fj.Gaussian(np.full(41, 8.0), 1.0),
        burn_in=200,
        geometry=fj.Geometry([*range(40), np.nan], range(40), period=40),
    )

    @jax.jit
    def one(key):
        keys = jax.random.split(key, 4)
        twin = fj.simulate(keys[0], model, 200)
        members = (
            (twin.initial_state + fj.gaussian(keys[1], (20, 41)))
            .at[:, 40]
            .set(8 + fj.gaussian(keys[2], (20,)))
        )
        result = fj.assimilate(
            keys[3], fj.Adaptive(model.geometry), model, members, twin.observations
        )
        return result.mean[-1, 40] - twin.initial_state[40], result.spread[-1, 40]

    errors, spreads = np.transpose([one(key(seed)) for seed in range(1, 2 * runs, 2)])
    covered = np.mean(abs(errors) < 1.645 * spreads)
    table(
        ["RMS error", "Mean spread", "Within the 90% interval"],
        [(f"{rms(errors):.3f}", f"{spreads.mean():.3f}", f"{covered:.0%}")],
    )


def unplaced():
    """Linear problems with no places. A run is wrong if it is 0.5 off, or its spread is by half."""
    counts = np.zeros((2, 2), int)

    def row(name, make, members):
        runs = [
            [judged(x, make(seed), members, seed) for seed in SEEDS[:3]]
            for x in (fj.Adaptive(), fj.ETKF())
        ]
        for errors, spreads, warned in runs[0]:
            counts[int(rms(errors) > 0.5 or abs(spreads.mean() - 1) > 0.5), int(warned)] += 1
        return name, members, *(f"{rms([x[0] for x in each]):.2f}" for each in runs)

    makers = {f"Mixing, {n}": lambda seed, n=n: fields.mixing(seed, n) for n in (30, 100, 200)}
    makers["Factors, 32"] = fields.factors
    table(
        ["Variables", "N", "Adaptive", "ETKF"],
        (row(*x, n) for x in makers.items() for n in (20, 100)),
    )
    table(["Adaptive's runs", "Silent", "Warned"], [("Right", *counts[0]), ("Wrong", *counts[1])])


def little_noise():
    """Bearings only. One model serves all series, so that it compiles once for each size."""
    series = [cases.bearings_only(seed) for seed in SEEDS[:3]]
    series = [x._replace(model=series[0].model) for x in series]

    def row(members):
        filters = fj.Adaptive(), fj.Bootstrap(0, 0.5)
        return members, *(
            f"{rms([judged(x, case, members, k)[0] for k, case in enumerate(series)]):.3f}"
            for x in filters
        )

    table(["N", "Adaptive", "A plain particle filter"], map(row, (1000, 30_000)))


if __name__ == "__main__":
    with jax.enable_x64(False):
        main(parameters, forcing, unplaced, little_noise)
