"""Components that are never averaged, against the forward algorithm and Bayes' rule."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FILTERS, default_precision, key, ring
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fetpf_jax as fj
from fetpf_jax.spaces.discrete import resample_in_place, within_classes

MEANS, DEVIATIONS = np.array([0.0, 3, 1]), np.array([1.0, 1, 2])
SWITCHING = np.full((3, 3), 0.025) + 0.925 * np.eye(3)


class ByRegime(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        means, deviations = (jnp.asarray(x)[state.astype(int)] for x in (MEANS, DEVIATIONS))
        return jax.scipy.stats.norm.logpdf(y, means, deviations)


def switch(key, state, t0, t1):
    return jax.random.categorical(key, jnp.log(jnp.asarray(SWITCHING)[state.astype(int)]))


def three_regimes(rows=100):
    """A series, its filtered and smoothed probabilities, and its log-likelihood."""
    rng, regimes = np.random.default_rng(0), [0]
    for _ in range(rows):
        regimes.append(rng.choice(3, p=SWITCHING[regimes[-1]]))
    ys = rng.normal(MEANS[regimes[1:]], DEVIATIONS[regimes[1:]])
    densities, filtered, total = stats.norm.pdf(ys[:, None], MEANS, DEVIATIONS), [np.ones(3) / 3], 0
    for density in densities:
        joint = filtered[-1] @ SWITCHING * density
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed = [filtered[-1]]
    for now in filtered[-2:0:-1]:
        smoothed.append(now * (SWITCHING @ (smoothed[-1] / (now @ SWITCHING))))
    return ys, np.array(filtered[1:]), np.array(smoothed[::-1]), total


def occupancy(result):
    return np.mean(np.asarray(result.ensembles) == np.arange(3), axis=1)


INFERRING = {
    "adaptive": fj.Adaptive(),
    "etpf": fj.ETPF(),
    "fetpf": fj.FETPF(1.0, 300),
    "bootstrap": fj.Bootstrap(threshold=1),
    "letpf": fj.LETPF(ring(1)),
    "lfetpf": fj.LFETPF(ring(1), 1.0, 300),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INFERRING)
def test_three_regimes_are_filtered_smoothed_and_forecast(name):
    ys, filtered, smoothed, total = three_regimes()
    with default_precision():
        model = fj.StateSpaceModel(switch, ByRegime(), discrete=True)
        problem = key(), INFERRING[name], model, np.arange(600.0)[:, None] % 3, ys
        forward, backward = (x(*problem, keep_ensembles=True) for x in (fj.assimilate, fj.smooth))
        ahead = fj.forecast(key(), model, forward.state, 5)
    for result, exact in [(forward, filtered), (backward, smoothed)]:
        np.testing.assert_allclose(occupancy(result).sum(axis=1), 1)
        assert np.mean((occupancy(result) - exact) ** 2) ** 0.5 < 0.05
        assert np.mean((result.mean[:, 0] - exact @ np.arange(3)) ** 2) ** 0.5 < 0.1
    assert forward.log_likelihood == pytest.approx(total, abs=1.5)
    assert set(np.unique(ahead.quantiles)) <= {0, 1, 2}


class Averaging(fj.AbstractFilter):
    def update(self, key, forecast, weights, observation, y):
        return (forecast + forecast[::-1]) / 2, fj.AnalysisInfo(0.0, 1.0)


EVERY = FILTERS | {
    "a user's": lambda size: Averaging(),
    "hybrid": lambda size: fj.Hybrid(fj.ETPF(), fj.ETKF()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_a_member_takes_all_its_discrete_components_from_one_other(name):
    rng = np.random.default_rng(0)
    forecast = np.c_[rng.normal(size=12), rng.permutation(12), 0.1 * np.arange(12)]
    observation = fj.GaussianObservation(lambda x: x, [1.0, 9.0, 0.1])
    model = fj.StateSpaceModel(switch, observation, discrete=[False, True, True])
    analysis, info = EVERY[name](3).analyse(key(), forecast, model.observation, [1.0, 3.0, 0.2])
    np.testing.assert_array_equal(analysis[:, 1:], forecast[info.ancestors, 1:])
    assert info.status == 0
    assert np.array_equal(info.ancestors, np.arange(12)) == name.endswith("kf")


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.Adaptive(), fj.ETPF(0)], ids=["adaptive", "etpf"])
def test_the_continuous_part_stays_with_its_class(filter):
    regime, noise = np.arange(400) % 2, np.random.default_rng(0).normal(size=400)
    observation = fj.GaussianObservation(lambda x: x[:1], 9.0)
    model = fj.StateSpaceModel(switch, observation, discrete=[False, True])
    analysis, _ = filter.analyse(key(), np.c_[6 * regime + noise, regime], model.observation, 4.0)
    odds = stats.norm.pdf(4, 6, 10**0.5) / stats.norm.pdf(4, 0, 10**0.5)
    assert analysis[:, 1].mean() == pytest.approx(odds / (1 + odds), abs=0.03)
    for value in (0, 1):
        own = analysis[analysis[:, 1] == value, 0]
        assert (own.mean(), own.std()) == pytest.approx((5.4 * value + 0.4, 0.9**0.5), abs=0.15)


@given(seed=st.integers(0, 2**31))
def test_resampling_in_place_gives_each_member_its_share_and_its_own_row(seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(9, 0.5))
    ancestors = np.asarray(jax.jit(resample_in_place)(key(seed), weights))
    counts = np.bincount(ancestors, minlength=9)
    assert (abs(counts - 9 * weights) < 1).all()
    np.testing.assert_array_equal(ancestors[counts > 0], np.flatnonzero(counts))


def test_a_plan_within_classes_is_the_plan_on_average():
    plan, labels = (
        np.random.default_rng(0).dirichlet(np.ones(6), 4).T,
        np.uint32([5, 5, 7, 7, 7, 1]),
    )
    plans, _ = jax.vmap(within_classes, (0, None, None))(
        jax.random.split(key(), 4000), plan, jnp.asarray(labels)
    )
    np.testing.assert_allclose(plans.mean(axis=0), plan, atol=0.02)


def test_twin_members_start_in_the_truths_class():
    model = fj.StateSpaceModel(switch, ByRegime(), initial_error=1.0, discrete=[False, True])
    members = model.sample_ensemble(key(), 50, jnp.array([0.0, 2.0]))
    assert (members[:, 1] == 2).all() and members[:, 0].std() > 0.5


@pytest.mark.parametrize("start", [np.arange(30.0) % 3, np.zeros(30)])
def test_categories_that_are_not_declared_get_a_warning(start):
    def run(**options):
        model = fj.StateSpaceModel(switch, ByRegime(), names=["regime"], **options)
        fj.assimilate(key(), fj.ETPF(), model, start[:, None], [0.0, 3, 3, 1, 2, 2])

    with pytest.warns(UserWarning, match="regime.* seems to hold categories.*discrete=") as caught:
        run()
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        run(discrete=False)
        fj.assimilate(key(), fj.ETPF(), fj.local_level(), start[:, None] + 0.5, [0.0, 3])


@pytest.mark.parametrize(
    ("discrete", "message"), [([0, 1], "True, False"), ([True] * 3, "discrete must have one value")]
)
def test_refusals(discrete, message):
    with pytest.raises(ValueError, match=message):
        model = fj.StateSpaceModel(switch, ByRegime(), discrete=discrete)
        fj.assimilate(key(), fj.ETPF(), model, np.eye(2), np.ones((1, 2)))
