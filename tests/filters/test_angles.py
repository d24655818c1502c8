import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import everything, key, ring
from scipy import stats

import fetpf_jax as fj

FILTERS = {
    "etpf": fj.ETPF(0),
    "etpf2": fj.ETPF(0, True),
    "fetpf": fj.FETPF(1.0, 20_000, 1.0),
    "fetpf2": fj.FETPF(1.0, 20_000, 1.0, True),
    "bootstrap": fj.Bootstrap(0, 1),
    "etkf": fj.ETKF(rotate=True),
    "letpf": fj.LETPF(ring(1), 0),
    "lfetpf": fj.LFETPF(ring(1), 1.0, 20_000, 1.0),
    "adaptive": fj.Adaptive(),
    "local adaptive": fj.Adaptive(ring(1).geometry),
    "letkf": fj.LETKF(ring(1)),
}
LEVELS = (np.arange(100)[:, None] + 0.5) / 100
HEADINGS = stats.norm(359, 2).ppf(LEVELS) % 360

pytestmark = pytest.mark.slow


def compass(observation=None, **options):
    observation = observation or fj.GaussianObservation(everything, 4.0)
    return fj.StateSpaceModel(lambda key, x, t0, t1: x, observation, periods=360, **options)


def short(difference):
    return (np.asarray(difference) + 180) % 360 - 180


@pytest.mark.parametrize("name", FILTERS)
def test_a_heading_across_north(name):
    result = fj.assimilate(key(), FILTERS[name], compass(), HEADINGS, [1.0], keep_ensembles=True)
    assert (short(result.mean[0, 0]), float(result.spread[0, 0])) == pytest.approx(
        (0, 2**0.5), abs=0.05
    )
    assert 0 <= result.ensembles.min() <= result.ensembles.max() <= 360
    assert (
        float(result.innovation[0, 0]),
        float(result.innovation_variance[0, 0]),
    ) == pytest.approx((2, 8), abs=0.05)
    assert result.log_likelihood == pytest.approx(stats.norm(0, 8**0.5).logpdf(2), abs=0.02)
    dataset = fj.to_xarray(result, truth=[[359.9]])
    np.testing.assert_allclose(dataset["quantiles"][0, 0, [0, -1]], [357.67, 2.33], atol=0.15)
    assert dataset["crps"].item() == pytest.approx(0.335, abs=0.02)


@pytest.mark.parametrize("name", ["etpf", "etpf2", "bootstrap", "letpf"])
def test_an_unknown_heading_is_found_wherever_it_lies(name):
    everywhere, model = 360 * LEVELS, compass(fj.GaussianObservation(everything, 100.0))
    for y in (0.0, 90.0, 180.0, 270.0):
        result = fj.assimilate(key(), FILTERS[name], model, everywhere, [y])
        assert (short(result.mean[0, 0] - y), float(result.spread[0, 0])) == pytest.approx(
            (0, 10), abs=0.5
        )


@pytest.mark.parametrize(
    ("observation", "y"),
    [
        (fj.GaussianObservation(lambda x: x % 360, 4.0), 1),
        (fj.GaussianObservation(jnp.deg2rad, np.deg2rad(2) ** 2), np.deg2rad(1)),
        (
            fj.GaussianObservation(lambda x: jnp.sin(jnp.deg2rad(x)), np.deg2rad(2) ** 2),
            np.deg2rad(1),
        ),
        (fj.GaussianObservation(lambda x: jnp.round(x, 2), 4.0, periods=360), 1),
    ],
)
def test_other_operators_and_another_range(observation, y):
    model = compass(observation, bounds=(-180, 180))
    analysis, _ = fj.ETKF().analyse(key(), HEADINGS, model.observation, y)
    assert (float(analysis.mean()), float(analysis.std())) == pytest.approx((0, 2**0.5), abs=0.05)


def test_scores_go_the_short_way_round():
    def turn(key, state, t0, t1):
        return state + 50 + 3 * jax.random.normal(key)

    model = fj.StateSpaceModel(
        turn, compass().observation, initial=fj.Gaussian([0], 4), periods=360
    )
    assert 0 <= fj.simulate(key(), model, 50).states.min() < 20
    scores = fj.twin_experiment(key(), fj.ETKF(), model, 50, runs=2, cycles=1000, spinup=10)
    np.testing.assert_allclose([scores.rmse, scores.spread], 3**0.5, rtol=0.06)  # Kalman's own.
