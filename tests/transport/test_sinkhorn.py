import jax
import numpy as np
import ot
import pytest
from helpers import check_derivatives
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from transport_problems import marginal_error, problem

import fetpf_jax as fj


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
@given(seed=st.integers(0, 2**31))
def test_the_plan_meets_both_marginals(dtype, tolerance, seed):
    sources, weights, targets = (x.astype(dtype) for x in problem(seed, 25, 6, 3))
    plan, status = fj.Sinkhorn()(sources, weights, targets)
    assert (status, plan.dtype) == (0, dtype)
    assert marginal_error(np.asarray(plan), weights) < tolerance


def test_the_plan_is_that_of_pot_with_epsilon_relative_to_the_mean_cost():
    sources, weights, targets = problem(0, 25, 6, 3)
    cost = cdist(sources, targets, "sqeuclidean")
    cost /= weights @ cost.mean(axis=1)
    expected = 6 * ot.sinkhorn(weights, np.ones(6) / 6, cost, 0.1, stopThr=1e-13)
    np.testing.assert_allclose(
        fj.Sinkhorn(0.1, tolerance=1e-11)(sources, weights, targets)[0], expected, atol=1e-9
    )


def test_running_out_of_iterations_is_a_status_and_the_marginals_still_hold():
    sources, weights, targets = problem(0, 25, 6, 3)
    plan, status = fj.Sinkhorn(1e-4, max_iterations=3)(sources, weights, targets)
    assert status == fj.Status.SINKHORN_NOT_CONVERGED
    assert marginal_error(np.asarray(plan), weights) < 1e-12


def test_derivatives():
    rng = np.random.default_rng(1)
    arguments = 0.1, rng.normal(size=(11, 2)), rng.random(11), rng.normal(size=(4, 2))
    check_derivatives(
        lambda x: np.sum(fj.Sinkhorn(x[0], tolerance=1e-13).move(*x[1:])[0] ** 3), arguments
    )


def test_the_derivative_at_a_zero_weight_is_the_one_sided_one():
    sources, weights, targets = problem(0, 8, 3, 2)
    weights[5] = 0

    def loss(weights):
        return np.sum(fj.Sinkhorn(0.2, tolerance=1e-13)(sources, weights, targets)[0] ** 2)

    expected = (loss(weights + 1e-7 * np.eye(8)[5]) - loss(weights)) / 1e-7
    np.testing.assert_allclose(jax.grad(loss)(weights)[5], expected, rtol=1e-4)
