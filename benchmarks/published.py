"""Our filters on others' set-ups, beside their figures: `python benchmarks/published.py [SECTION]`.

PyDPF's figures are in `replication_materials/author_results` of github.com/John-JoB/pydpf, and the
score filter's in `fine_tune_EnSF` and `fine_tune_LETKF` of github.com/zezhongzhang/EnSF.
"""

import contextlib
import dataclasses
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from adaptive import literature
from common import key, main, mean_and_error, table
from fits import cholera, volatility, volatility_model
from tuning import convolutional

import fetpf_jax as fj


def twins(model, runs, cycles):
    return jax.vmap(lambda k: fj.simulate(k, model, cycles))(jax.random.split(key(0), runs))


def means(filter, model, members, ys):
    def run(given):
        keys, y = jax.random.split(given[0]), given[1]
        ensemble = model.sample_ensemble(keys[0], members)
        return fj.assimilate(keys[1], filter, model, ensemble, y, throw=False).mean

    return np.asarray(jax.lax.map(run, (jax.random.split(key(1), len(ys)), ys)))


def distances(filter, model, members, ys, exact):
    """The squared distance from the exact mean, summed over components and averaged over time."""
    squares = (means(filter, model, members, ys) - exact) ** 2
    return mean_and_error(squares.sum(axis=2).mean(axis=1))


def volatility_filtering(runs=20, cycles=1000):
    model, grid, normal = volatility_model(), np.linspace(-14, 14, 280), scipy.stats.norm.pdf
    ys = twins(model, runs, cycles).observations
    belief, exact = normal(grid, 0, (1 - 0.91**2) ** -0.5), []
    transition = normal(grid, 0.91 * grid[:, None])
    for y in np.swapaxes(ys, 0, 1):
        belief = belief @ transition * normal(y, 0, 0.5 * np.exp(grid / 2))
        belief /= belief.sum(axis=1, keepdims=True)
        exact.append(belief @ grid)
    exact = np.transpose(exact)[..., None]
    filters = {"Bootstrap(0, 1)": fj.Bootstrap(0, 1), "ETPF(0)": fj.ETPF(0)}
    filters["Adaptive()"] = fj.Adaptive()
    rows = [("PyDPF, plain", 0.027), ("PyDPF, entropic transport", 0.049)]
    rows += [(f"`{name}`", distances(x, model, 100, ys, exact)) for name, x in filters.items()]
    table(["Stochastic volatility, N = 100", "Squared distance from the exact mean"], rows)


def linear(runs=10, cycles=300, size=25):
    transition = 0.38 ** (abs(np.subtract.outer(range(size), range(size))) + 1)
    model = fj.StateSpaceModel(
        lambda key, x, t0, t1: transition @ x + fj.gaussian(key, (size,)),
        fj.GaussianObservation(lambda x: x[:1], 1.0),
        initial=fj.Gaussian(np.zeros(size), 1.0),
    )
    ys = twins(model, runs, cycles).observations
    mean, covariance, exact = np.zeros((runs, size)), np.eye(size), []
    for y in np.swapaxes(ys, 0, 1):
        mean, covariance = (
            mean @ transition.T,
            transition @ covariance @ transition.T + np.eye(size),
        )
        gain = covariance[0] / (covariance[0, 0] + 1)
        mean, covariance = (
            mean + (y - mean[:, :1]) * gain,
            covariance - np.outer(gain, covariance[0]),
        )
        exact.append(mean)
    exact, filters = np.swapaxes(exact, 0, 1), (fj.Bootstrap(0, 1), fj.ETKF(), fj.Adaptive())
    table(
        ["N", "PyDPF's particle filter", "`Bootstrap(0, 1)`", "`ETKF()`", "`Adaptive()`"],
        (
            (members, theirs, *(distances(x, model, members, ys, exact) for x in filters))
            for members, theirs in [(25, 3.84), (100, 1.07), (1000, 0.114)]
        ),
    )


def arctangent(runs=10):
    """Lorenz '96 from members that know nothing. The last 50 of 150 analyses are scored."""
    ring = fj.lorenz96(100, interval=0.1, dt=0.01)
    ring = dataclasses.replace(ring, observation=fj.GaussianObservation(jnp.arctan, 0.05**2))
    twin = twins(ring, runs, 150)
    ignorant = dataclasses.replace(ring, initial=fj.Gaussian(np.zeros(100), 1.0), burn_in=0)

    def row(name, filter):
        errors = (means(filter, ignorant, 20, twin.observations) - twin.states)[:, 100:]
        scores = np.sqrt((errors**2).mean(axis=2)).mean(axis=1)
        finished = scores[np.isfinite(scores)]
        score = mean_and_error(finished) if len(finished) > 1 else ""
        return name, score, f"{runs - len(finished)} of {runs}"

    rows = [("The score filter, tuned", 0.193, ""), ("Their LETKF, tuned", 0.138, "")]
    rows.append(row("`Adaptive(geometry)`", fj.Adaptive(ring.geometry)))
    rows.append(row("`Iterative(geometry)`", fj.Iterative(ring.geometry)))
    table(["Filter", "Time-mean RMSE", "Failed runs"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        short = volatility_filtering, linear, arctangent
        main(*short, literature, convolutional, volatility, cholera)
