"""A localized filter's log-likelihood peaks near the model's parameters."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import everything, key, ring
from judge import cases
from scipy import stats

import fetpf_jax as fj

GEOMETRY = cases.ring().geometry


@pytest.mark.slow
def test_the_letkfs_has_the_exact_mean_although_its_moments_are_sampled():
    rng, size = np.random.default_rng(0), 6
    covariance = 0.5 * np.eye(size) + 1
    forecasts = rng.multivariate_normal(np.zeros(size), covariance, (4000, 20))
    exact = stats.multivariate_normal(cov=covariance + np.eye(size))
    ys, observation = exact.rvs(4000, rng), fj.GaussianObservation(everything, 1.0)

    def bias(radius):
        def one(forecast, y):
            return fj.LETKF(ring(size, radius)).analyse(key(), forecast, observation, y)[1]

        return np.mean(jax.vmap(one)(forecasts, ys).log_likelihood - exact.logpdf(ys))

    assert bias(1e9) < -0.15  # That of the ETKF.
    assert abs(bias(2.0)) < 0.04


def test_predecessors_are_the_nearest_earlier_observations():
    points = np.random.default_rng(0).uniform(0, 10, (12, 2))
    indices, distances = fj.Geometry(points[:1], points).earlier_observations(3)
    for k, apart in enumerate(np.linalg.norm(points[:, None] - points, axis=2)):
        assert indices[k, distances[k] >= 0].tolist() == np.argsort(apart[:k])[:3].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter", [fj.LETKF(ring(16)), fj.Adaptive(GEOMETRY)], ids=["letkf", "adaptive"]
)
def test_it_peaks_within_a_standard_error_of_the_exact_fit(filter):
    ys = np.asarray(fj.simulate(key(4), cases.ring(), 48).observations)
    best, errors = cases.exact_ring_fit(ys)

    def log_likelihood(values, key):
        model = cases.ring(*values)
        ensemble = model.sample_ensemble(jax.random.fold_in(key, 99), 20)
        return fj.assimilate(key, filter, model, ensemble, ys, throw=False).log_likelihood

    steps = np.stack(np.meshgrid([-2, 0, 2], [-2, 0, 2]), axis=-1).reshape(-1, 2)
    keys, run = jax.random.split(key(), 12), jax.jit(log_likelihood)
    values = [
        np.mean([run(best * np.exp(errors / best * step), each) for each in keys]) for step in steps
    ]
    design = np.c_[np.ones(9), steps, steps**2 / 2, steps.prod(axis=1)]
    _, *slope, a, c, b = np.linalg.lstsq(design, values)[0]
    np.testing.assert_allclose(np.linalg.solve([[a, b], [b, c]], slope), 0, atol=1)


class Counts(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return y * state - jax.numpy.exp(state)


def counted(q=1.0):
    return dataclasses.replace(cases.ring(q), observation=Counts())


@pytest.mark.parametrize(
    ("filter", "model"),
    [
        (fj.LETPF(ring(16)), cases.ring),
        (fj.Hybrid(fj.LFETPF(ring(16), 1.0), fj.LETKF(ring(16))), cases.ring),
        (fj.Adaptive(GEOMETRY), counted),
    ],
)
def test_tune_refuses_to_fit_a_model_by_pooled_weights(filter, model):
    with pytest.raises(ValueError, match=r"cannot fit a model.*use the LETKF"):
        fj.tune(key(), filter, model, 10, "q", observations=np.ones((4, 16)))
