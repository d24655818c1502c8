import jax
import numpy as np
import pytest
from helpers import P, everything, first, key, weighted_moments
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fetpf_jax as fj
from fetpf_jax._jax.draws import subkeys

natives = pytest.mark.parametrize("native", [True, False])


@natives
def test_etpf(reference, native):
    forecast, expected, transport = (
        reference["forecast"],
        reference["etpf"],
        fj.Exact(native=native),
    )
    arguments = key(), forecast, fj.GaussianObservation(first, 8), reference["observation"]
    analysis, info = fj.ETPF(0, transport=transport).analyse(*arguments)
    np.testing.assert_allclose(analysis, expected["analysis"], atol=1e-9, rtol=0)
    np.testing.assert_allclose(
        transport(forecast, expected["weights"], forecast)[0], expected["plan"], atol=1e-9
    )
    assert info.effective_size == pytest.approx(1 / np.sum(expected["weights"] ** 2), abs=1e-9)
    second, _ = fj.ETPF(0, True, transport).analyse(*arguments)
    np.testing.assert_allclose(second, reference["etpf2"]["analysis"], atol=1e-6, rtol=0)


@natives
def test_fetpf(reference, native):
    forecast, expected, shrinkage = (
        reference["forecast"],
        reference["fetpf"],
        reference["shrinkage"]["P"],
    )
    synthetic = expected["synthetic_anomalies"]
    white = np.linalg.solve(np.linalg.cholesky(P), synthetic.T).T / (1.2 * shrinkage["mu"] ** 0.5)
    filter = fj.FETPF(P, 8, 1.2, transport=fj.Exact(native=native), sampler=lambda *_: white)
    analysis, info = filter.analyse(key(), forecast, fj.GaussianObservation(first, 8), -2.5)
    np.testing.assert_allclose(analysis, expected["analysis"], atol=1e-9, rtol=0)
    assert info.effective_size == pytest.approx(1 / np.sum(expected["weights"] ** 2), abs=1e-9)

    sources = np.vstack([forecast, forecast.mean(axis=0) + synthetic - synthetic.mean(axis=0)])
    prior = np.repeat([(1 - shrinkage["gamma"]) / 5, shrinkage["gamma"] / 8], [5, 8])
    assert info.log_likelihood == pytest.approx(
        np.log(prior @ stats.norm(sources[:, 0], 8**0.5).pdf(-2.5))
    )


@pytest.mark.parametrize(
    ("members", "mean", "variance"), [(10, 0.5361, 1.0897), (100, 0.5493, 1.0098)]
)
def test_the_scalar_check(members, mean, variance):
    forecast = stats.norm(1, 2**0.5).ppf((np.arange(members) + 0.5) / members)[:, None]
    analysis, _ = fj.ETPF(0).analyse(key(), forecast, fj.GaussianObservation(first, 2), 0.1)
    assert (analysis.mean(), analysis.var(ddof=1)) == pytest.approx((mean, variance), abs=1e-4)


@pytest.mark.parametrize(
    "filter", [fj.ETPF(0, True), fj.ETPF(0, True, fj.Sinkhorn()), fj.FETPF(P, 0, second_order=True)]
)
@given(seed=st.integers(0, 2**31))
def test_second_order_filters_keep_the_weighted_moments(filter, seed):
    rng = np.random.default_rng(seed)
    forecast, prior = 20 + 3 * rng.normal(size=(7, 3)), rng.random(7)
    weights = prior * stats.norm(forecast[:, 0], 8**0.5).pdf(18)
    analysis, _ = filter.analyse(key(), forecast, fj.GaussianObservation(first, 8), 18, prior)
    mean, covariance = weighted_moments(forecast, weights / weights.sum())
    np.testing.assert_allclose(analysis.mean(axis=0), mean, atol=1e-11)
    np.testing.assert_allclose(np.cov(analysis.T, ddof=0), covariance, atol=1e-10)


def test_rejuvenation_keeps_the_mean_and_adds_its_share_of_the_covariance(reference):
    def analyse(rejuvenation, key):
        return fj.ETPF(rejuvenation).analyse(
            key, reference["forecast"], fj.GaussianObservation(first, 8), -2.5
        )[0]

    noise = jax.vmap(analyse, (None, 0))(0.3, subkeys(key(), 5000)) - analyse(0.0, key())
    np.testing.assert_allclose(noise.mean(axis=1), 0, atol=1e-12)
    found = np.einsum("rij,rik->jk", noise, noise) / (5000 * 4)
    np.testing.assert_allclose(found, 0.3 * np.cov(reference["forecast"].T), rtol=0.06)


def test_a_users_estimator_decides_the_synthetic_members(reference):
    filter = fj.FETPF(
        P,
        20_000,
        1.5,
        True,
        shrinkage=lambda forecast, targets: fj.Shrinkage(1.0, 2.0, np.array([1.0, 4, 9])),
    )
    analysis, info = filter.analyse(
        key(), reference["forecast"], fj.GaussianObservation(first, 1e12), 0
    )
    np.testing.assert_allclose(analysis.var(axis=0), 1.5**2 * 2 * np.array([1, 4, 9]), rtol=0.04)
    assert (info.gamma, info.mu) == (1, 2)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("weights", [None, np.arange(6.0)])
def test_the_etkf_is_the_kalman_update(rotate, weights):
    forecast = np.random.default_rng(0).normal(size=(6, 3))
    noise, y = np.array([[2.0, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]), np.array([1.0, -1, np.nan])
    analysis, info = fj.ETKF(1.1, rotate).analyse(
        key(), forecast, fj.GaussianObservation(everything, noise), y, weights
    )
    mean, prior = (
        np.average(forecast, 0, weights),
        np.cov(forecast.T, aweights=weights, ddof=0) * 6 / 5,
    )
    total = (prior + noise)[:2, :2]
    gain = prior[:, :2] @ np.linalg.inv(total)
    np.testing.assert_allclose(analysis.mean(axis=0), mean + gain @ (y - mean)[:2])
    np.testing.assert_allclose(np.cov(analysis.T), 1.1**2 * (prior - gain @ prior[:2]))
    assert info.log_likelihood == pytest.approx(
        stats.multivariate_normal(mean[:2], total).logpdf(y[:2])
    )


def test_the_bootstrap_filter_carries_weights_until_it_resamples_systematically():
    forecast, observation = np.linspace(-3, 3, 50)[:, None], fj.GaussianObservation(first, 1)
    weights = stats.norm.pdf(forecast[:, 0], 1)
    weights /= weights.sum()
    kept, info = fj.Bootstrap(0, 0.1).analyse(key(), forecast, observation, 1)
    np.testing.assert_array_equal(kept, forecast)
    np.testing.assert_allclose(info.weights, weights)
    drawn, info = fj.Bootstrap(0, 1).analyse(key(), forecast, observation, 1)
    assert np.abs(np.sum(drawn == forecast.T, axis=0) - 50 * weights).max() < 1
    np.testing.assert_allclose(info.weights, 0.02)
