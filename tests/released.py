"""The work that `tests/data/release-0.2` holds, half done. Release 0.2.0 wrote those files."""

from helpers import key

import fetpf_jax as fj


def sweep(**options):
    def setup(noise):
        return fj.Adaptive(), fj.local_level(observation_variance=noise), 4

    return fj.sweep(setup, {"noise": [1e4]}, runs=2, cycles=1800, spinup=5, **options)


def tune(**options):
    problem = key(), fj.ETKF(1.1), fj.local_level(), 4
    return fj.tune(*problem, steps=6, runs=2, score_cycles=8, **options)
