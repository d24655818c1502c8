import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import fetpf_jax as fj
from fetpf_jax.diagnostics.metrics import quantiles


def test_the_two_conventions_of_rmse():
    estimate, truth = np.array([[3.0, 3.0], [1.0, -1.0]]), np.zeros((2, 2))
    assert fj.rmse(estimate, truth) == pytest.approx(5**0.5)
    assert fj.rmse_time_mean(estimate, truth) == pytest.approx(2)
    assert fj.spread_error_ratio(np.ones((2, 2)), estimate, truth) == pytest.approx(5**-0.5)
    with pytest.raises(ValueError, match=r"\(2, 2\) and \(2, 1\)"):
        fj.rmse(estimate, truth[:, :1])


def test_crps_is_its_double_sum():
    rng = np.random.default_rng(0)
    members, truth, weights = rng.normal(size=(7, 2)), rng.normal(size=2), rng.dirichlet(np.ones(7))
    pairs = np.einsum("i,j,ijk->k", weights, weights, np.abs(members[:, None] - members))
    np.testing.assert_allclose(
        fj.crps(members, truth, weights), weights @ np.abs(members - truth) - pairs / 2
    )


def test_quantiles_are_hazens():
    members = np.random.default_rng(0).normal(size=(4, 9, 2))
    expected = np.quantile(members, [0.05, 0.3], axis=1, method="hazen")
    np.testing.assert_allclose(quantiles(members, [0.05, 0.3]), np.moveaxis(expected, 0, -1))


def test_the_rank_histogram_counts_members_below_the_truth():
    members = np.tile(np.array([0.0, 1.0, 2.0])[:, None], (4, 1, 1))
    assert fj.rank_histogram(members, np.array([[-1], [1.5], [1.2], [np.nan]])).tolist() == [
        1,
        0,
        2,
        0,
    ]


def test_ties_at_a_bound_are_shared_out():
    draws = np.maximum(np.random.default_rng(0).normal(size=(6000, 6, 1)), 0)
    counts = fj.rank_histogram(draws[:, 1:], draws[:, 0])
    assert stats.chisquare(np.asarray(counts)).pvalue > 0.01


@pytest.mark.parametrize("little", [0, 1e-9])
def test_a_member_without_weight_moves_no_quantile(little):
    members, levels = np.array([[-50.0], [0], [1], [100]]), np.array([0.01, 0.25, 0.5, 0.9, 0.99])
    found = quantiles(members, levels, np.array([little, 0.5 - little, 0.5 - little, little]))
    np.testing.assert_allclose(found[0], np.quantile([0, 1], levels, method="hazen"), atol=1e-6)


def test_a_calibrated_ensemble_of_five_has_a_corrected_ratio_of_one():
    draws = np.random.default_rng(0).normal(size=(6, 20_000, 1))
    summaries = draws[1:].std(axis=0, ddof=1), draws[1:].mean(axis=0), draws[0]
    assert fj.spread_error_ratio(*summaries, members=5) == pytest.approx(1, abs=0.015)


def test_the_normalised_innovation_skips_missing_rows():
    innovation, variance = np.random.default_rng(0).normal(size=(400, 1)), np.ones((400, 1))
    innovation[100:130] = np.nan
    assert fj.normalised_innovation(innovation[60:], variance[60:]) == pytest.approx(1, abs=0.2)


@given(st.integers(2, 40), st.integers(1, 4), st.integers(0, 99))
@settings(max_examples=6)
def test_the_energy_score_is_its_double_sum(members, size, seed):
    rng = np.random.default_rng(seed)
    x, truth = rng.normal(size=(2, members, size)), rng.normal(size=(2, size))
    w = rng.dirichlet(np.ones(members), 2)
    expected = [
        w[k] @ (cdist(x[k], truth[k, None])[:, 0] - cdist(x[k], x[k]) @ w[k] / 2) for k in range(2)
    ]
    np.testing.assert_allclose(fj.energy_score(x, truth, w), expected)
    np.testing.assert_allclose(
        fj.energy_score(x[..., :1], truth[:, :1], w), fj.crps(x, truth, w)[:, 0]
    )


def test_the_energy_score_has_a_gradient_where_members_coincide():
    slope = jax.grad(fj.energy_score)(np.array([[3.0, 4.0], [3.0, 4.0]]), np.zeros(2))
    np.testing.assert_allclose(slope, [[0.3, 0.4]] * 2)
