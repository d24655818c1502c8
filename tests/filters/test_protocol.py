"""Wrappers and users' filters, with a memory and a localization, in every driver."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import key, lorenz_problem, ring
from oceans import NOWHERE, letkf, ocean, sightings

import fetpf_jax as fj


class Counting(fj.AbstractFilter):
    """Wraps a filter without a memory, and counts its analyses in a bare array."""

    inner: fj.AbstractFilter

    def initial_memory(self, ensemble):
        return jnp.zeros(2)

    def report(self, memory):
        return {"analyses": memory[0]}

    def update(self, key, forecast, weights, observation, y, memory):
        analysis, info = self.inner.update(key, forecast, weights, observation, y)
        return analysis, dataclasses.replace(info, memory=memory + 1)


MODEL, LETKF = fj.lorenz96(20), fj.LETKF(ring(20, 3.0), 1.03, True)
WRAPPERS = {
    "hybrid": fj.Hybrid(LETKF, fj.Adaptive(MODEL.geometry)),
    "reversed": fj.Hybrid(fj.Adaptive(MODEL.geometry), LETKF),
    "a user's": Counting(LETKF),
}
SEEN = sightings("height", [20, -40], [-30, 200], value=0.5, error=0.3)


def test_a_wrapper_answers_for_its_parts():
    assert [x.is_localized() for x in WRAPPERS.values()] == [True] * 3
    assert [x.target_use() for x in WRAPPERS.values()] == ["optional", "optional", "never"]
    assert (Counting(LETKF).default_members(), Counting(fj.ETKF()).default_members()) == (10, 5)
    assert Counting(fj.ETKF()).neighbourhoods() is None
    twice = fj.Hybrid(Counting(LETKF), Counting(LETKF))
    memory = twice.initial_memory(np.ones((3, 20)))
    assert sorted(twice.report(memory)) == ["first_analyses", "second_analyses"]


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPERS)
def test_it_is_smoothed_locally_and_reports_its_memory(name):
    _, twin, ensemble = lorenz_problem(200, 8, MODEL)
    result = fj.smooth(key(), WRAPPERS[name], MODEL, ensemble, twin.observations, lag=5)
    errors = [fj.rmse(x[50:], twin.states[50:]) for x in (result.mean, result.filtered_mean)]
    assert errors[0] < 0.85 * errors[1] < 0.3
    assert result.learnt


@pytest.mark.slow
def test_it_runs_in_twin_experiments_and_is_tuned():
    hybrid = WRAPPERS["hybrid"]
    scores = fj.twin_experiment(key(), hybrid, MODEL, 8, runs=2, cycles=200, spinup=50)
    assert scores.rmse.max() < 0.35
    options = {"steps": 2, "runs": 2, "score_cycles": 8}
    tuned = fj.tune(key(), WRAPPERS["a user's"], MODEL, 8, "inflation", **options)
    assert tuned.filter.inner.inflation != LETKF.inflation


@pytest.mark.parametrize("inner", [letkf(), fj.ETKF()], ids=["local", "global"])
def test_analyse_carries_a_users_memory_and_gives_the_inner_filters_analysis(inner):
    first = fj.analyse(key(), ocean(), SEEN, Counting(inner))
    second = fj.analyse(key(), ocean(), SEEN, Counting(inner), memory=first.memory)
    assert (first.learnt, second.learnt) == ({"analyses": 1}, {"analyses": 2})
    alone = fj.analyse(key(), ocean(), SEEN, inner)
    xr.testing.assert_allclose(second.members, alone.members, atol=1e-9)


@pytest.mark.slow
def test_analyse_places_both_parts_of_a_hybrid():
    hybrid, past = fj.Hybrid(letkf(), fj.Adaptive(NOWHERE)), ocean(12, 5).rename(member="time")
    result = fj.analyse(key(), ocean(), SEEN, hybrid, target=past)
    assert (abs(result.feedback["analysis"] - 0.5) < 0.2).all()
    assert sorted(result.learnt) == ["inflation", "radius", "shrinkage"]


class Plain(fj.AbstractFilter):
    inner: fj.AbstractFilter

    def update(self, *problem, **extras):
        return self.inner.update(*problem, **extras)


class Forgetful(Plain):
    def update(self, key, forecast, weights, observation, y):
        return self.inner.update(key, forecast, weights, observation, y)


class FirstHalf(Plain):
    """Hands on half of the state, which is the size of the inner filter's target."""

    def update(self, key, forecast, weights, observation, y):
        half = fj.GaussianObservation(lambda x: x, observation.covariance)
        analysis, info = self.inner.update(key, forecast[:, :1], weights, half, y)
        return forecast.at[:, :1].set(analysis), info


def nile_run(filter):
    model = fj.local_level()
    return fj.assimilate(key(), filter, model, model.sample_ensemble(key(), 6), [1120.0, 900.0])


@pytest.mark.parametrize("inner", [fj.Iterative(lag=2), fj.Bootstrap()], ids=["memory", "weights"])
def test_a_wrapper_without_methods_is_its_inner_filter(inner):
    wrapped, alone = nile_run(Plain(inner)), nile_run(inner)
    assert eqx.tree_equal(wrapped, alone, rtol=1e-12)
    assert Plain(inner).working_size(6, 3) == inner.working_size(6, 3)


def test_a_wrapper_that_drops_the_memory_runs_and_is_warned_of():
    with pytest.warns(UserWarning, match="Iterative in Forgetful forgets"):
        assert not nile_run(Forgetful(fj.Iterative())).learnt


def test_an_inner_filter_checks_what_it_is_handed():
    members, seen = np.arange(8.0).reshape(4, 2), fj.GaussianObservation(lambda x: x[:1], 1.0)
    _, info = FirstHalf(fj.FETPF(np.ones(1))).analyse(key(), members, seen, [1.0])
    assert info.status == 0
    with pytest.raises(ValueError, match="geometry must place 2 variables and 1 observations"):
        Plain(LETKF).analyse(key(), members, seen, [1.0])
