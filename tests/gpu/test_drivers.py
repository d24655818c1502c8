"""Whole experiments and fits, against scores from elsewhere."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import NILE, ROOT, P, everything, key

import fetpf_jax as fj

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised", "on_gpu")]
FETPF, MODEL = "fetpf gaussian alpha=1.2", fj.lorenz63()
REFERENCE = pd.read_csv(ROOT / "benchmarks/reference_rmse.csv", index_col=["method", "members"])


@pytest.mark.parametrize(
    ("method", "members", "solver"),
    [(FETPF, 5, "cuda"), (FETPF, 5, "device"), ("etpf tau=0.04", 20, "cuda")],
)
def test_the_papers_scores(method, members, solver):
    transport = fj.Exact(solver=solver)
    filter = fj.FETPF(P, transport=transport) if method == FETPF else fj.ETPF(transport=transport)
    scores = fj.twin_experiment(key(), filter, MODEL, members, cycles=2000, spinup=500)
    expected = REFERENCE.loc[method, members]
    error = np.hypot(expected["standard_error"], scores.rmse.std(ddof=1) / 20**0.5)
    assert scores.rmse.mean() == pytest.approx(expected["rmse"], abs=4 * error)


@pytest.mark.parametrize("precision", ["float32"])
def test_a_fit_of_the_nile_finds_the_exact_peak():
    flows = np.loadtxt(NILE, delimiter=",", skiprows=1)[:, 1]
    names = ["observation_variance", "level_variance"]
    model = functools.partial(fj.local_level, level_variance=1e4, observation_variance=3e3)
    tuned = fj.tune(key(), fj.ETKF(), model, 200, names, observations=flows, runs=8)
    exact = {"model.arguments.observation_variance": 15099, "model.dynamics.level_variance": 1469}
    for path in exact:
        assert abs(tuned.values[path] - exact[path]) < tuned.standard_errors[path] / 2


def test_a_model_on_the_host_gives_the_answer_of_its_twin_in_jax():
    def decay(_, state, t0, t1):
        return 0.9 * state

    def means(dynamics):
        model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(everything, 1.0))
        members = np.random.default_rng(0).normal(size=(6, 2))
        return fj.assimilate(key(), fj.ETKF(), model, members, np.ones((3, 2))).mean

    np.testing.assert_allclose(means(fj.HostDynamics(decay)), means(decay), rtol=1e-5)


def test_a_users_product_keeps_its_digits():
    """In TF32, these temperatures would all be 300 K or 300.25 K."""
    members = 300 + np.random.default_rng(0).uniform(0, 0.2, (64, 64))
    mixing = np.roll(np.eye(64), 1, axis=0)
    sensor = fj.GaussianObservation(everything, 1.0)
    model = fj.StateSpaceModel(lambda key, x, t0, t1: mixing @ x, sensor)
    nothing = np.full((1, 64), np.nan)
    result = fj.assimilate(key(), fj.ETKF(), model, members, nothing)
    np.testing.assert_allclose(result.state.ensemble, members @ mixing.T, rtol=1e-6)
