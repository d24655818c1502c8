import numpy as np
import pytest

from fetpf_jax.batch.tuning.peak import find_peak


def bowl(seed, size=3):
    """A centre, and a covariance whose deviations span a factor of 300."""
    rng = np.random.default_rng(seed)
    root = 10 ** rng.uniform(-3, -0.5, (size, 1)) * (
        np.eye(size) + rng.normal(size=(size, size)) / 2
    )
    return rng.normal(size=size), root @ root.T


def quadratic(centre, covariance):
    return lambda x: (x - centre) @ np.linalg.solve(covariance, x - centre) / 2


@pytest.mark.parametrize("noise", [0, 1.5])
@pytest.mark.parametrize("seed", range(10))
def test_the_peak_and_its_width_are_found_through_noise(seed, noise):
    (centre, covariance), rng = bowl(seed), np.random.default_rng(seed)
    loss, deviations = quadratic(centre, covariance), np.sqrt(np.diag(covariance))
    peak = find_peak(lambda x: loss(x) + noise * rng.normal(size=24), centre + 0.5, move=True)
    assert np.abs((peak.point - centre) / deviations).max() < (0.5 if noise else 0.2)
    np.testing.assert_allclose(
        np.sqrt(np.diag(peak.covariance)), deviations, 0.25 if noise else 1e-3
    )


def test_a_coordinate_without_effect_is_flat_and_leaves_the_others_alone():
    peak = find_peak(lambda x: np.full(2, 50 * x[0] ** 2), np.array([0.4, 0.0]), move=True)
    assert peak.flat.tolist() == [False, True]
    assert peak.covariance[0, 0] == pytest.approx(0.01)


def test_two_that_count_only_by_their_sum_are_both_flat():
    assert find_peak(lambda x: np.full(2, 50 * x.sum() ** 2), np.ones(2), move=True).flat.all()


def test_failures_beside_the_peak_are_stepped_round():
    peak = find_peak(
        lambda x: np.full(2, np.nan if x[0] < -0.3 else 50 * x[0] ** 2), np.ones(1), True
    )
    assert peak.covariance[0, 0] == pytest.approx(0.01)


def test_there_is_no_width_away_from_the_peak_or_in_mere_noise():
    away = find_peak(lambda x: np.full(2, 50 * x[0] ** 2), np.ones(1), move=False)
    assert (away.point[0], away.covariance) == (1, None)
    rng = np.random.default_rng(0)
    assert find_peak(lambda x: 300 * rng.normal(size=4), np.ones(2), True).covariance is None


def test_a_weak_direction_widens_the_coordinates_that_share_it():
    covariance = np.outer([0.45, 3], [0.45, 3]) * [[1, -0.994], [-0.994, 1]]
    loss = quadratic(np.zeros(2), covariance)
    peak = find_peak(lambda x: np.full(2, loss(x)), np.full(2, 0.1), move=True)
    assert (peak.covariance[0, 0] ** 0.5, peak.flat[0]) == (pytest.approx(0.45, rel=1e-3), False)


@pytest.mark.parametrize("slope", [0.19, 0.03, 5])
def test_any_share_in_a_flat_direction_leaves_a_coordinate_free(slope):
    peak = find_peak(lambda x: np.full(2, 50 * (x[0] + slope * x[1]) ** 2), np.ones(2), move=True)
    assert peak.flat.all()
