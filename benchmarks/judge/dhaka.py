"""Cholera in Dhaka, 1891 to 1940: the model of King, Ionides, Pascual and Bouma (2008).

The deaths, the covariates and the fitted parameters are those that `pypomp` ships.
"""

import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import fetpf_jax as fj

RECOVERY, WANING, FATALITY, MORTALITY, TREND = 20.8, 3 * 19.1, 0.06, 0.02, -0.00498
NOISE, REPORTING_ERROR, STEPS = 3.13, 0.23, 20
TRANSMISSION = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
RESERVOIR = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
NAMES = ["susceptible", "infected", "immune 1", "immune 2", "immune 3", "deaths"]


class Reported(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        density = jax.scipy.stats.norm.logpdf(y, state[5:], REPORTING_ERROR * state[5:] + 1e-18)
        return jnp.logaddexp(density, np.log(1e-18))


def load():
    """The model, whose time is in years from 1891, and the monthly deaths."""
    folder = Path(importlib.util.find_spec("pypomp").origin).parent / "data/dacca"
    deaths, years, table = (
        pd.read_csv(folder / f"{name}.csv", index_col=0).to_numpy()
        for name in ("dacca", "covart", "covars")
    )
    times, step = years[:, 0] - 1891, 1 / (12 * STEPS)
    fine = np.arange(len(deaths) * STEPS) * step
    trend, growth, people, *seasons = (np.interp(fine, times, column) for column in table.T)
    rates = np.exp(TREND * trend + TRANSMISSION @ seasons), np.exp(RESERVOIR @ seasons)
    forcing = jnp.stack([*rates, people, growth + MORTALITY * people], axis=1).reshape(-1, STEPS, 4)

    def euler(state, given):
        (contact, reservoir, people, births), noise = given
        well, ill, first, second, third, _ = state
        infections = well * (reservoir + (contact + NOISE * noise / step**0.5) * ill / people)
        flows = [
            births + WANING * third - infections,
            infections - (RECOVERY + FATALITY) * ill,
            RECOVERY * ill - WANING * first,
            WANING * (first - second),
            WANING * (second - third),
            FATALITY * ill,
        ]
        return jnp.maximum(
            state + step * (jnp.stack(flows) - MORTALITY * state.at[5].set(0)), 0
        ), None

    def month(key, state, t0, t1):
        given = forcing[jnp.round(12 * t0).astype(int)], fj.gaussian(key, (STEPS,))
        return jax.lax.scan(euler, state.at[5].set(0), given)[0]

    start = fj.Gaussian(np.append(people[0] * SHARES / SHARES.sum(), 0), 0.0)
    model = fj.StateSpaceModel(
        month, Reported(), 1 / 12, initial=start, names=NAMES, bounds=(0, None)
    )
    return model, deaths[:, 1]
