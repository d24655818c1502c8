import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import everything, key, ring
from scipy import stats
from scipy.linalg import sqrtm

import fetpf_jax as fj
from fetpf_jax.localization.neighbours import gaspari_cohn

OBSERVATION = fj.GaussianObservation(everything, 0.7)


def forecast_and_y(members, size):
    rng = np.random.default_rng(0)
    return rng.normal(size=(members, size)), rng.normal(size=size)


def dense_taper(localization):
    dense = np.zeros(
        (len(localization.geometry.variables), len(localization.geometry.observations))
    )
    np.add.at(
        dense, (np.arange(len(dense))[:, None], localization._nearby.indices), localization.taper()
    )
    return dense


def test_the_taper_is_the_printed_polynomial():
    r = np.linspace(1, 2, 9)
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    np.testing.assert_allclose(gaspari_cohn(r), outer, atol=1e-14)
    np.testing.assert_allclose(gaspari_cohn(np.array([0, 0.5, 3])), [1, 263 / 384, 0])


@pytest.mark.parametrize("period", [None, [10, 0], 10])
def test_neighbours_are_those_of_brute_force(period):
    rng = np.random.default_rng(0)
    variables, observations = rng.uniform(-5, 15, (30, 2)), rng.uniform(0, 10, (17, 2))
    offsets = variables[:, None] - observations
    offsets = np.where(np.asarray(period or 0) > 0, (offsets + 5) % 10 - 5, offsets)
    localization = fj.Localization(fj.Geometry(variables, observations, period), 0.7)
    expected = gaspari_cohn(np.linalg.norm(offsets, axis=2) / (1.82 * 0.7))
    np.testing.assert_allclose(dense_taper(localization), expected, atol=1e-12)


def test_with_a_taper_of_one_the_local_weights_are_the_global_ones():
    forecast, y = forecast_and_y(8, 4)
    weights = stats.norm(forecast, 0.7**0.5).pdf(y).prod(axis=1)
    analysis, info = fj.LETPF(ring(4, 1e9), 0).analyse(key(), forecast, OBSERVATION, y)
    for column in range(4):
        line = forecast[:, [column]]
        np.testing.assert_allclose(
            analysis[:, [column]], fj.Exact()(line, weights, line)[0].T @ line
        )
    assert info.log_likelihood == pytest.approx(np.log(weights.mean()))
    assert info.effective_size == pytest.approx(weights.sum() ** 2 / np.sum(weights**2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("local", "whole", "size"),
    [
        (fj.LETPF(ring(1)), fj.ETPF(), 1),
        (fj.LFETPF(ring(1), 1.0, 20, 1.3), fj.FETPF(1.0, 20, 1.3), 1),
        (fj.LETKF(ring(1), 1.1, True), fj.ETKF(1.1, True), 1),
        (fj.LETKF(ring(9, 1e9), 1.1, True), fj.ETKF(1.1, True), 9),
    ],
)
def test_local_filters_equal_global_ones_where_there_is_nothing_to_localize(local, whole, size):
    forecast, y = forecast_and_y(6, size)
    found, expected = (each.analyse(key(), forecast, OBSERVATION, y) for each in (local, whole))
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-11)


@pytest.mark.parametrize(("size", "variance"), [(12, 1e-6), (301, 0.7)])
def test_the_letkf_is_a_loop_of_tapered_kalman_updates(size, variance):
    forecast, y = forecast_and_y(5, size)
    y[3] = np.nan
    localization, observation = ring(size, 1.5), fj.GaussianObservation(jnp.tanh, variance)
    analysis, _ = fj.LETKF(localization).analyse(key(), forecast, observation, y)
    predicted = np.tanh(forecast) - np.tanh(forecast).mean(axis=0)
    innovation = np.nan_to_num(y - np.tanh(forecast).mean(axis=0))
    for column, taper in enumerate(dense_taper(localization) * ~np.isnan(y) / variance):
        inverse = np.linalg.inv(4 * np.eye(5) + predicted * taper @ predicted.T)
        transform = sqrtm(4 * inverse) + inverse @ (predicted * taper) @ innovation
        line = forecast[:, column]
        np.testing.assert_allclose(
            analysis[:, column], line.mean() + transform @ (line - line.mean()), atol=1e-7
        )


def test_a_variable_ignores_distant_observations():
    forecast, y = forecast_and_y(6, 300)
    filter = fj.LFETPF(ring(300, 1), 1.0, 10)
    before, after = (
        filter.analyse(key(), forecast, OBSERVATION, y + shift * (np.arange(300) == 0))[0]
        for shift in (0, 1)
    )
    assert np.flatnonzero((before != after).any(axis=0)).tolist() == [0, 1, 2, 3, 297, 298, 299]


def test_the_radius_is_held_to_its_bound():
    with pytest.raises(ValueError, match="max_radius=2"):
        ring(8, 3, max_radius=2)
    forecast, y = forecast_and_y(5, 8)
    bounded = ring(8, 1, max_radius=2)

    def status(radius):
        return (
            fj.LETPF(fj.Localization(bounded.geometry, radius, 2))
            .analyse(key(), forecast, OBSERVATION, y)[1]
            .status
        )

    assert jax.vmap(status)(np.array([2.0, 2.1])).tolist() == [0, fj.Status.INVALID_RADIUS]
    with pytest.raises(ValueError, match="must place 3 variables"):
        fj.LETPF(bounded).analyse(key(), forecast[:, :3], OBSERVATION, y[:3])


def test_a_sphere_has_great_circle_distances_across_the_date_line_and_the_poles():
    rng = np.random.default_rng(0)
    points = np.c_[np.degrees(np.arcsin(rng.uniform(-1, 1, 200))), rng.uniform(-180, 360, 200)]
    north, east = np.radians(points.T)
    cosines = np.outer(np.sin(north), np.sin(north))
    cosines += np.outer(np.cos(north), np.cos(north)) * np.cos(east - east[:, None])
    expected = 6371 * np.arccos(np.clip(cosines, -1, 1))[:150, 150:]
    indices, distances = fj.Geometry(points[:150], points[150:], sphere=True).neighbours(5000.0)
    for near, found, exact in zip(indices, distances, expected, strict=True):
        assert sorted(near[found < 5000]) == np.flatnonzero(exact < 5000).tolist()
        np.testing.assert_allclose(found[found < 5000], exact[near[found < 5000]])
