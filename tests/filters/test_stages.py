import numpy as np
import pytest
from helpers import everything, key, weighted_moments
from scipy.optimize import nnls

import fetpf_jax as fj
from fetpf_jax.shrinkage.targets import factorise_targets

FORECAST = np.random.default_rng(0).normal(size=(12, 3))
PROBLEM = (
    key(),
    FORECAST,
    fj.GaussianObservation(everything, np.eye(3) + 0.5),
    np.array([1, np.nan, 0]),
)


def test_two_kalman_stages_are_one():
    (found, parts), (expected, whole) = (
        x.analyse(*PROBLEM) for x in (fj.Hybrid(fj.ETKF(), fj.ETKF(), 0.3), fj.ETKF())
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood)


@pytest.mark.parametrize(("share", "alone"), [(1.0, fj.ETPF(0, True)), (0.0, fj.ETKF())])
def test_the_ends_of_a_hybrid_are_its_parts(share, alone):
    hybrid = fj.Hybrid(fj.ETPF(0, True), fj.ETKF(), share)
    np.testing.assert_allclose(hybrid.analyse(*PROBLEM)[0], alone.analyse(*PROBLEM)[0], atol=1e-6)


def test_any_likelihood_can_be_tempered():
    class Tilt(fj.AbstractObservation):
        def log_likelihood(self, state, y):
            return state[0] * y[0]

    analysis, _ = fj.ETPF(0).analyse(key(), FORECAST, fj.tempered(Tilt(), 0.25), 2.0)
    weights = np.exp(FORECAST[:, 0] / 2)
    np.testing.assert_allclose(
        analysis.mean(axis=0), weighted_moments(FORECAST, weights / weights.sum())[0]
    )


@pytest.mark.parametrize("seed", range(4))
def test_several_targets_are_mixed_by_non_negative_least_squares(seed):
    rng, targets = np.random.default_rng(seed), fj.LORENZ63_CLUSTERS
    forecast = rng.multivariate_normal(
        np.zeros(3), np.tensordot(rng.dirichlet([1, 1]), targets, 1), 30
    )
    shrinkage = fj.MultiTarget()(forecast, factorise_targets(targets, 3))
    white = np.linalg.inv(np.linalg.cholesky(targets.mean(axis=0)))
    weights, _ = nnls(
        (white @ targets @ white.T).reshape(2, -1).T, (white @ np.cov(forecast.T) @ white.T).ravel()
    )
    np.testing.assert_allclose(
        shrinkage.target, np.tensordot(weights / weights.sum(), targets, 1), atol=0.01
    )
    filter = fj.FETPF(targets, shrinkage=fj.MultiTarget())
    assert filter.analyse(key(), forecast, *PROBLEM[2:])[1].gamma == pytest.approx(shrinkage.gamma)
