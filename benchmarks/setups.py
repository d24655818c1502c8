"""Twin experiments from the literature, each beside the best published score of a Kalman filter.

A score is the time-mean RMSE of a tuned filter with that many members. The names are those of
DAPPER's `mods`; "bach" is the baseline of Bach et al., Learning Enhanced Ensemble Filters, whose
time step is our choice. No model has noise of its own.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import fetpf_jax as fj

DESCRIPTIONS = {
    "wiljes2017": ("Lorenz '63, x seen every 0.12", "Acevedo et al., 2017"),
    "anderson2010rhf": ("Lorenz '63, all seen every 0.12", "Anderson, 2010"),
    "sakov2012": ("Lorenz '63, all seen every 0.25", "Sakov et al., 2012"),
    "sakov2008": ("Lorenz '96, all 40 seen every 0.05", "Sakov and Oke, 2008"),
    "bach": ("Lorenz '96, 10 of 40 seen every 0.15", "Bach et al."),
    "spantini2019": ("Lorenz '96, 20 of 40 seen every 0.4", "Spantini et al., 2019"),
    "todter2015": ("Lorenz '96, 40 of 80 seen, Laplace errors", "Tödter and Ahrens, 2015"),
    "bocquet2019": ("Kuramoto-Sivashinsky, all 128 seen", "Bocquet and Farchi, 2019"),
    "log abs": ("Lorenz '96, log of each size seen", "Ours"),
    "wrong forcing": ("Lorenz '96, forcing 7 for 8", "Ours"),
}
ITERATIVE = {("sakov2012", 10): 0.31, ("spantini2019", 40): 0.52}  # DAPPER's iterative smoother.


class Case(NamedTuple):
    name: str
    model: fj.StateSpaceModel
    members: int
    published: float | None


class Laplace(fj.AbstractIndependentObservation):
    """Every second variable, with double-exponential errors of unit variance."""

    def log_densities(self, state, y):
        return jax.scipy.stats.laplace.logpdf(y, state[::2], 0.5**0.5)

    def sample(self, key, state):
        return state[::2] + 0.5**0.5 * jax.random.laplace(key, state[::2].shape, state.dtype)

    def moments(self, state):
        return state[::2], jnp.ones_like(state[::2])


class Spectral(eqx.Module):
    """Two steps of an exponax stepper."""

    stepper: eqx.Module

    def __call__(self, key, state, t0, t1):
        return self.stepper(self.stepper(state[None]))[0]


def whole(state):
    return state


def log_magnitude(state):
    return jnp.log(jnp.abs(state))


def kuramoto_sivashinsky(size=128):
    from exponax.stepper import KuramotoSivashinskyConservative

    angle = 2 * np.pi * np.arange(size) / size
    # The mean is conserved, so no draw may shift it.
    centred = 1e-3 * (np.eye(size) - 1 / size)
    return fj.StateSpaceModel(
        Spectral(KuramotoSivashinskyConservative(1, 32 * np.pi, size, 0.5, order=4)),
        fj.GaussianObservation(whole, 1.0),
        initial=fj.Gaussian(np.cos(angle) * (1 + np.sin(angle)), centred),
        burn_in=150,
        initial_error=100 * centred,
        geometry=fj.Geometry(np.arange(size), np.arange(size), period=size),
    )


def cases():
    every = {"observed": (0, 1, 2)}
    sakov2012 = fj.lorenz63(**every, observation_variance=2.0, interval=0.25)
    bach = fj.lorenz96(observed=range(0, 40, 4), interval=0.15, dt=0.03)
    spantini = fj.lorenz96(
        observed=range(0, 40, 2), observation_variance=0.5, interval=0.4, dt=0.02
    )
    todter = dataclasses.replace(
        fj.lorenz96(80, observed=range(0, 80, 2), interval=0.1), observation=Laplace()
    )
    hidden_sign = dataclasses.replace(
        fj.lorenz96(), observation=fj.GaussianObservation(log_magnitude, 0.16)
    )
    published = [
        ("wiljes2017", fj.lorenz63(), {5: 2.68, 30: 2.52}),
        ("anderson2010rhf", fj.lorenz63(**every), {20: 0.87}),
        ("sakov2012", sakov2012, {3: 0.60, 10: 0.54}),
        ("sakov2008", fj.lorenz96(), {7: 0.22, 20: 0.19}),
        ("bach", bach, {5: 2.64, 10: 2.02, 20: 1.58, 40: 1.40}),
        ("spantini2019", spantini, {40: 1.0}),
        ("todter2015", todter, {20: 0.44}),
        ("bocquet2019", kuramoto_sivashinsky(), {4: 0.18, 6: 0.14, 16: 0.11}),
        ("log abs", hidden_sign, {20: None}),
    ]
    return [Case(name, model, *row) for name, model, scores in published for row in scores.items()]


def curved(model):
    """With a nonlinear operator, for which `Adaptive` weighs its draws and may temper."""
    linear = model.observation
    seen = fj.GaussianObservation(lambda x: linear.operator(x + x**3 / 1000), linear.covariance)
    return dataclasses.replace(model, observation=seen)


def ikeda():
    """The Ikeda map with a little noise, seen by a sharp sensor of its distance from the origin."""

    def advance(key, x, t0, t1):
        turned = 1 + 0.9 * (x[0] + 1j * x[1]) * jnp.exp(1j * (0.4 - 6 / (1 + x @ x)))
        return jnp.stack([turned.real, turned.imag]) + 0.03 * fj.gaussian(key, (2,), x.dtype)

    seen, start = fj.GaussianObservation(jnp.linalg.norm, 0.02**2), fj.Gaussian([0.5, 0.0], 0.01)
    return fj.StateSpaceModel(advance, seen, initial=start, burn_in=20)
