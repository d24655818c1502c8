import jax
import numpy as np
import pytest
from helpers import key
from scipy import stats

import fetpf_jax as fj
from fetpf_jax._jax.draws import subkey, subkeys
from fetpf_jax.core.ensemble import anomalies, draw_like, reweigh


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_subkeys_are_those_of_fold_in(impl):
    root = jax.random.key(7, impl=impl)
    assert all(subkeys(root, 4)[index] == jax.random.fold_in(root, index) for index in range(4))
    assert subkey(root, 2**31 - 1) == jax.random.fold_in(root, 2**31 - 1)


def test_gaussian_draws_are_normal_and_independent():
    draws = np.asarray(fj.gaussian(key(), (200_000, 2)))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(draws) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.25)
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.01
    assert abs(np.corrcoef(draws.T**2)[0, 1]) < 0.01


def test_a_key_gives_the_same_draws_in_both_precisions_and_both_spellings():
    draws = fj.gaussian(key(3), (1000,))
    np.testing.assert_allclose(fj.gaussian(key(3), (1000,), np.float32), draws, atol=2e-5)
    np.testing.assert_array_equal(fj.gaussian(jax.random.PRNGKey(3), (1000,)), draws)


def test_laplace_rows_share_one_scale():
    draws = np.asarray(fj.laplace(key(), (100_000, 2)))
    assert stats.kstest(draws[:, 0], stats.laplace(scale=0.5**0.5).cdf).pvalue > 0.01
    assert np.mean(draws[:, 0] ** 2 * draws[:, 1] ** 2) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("members", [5, 50])
def test_draw_like_has_the_covariance_and_the_range_of_its_rows(members):
    rows = np.random.default_rng(0).normal(size=(members, 2)) @ [[1e-6, 0, 1], [0, 1e6, 1]]
    draws = jax.vmap(draw_like, (0, None))(subkeys(key(), 50_000 // members), rows).reshape(-1, 3)
    scale = np.sqrt(np.sum(rows**2, axis=0))
    np.testing.assert_allclose(
        np.cov((draws / scale).T), (rows / scale).T @ (rows / scale), atol=0.03
    )
    np.testing.assert_allclose(draws @ np.array([1e6, 1e-6, -1]), 0, atol=1e-10)


def test_weighted_anomalies_are_centred_and_have_the_weighted_covariance():
    points, weights = (
        np.random.default_rng(0).normal(size=(5, 3)),
        np.array([0.5, 0, 0.1, 0.1, 0.3]),
    )
    found = anomalies(points, weights)
    np.testing.assert_allclose(found.sum(axis=0), 0, atol=1e-14)
    np.testing.assert_allclose(found.T @ found / 5, np.cov(points.T, aweights=weights, ddof=0))
    np.testing.assert_allclose(anomalies(points, np.ones(5) / 5), anomalies(points))


def test_reweighing_ignores_the_likelihood_of_a_member_without_weight():
    weights, total = reweigh(np.array([0, 0.25, 0.75]), np.array([0, -2000, -2000 - np.log(3)]))
    np.testing.assert_allclose(weights, [0, 0.5, 0.5])
    assert total == pytest.approx(-2000 + np.log(0.5))


@pytest.mark.parametrize("dtype", [np.float16, jax.numpy.bfloat16])
def test_half_precision_draws_are_the_rounded_ones(dtype):
    draws = fj.gaussian(key(), (1000,), dtype)
    assert draws.dtype == dtype
    np.testing.assert_allclose(draws.astype(float), fj.gaussian(key(), (1000,)), 1e-2, 1e-4)
    assert fj.laplace(key(), (20_000, 1), dtype).astype(float).var() == pytest.approx(1, rel=0.1)
    with pytest.raises(ValueError, match="floating-point"):
        fj.gaussian(key(), (3,), int)
