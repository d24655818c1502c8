"""Observations that are images, dicts or whole numbers; and distributions of other libraries."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import everything, key

import fetpf_jax as fj

MEMBERS = np.random.default_rng(0).normal(size=(9, 4))
YS = np.random.default_rng(1).normal(size=(3, 4))
YS[1, 2] = np.nan


def still(key, x, t0, t1):
    return x


def run(observation, ys, filter=None, members=MEMBERS, **options):
    model = fj.StateSpaceModel(still, observation, **options)
    return fj.assimilate(key(), filter or fj.ETKF(), model, members, ys)


def assert_same(one, other):
    np.testing.assert_allclose(one.mean, other.mean, atol=1e-10)
    assert one.log_likelihood == pytest.approx(other.log_likelihood)


def test_an_image_keeps_its_shape():
    image = run(fj.GaussianObservation(lambda x: x.reshape(2, 2), 0.5), YS.reshape(3, 2, 2))
    assert_same(image, run(fj.GaussianObservation(everything, 0.5), YS))
    assert image.innovation.shape == (3, 2, 2) and np.isnan(image.innovation[1, 1, 0])


def test_a_dict_goes_by_its_keys_under_jit_too():
    seen = fj.GaussianObservation(
        lambda x: {"speed": x[0], "angle": x[1:]}, {"speed": 0.1, "angle": 2.0}
    )
    ys, expected = {"speed": YS[:, 0], "angle": YS[:, 1:]}, [0.1, 2, 2, 2]
    for result in (run(seen, ys), jax.jit(lambda ys: run(seen, ys))(ys)):
        assert_same(result, run(fj.GaussianObservation(everything, expected), YS))
        assert result.innovation["angle"].shape == (3, 3)


def test_columns_whose_order_jit_would_change_get_a_warning():
    seen, ys = fj.GaussianObservation(lambda x: x[:2], 1.0), {"speed": YS[:, 0], "angle": YS[:, 1]}
    for call in (lambda ys: run(seen, ys), jax.jit(lambda ys: run(seen, ys))):
        with pytest.warns(UserWarning, match="observed_names"):
            call(ys)
    named = jax.jit(lambda ys: run(seen, ys, observed_names=["speed", "angle"]))(ys)
    assert_same(named, run(seen, YS[:, :2]))


class Category(fj.AbstractObservation):
    def log_likelihood(self, state, y):
        return jax.nn.log_softmax(state)[y[0]]


def exact_weights(log_likelihoods):
    return scipy.special.softmax(log_likelihoods), scipy.special.logsumexp(log_likelihoods, b=1 / 9)


UNMOVED = fj.Bootstrap(0.0, 0.0)


def test_whole_numbers_can_index_and_be_missing():
    result = run(Category(), [[2], [np.nan], [0]], UNMOVED)
    weights, total = exact_weights(scipy.special.log_softmax(MEMBERS, axis=1)[:, [2, 0]].sum(1))
    np.testing.assert_allclose(result.mean[-1], weights @ MEMBERS)
    assert result.log_likelihood == pytest.approx(total)
    with pytest.raises(ValueError, match=r"whole numbers for this model, got 1\.5"):
        run(Category(), [[1.5]], UNMOVED)


@pytest.fixture(params=["numpyro", "distrax"])
def library(request):
    if request.param == "numpyro":
        d = pytest.importorskip("numpyro.distributions")
        return types.SimpleNamespace(
            normal=d.Normal,
            joint=lambda mean, matrix: d.MultivariateNormal(mean, matrix),
            laplace=lambda *x: d.Laplace(*x).to_event(1),
            categorical=lambda logits: d.Categorical(logits=logits),
        )
    d = pytest.importorskip("distrax")
    return types.SimpleNamespace(
        normal=d.Normal,
        joint=d.MultivariateNormalFullCovariance,
        laplace=lambda *x: d.Independent(d.Laplace(*x), 1),
        categorical=d.Categorical,
    )


@pytest.mark.slow
def test_a_gaussian_distribution_reaches_the_kalman_filters(library):
    matrix = jnp.eye(4) + 0.5
    assert_same(
        run(lambda x: library.normal(x, 0.5), YS), run(fj.GaussianObservation(everything, 0.25), YS)
    )
    assert_same(
        run(lambda x: library.joint(x, matrix), YS),
        run(fj.GaussianObservation(everything, matrix), YS),
    )
    with pytest.raises((TypeError, ValueError), match="Gaussian"):
        run(lambda x: library.normal(x, jnp.exp(x)), YS)


def test_other_distributions_weigh_members_as_scipy_does(library):
    def observation(x):
        return {"place": library.laplace(x, 2.0), "kind": library.categorical(x)}

    result = run(observation, {"place": YS, "kind": np.array([1, 3, np.nan])}, UNMOVED)
    places = np.nansum(scipy.stats.laplace.logpdf(YS[:, None], MEMBERS, 2.0), axis=(0, 2))
    kinds = scipy.special.log_softmax(MEMBERS, axis=1)[:, [1, 3]].sum(axis=1)
    weights, total = exact_weights(places + kinds)
    np.testing.assert_allclose(result.mean[-1], weights @ MEMBERS)
    assert result.log_likelihood == pytest.approx(total)


def test_distributions_start_and_simulate_a_model(library):
    model = fj.StateSpaceModel(
        still, library.categorical, initial=library.normal(jnp.array([5.0, 0.0]), 0.1)
    )
    members, twin = model.sample_ensemble(key(), 2000), fj.simulate(key(), model, 50)
    np.testing.assert_allclose([members.mean(0), members.std(0)], [[5, 0], [0.1, 0.1]], atol=0.01)
    assert twin.observations.dtype.kind == "i" and np.mean(twin.observations == 0) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("freedom", [1.0, 1.5])
def test_adaptive_takes_a_likelihood_without_a_variance(freedom):
    d = pytest.importorskip("numpyro.distributions")
    members = scipy.stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    result = run(lambda x: d.StudentT(jnp.asarray(freedom), x, 0.5), [1.5], fj.Adaptive(), members)
    grid = np.linspace(-8, 8, 4001)
    density = scipy.stats.norm.pdf(grid) * scipy.stats.t.pdf(1.5, freedom, grid, 0.5)
    assert result.mean[0, 0] == pytest.approx(np.average(grid, weights=density), abs=0.08)
    assert result.log_likelihood == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.1)


def test_a_function_that_gives_no_distribution_is_refused():
    with pytest.raises(TypeError, match=r"GaussianObservation\(operator, variance\)"):
        run(everything, YS)
