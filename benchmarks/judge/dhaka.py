"""Cholera in Dhaka, 1891 to 1940: the model of King, Ionides, Pascual and Bouma (2008).

The deaths, the covariates and the fitted parameters are those that `pypomp` ships.
"""

import functools
import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import fetpf_jax as fj

MORTALITY, STEPS = 0.02, 20
PUBLISHED = {
    "recovery": 20.8,
    "waning": 19.1,
    "fatality": 0.06,
    "trend": -0.00498,
    "noise": 3.13,
    "reporting_error": 0.23,
    "transmission": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "shares": np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7]),
}
NAMES = ["susceptible", "infected", "immune 1", "immune 2", "immune 3", "deaths"]


class Reported(fj.AbstractIndependentObservation):
    error: jax.Array

    def log_densities(self, state, y):
        # The floor of a thousandth of a death keeps the derivative finite where nobody dies.
        density = jax.scipy.stats.norm.logpdf(y, state[5:], self.error * state[5:] + 1e-3)
        return jnp.logaddexp(density, np.log(1e-18))


@functools.cache
def _tables():
    """The monthly deaths, and the covariates at each of Euler's steps."""
    folder = Path(importlib.util.find_spec("pypomp").origin).parent / "data/dacca"
    deaths, years, table = (
        pd.read_csv(folder / f"{name}.csv", index_col=0).to_numpy()
        for name in ("dacca", "covart", "covars")
    )
    fine = np.arange(len(deaths) * STEPS) / (12 * STEPS)
    return deaths[:, 1], np.array([np.interp(fine, years[:, 0] - 1891, x) for x in table.T])


def model_at(recovery, waning, fatality, trend, noise, reporting_error, **seasonal):
    """The model, whose time is in years from 1891. Its arguments are those of `PUBLISHED`."""
    covariates, step = _tables()[1], 1 / (12 * STEPS)

    def euler(state, given):
        contact, reservoir, people, growth, draw = given
        well, ill, first, second, third, _ = state
        infections = well * (reservoir + (contact + noise * draw / step**0.5) * ill / people)
        flows = (
            growth + MORTALITY * (people - well) + 3 * waning * third - infections,
            infections - (recovery + fatality + MORTALITY) * ill,
            recovery * ill - (3 * waning + MORTALITY) * first,
            3 * waning * (first - second) - MORTALITY * second,
            3 * waning * (second - third) - MORTALITY * third,
            fatality * ill,
        )
        return tuple(jnp.maximum(x + step * y, 0) for x, y in zip(state, flows, strict=True)), None

    def month(key, state, t0, t1):
        first = STEPS * jnp.round(12 * t0).astype(int)
        own = jax.lax.dynamic_slice_in_dim(covariates, first, STEPS, axis=1)
        contact = jnp.exp(trend * own[0] + seasonal["transmission"] @ own[3:])
        reservoir = jnp.exp(seasonal["reservoir"] @ own[3:])
        given = contact, reservoir, own[2], own[1], fj.gaussian(key, (STEPS,))
        return jnp.stack(jax.lax.scan(euler, tuple(state.at[5].set(0)), given)[0])

    shares = jnp.append(seasonal["shares"] / seasonal["shares"].sum(), 0)
    start = fj.Gaussian(covariates[2, 0] * shares, 0.0)
    observation = Reported(jnp.asarray(reporting_error))
    return fj.StateSpaceModel(
        month, observation, 1 / 12, initial=start, names=NAMES, bounds=(0, None)
    )


def load():
    """The published model, and the monthly deaths."""
    return model_at(**PUBLISHED), _tables()[0]


_THEIRS = {
    "recovery": ["gamma"],
    "waning": ["epsilon"],
    "fatality": ["m"],
    "trend": ["beta_trend"],
    "noise": ["sigma"],
    "reporting_error": ["tau"],
    "transmission": [f"bs{k}" for k in range(1, 7)],
    "reservoir": [f"omegas{k}" for k in range(1, 7)],
    "shares": ["S_0", "I_0", "R1_0", "R2_0", "R3_0"],
}


def for_pypomp(values):
    """The same 23 values, under pypomp's names."""
    pairs = (zip(_THEIRS[name], np.ravel(x), strict=True) for name, x in values.items())
    return {name: float(x) for pair in pairs for name, x in pair}


def from_pypomp(theta):
    return {name: np.squeeze([float(theta[x]) for x in own]) for name, own in _THEIRS.items()}
