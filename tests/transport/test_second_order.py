import jax
import numpy as np
import pytest
from helpers import check_derivatives, weighted_moments
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group
from transport_problems import problem

import fetpf_jax as fj
from fetpf_jax.transport.second_order import match_moments, riccati_correction

correct = jax.jit(riccati_correction)


@jax.jit
def nearest(points, sources, weights):
    return match_moments(points, sources, weights, lambda x: x)


@pytest.mark.slow
@pytest.mark.parametrize("transport", [fj.Exact(), fj.Sinkhorn(0.1)], ids=["exact", "sinkhorn"])
@pytest.mark.parametrize("members", [2, 8, 40])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 3e-4)])
def test_the_riccati_equation_is_solved_to_round_off(transport, members, dtype, tolerance):
    for seed in range(96):
        points, weights, _ = (x.astype(dtype) for x in problem(seed, members, members, 3))
        plan = transport(points, weights, points)[0]
        correction, status = jax.device_get(correct(plan, weights))
        corrected = np.asarray(plan + correction, float) - weights[:, None]
        expected = np.diag(weights) - np.outer(weights, weights)
        assert status == 0, seed
        np.testing.assert_allclose(corrected @ corrected.T / members, expected, atol=tolerance)
        np.testing.assert_allclose(correction, correction.T, atol=tolerance)
        assert np.linalg.eigvalsh(correction)[0] > -(tolerance**0.5)


@given(
    seed=st.integers(0, 2**31),
    shape=st.sampled_from([(20, 6, 3), (20, 3, 5), (4, 2, 9), (9, 4, 1)]),
)
def test_procrustes_keeps_the_mean_and_the_leading_covariance(seed, shape):
    sources, weights, targets = problem(seed, *shape)
    moved = np.asarray(nearest(fj.Exact().move(sources, weights, targets)[0], sources, weights))
    mean, covariance = weighted_moments(sources, weights)
    found_mean, found = weighted_moments(moved, np.full(len(moved), 1 / len(moved)))
    scale = np.abs(sources).max() or 1
    np.testing.assert_allclose(found_mean, mean, atol=1e-12 * scale)
    # What is left out is the trailing eigenvalues, whichever way ties among them fall.
    values = np.linalg.eigvalsh(covariance)[::-1]
    left_out = np.linalg.norm(values[len(moved) - 1 :])
    slack = 1e-10 * scale * np.ptp(sources, axis=0).max() + 1e-28 * scale**2
    assert np.linalg.norm(found - covariance) == pytest.approx(left_out, abs=slack)


def test_procrustes_gives_the_nearest_such_ensemble():
    sources, weights, targets = problem(0, 20, 6, 3)
    points = fj.Exact().move(sources, weights, targets)[0]
    best = np.asarray(nearest(points, sources, weights))
    basis = np.linalg.svd(np.ones((6, 1)))[0][:, 1:]
    for rotation in ortho_group.rvs(5, 200, random_state=0):
        near = np.linalg.svd(np.eye(5) + 0.05 * rotation)
        other = best.mean(axis=0) + basis @ near.U @ near.Vh @ basis.T @ best
        assert np.linalg.norm(other - points) >= np.linalg.norm(best - points)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(12, 6, 3), (12, 3, 5), (5, 3, 8)])
def test_procrustes_derivatives(shape):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=shape[1:]), rng.normal(size=shape[::2]), rng.random(shape[0])
    check_derivatives(lambda x: np.sum(nearest(x[0], x[1], x[2] / x[2].sum()) ** 3), arguments)


def test_procrustes_derivatives_with_repeated_singular_values():
    cross = np.vstack([np.eye(3), -np.eye(3)])
    mix = np.random.default_rng(0).normal(size=(6, 3))
    check_derivatives(lambda x: np.sum(mix * nearest(*x, np.ones(6) / 6)), (0.5 * cross, cross))
