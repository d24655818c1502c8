"""Accuracy from few runs of a costly model.

`python benchmarks/costly.py [paper] [ring] [turbulence] [iterative] [calibration] [figure]`
"""

import dataclasses
import sys
import warnings

from common import ROOT, key, main, mean_and_error, table

# isort: split
import jax
import jax.numpy as jnp
import numpy as np

import fetpf_jax as fj

sys.path.append(str(ROOT / "tests"))
from fitting import HUNT_PRIOR, hunt_by_scipy, hunt_posterior

warnings.simplefilter("ignore", fj.FilterWarning)
BACH = fj.lorenz96(observed=range(0, 40, 4), interval=0.15, dt=0.03)


def crude(t, x):
    """Lorenz '96 with too little forcing and advection."""
    return 0.85 * (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 7


def noise(key, x, t0, t1):
    return 3.6 * fj.gaussian(key, x.shape, x.dtype)


def nothing(key, x, t0, t1):
    return x * jnp.nan


def with_few_runs(model, surrogate=None, runs=5):
    return dataclasses.replace(model, dynamics=fj.Multifidelity(model.dynamics, surrogate, runs))


def scored(filter, model, members, runs=4, cycles=1000, spinup=200, seed=0):
    protocol = {"runs": runs, "cycles": cycles, "spinup": spinup, "throw": False}
    return fj.twin_experiment(key(seed), filter, model, members, **protocol)


def cells(scores, name="rmse_time_mean"):
    errors = getattr(scores, name)
    ratio, runs = np.mean(scores.spread / scores.rmse), scores.model_runs.mean()
    return f"{runs:.3g}", mean_and_error(errors), f"{errors.max():.3f}", f"{ratio:.2f}"


HEADER = ["Model runs a cycle", "RMSE", "The worst run's", "Spread over error"]


def paper(members=3000):
    def row(name, model):
        scores = scored(fj.Bootstrap(), model, members, 20, 10_000, 1000)
        return name, *cells(scores, "rmse"), f"{scores.run_seconds:.0f}"

    models = {"All run": fj.lorenz63(), "No surrogate": with_few_runs(fj.lorenz63())}
    table(["The paper's protocol", *HEADER, "Seconds"], (row(*x) for x in models.items()))


def ring(members=40):
    def rows():
        filter = fj.Adaptive(BACH.geometry)
        yield "All of 5 members", *cells(scored(filter, BACH, 5))
        yield f"All of {members}", *cells(scored(filter, BACH, members))
        surrogates = {"A crude surrogate": fj.RK4(crude, 0.15), "None": None}
        for name, surrogate in (surrogates | {"Noise": noise, "NaN": nothing}).items():
            yield name, *cells(scored(filter, with_few_runs(BACH, surrogate), members))

    table(["Lorenz '96", *HEADER], rows())


def double_pendulum():
    """Unit masses and lengths; the state is two angles and their rates."""

    def swing(t, x):
        one, other, first, second = x
        sine, cosine = jnp.sin(other - one), jnp.cos(other - one)
        upper = (first**2 * cosine + second**2) * sine
        upper += 9.8 * (jnp.sin(other) * cosine - 2 * jnp.sin(one))
        lower = -(second**2 * cosine + 2 * first**2) * sine
        lower += 2 * 9.8 * (jnp.sin(one) * cosine - jnp.sin(other))
        return jnp.stack([first, second, upper / (2 - cosine**2), lower / (2 - cosine**2)])

    start = fj.Gaussian(np.radians([130.0, -10, 0, 0]), 1e-4)
    seen = fj.GaussianObservation(lambda x: x[:2], 0.01)
    return fj.StateSpaceModel(fj.RK4(swing, 0.01), seen, 1.0, initial=start)


def iterative_cases():
    """With the members, the lag, DAPPER's tuned score, and the cycles and spin-up of a run."""
    sakov = fj.lorenz63(observed=(0, 1, 2), observation_variance=2.0, interval=0.25)
    sparse = fj.lorenz96(observed=range(0, 40, 2), observation_variance=0.5, interval=0.4, dt=0.02)
    return {
        "Lorenz '63, all seen every 0.25": (sakov, 10, 1, 0.31, 1200, 200),
        "Lorenz '96, half seen every 0.4": (sparse, 40, 2, 0.52, 600, 100),
        "Lorenz '96, all seen every 0.6": (fj.lorenz96(interval=0.6), 25, 1, 0.46, 600, 100),
        "Double pendulum, angles seen every 1": (double_pendulum(), 10, 1, 0.19, 30, 0),
    }


def iterative():
    def row(name, case):
        model, members, lag, published, cycles, spinup = case
        scores = scored(fj.Iterative(lag=lag), model, members, 10, cycles, spinup, seed=1)
        iterations = scores.model_runs.mean() / members
        return (
            name,
            members,
            lag,
            published,
            *cells(scores)[1:],
            f"{(iterations - 1) / lag + 1:.1f}",
        )

    header = ["Set-up", "N", "Lag", "Tuned", *HEADER[1:], "Iterations"]
    table(header, (row(*x) for x in iterative_cases().items()))


def calibration():
    """The four rates of a predator-prey model, and a copy of its start, in the state."""

    def simulator(rng, state, t0, t1):
        return np.append(hunt_by_scipy(rng, state[:6], t0, t1), state[6:])

    seen = fj.GaussianObservation(lambda x: x[4:6], 0.25**2)
    model = fj.StateSpaceModel(fj.HostDynamics(simulator), seen)

    def row(seed):
        ys, means, deviations = hunt_posterior(seed, steps=600)
        prior = np.random.default_rng(seed).normal(*HUNT_PRIOR, (100, 6))
        result = fj.assimilate(
            key(seed), fj.Iterative(lag=None), model, np.c_[prior, prior[:, 4:]], ys
        )
        mean, spread = (np.delete(x[-1], [4, 5]) for x in (result.mean, result.spread))
        distance, ratios = abs(mean - means) / deviations, spread / deviations
        return (
            seed,
            result.model_runs[0],
            f"{distance.max():.2f}",
            f"{ratios.min():.2f} to {ratios.max():.2f}",
        )

    header = [
        "Series",
        "Runs of it",
        "The worst mean, in deviations",
        "Deviations over Metropolis's",
    ]
    table(header, map(row, range(5)))


def flow(size):
    """pyqg-jax's two layers, in units of 1e-5 / s, by a day."""
    import pyqg_jax

    model = pyqg_jax.qg_model.QGModel(nx=size)
    stepped = pyqg_jax.steppers.SteppedModel(model, pyqg_jax.steppers.AB3Stepper(dt=7200.0))
    blank = model.create_initial_state(key(0))

    def advance(q, steps=12):
        start = stepped.initialize_stepper_state(blank.update(q=1e-5 * q))
        return 1e5 * jax.lax.fori_loop(0, steps, lambda _, x: stepped.step_model(x), start).state.q

    return advance


def turbulence(cycles=120):
    fine, coarse, kept = flow(64), flow(32), np.r_[:16, -15:0]

    def surrogate(key, q, t0, t1):
        """The long waves by the coarse model, and the short ones as they were."""
        waves = jnp.fft.rfft2(q)
        long = jnp.zeros((2, 32, 17), waves.dtype).at[:, kept, :16].set(waves[:, kept, :16] / 4)
        moved = jnp.fft.rfft2(coarse(jnp.fft.irfft2(long)))
        return jnp.fft.irfft2(waves.at[:, kept, :16].set(4 * moved[:, kept, :16]))

    def initial(key):
        noise = 0.1 * jax.random.normal(key, (2, 64, 64), np.float32)
        return fine(noise - noise.mean(axis=(1, 2), keepdims=True), 12_000)

    model = fj.StateSpaceModel(
        lambda key, q, t0, t1: fine(q),
        fj.GaussianObservation(lambda q: q[0, ::3, ::3], 0.1**2),
        initial=initial,
        like=np.zeros((2, 64, 64), np.float32),
        geometry=fj.Geometry.grid((64, 64), np.s_[::3, ::3], periodic=True),
    )
    twin, members = fj.simulate(key(0), model, cycles), model.sample_ensemble(key(1), 40)

    def row(name, model, count):
        problem = fj.Adaptive(model.geometry), model, members[:count], twin.observations
        result = fj.assimilate(key(2), *problem, throw=False)
        error, spread = (
            np.mean(np.square(x[cycles // 2 :])) ** 0.5
            for x in (result.mean - twin.states, result.spread)
        )
        return name, result.model_runs[-1], f"{error:.3f}", f"{spread / error:.2f}"

    cases = [("5 members", model, 5), ("40 members", model, 40)]
    cases.append(("40, with the coarse model", with_few_runs(model, surrogate), 40))
    table(["pyqg-jax", "Model runs a cycle", "RMSE", "Spread over error"], (row(*x) for x in cases))


def figure():
    """Each method's line joins its ensemble sizes, or for `Multifidelity` its numbers of runs."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    sakov = iterative_cases()["Lorenz '63, all seen every 0.25"][0]
    ring = fj.lorenz96(observed=range(0, 40, 2), interval=0.2)
    local = fj.Localization(ring.geometry, 2.5)
    problems = {
        "Lorenz '63, all seen every 0.25": {
            "ETKF, inflation 1.1": [(fj.ETKF(1.1, rotate=True), sakov, x) for x in (5, 20)],
            "FETPF": [(fj.FETPF(fj.LORENZ63_CLIMATOLOGY), sakov, x) for x in (5, 20)],
            "Adaptive": [(fj.Adaptive(), sakov, x) for x in (5, 20, 100)],
            "Iterative": [(fj.Iterative(), sakov, x) for x in (4, 10)],
            "Multifidelity, no surrogate": [
                (fj.Bootstrap(), with_few_runs(sakov, None, x), 1000) for x in (3, 10)
            ],
            "Bootstrap": [(fj.Bootstrap(), sakov, x) for x in (200, 1000)],
        },
        "Lorenz '96, half seen every 0.2": {
            "LETKF, inflation 1.1": [
                (fj.LETKF(local, 1.1, rotate=True), ring, x) for x in (5, 10, 30)
            ],
            "Adaptive": [(fj.Adaptive(ring.geometry), ring, x) for x in (5, 30)],
            "Iterative": [(fj.Iterative(ring.geometry), ring, x) for x in (10, 20)],
            "Multifidelity, crude surrogate": [
                (fj.Adaptive(ring.geometry), with_few_runs(ring, fj.RK4(crude, 0.1), x), 30)
                for x in (3, 10)
            ],
        },
    }
    canvas, colours = Figure((10, 4), layout="constrained"), {}
    for axes, (title, methods) in zip(canvas.subplots(1, 2), problems.items(), strict=True):
        for name, setups in methods.items():
            scores = [scored(*x, runs=2, cycles=600) for x in setups]
            points = np.array([(x.model_runs.mean(), x.rmse_time_mean.mean()) for x in scores])
            colour = colours.setdefault(
                name.partition(",")[0].removeprefix("L"), f"C{len(colours)}"
            )
            axes.loglog(*points.T, "o-", color=colour, label=name)
            print(title, name, points.round(3).tolist(), flush=True)
        axes.set(title=title, xlabel="Runs of the model in a cycle", ylabel="Time-mean RMSE")
        for axis, steps in [(axes.xaxis, (1, 2, 5)), (axes.yaxis, (1, 1.5, 2, 3, 4, 6, 8))]:
            axis.set_major_locator(LogLocator(subs=steps))
            axis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.legend(frameon=False, fontsize="small")
    canvas.savefig(ROOT / "docs/figures/costly.png", dpi=90)


if __name__ == "__main__":
    main(paper, ring, turbulence, iterative, calibration, figure)
