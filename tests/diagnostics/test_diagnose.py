"""`diagnose`: quiet on right models, and naming the fault of wrong ones."""

import dataclasses
import json
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import NILE, default_precision, everything, key

import fetpf_jax as fj
from fetpf_jax.diagnostics.innovations import lost_stretches

ROWS = np.arange(200)
LEVEL = fj.local_level(0.1, 1.0, initial_mean=0, initial_variance=1)


class Counts(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(state))

    def sample(self, key, state):
        return jax.random.poisson(key, jnp.exp(state))


class CountsWithMoments(Counts):
    def moments(self, state):
        return jnp.exp(state), jnp.exp(state)


class Student(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return jax.scipy.stats.t.logpdf(y, 3, state)

    def sample(self, key, state):
        return state + jax.random.t(key, 3, state.shape)

    def moments(self, state):
        return state, jnp.full_like(state, 3)


def around(centre, observation):
    def revert(key, x, t0, t1):
        return centre + 0.9 * (x - centre) + 0.2 * jax.random.normal(key, x.shape)

    return fj.StateSpaceModel(revert, observation, initial=fj.Gaussian([centre], 0.2))


def findings(filter, model, change=lambda ys, rng: ys, runs=40):
    """Those of each run, on a series of the model's own that is then changed."""
    keys, rng = jax.random.split(key(), (3, runs)), np.random.default_rng(0)
    ys = jax.vmap(lambda key: fj.simulate(key, model, len(ROWS)).observations[:, 0])(keys[0])

    def one(start, key, ys):
        return fj.assimilate(key, filter, model, model.sample_ensemble(start, 200), ys, throw=False)

    results = jax.device_get(jax.vmap(one)(keys[1], keys[2], change(np.asarray(ys), rng)))
    return [fj.diagnose(jax.tree.map(lambda x, k=k: x[k], results)) for k in range(runs)]


def share_with(kind, found):
    return np.mean([kind in [x.kind for x in each] for each in found])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        LEVEL,
        around(2.0, Counts()),
        around(2.0, CountsWithMoments()),
        around(-4.0, CountsWithMoments()),
        around(0.0, Student()),
    ],
    ids=["level", "counts", "counts with moments", "rare counts", "heavy tails"],
)
def test_right_models_seldom_get_a_warning(model):
    found = findings(fj.Bootstrap(0, 0.5), model, runs=200)
    assert np.mean([bool(each) for each in found]) <= 0.025


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("autocorrelated", lambda ys, rng: ys + 1.5 * np.sin(ROWS * np.pi / 6)),
        ("biased", lambda ys, rng: ys + 0.2 * ROWS),
        ("too large", lambda ys, rng: ys + 3**0.5 * rng.normal(size=ys.shape)),
        ("too small", lambda ys, rng: ys / 2),
        ("lost track", lambda ys, rng: ys + 40 * (ROWS > 120)),
        ("outliers", lambda ys, rng: ys + 12 * (ROWS == 77)),
    ],
)
def test_each_fault_is_named(kind, change):
    assert share_with(kind, findings(fj.ETKF(), LEVEL, change)) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("observation", [Counts(), CountsWithMoments()], ids=["bare", "moments"])
def test_a_missing_season_is_found_in_counts(observation):
    def seasonal(ys, rng):
        return rng.poisson(np.exp(2 + np.sin(ROWS * np.pi / 6)), ys.shape).astype(float)

    found = findings(fj.Bootstrap(0, 0.5), around(2.0, observation), seasonal)
    assert share_with("autocorrelated", found) >= 0.95


def test_a_lasting_miss_is_told_from_an_outlier_and_its_cycles_are_counted():
    innovation = np.random.default_rng(0).normal(size=(400, 1))
    innovation[50], innovation[100:130] = 1000, np.nan
    assert lost_stretches(innovation) == []
    assert fj.normalised_innovation(innovation[60:], 1.0) == pytest.approx(1, abs=0.2)
    innovation[200:210] += 6
    innovation[300:] += 6
    assert lost_stretches(innovation) == [(200, 209), (300, 399)]


def test_drivers_warn_at_the_callers_line_and_only_outside_jit():
    ys = np.random.default_rng(0).normal(size=60) + 15 * (np.arange(60) == 41)
    with default_precision():
        problem = key(), fj.ETKF(), LEVEL, LEVEL.sample_ensemble(key(1), 50), ys
        with pytest.warns(fj.FilterWarning, match="row 41") as caught:
            result = fj.assimilate(*problem)
        with warnings.catch_warnings(action="error"):
            jax.jit(lambda: fj.assimilate(*problem))()
    assert (caught[0].filename, caught[0].message.rows) == (__file__, [41])
    assert pickle.loads(pickle.dumps(caught[0].message)).kind == "outliers"
    for source in (result, fj.to_xarray(result)):
        assert [str(x) for x in fj.diagnose(source)] == [str(x.message) for x in caught]
    with pytest.raises(ValueError, match="one run"):
        fj.diagnose(jax.tree.map(lambda x: x[None], result))


@pytest.mark.slow
def test_a_spread_that_dies_is_told_from_one_that_the_dynamics_contract():
    sensor, ys = fj.GaussianObservation(everything, 1.0), np.random.default_rng(0).normal(size=300)
    constant = fj.StateSpaceModel(fj.RK4(lambda t, x: 0 * x, 1.0), sensor, names=["rate"])
    decaying = dataclasses.replace(constant, dynamics=fj.RK4(lambda t, x: -x, 1.0))
    members = np.random.default_rng(1).normal(size=(10, 1))
    with pytest.warns(fj.FilterWarning, match="the spread of rate died"):
        fj.assimilate(key(), fj.Bootstrap(0, 1), constant, members, ys)
    with warnings.catch_warnings(action="error"):
        fj.assimilate(key(), fj.ETKF(), constant, members, ys)
        fj.assimilate(key(), fj.ETKF(), decaying, members, ys)


@pytest.mark.slow
def test_sharp_observations_collapse_the_weights_of_a_plain_filter_alone():
    model = fj.local_level(1.0, 1e-6, initial_mean=0, initial_variance=1)
    problem = model, model.sample_ensemble(key(), 100), fj.simulate(key(1), model, 50).observations
    with pytest.warns(fj.FilterWarning, match="weights collapsed"):
        fj.assimilate(key(), fj.Bootstrap(0), *problem)
    with warnings.catch_warnings(action="error"):
        fj.assimilate(key(), fj.Adaptive(), *problem)


@pytest.mark.slow
def test_an_outlier_is_reported_with_its_row(fetpf):
    frame = pd.read_csv(NILE)
    frame.iloc[97, 1] += 15_000
    frame.to_csv("flows.csv", index=False)
    printed = fetpf("assimilate flows.csv --model local-level --filter etpf --json")
    assert f"row 99 ({frame.columns[1]}, 10" in printed.err
    assert json.loads(printed.out)["outlier_rows"] == [99]


@pytest.mark.slow
def test_the_command_line_finds_a_season_that_its_default_model_lacks(fetpf):
    np.savetxt(
        "sales.csv", 3 * np.sin(ROWS * np.pi / 2) + np.random.default_rng(0).normal(size=200)
    )
    printed = fetpf("assimilate sales.csv --filter etkf --forecast 4 --json")
    assert "a cycle of about 4 rows" in printed.err
    assert [x["kind"] for x in json.loads(printed.out)["findings"]] == ["autocorrelated"]
