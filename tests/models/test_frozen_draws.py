import dataclasses
import random
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import default_precision, first, key
from scipy import stats

import fetpf_jax as fj

RNG = np.random.default_rng(0)


def helper():
    return RNG.normal()


class Noisy(eqx.Module):
    rng: np.random.Generator = eqx.field(static=True)

    def __call__(self, key, state, t0, t1):
        return state + self.rng.normal()


def closure(rng):
    return lambda key, state, t0, t1: state + rng.normal()


FROZEN = {
    "global state": lambda key, state, t0, t1: state + np.random.normal(),
    "scipy": lambda key, state, t0, t1: state + stats.norm.rvs(),
    "helper": lambda key, state, t0, t1: state + helper(),
    "closure": closure(np.random.RandomState(0)),
    "fresh generator": lambda key, state, t0, t1: state + np.random.default_rng().normal(),
    "jitted": jax.jit(closure(np.random.default_rng(1))),
    "module": Noisy(np.random.default_rng(2)),
    "standard library": lambda key, state, t0, t1: state + random.gauss(),
    "vector field": fj.RK4(lambda t, x: x + np.random.normal(), 0.5),
}


def run(dynamics, filter=None):
    model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(first, 1.0))
    return fj.assimilate(key(), filter or fj.ETKF(), model, np.eye(3, 1), np.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", FROZEN)
def test_dynamics_that_draw_outside_jax_are_warned_of(name):
    with pytest.warns(UserWarning, match="random is used in the dynamics"):
        run(FROZEN[name])


def test_so_are_other_parts():
    walk = fj.local_level().dynamics
    with pytest.warns(UserWarning, match="numpy.random is used in the filter"):
        run(walk, fj.FETPF(1.0, sampler=lambda key, shape, dtype: RNG.normal(size=shape)))
    observation = fj.GaussianObservation(lambda x: x + helper(), 1.0)
    model = fj.StateSpaceModel(walk, observation, initial=lambda key: RNG.normal(size=1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fj.simulate(key(), model, 2)
    assert sorted("initial" in str(each.message) for each in caught) == [False, True]


def test_honest_dynamics_get_no_warning():
    calls = []

    def dynamics(key, state, t0, t1):
        calls.append(RNG)  # In reach, but not drawn from.
        return state + jax.random.normal(key)

    with default_precision(), warnings.catch_warnings(record=True, action="always") as caught:
        run(dynamics)
    assert [x.message for x in caught if issubclass(x.category, UserWarning)] == []
    assert calls


def test_an_experiment_warns_too():
    model = dataclasses.replace(fj.local_level(), dynamics=FROZEN["helper"])
    with pytest.warns(UserWarning, match="random is used in the dynamics"):
        fj.twin_experiment(key(), fj.ETKF(), model, 3, runs=1, cycles=2, spinup=0)
