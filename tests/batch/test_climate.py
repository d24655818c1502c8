import numpy as np
import pytest
from helpers import P, key

import fetpf_jax as fj


def test_the_papers_target_is_recovered():
    np.testing.assert_allclose(fj.climatology(fj.free_run(key(), fj.lorenz63())), P, atol=0.03)


@pytest.mark.slow
def test_clusters_split_by_the_sign_of_the_z_correlations():
    negative, positive = fj.forecast_clusters(key(), fj.ETPF(0.2), fj.lorenz63(), 30, cycles=2000)
    assert (negative[2, :2] < -0.2).all()
    assert (positive[2, :2] > 0.2).all()
    assert np.trace(negative) == pytest.approx(3)


def test_the_forms_that_scale_approximate_the_dense_one():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 9)) + 0.01 * rng.normal(size=(300, 9))
    dense, low = fj.climatology(states), fj.climatology(states, rank=2)
    np.testing.assert_allclose(dense, np.cov(states.T) * 9 / states.var(axis=0, ddof=1).sum())
    np.testing.assert_allclose(fj.climatology(states, rank=0), np.diag(dense))
    np.testing.assert_allclose(low.factor @ low.factor.T + np.diag(low.diagonal), dense, atol=0.005)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([[1, 2], [1, 3], [1, 5]], "number 0 does not"),
        (np.eye(3), "needs over 3 states"),
        ([[1], [np.nan]], "row 1"),
    ],
)
def test_refusals(states, message):
    with pytest.raises(ValueError, match=message):
        fj.climatology(states)
