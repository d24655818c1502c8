"""The work that `tests/data/release-0.2` holds, half done. Release 0.2.0 wrote those files."""

import dataclasses

import jax
from helpers import key

import fetpf_jax as fj


def sweep(**options):
    def setup(noise):
        return fj.Adaptive(), fj.local_level(observation_variance=noise), 4

    return fj.sweep(setup, {"noise": [1e4]}, runs=2, cycles=1800, spinup=5, **options)


def tune(**options):
    problem = key(), fj.ETKF(1.1), fj.local_level(), 4
    return fj.tune(*problem, steps=6, runs=2, score_cycles=8, **options)


def rotor():
    """The model of the structured files in version-3."""

    def start(key):
        return {"z": jax.random.normal(key, (), complex), "steps": 0, "key": key}

    return fj.StateSpaceModel(
        lambda key, x, t0, t1: x | {"z": 1j * x["z"], "steps": x["steps"] + 1},
        fj.GaussianObservation(lambda x: x["z"].real, 0.1),
        initial=start,
        like=start(jax.random.key(0)),
    )


def learnt_level():
    level = fj.local_level()
    return dataclasses.replace(level, dynamics=fj.Multifidelity(level.dynamics, runs=3))
