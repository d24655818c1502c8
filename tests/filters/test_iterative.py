"""The iterative smoother, against Kalman filters, grids and a long Metropolis chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from fitting import HUNT_PRIOR, hunt_by_scipy, hunt_posterior
from helpers import default_precision, everything, first, kalman_smoother, key

import fetpf_jax as fj

TRANSITION = np.array([[0.9, 0.3], [-0.2, 0.8]])
YS = np.array([1.0, 0.2, np.nan, -0.7, 0.4, 1.5])


def linear(noise):
    def step(key, x, t0, t1):
        return TRANSITION @ x + (noise**0.5 * fj.gaussian(key, (2,)) if noise else 0)

    return fj.StateSpaceModel(step, fj.GaussianObservation(first, 0.5))


def standard(count, size):
    """Members whose mean is 0 and whose covariance is the identity, exactly."""
    members = np.random.default_rng(0).normal(size=(count, size))
    return np.linalg.qr(members - members.mean(axis=0))[0] * (count - 1) ** 0.5


def exact(noise):
    parts = TRANSITION, np.zeros((6, 2)), noise * np.eye(2), np.eye(1, 2), np.full(6, 0.5)
    return kalman_smoother(np.zeros(2), np.eye(2), *parts, YS)


def deviations(covariances):
    return np.sqrt(np.diagonal(covariances))


def test_the_whole_series_of_a_linear_model_is_the_kalman_smoothers_in_two_runs():
    result = fj.assimilate(key(), fj.Iterative(lag=None), linear(0), standard(5, 2), YS)
    truth = exact(0)
    np.testing.assert_allclose(result.mean, truth.smoothed_state.T, atol=1e-9)
    np.testing.assert_allclose(result.spread, deviations(truth.smoothed_state_cov), atol=1e-9)
    assert result.log_likelihood == pytest.approx(truth.llf)
    assert result.model_runs.tolist() == [10] * 6


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1, 3, None])
def test_a_models_noise_is_estimated_with_its_start(lag):
    result = fj.assimilate(key(), fj.Iterative(lag=lag), linear(0.3), standard(300, 2), YS)
    truth, name = exact(0.3), "filtered" if lag else "smoothed"
    np.testing.assert_allclose(result.mean, getattr(truth, f"{name}_state").T, atol=0.15)
    np.testing.assert_allclose(
        result.spread, deviations(getattr(truth, f"{name}_state_cov")), rtol=0.12
    )
    assert result.log_likelihood == pytest.approx(truth.llf, abs=0.4)


def test_iterations_find_the_posterior_that_one_kalman_step_misses():
    def grow(key, x, t0, t1):
        return jnp.stack([x[0], jnp.exp(x[0])])

    model = fj.StateSpaceModel(grow, fj.GaussianObservation(lambda x: x[1:], 0.25))
    members, grid = standard(30, 2), np.linspace(0, 4, 4001)
    density = scipy.stats.norm.pdf(grid) * scipy.stats.norm.pdf(8.0, np.exp(grid), 0.5)
    mean = np.average(grid, weights=density)
    deviation = np.average((grid - mean) ** 2, weights=density) ** 0.5
    with default_precision():
        found, plain = (
            fj.assimilate(key(), x, model, members, [8.0]) for x in (fj.Iterative(), fj.ETKF())
        )
    assert found.mean[0, 0] == pytest.approx(mean, abs=0.3 * deviation)
    assert found.spread[0, 0] == pytest.approx(deviation, rel=0.15)
    assert abs(plain.mean[0, 0] - mean) > 3 * deviation


@pytest.mark.slow
@pytest.mark.parametrize("localized", [False, True])
def test_it_beats_a_tuned_kalman_filter_where_observations_are_far_apart(localized):
    model, members = fj.lorenz96(interval=0.4), 10 if localized else 25
    local = fj.LETKF(fj.Localization(model.geometry, 3), 1.25, rotate=True)
    filters = fj.Iterative(model.geometry if localized else None), local
    with default_precision():
        ours, theirs = (
            fj.twin_experiment(key(), x, model, members, runs=2, cycles=120, spinup=40)
            for x in filters
        )
    assert ours.rmse.mean() < 0.95 * theirs.rmse.mean()
    assert 0.7 < np.mean(ours.spread / ours.rmse) < 1.3
    assert members < ours.model_runs.mean() < 6 * members


@pytest.mark.slow
def test_a_simulator_of_scipys_is_calibrated_and_its_runs_are_counted():
    calls = []

    def counted(*arguments):
        calls.append(None)
        return hunt_by_scipy(*arguments)

    ys, means, spreads = hunt_posterior(1, rows=12, chains=200, steps=300)
    model = fj.StateSpaceModel(
        fj.HostDynamics(counted), fj.GaussianObservation(lambda x: x[4:], 0.25**2)
    )
    prior = HUNT_PRIOR[0] + HUNT_PRIOR[1] * standard(60, 6)
    result = fj.smooth(key(), fj.Iterative(lag=None), model, prior, ys)
    np.testing.assert_array_less(abs(result.mean[0, :4] - means[:4]), 0.4 * spreads[:4])
    np.testing.assert_allclose(result.spread[0, :4], spreads[:4], rtol=0.2)
    assert result.model_runs.sum() == len(calls)


def swing(inputs):
    def rate(t, x):
        return {"angle": x["rate"], "rate": inputs["push"] - jnp.sin(x["angle"])}

    return fj.StateSpaceModel(
        fj.RK4(rate, 0.2),
        fj.GaussianObservation(lambda x: x["angle"], 0.01),
        initial=lambda key: {"angle": 6.2 + 0.3 * fj.gaussian(key, ()), "rate": 0.5},
        like={"angle": 0.0, "rate": 0.0},
        periods={"angle": 2 * np.pi},
        bounds={"rate": (-3, 3)},
    )


@pytest.mark.slow
def test_a_window_goes_on_through_a_file_and_a_batch(folder):
    model, filter = fj.Driven(swing, ["push"]), fj.Iterative(lag=3)
    times, push = np.cumsum(np.linspace(0.5, 1.5, 10)), np.linspace(-0.2, 0.2, 10)
    twin = fj.simulate(key(1), model, times=times, inputs={"push": push})
    members, ys = model.sample_ensemble(key(2), 8), twin.observations.at[4].set(np.nan)

    def run(key, start, rows=slice(None)):
        options = {"times": times[rows], "inputs": {"push": push[rows]}}
        return fj.assimilate(key, filter, model, start, ys[rows], **options)

    whole = run(key(), members)
    np.testing.assert_allclose(whole.mean["rate"][3:], twin.states["rate"][3:], atol=0.15)
    fj.save_state("state.json", run(key(), members, slice(5)).state)
    rest = run(key(), fj.load_state("state.json"), slice(5, None))
    np.testing.assert_allclose(rest.mean["rate"], whole.mean["rate"][5:], atol=1e-9)
    batch = jax.vmap(lambda key: run(key, members))(jnp.stack([key(), key(3)]))
    np.testing.assert_allclose(batch.mean["rate"][0], whole.mean["rate"], atol=1e-9)
    np.testing.assert_array_equal(batch.model_runs[0], whole.model_runs)


@pytest.mark.slow
def test_a_chaotic_series_cannot_be_one_window_and_it_says_so():
    model = fj.lorenz63()
    twin = fj.simulate(key(), model, 100)
    members = model.sample_ensemble(key(1), 10, twin.initial_state)
    with pytest.warns(fj.FilterWarning):
        fj.assimilate(key(), fj.Iterative(lag=None), model, members, twin.observations)


def test_what_it_cannot_do_is_refused():
    model, members = linear(0), standard(5, 2)
    with pytest.raises(ValueError, match="whole series"):
        fj.step(key(), fj.Iterative(lag=None), model, fj.FilterState(members), 1.0)
    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(
            jax.grad(lambda x: fj.assimilate(key(), fj.Iterative(), model, x, YS).log_likelihood),
            members,
        )
    with pytest.raises(ValueError, match="lag must be a whole number"):
        fj.Iterative(lag=0)


def test_alone_it_analyses_through_the_operator():
    seen, members = fj.GaussianObservation(everything, 1.0), standard(6, 2)
    analysis, info = fj.Iterative().analyse(key(), members, seen, [0.2, -0.4])
    np.testing.assert_allclose(analysis.mean(axis=0), [0.1, -0.2])
    np.testing.assert_allclose(np.cov(analysis.T), np.eye(2) / 2, atol=1e-12)
    expected = scipy.stats.norm.logpdf([0.2, -0.4], scale=2**0.5).sum()
    assert info.log_likelihood == pytest.approx(expected)


@pytest.mark.slow
def test_it_goes_on_from_weighted_members_and_still_runs_the_model_again():
    members, weights = standard(400, 2), np.exp(standard(400, 2)[:, 0])
    start = fj.FilterState(members, weights / weights.sum())
    found, plain = (
        fj.assimilate(key(), x, linear(0), start, [3.0]) for x in (fj.Iterative(), fj.ETKF())
    )
    np.testing.assert_allclose(found.mean, plain.mean, atol=0.1)
    assert found.state.weights is None and found.model_runs == 800
