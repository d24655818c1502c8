"""A filter's gradient of the log-likelihood, against the exact filter's.

The three parameters are the logarithms of factors on the transition matrix, on the model's noise
and on the observations' error. Errors are in units of the root of the exact information, so they
say by how many standard errors a fit would be off.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import fetpf_jax as fj

from .problems import WALL
from .references import kalman, on_grid
from .scores import members_of, model_of

_STEPS = 1e-4 * np.eye(3)
_PARTICLES, _FEWEST, _LAG = 100_000, 500, 15


def varied(xp, system, logs):
    turn, noise, error = xp.exp(logs)
    return system._replace(
        transition=turn * system.transition, noise=noise * system.noise, error=error * system.error
    )


def forgets(problem):
    """Whether all components have noise, so that the filter forgets its start."""
    return problem.feature not in ("constant", "no noise")


def contracts(problem):
    """Whether the dynamics bring any two states closer."""
    system = problem.system
    return forgets(problem) and np.linalg.norm(system.transition, 2) + 2 * system.bend.max() < 1


def exact_slopes(problem):
    """The gradient of each row's log predictive density; None if no reference resolves it."""
    if not (problem.is_linear_gaussian or len(problem.system.start) == 1):
        return _by_particles(problem)
    solver = kalman if problem.is_linear_gaussian else on_grid

    def fits(logs):
        return solver(problem._replace(system=varied(np, problem.system, logs))).log_likelihoods

    return np.stack([(fits(x) - fits(-x)) / (2 * x.sum()) for x in _STEPS], axis=1)


def _by_particles(problem):
    """Fisher's identity: the posterior mean of the gradient of the log density of a whole path.

    A row's term is settled between one and two lags later, before its lineages die out.
    """
    rng, system = np.random.default_rng(problem.seed), problem.system

    def log_joint(logs, before, x, regime, y):
        changed = varied(np, system, logs)
        inverse, centres = np.linalg.inv(changed.noise), changed.drift(np, before, regime)
        images = [x, np.c_[2 * WALL - x[:, 0], x[:, 1:]]] if problem.feature == "bound" else [x]
        squares = [np.sum(((image - centres) @ inverse.T) ** 2, axis=1) for image in images]
        moved = functools.reduce(np.logaddexp, [-x / 2 for x in squares])
        seen = changed.log_densities(np, scipy.special, changed.signal(np, x, regime), y)
        return moved + np.linalg.slogdet(inverse)[1] + seen.sum(axis=1)

    x, regime = problem.draw_start(rng, _PARTICLES)
    settled, older, newer, totals = np.zeros(3), *np.zeros((2, _PARTICLES, 3)), [np.zeros(3)]
    for row, y in enumerate(problem.observations):
        before, (x, regime) = x, problem.advance(rng, x, regime)
        logs = system.log_densities(np, scipy.special, system.signal(np, x, regime), y).sum(axis=1)
        weights = scipy.special.softmax(logs)
        if 1 / np.sum(weights**2) < _FEWEST:
            return None
        positions = (np.arange(_PARTICLES) + rng.random()) / _PARTICLES
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), positions), _PARTICLES - 1)
        before, x, regime, older, newer = (a[chosen] for a in (before, x, regime, older, newer))
        here = log_joint(np.zeros(3), before, x, regime, y)
        newer += np.stack(
            [(log_joint(h, before, x, regime, y) - here) / h.sum() for h in _STEPS], 1
        )
        totals.append(settled + older.mean(axis=0) + newer.mean(axis=0))
        if row % _LAG == _LAG - 1:
            settled, older, newer = settled + older.mean(axis=0), newer, 0 * newer
    return np.diff(totals, axis=0)


@functools.partial(jax.jit, static_argnames=["gradient", "window"])
def _gradient(key, filter, model, members, observations, gradient, window):
    def log_likelihood(logs):
        def change(x):
            return varied(jnp, x, logs) if isinstance(x, type(model.dynamics.system)) else x

        changed = jax.tree.map(change, model, is_leaf=lambda x: hasattr(x, "transition"))
        if isinstance(model.observation, fj.GaussianObservation):
            variance = changed.dynamics.system.error**2
            changed = eqx.tree_at(lambda x: x.observation.covariance, changed, variance)
        options = {"gradient": gradient, "gradient_window": window, "throw": False}
        return fj.assimilate(key, filter, changed, members, observations, **options).log_likelihood

    return jax.jacfwd(log_likelihood)(jnp.zeros(3))


class Errors(NamedTuple):
    """The mean error over keys, and its deviation, each for the worst of the parameters."""

    bias: float
    noise: float


def judge_gradient(filter, problem, slopes, members, keys=8, gradient="consistent", window=None):
    rng, found = np.random.default_rng([problem.seed, members]), []
    for _ in range(keys):
        key, start = jax.random.key(rng.integers(2**31)), members_of(problem, members, rng)
        run = key, filter, model_of(problem), start, problem.observations
        found.append(_gradient(*run, gradient, window))
    errors = (np.array(found) - slopes.sum(axis=0)) / np.sqrt(np.sum(slopes**2, axis=0))
    return Errors(abs(errors.mean(axis=0)).max(), errors.std(axis=0, ddof=1).max())
