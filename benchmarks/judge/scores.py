"""A problem as a user would state it, and a filter's scores against its answer."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import fetpf_jax as fj

from .problems import WALL, System
from .references import LEVELS, particle_filter


def _split(system, state):
    size = len(system.start)
    return state[:size] / system.units, state[size].astype(int) if len(state) > size else 0


class Dynamics(eqx.Module):
    system: System

    def __call__(self, key, state, t0, t1):
        system, (x, regime), keys = self.system, _split(self.system, state), jax.random.split(key)
        if len(state) > len(x):
            regime = jax.random.categorical(keys[0], jnp.log(system.switching[regime]))
        x = system.drift(jnp, x, regime) + system.noise @ fj.gaussian(keys[1], x.shape, x.dtype)
        return jnp.append(x * system.units, regime)[: len(state)]


class Signal(eqx.Module):
    system: System

    def __call__(self, state):
        return self.system.signal(jnp, *_split(self.system, state))


class Likelihood(fj.AbstractIndependentObservation):
    """A bare density, with no `moments` to help a filter."""

    signal: Signal

    def log_densities(self, state, y):
        return self.signal.system.log_densities(jnp, jax.scipy.special, self.signal(state), y)


def model_of(problem):
    """Problems of one shape share a compiled program, since all their numbers are arrays."""
    system, size = jax.tree.map(jnp.asarray, problem.system), len(problem.system.start)
    observation, options = Likelihood(Signal(system)), {}
    if problem.system.likelihood == 0:
        observation = fj.GaussianObservation(Signal(system), problem.system.error**2)
    if problem.feature == "bound":
        options["bounds"] = [WALL * problem.system.units[0], *[None] * (size - 1)], None
    if problem.regimes > 1:
        options["discrete"] = [False] * size + [True]
    return fj.StateSpaceModel(Dynamics(system), observation, **options)


def members_of(problem, count, rng):
    x, regime = problem.draw_start(rng, count)
    return np.c_[x * problem.system.units, regime][:, : x.shape[1] + (problem.regimes > 1)]


class Score(NamedTuple):
    """One run against the exact marginals, over all rows and components.

    Attributes:
        distance: The root mean square error of the mean, in exact deviations.
        deviation: The mean ratio of the spread to the exact one, in the worst component.
        coverage: The exact probability of the members' central 90% interval.
        confident: The share of rows with a mean over 5 of its own deviations from the exact one.
    """

    distance: float
    deviation: float
    coverage: float
    confident: float


def score(exact, mean, spread, ends):
    known = ~np.isnan(exact.mean).any(axis=1)
    centre, deviation, quantiles = (x[known] for x in exact)
    errors, ratios = mean[known] - centre, np.mean(spread[known] / deviation, axis=0)
    pairs = zip(ends[known].reshape(-1, 2), quantiles.reshape(-1, len(LEVELS)), strict=True)
    return Score(
        np.mean((errors / deviation) ** 2) ** 0.5,
        ratios[np.argmax(abs(np.log(ratios)))],
        np.mean([np.diff(np.interp(*pair, LEVELS, 0, 1)) for pair in pairs]),
        np.mean(~(abs(errors) <= 5 * spread[known]).all(axis=1)),
    )


class Verdict(NamedTuple):
    """The scores of a run, and its log-likelihood less the exact one."""

    filtered: Score
    smoothed: Score | None
    log_likelihood: float


def judge(filter, problem, answer, members, *, seed=0, smooth=False):
    rng, size = np.random.default_rng([problem.seed, seed]), len(problem.system.start)
    key, start = jax.random.key(rng.integers(2**31)), members_of(problem, members, rng)

    def scored(driver, exact):
        problem_and_data = filter, model_of(problem), start, problem.observations
        result = driver(key, *problem_and_data, keep_ensembles=True, throw=False)
        mean, spread, ensembles = (
            np.asarray(x)[..., :size] / problem.system.units
            for x in (result.mean, result.spread, result.ensembles)
        )
        if result.weights is None:  # Weibull's positions give a sample's interval its coverage.
            ends = np.quantile(ensembles, [0.05, 0.95], axis=1, method="weibull")
        else:
            weights = np.broadcast_to(np.asarray(result.weights)[..., None], ensembles.shape)
            ends = np.quantile(ensembles, [0.05, 0.95], 1, method="inverted_cdf", weights=weights)
        return score(exact, mean, spread, np.moveaxis(ends, 0, -1)), float(result.log_likelihood)

    filtered, log_likelihood = scored(fj.assimilate, answer.filtered)
    smoothed = scored(fj.smooth, answer.smoothed)[0] if smooth else None
    return Verdict(filtered, smoothed, log_likelihood - answer.log_likelihood)


def judge_plain(problem, answer, members, *, seed=0):
    """The same for a plain particle filter of this size."""
    found = particle_filter(problem, members, np.random.default_rng([problem.seed, seed, 1]))
    with np.errstate(divide="ignore"):  # Its spread may be 0.
        both = [
            score(exact, own.mean, own.deviation, own.quantiles[..., [10, -11]])
            for exact, own in zip(answer[:2], found[:2], strict=True)
        ]
    return Verdict(*both, found.log_likelihood - answer.log_likelihood)
