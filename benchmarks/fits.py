"""Fits of models, beside other packages': `python benchmarks/fits.py [SECTION ...]`."""

import functools
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.special
import scipy.stats
from common import key, main, table
from gradients import TRUE, linear_model
from judge import dhaka

import fetpf_jax as fj


def cholera(starts=3):
    """Dhaka's 23 parameters, from where pypomp's iterated filtering ends. pypomp scores all."""
    import pypomp

    theirs = pypomp.models.dhaka()
    fixed, free = dict(theirs.theta[0]), dhaka.for_pypomp(dhaka.PUBLISHED)

    def score(values):
        theta = pypomp.PompParameters(fixed | dhaka.for_pypomp(values))
        theirs.pfilter(5000, key=key(9), theta=theta, reps=4)
        return theirs.results()["logLik"].item()

    def warm_start(seed):
        steps = pypomp.RWSigma(
            {x: 0.02 * (x in free) for x in fixed}, [x for x in fixed if "_0" in x]
        )
        theirs.mif(1000, 10, steps, key=key(seed), theta=pypomp.PompParameters(fixed))
        return dhaka.from_pypomp(theirs.theta[0])

    # Each fit has 1,000 particles, and steps that take about the same time.
    def by_pypomp(seed, start, steps=55):
        rates = pypomp.LearningRate({x: 0.05 * (x in free) for x in fixed}).cosine_decay(
            0.01, steps
        )
        theta = pypomp.PompParameters(fixed | dhaka.for_pypomp(start))
        theirs.train(1000, steps, rates, key=key(seed), theta=theta)
        return dhaka.from_pypomp(theirs.theta[0])

    def by_tune(seed, start):
        problem = fj.Bootstrap(0, 1), functools.partial(dhaka.model_at, **start), 1000, list(start)
        tuned = fj.tune(key(seed), *problem, observations=dhaka.load()[1], runs=1, steps=200)
        return {path.rpartition(".")[2]: x for path, x in tuned.values.items()}

    def row(seed):
        start = warm_start(seed)
        cells = [f"{score(start):.1f}"]
        for fit in (by_pypomp, by_tune):
            begin = time.process_time()
            values = fit(seed, start)
            seconds = time.process_time() - begin
            cells.append(f"{score(values):.1f}, in {seconds:.0f} s")
        return cells

    table(["Start", "pypomp's `train`", "`tune`"], map(row, range(starts)))


class Returns(fj.AbstractIndependentObservation):
    scale: jax.Array

    def log_densities(self, state, y):
        return jax.scipy.stats.norm.logpdf(y, 0, self.scale * jnp.exp(state / 2))

    def sample(self, key, state):
        return self.scale * jnp.exp(state / 2) * fj.gaussian(key, (1,))


def volatility_model(memory=0.91, size=0.5, noise=1.0):
    def move(key, x, *_):
        return memory * x + noise * fj.gaussian(key, (1,))

    start = fj.Gaussian(jnp.zeros(1), noise**2 / (1 - memory**2))
    return fj.StateSpaceModel(move, Returns(jnp.asarray(size)), initial=start)


def on_grid(start, transition, likelihoods):
    """The log-likelihood of a model with one variable. Its densities need not be normalised."""
    belief, total = start / start.sum(), 0.0
    transition = transition / transition.sum(axis=1, keepdims=True)
    for likelihood in likelihoods:
        belief = belief @ transition * likelihood
        total += np.log(belief.sum(axis=-1)).sum()
        belief /= belief.sum(axis=-1, keepdims=True)
    return total


def exact_fit(log_likelihood, start):
    found = scipy.optimize.minimize(
        lambda x: -log_likelihood(*np.exp(x)),
        np.log(start),
        method="Nelder-Mead",
        options={"xatol": 1e-4, "fatol": 1e-2},
    )
    return np.exp(found.x)


def volatility(repeats=5, steps=300):
    """PyDPF's fit: 250 series of 100 rows, 100 particles, and a start from wide uniform priors.

    As there, Adam follows the gradient of mini-batches, in a plain loop.
    """
    true, grid, normal = np.array([0.91, 0.5, 1.0]), np.linspace(-14, 14, 140), scipy.stats.norm.pdf
    names = ["memory", "size", "noise"]

    def values_at(free):
        return jnp.append(jax.nn.sigmoid(free[0]), jnp.exp(free[1:]))

    def loss(free, key, ys):
        model, keys = volatility_model(*values_at(free)), jax.random.split(key)
        problem = fj.ETPF(0), model, model.sample_ensemble(keys[0], 100), ys
        return -fj.assimilate(keys[1], *problem, gradient="consistent", throw=False).log_likelihood

    @jax.jit
    def fitted(keys, free, ys):
        adam = optax.adam(optax.cosine_decay_schedule(0.15, steps), b2=0.9)

        def update(carry, given):
            (free, state), (key, batch) = carry, given
            slopes = jax.vmap(jax.grad(loss), (None, 0, 0))(free, jax.random.split(key, 25), batch)
            change, state = adam.update(slopes.mean(axis=0), state)
            return (free + change, state), None

        batches = jnp.tile(ys.reshape(10, 25, 100, 1), (steps // 10, 1, 1, 1))
        return jax.lax.scan(update, (free, adam.init(free)), (keys, batches))[0][0]

    def errors(seed):
        keys = jax.random.split(key(seed), 250)
        ys = np.asarray(
            jax.vmap(lambda k: fj.simulate(k, volatility_model(), 100).observations)(keys)
        )

        def log_likelihood(memory, size, noise):
            start = normal(grid, 0, noise / abs(1 - memory**2) ** 0.5)
            moves = normal(grid, memory * grid[:, None], noise)
            return on_grid(start, moves, normal(ys.swapaxes(0, 1), 0, size * np.exp(grid / 2)))

        start = np.random.default_rng(seed).uniform(0, [1, 2, 5])
        free = np.append(scipy.special.logit(start[0]), np.log(start[1:]))
        ours = values_at(fitted(jax.random.split(key(100 + seed), steps), free, ys))
        return abs(np.array([ours, exact_fit(log_likelihood, true)]) - true)

    means = np.mean([errors(seed) for seed in range(repeats)], axis=0)
    rows = zip(
        ["`ETPF(0)`, consistent gradient", "The exact likelihood's peak"], means, strict=True
    )
    table(["Mean absolute error", *names], ((name, *np.round(x, 4)) for name, x in rows))


def operator(seeds=6):
    """A network learns a nonlinear observation operator, with 10 members, by plain Adam."""
    dynamics = linear_model(TRUE)

    def seen_by(operator):
        observation = fj.GaussianObservation(operator, 0.05)
        return fj.StateSpaceModel(dynamics.dynamics, observation, initial=dynamics.initial)

    true = seen_by(lambda x: jnp.stack([x[0] + 0.2 * x[1] ** 2, 2 * jnp.tanh(x[2])]))

    def loss(network, key, filter, gradient="pathwise"):
        keys = jax.random.split(key, 3)
        problem = (
            dynamics.sample_ensemble(keys[0], 10),
            fj.simulate(keys[1], true, 100).observations,
        )
        options = {"gradient": gradient, "throw": False}
        return -fj.assimilate(
            keys[2], filter, seen_by(network), *problem, **options
        ).log_likelihoods.mean()

    @eqx.filter_jit
    def score(network, filter):
        return jax.vmap(lambda key: loss(network, key, filter))(
            jax.random.split(key(99), 20)
        ).mean()

    adam = optax.adam(0.01)

    @eqx.filter_jit
    def update(network, state, *run):
        changes, state = adam.update(eqx.filter_grad(loss)(network, *run), state)
        return eqx.apply_updates(network, changes), state

    def trained(seed, *method):
        network = eqx.nn.MLP(3, 2, 16, 1, jnp.tanh, key=key(seed))
        state = adam.init(eqx.filter(network, eqx.is_array))
        for each in jax.random.split(key(seed), 400):
            network, state = update(network, state, each, *method)
        return network

    def row(name, filter, gradient):
        found = (score(trained(seed, filter, gradient), filter) for seed in range(seeds))
        best = score(true.observation.operator, filter)
        return name, gradient, f"{best:.2f}", ", ".join(f"{x:.2f}" for x in found)

    warnings.filterwarnings("ignore", "this derivative")
    cases = [("`ETKF()`", fj.ETKF(), "pathwise")]
    cases += [("`FETPF(1.0)`", fj.FETPF(1.0), x) for x in ("pathwise", "consistent")]
    header = ["Filter", "Gradient", "Loss of the true operator", "Of the network, by seed"]
    table(header, (row(*x) for x in cases))


def jumps():
    """Rare jumps, whose chance has no gradient; and dynamics that expand. Grids give exact fits."""
    normal = scipy.stats.norm.pdf

    def jumping(chance=0.05, size=1.0):
        def move(key, x, *_):
            keys = jax.random.split(key)
            deviation = jnp.where(jax.random.bernoulli(keys[0], chance), size, 0.1)
            return 0.98 * x + deviation * fj.gaussian(keys[1], (1,))

        return fj.StateSpaceModel(move, fj.GaussianObservation(lambda x: x, 0.09), initial=start)

    def jumping_likelihood(ys, chance, size):
        grid = np.linspace(-12, 12, 500)
        calm, wild = (normal(grid, 0.98 * grid[:, None], x) for x in (0.1, size))
        return on_grid(normal(grid), (1 - chance) * calm + chance * wild, normal(ys, grid, 0.3))

    def growth(x, t, gain):
        return x / 2 + gain * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)

    def growing(gain=15.0, noise=2.0):
        def move(key, x, t0, t1):
            return growth(x, t1, gain) + noise * fj.gaussian(key, (1,))

        return fj.StateSpaceModel(
            move, fj.GaussianObservation(lambda x: x**2 / 20, 1.0), initial=start
        )

    def growing_likelihood(ys, gain, noise):
        grid = np.linspace(-32, 32, 320)
        belief, total = normal(grid) * 0.2, 0.0
        for t, y in enumerate(ys, 1):
            centres = np.asarray(growth(grid, t, gain))[:, None]
            belief = (
                belief
                @ np.exp(-(((grid - centres) / noise) ** 2) / 2)
                * normal(y, grid**2 / 20)
                / noise
            )
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
        return total

    def rows(model, log_likelihood, true, count):
        ys = np.asarray(fj.simulate(key(1), model(**true), count).observations)
        exact = exact_fit(functools.partial(log_likelihood, ys), list(true.values()))
        tuned = fj.tune(
            key(2), fj.Bootstrap(0, 1), model, 2000, list(true), observations=ys, runs=4
        )
        for (path, value), peak in zip(tuned.values.items(), exact, strict=True):
            yield (
                path.rpartition(".")[2],
                f"{value:.3g} ± {tuned.standard_errors[path]:.2g}",
                f"{peak:.3g}",
            )

    start = fj.Gaussian(jnp.zeros(1), 1.0)
    found = [*rows(jumping, jumping_likelihood, {"chance": 0.02, "size": 3.0}, 300)]
    found += rows(growing, growing_likelihood, {"gain": 25.0, "noise": 3.0}, 100)
    table(["Parameter", "`tune`, with `Bootstrap(0, 1)`", "The exact likelihood's peak"], found)


if __name__ == "__main__":
    main(cholera, volatility, operator, jumps)
