import numpy as np
import pytest

import fetpf_jax as fj
from fetpf_jax.metrics import quantiles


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
