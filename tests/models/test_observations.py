import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import everything, key
from scipy import stats

import fetpf_jax as fj

R = np.array([[2.0, 0.8, 0.3], [0.8, 1.0, -0.2], [0.3, -0.2, 0.5]])


class Counts(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(state))


class Joint(fj.AbstractObservation):
    def log_likelihood(self, state, y):
        return -jnp.linalg.norm(state - y)


@pytest.mark.parametrize(
    ("covariance", "matrix"), [(R, R), (np.diag(R), np.diag(np.diag(R))), (2, 2 * np.eye(3))]
)
@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1]])
def test_missing_components_are_marginalised(covariance, matrix, seen):
    state, y = np.array([0.1, -0.4, 1.0]), np.full(3, np.nan)
    y[seen] = np.array([1.0, 0.5, -0.3])[seen]
    found, gradients = jax.value_and_grad(lambda pair: pair[0].log_likelihood(pair[1], y))(
        (fj.GaussianObservation(everything, covariance), state)
    )
    assert found == pytest.approx(
        stats.multivariate_normal(state[seen], matrix[np.ix_(seen, seen)]).logpdf(y[seen])
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize(
    "bad", [0, -1.0, [1.0, 0.0], [[1, 2], [2, 1]], [[1, 1], [1, 1]], [[1, 0.5], [0, 1]], np.nan]
)
def test_a_covariance_that_is_not_positive_definite_is_refused_by_name(bad):
    with pytest.raises(ValueError, match=r"covariance R must be.* positive definite"):
        fj.GaussianObservation(everything, bad)
    with pytest.raises(ValueError, match=r"target must be.* positive definite"):
        fj.FETPF(bad)


def test_poisson_counts_give_the_posterior_of_quadrature():
    forecast = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    analysis, info = fj.ETPF(0).analyse(key(), forecast, Counts(), 4.0)
    grid = np.linspace(-8, 8, 4001)
    density = stats.norm.pdf(grid) * stats.poisson.pmf(4, np.exp(grid))
    assert analysis.mean() == pytest.approx(grid @ density / density.sum(), abs=1e-3)
    assert info.log_likelihood == pytest.approx(np.log(np.trapezoid(density, grid)), abs=1e-3)


def test_an_independent_likelihood_skips_what_is_missing():
    found = Counts().log_likelihood(jnp.zeros(3), jnp.array([2, np.nan, 0]))
    assert found == pytest.approx(stats.poisson.logpmf([2, 0], 1).sum())


def test_a_joint_likelihood_survives_an_empty_row_and_reports_a_partial_one():
    forecast = np.random.default_rng(0).normal(size=(5, 2))
    analysis, info = fj.ETPF().analyse(key(), forecast, Joint(), [np.nan, np.nan])
    np.testing.assert_array_equal(analysis, forecast)
    assert (info.status, info.log_likelihood) == (0, 0)
    assert (
        fj.ETPF().analyse(key(), forecast, Joint(), [1, np.nan])[1].status
        == fj.Status.INVALID_LIKELIHOOD
    )


def test_filters_refuse_likelihoods_that_they_cannot_use():
    geometry, forecast = fj.Geometry(np.arange(3), np.arange(3)), np.eye(3)
    local = fj.LETPF(fj.Localization(geometry, 1))
    with pytest.raises(ValueError, match="factors over observations, and Joint does not"):
        local.analyse(key(), forecast, Joint(), np.ones(3))
    with pytest.raises(ValueError, match="correlated covariance R"):
        local.analyse(key(), forecast, fj.GaussianObservation(everything, R), np.ones(3))
    with pytest.raises(ValueError, match="ETKF needs a GaussianObservation, got Counts"):
        fj.ETKF().analyse(key(), forecast, Counts(), np.ones(3))
    assert local.analyse(key(), forecast, Counts(), np.ones(3))[1].status == 0
