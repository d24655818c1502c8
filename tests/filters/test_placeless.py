"""Variables and observations without a place, against the Kalman filter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import default_precision, key
from judge.fields import forced_ring

import fetpf_jax as fj

FILTERS = {
    "LETKF": lambda x: fj.LETKF(fj.Localization(x, 2), rotate=True),
    "Adaptive": fj.Adaptive,
    "LETPF": lambda x: fj.LETPF(fj.Localization(x, 1.5), 0.01),
    "LFETPF": lambda x: fj.LFETPF(
        fj.Localization(x, 1.5), 1.0, 20, 1.0, shrinkage=fj.FixedGamma(0.02)
    ),
    "Iterative": lambda x: fj.Iterative(x, lag=2),
}


def run(case, filter, members, seed=0, driver=fj.assimilate):
    ensemble = case.model.sample_ensemble(key(seed), members)
    return driver(key(100 + seed), filter, case.model, ensemble, case.observations)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fetpf_jax.FilterWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_a_global_source_is_learnt_and_a_sensor_of_the_mean_is_met(name):
    with default_precision():
        cases = [forced_ring(seed, mean_sensor=True, size=30, rows=25) for seed in (0, 2, 4, 6)]
        filter = FILTERS[name](cases[0].model.geometry)
        results = [run(case, filter, 40, seed) for seed, case in enumerate(cases)]
    errors = np.array([x.mean - case.mean for x, case in zip(results, cases, strict=True)])
    spreads = np.array([x.spread[-1, -1] for x in results])
    assert np.mean(errors[..., :-1].mean(axis=2) ** 2) ** 0.5 < 0.02  # The sensor's own error.
    # The prior's deviation is 1, and the exact one ends near 0.3. Four errors within their own
    # spreads have a root mean square under 2, but for one chance in 300.
    assert 0.15 < spreads.mean() < 0.6
    assert np.mean((errors[:, -1, -1] / spreads) ** 2) ** 0.5 < 2


def test_a_large_ensemble_finds_the_exact_source_and_the_smoother_keeps_it_constant():
    case = forced_ring(0, size=30, rows=15)
    filter = fj.LETKF(fj.Localization(case.model.geometry, 3))
    result = run(case, filter, 200, driver=fj.smooth)
    # Over 15 rows, chance correlations move it by about the root of 15 / 200 deviations.
    assert result.mean[-1, -1] == pytest.approx(case.mean[-1, -1], abs=0.8 * case.deviation[-1, -1])
    assert result.spread[-1, -1] == pytest.approx(case.deviation[-1, -1], rel=0.3)
    np.testing.assert_allclose(result.mean[:, -1], result.mean[-1, -1], atol=0.01)


class Bare(fj.AbstractIndependentObservation):
    """A Gaussian likelihood that does not say so."""

    inner: fj.GaussianObservation

    def log_densities(self, state, y):
        return jax.scipy.stats.norm.logpdf(y, self.inner.operator(state), 0.5)


@pytest.mark.slow
def test_a_likelihood_without_moments_teaches_it_too():
    case = forced_ring(2, size=30, rows=25)
    model = dataclasses.replace(case.model, observation=Bare(case.model.observation))
    result = run(case._replace(model=model), FILTERS["LETPF"](model.geometry), 200)
    assert result.spread[-1, -1] < 0.9
    assert abs(result.mean[-1, -1] - case.mean[-1, -1]) < 3 * result.spread[-1, -1]


@pytest.mark.slow
def test_a_calibration_takes_all_observations_for_it():
    case = forced_ring(0, size=30, rows=1)
    result = run(case, fj.Iterative(case.model.geometry, lag=None), 100)
    exact = run(case, fj.ETKF(), 100)
    assert result.spread[0, -1] == pytest.approx(float(exact.spread[0, -1]), rel=0.1)


def test_a_leaf_off_the_grid_has_no_place_and_is_stored_so(folder):
    model = fj.StateSpaceModel(
        lambda key, x, *_: x,
        fj.GaussianObservation(lambda x: x["u"], 1.0),
        like={"drag": jnp.zeros(()), "u": jnp.zeros(9)},
        geometry=fj.Geometry.grid(9),
    )
    fj.save_filter("filter.json", fj.Adaptive(model.geometry))
    places = fj.load_filter("filter.json").geometry.variables[:, 0]
    np.testing.assert_array_equal(places, [np.nan, *range(9)])


def test_places_that_should_be_none_are_named():
    case = forced_ring(0, mean_sensor=True, size=30, rows=3)
    right = case.model.geometry
    wrong = fj.Geometry(
        *(np.nan_to_num(x, nan=15) for x in (right.variables, right.observations)), 30
    )
    with pytest.warns(UserWarning) as heard:
        run(case, fj.LETKF(fj.Localization(wrong, 2)), 10)
    messages = [str(x.message) for x in heard if x.category is UserWarning]
    assert [x.split(" but has a place")[0] for x in messages] == [
        "'x30' is constant",
        "'y10' depends on the whole domain",
    ]


def test_the_gradient_reaches_through_it():
    case = forced_ring(0, parameters=2, mean_sensor=True, size=12, rows=3)

    @jax.jit
    def last(inflation):
        return run(case, fj.LETKF(fj.Localization(case.model.geometry, 2), inflation), 12).mean[
            -1, -1
        ]

    slope = (last(1.1 + 1e-6) - last(1.1 - 1e-6)) / 2e-6
    assert jax.grad(last)(1.1) == pytest.approx(float(slope), rel=1e-4)


def test_half_a_place_is_refused():
    with pytest.raises(ValueError, match="or all NaN for no place"):
        fj.Geometry([[0, np.nan]], [[0, 0]])
