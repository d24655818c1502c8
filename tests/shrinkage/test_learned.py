import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, P, key, lorenz_problem
from scipy.stats import skew

import fetpf_jax as fj
from fetpf_jax.shrinkage.samplers import Bend, Folds
from fetpf_jax.shrinkage.targets import factorise_targets

STATES = np.random.default_rng(0).normal(size=(50, 3)) * 8


def random_network(states=STATES, size=3.0, skewed=True, memory=False):
    network = fj.LearnedShrinkage.create(key(), states, width=4, skewed=skewed, memory=memory)
    layers = jax.tree.map(lambda x: size * jax.random.normal(key(), x.shape), network.layers)
    return dataclasses.replace(network, layers=layers)


@pytest.mark.slow
@pytest.mark.parametrize("skewed", [False, True])
def test_it_is_valid_and_unitless_for_any_weights(reference, skewed):
    def estimate(units):
        targets = factorise_targets(P * np.outer(units, units), 3)
        return random_network(STATES * units, skewed=skewed)(reference["forecast"] * units, targets)

    units = np.array([1e-6, 1, 1e6])
    plain, scaled = estimate(np.ones(3)), estimate(units)
    assert 0 < plain.gamma < 1
    assert np.linalg.eigvalsh(plain.target)[0] > 0
    np.testing.assert_allclose(
        scaled.mu * scaled.target, plain.mu * plain.target * np.outer(units, units)
    )
    assert (plain.warp is not None) == skewed
    if skewed:
        draws = fj.gaussian(key(), (10, 3))
        np.testing.assert_allclose(scaled.warp(draws), plain.warp(draws))


@pytest.mark.parametrize("sampler", [fj.gaussian, fj.laplace])
@pytest.mark.parametrize("seed", range(3))
def test_a_bend_skews_draws_and_keeps_their_covariance(sampler, seed):
    axis, offset = 2 * np.random.default_rng(seed).normal(size=(2, 3))
    bent = Bend(axis, offset)(sampler(key(seed), (200_000, 3)))
    np.testing.assert_allclose(np.cov(bent.T), np.eye(3), atol=0.02)
    assert skew(bent @ offset) > 0.3


@pytest.mark.parametrize("count", [1, 5])
def test_a_bend_with_nothing_to_fold_has_finite_derivatives(count):
    draws = fj.gaussian(key(), (count, 3))
    slopes = jax.grad(lambda bend: jnp.sum(bend(draws) ** 2))(Bend(jnp.zeros(3), jnp.ones(3)))
    assert np.isfinite(jax.tree.leaves(slopes)).all()


def test_a_warp_of_the_wrong_shape_is_refused(reference):
    def estimator(forecast, targets):
        return fj.Shrinkage(0.5, 1.0, P, warp=lambda draws: draws[1:])

    with pytest.raises(ValueError, match="the value of warp"):
        fj.FETPF(P, shrinkage=estimator).analyse(
            key(), reference["forecast"], fj.lorenz63().observation, 1.0
        )


def test_a_network_that_always_inflates_does_not_run_away():
    model, twin, ensemble = lorenz_problem(300)
    network = fj.LearnedShrinkage.create(key(), twin.states)
    network = eqx.tree_at(lambda n: n.layers[-1][1], network, replace_fn=lambda b: b.at[2].set(9))
    filter = fj.FETPF(P, shrinkage=network)
    result = fj.assimilate(key(), filter, model, ensemble, twin.observations)
    assert fj.rmse(result.mean, twin.states) < twin.states.std(axis=0).min()


@pytest.mark.slow
@pytest.mark.parametrize("memory", [False, True])
def test_derivatives_by_the_weights_match_finite_differences(memory):
    model, twin, ensemble = lorenz_problem(3)
    network = random_network(size=0.1 if memory else 0.3, memory=memory)

    @jax.jit
    def error(shift):
        layers = jax.tree.map(lambda x: x + shift, network.layers)
        filter = fj.FETPF(P, 12, shrinkage=dataclasses.replace(network, layers=layers))
        result = fj.assimilate(key(), filter, model, ensemble, twin.observations, throw=False)
        return fj.rmse(result.mean, twin.states)

    expected = float(error(1e-7) - error(-1e-7)) / 2e-7
    assert float(jax.grad(error)(0.0)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_training_lowers_the_error_on_unseen_runs(fetpf):
    printed = json.loads(fetpf("tune --learn --skewed --steps 200 --runs 16 --json").out)
    assert printed["score"] < 0.75 * printed["initial_score"]
    assert np.abs(fj.load_filter("filter.json").shrinkage.layers[-1][1][-3:]).min() > 0


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("trained", [-4.012815525117442, -5.893728947212090, 18.03520893269568]),
        ("skewed", [-2.706390568216230, -5.448932444744215, 18.18646722065403]),
    ],
)
def test_a_stored_network_analyses_as_when_it_was_stored(reference, name, mean):
    filter = fj.load_filter(ROOT / f"tests/data/version-1/{name}-filter.json")
    analysis, _ = filter.analyse(key(), reference["forecast"], fj.lorenz63().observation, 1.0)
    np.testing.assert_allclose(analysis.mean(axis=0), mean, rtol=1e-10)


def test_folds_skew_draws_and_give_them_exactly_the_unit_covariance():
    axes, offsets = np.random.default_rng(0).normal(size=(2, 3, 3))
    folded = np.asarray(Folds(axes, 2 * offsets, np.zeros(3))(fj.gaussian(key(), (2000, 3))))
    np.testing.assert_allclose(np.cov(folded.T, bias=True), np.eye(3), atol=1e-6)
    assert np.abs(skew(folded)).max() > 0.4


@pytest.mark.slow
def test_the_memory_is_the_weighted_posteriors_and_is_saved_and_used(folder):
    model, twin, ensemble = lorenz_problem(6)
    fj.save_filter("filter.json", fj.FETPF(P, 30, shrinkage=random_network(size=0.2, memory=True)))
    filter = fj.load_filter("filter.json")

    def means(start, rows):
        return fj.assimilate(key(), filter, model, start, twin.observations[rows])

    half = means(ensemble, slice(3))
    network = filter.shrinkage
    np.testing.assert_allclose(
        half.state.memory[:3] * network.scale + network.centre, half.mean[-1]
    )
    fj.save_state("state.json", half.state)
    resumed = means(fj.load_state("state.json"), slice(3, 6)).mean
    np.testing.assert_allclose(resumed, means(ensemble, slice(6)).mean[3:], rtol=1e-9)
    forgetful = dataclasses.replace(half.state, memory=None)
    assert np.abs(means(forgetful, slice(3, 6)).mean - resumed).max() > 1e-3
