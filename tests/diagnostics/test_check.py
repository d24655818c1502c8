"""`check`: its figures against a Kalman filter's, and its verdicts."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import NILE, default_precision, everything, kalman_nile, key

import fetpf_jax as fj

CONSTANT = fj.StateSpaceModel(
    lambda key, x, t0, t1: x, fj.GaussianObservation(everything, 1.0), initial=fj.Gaussian([0], 1)
)


def drive(key, x, t0, t1):
    noise = jnp.array([0.1, 0.1, 0.05]) * jax.random.normal(key, (3,))
    return x + jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0]) + noise


VEHICLE = fj.StateSpaceModel(
    drive,
    fj.GaussianObservation(lambda x: x[:2], 0.25),
    initial=lambda key: jnp.array([0, 0, 2 * np.pi]) * jax.random.uniform(key, (3,)),
    periods=[0, 0, 2 * np.pi],
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "model", "members", "cycles"),
    [
        (fj.ETPF(), CONSTANT, 50, 100),
        (fj.FETPF(np.ones(1)), fj.local_level(), 5, 100),
        (fj.ETKF(), VEHICLE, 30, 10),
    ],
    ids=["etpf", "fetpf", "etkf"],
)
def test_wrong_filters_are_unfit(filter, model, members, cycles):
    with default_precision():
        checked = fj.check(key(), filter, model, members, cycles=cycles, announce=None)
    assert not checked.fit
    assert "Try the adaptive filter" in str(checked)


@pytest.mark.slow
def test_the_command_follows_the_series_gaps_and_finds_the_kalman_filters_spread(fetpf, folder):
    flows = kalman_nile()[0][:40]
    flows[10:25] = np.nan
    model, times = fj.local_level(), 1871 + np.arange(40)
    series = {"observations": flows, "times": times, "start": 1871}
    checked = fj.check(key(), fj.ETKF(), model, 100, **series, announce=None)
    exact = kalman_nile(flows=flows)[1].filtered_state_cov[0, 0] ** 0.5
    np.testing.assert_allclose(checked.spread_by_cycle[:, 0], exact, rtol=0.05)
    assert checked.fit
    assert checked.coverage[0] == pytest.approx(0.9, abs=0.04)

    printed = fetpf(f"check {NILE} --model local-level --filter etkf --cycles 40 --json")
    assert "1,121,600 runs of the model" in printed.err
    assert json.loads(printed.out)["fit"]
    assert (folder / "check.png").stat().st_size > 10_000


@pytest.mark.slow
def test_it_runs_the_model_as_often_as_it_announces():
    calls, said = [], []

    def walk(rng, state, t0, t1):
        calls.append(len(said))
        return state + rng.normal()

    model = dataclasses.replace(CONSTANT, dynamics=fj.HostDynamics(walk), burn_in=1)
    checked = fj.check(key(), fj.Adaptive(), model, 2, cycles=3, runs=8, announce=said.append)
    assert calls == [1] * checked.model_runs
    assert f"{len(calls):,} runs" in said[0]


def test_what_it_needs_is_named():
    class Bare(fj.AbstractIndependentObservation):
        def log_densities(self, state, y):
            return -((y - state) ** 2)

    with pytest.raises(TypeError, match="Bare needs sample"):
        fj.check(key(), fj.ETPF(), dataclasses.replace(CONSTANT, observation=Bare()), 10)
    with pytest.raises(ValueError, match="the series has 3 rows"):
        fj.check(key(), fj.ETPF(), CONSTANT, 10, observations=np.ones(3), cycles=5)
