import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    NILE,
    ROOT,
    P,
    check_derivatives,
    everything,
    first,
    kalman_nile,
    key,
    lorenz_problem,
    ring,
)
from scipy import stats
from scipy.optimize import least_squares

import fetpf_jax as fj

both = pytest.mark.parametrize("localized", [False, True])


def adaptive(localized, size=3, **options):
    return fj.Adaptive(ring(size).geometry if localized else None, **options)


def normal_grid(members):
    grid = stats.norm.ppf((np.arange(members) + 0.5) / members)[:, None]
    return grid / grid.std(ddof=1)


class Laplace(fj.AbstractIndependentObservation):
    scale: jax.Array

    def log_densities(self, state, y):
        return jax.scipy.stats.laplace.logpdf(y, state, self.scale)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observation", "y"),
    [
        *[
            (fj.GaussianObservation(everything, r), y)
            for r, y in [(1, 1), (1, 6), (1, 30), (1e-6, 3)]
        ],
        (fj.GaussianObservation(jnp.square, 0.2), 2),
        (fj.GaussianObservation(jnp.exp, 1e-4), 3),
        *[(Laplace(np.array(scale)), y) for scale, y in [(1.0, 2), (1e-3, 1), (0.1, 5)]],
    ],
)
def test_a_large_ensemble_gives_the_posterior_of_quadrature(observation, y):
    analysis, info = fj.Adaptive().analyse(key(), normal_grid(1000), observation, y)
    grid = np.linspace(-20, 20, 400_001)
    logs = stats.norm.logpdf(grid) + observation.log_likelihoods(
        grid[:, None], jnp.array([y * 1.0])
    )
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert analysis.mean() == pytest.approx(mean, abs=0.25 * deviation)
    assert 0.85 < analysis.std() / deviation < 1.15
    assert np.median(abs(analysis)) == pytest.approx(
        np.quantile(abs(grid), 0.5, weights=weights, method="inverted_cdf"), abs=0.3 * deviation
    )
    assert info.log_likelihood == pytest.approx(logs.max() + np.log(weights.sum() * 1e-4), abs=1)


@pytest.mark.slow
def test_many_sharp_observations_do_not_collapse_it():
    forecast = np.random.default_rng(0).normal(size=(60, 30))
    problem = key(), forecast, fj.GaussianObservation(everything, 1e-4), np.full(30, 0.5)
    (analysis, _), (kalman, _) = (x.analyse(*problem) for x in (fj.Adaptive(), fj.ETKF()))
    np.testing.assert_allclose(analysis.mean(axis=0), kalman.mean(axis=0), atol=2e-3)
    np.testing.assert_allclose(analysis.std(axis=0), kalman.std(axis=0), rtol=0.15)


@pytest.mark.slow
def test_the_nile_with_100_members():
    (flows, kalman), model = kalman_nile(), fj.local_level()

    def run(key):
        ensemble = model.sample_ensemble(jax.random.fold_in(key, 999), 100)
        result = fj.smooth(key, fj.Adaptive(), model, ensemble, flows, times=np.arange(100))
        return result.log_likelihood, result.filtered_spread[:, 0] ** 2, result.spread[:, 0] ** 2

    log_likelihoods, filtered, smoothed = jax.vmap(run)(jax.random.split(key(), 20))
    assert log_likelihoods.mean() == pytest.approx(kalman.llf, abs=0.7)
    np.testing.assert_allclose(filtered.mean(axis=0), kalman.filtered_state_cov[0, 0], rtol=0.15)
    exact = kalman.model.smooth(kalman.params).smoothed_state_cov[0, 0]
    assert smoothed.mean() == pytest.approx(exact.mean(), rel=0.1)


class Volatility(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(state / 2))

    def sample(self, key, state):
        return jnp.exp(state / 2) * fj.gaussian(key, state.shape)

    def moments(self, state):
        return 0 * state, jnp.exp(state)


@pytest.mark.slow
@both
def test_a_stochastic_volatility_against_a_filter_on_a_grid(localized):
    def dynamics(key, state, t0, t1):
        return 0.95 * state + 0.25 * fj.gaussian(key, (1,))

    model = fj.StateSpaceModel(dynamics, Volatility(), initial=fj.Gaussian([0], 0.64))
    ys, grid = fj.simulate(key(1), model, 300).observations, np.linspace(-6, 6, 601)
    density, transition, exact = (
        stats.norm.pdf(grid, 0, 0.8),
        stats.norm.pdf(grid[:, None], 0.95 * grid, 0.25),
        [],
    )
    for y in np.asarray(ys):
        density = (transition @ density) * stats.norm.pdf(y, 0, np.exp(grid / 2))
        density /= density.sum()
        exact.append((density @ grid, (density @ grid**2 - (density @ grid) ** 2) ** 0.5))
    means, deviations = np.transpose(exact)
    result = fj.assimilate(
        key(), adaptive(localized, 1), model, model.sample_ensemble(key(2), 100), ys
    )
    assert np.mean(result.spread[:, 0] / deviations) == pytest.approx(1, abs=0.1)
    assert np.std((result.mean[:, 0] - means) / deviations) < 0.35


@pytest.mark.slow
def test_constant_rates_against_the_posterior_of_whole_trajectories():
    def field(t, state):
        prey, predators, growth, death = state
        return jnp.stack([prey * (growth - predators), predators * (prey - death), 0.0, 0.0])

    start = fj.Gaussian([1.5, 0.7, 1.0, 1.0], [0.01, 0.01, 0.04, 0.04])
    sensor = fj.GaussianObservation(lambda state: state[:2], 0.04)
    model = fj.StateSpaceModel(fj.RK4(field, 0.25), sensor, 0.5, initial=start)
    ys = fj.simulate(key(1), model, 40, initial_state=[1.5, 0.7, 1.1, 0.9]).observations

    def misfits(state):
        path = fj.simulate(key(), model, 40, initial_state=state).states[:, :2]
        return jnp.concatenate(
            [((path - ys) / 0.2).ravel(), (state - start.mean) / start.covariance**0.5]
        )

    best = least_squares(jax.jit(misfits), [1.5, 0.7, 1.1, 0.9])
    deviations = np.diag(np.linalg.inv(best.jac.T @ best.jac))[2:] ** 0.5

    def run(key):
        result = fj.assimilate(
            key, fj.Adaptive(), model, model.sample_ensemble(jax.random.fold_in(key, 99), 100), ys
        )
        return result.mean[-1, 2:], result.spread[-1, 2:]

    means, spreads = jax.vmap(run)(jax.random.split(key(), 10))
    np.testing.assert_allclose(spreads.mean(axis=0), deviations, rtol=0.25)
    np.testing.assert_allclose((means.mean(axis=0) - best.x[2:]) / deviations, 0, atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("members", [3, 30])
def test_a_constant_and_a_shared_sum_stay_as_they_are(members, x64):
    def exchange(key, state, t0, t1):
        flow = jnp.clip(fj.gaussian(key, ()), -state[0], state[1])
        return state + jnp.array([1, -1, 0]) * flow

    with jax.enable_x64(x64):
        model = fj.StateSpaceModel(exchange, fj.GaussianObservation(first, 0.1), bounds=(0, None))
        shares = np.linspace(1, 9, members)
        ys = 5 + 5 * np.sin(np.arange(1000) / 2.0)  # Too quick for the model, so it inflates.
        result = fj.assimilate(
            key(),
            fj.Adaptive(),
            model,
            np.c_[shares, 10 - shares, 0 * shares + 0.7],
            ys,
            keep_ensembles=True,
        )
    assert result.learnt["inflation"][-1] > 1.1
    assert (result.ensembles[..., 2] == result.ensembles.dtype.type(0.7)).all()
    np.testing.assert_allclose(
        result.ensembles[..., :2].sum(axis=2), 10, atol=1e-9 if x64 else 1e-2
    )


@pytest.mark.slow
@both
def test_units_do_not_matter(localized):
    units, forecast = np.array([1e6, 1, 1e-5]), np.random.default_rng(0).normal(size=(8, 3))

    def analyse(units):
        observation = fj.GaussianObservation(everything, units**2)
        filter = adaptive(localized, target=P * units * units[:, None])
        return filter.analyse(key(), forecast * units, observation, units)[0] / units

    np.testing.assert_allclose(analyse(units), analyse(np.ones(3)), atol=1e-7)


@pytest.mark.slow
@both
def test_derivatives_pass_through_what_it_learns(localized):
    def loss(arguments):
        inflation, variance, ensemble = arguments
        model = fj.lorenz63(observed=(0, 1, 2), observation_variance=variance)
        filter = dataclasses.replace(adaptive(localized), inflation=inflation)
        result = fj.assimilate(key(), filter, model, ensemble, twin.observations, throw=False)
        return result.log_likelihood + jnp.sin(result.mean).sum() + result.learnt["shrinkage"].sum()

    _, twin, ensemble = lorenz_problem(3, 6, fj.lorenz63(observed=(0, 1, 2)))
    check_derivatives(loss, (1.0, 8.0, ensemble), tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "members", "cycles", "usual", "deviation"),
    [
        (fj.lorenz63(), 30, 1500, 1.743, 0.105),
        (fj.lorenz96(), 7, 600, 0.233, 0.012),
        (fj.lorenz96(observed=range(0, 40, 4), interval=0.15, dt=0.03), 5, 600, 2.386, 0.091),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_short_runs_match_tuned_kalman_filters(model, members, cycles, usual, deviation):
    """A run's usual score and its deviation are those of 24 runs with another key."""
    scores = fj.twin_experiment(
        key(), fj.Adaptive(model.geometry), model, members, runs=8, cycles=cycles, spinup=100
    )
    assert scores.rmse_time_mean.mean() < usual + 4 * deviation / np.sqrt(8)
    assert 0.8 < np.mean(scores.spread / scores.rmse) < 1.25


@pytest.mark.slow
def test_it_learns_to_inflate_a_wrong_model_and_is_smoothed_with_values_missing():
    _, twin, ensemble = lorenz_problem(500, 10, fj.lorenz96(20))
    model, ys = fj.lorenz96(20, forcing=6.0), np.array(twin.observations)
    ys[::3, ::2] = ys[::7] = np.nan
    result = fj.smooth(key(), fj.Adaptive(model.geometry), model, ensemble, ys)
    assert result.learnt["inflation"][0] < 1.03 < 1.12 < result.learnt["inflation"][200:].mean()
    assert fj.rmse(result.mean, twin.states) < fj.rmse(result.filtered_mean, twin.states) < 0.85


@pytest.mark.slow
def test_localized_it_takes_a_likelihood_without_moments():
    model, twin, ensemble = lorenz_problem(200, 20, fj.lorenz96(20, observation_variance=0.02))
    model = dataclasses.replace(model, observation=Laplace(np.array(0.1)))
    result = fj.assimilate(key(), fj.Adaptive(model.geometry), model, ensemble, twin.observations)
    assert fj.rmse(result.mean[50:], twin.states[50:]) < 0.02**0.5


@pytest.mark.slow
def test_it_is_the_default_for_a_series_unless_a_flag_or_a_state_says_otherwise(fetpf):
    def used(flags, name="a.csv"):
        return json.loads(fetpf(f"assimilate {name} {flags} --json").out)["filter"].split(",")[0]

    frame = pd.read_csv(NILE)
    for name, rows in {"a": frame[:60], "b": frame[60:], "all": frame}.items():
        rows.to_csv(f"{name}.csv", index=False)
    model = "--model local-level"
    assert used(f"{model} --save-state s.json") == used(model, "all.csv") == "adaptive"
    assert used(f"{model} --resume s.json", "b.csv") == "adaptive"
    xr.testing.assert_equal(
        fj.load_result("b-estimates.csv"),
        fj.load_result("all-estimates.csv")[{"time": slice(60, None)}],
    )
    assert "learnt_inflation" in fj.load_result("b-estimates.csv")
    assert used(f"{model} --inflation 1") == "fetpf"
    assert used(f"--resume {ROOT}/tests/data/version-1/state.json") == "fetpf"


def unlisted(state):
    """The state itself, by an operation that is not known to be linear."""
    return jnp.maximum(state, -1e30)


@pytest.mark.parametrize("target", [None, np.array([1.0, 2.0, 3.0])])
def test_a_linear_operator_gives_the_moments_and_likelihood_of_weighed_draws(target):
    forecast, matrix = np.random.default_rng(0).gamma(2, size=(8, 3)), np.tri(3) + 1
    errors, y = np.eye(3) + 0.3, np.array([14.0, np.nan, 9.0])
    operators = (lambda x: matrix @ x + 1), (lambda x: matrix @ unlisted(x) + 1)
    (direct, ours), (weighed, theirs) = (
        fj.Adaptive(target=target).analyse(key(), forecast, fj.GaussianObservation(x, errors), y)
        for x in operators
    )
    np.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-10)
    np.testing.assert_allclose(direct.mean(axis=0), weighed.mean(axis=0), rtol=1e-10)
    np.testing.assert_allclose(direct.std(axis=0), weighed.std(axis=0), rtol=0.05)
    seen = fj.GaussianObservation(operators[0], errors)
    redrawn, _ = fj.Adaptive(target=target).analyse(key(1), forecast, seen, y)
    np.testing.assert_allclose(redrawn.std(axis=0), direct.std(axis=0), rtol=0.005)


def test_only_a_likelihood_that_may_need_tempering_compiles_it():
    class Heavy(fj.GaussianObservation):
        def log_likelihoods(self, ensemble, y):
            return -jnp.log1p(self.whitened_residuals(ensemble, y)[0] ** 2).sum(axis=1)

    def loops(observation):
        def analysis(forecast):
            return fj.Adaptive().analyse(key(), forecast, observation, np.ones(1))[0]

        return jax.jit(analysis).lower(normal_grid(5)).as_text().count("stablehlo.while")

    linear = loops(fj.GaussianObservation(everything, 1.0))
    assert linear < loops(fj.GaussianObservation(unlisted, 1.0)) == loops(Heavy(everything, 1.0))


def test_one_observation_gives_what_it_gives_beside_a_missing_one():
    forecast = np.random.default_rng(0).gamma(2, size=(6, 3))
    (one, alone), (two, beside) = (
        fj.Adaptive().analyse(key(), forecast, fj.GaussianObservation(operator, 0.5), y)
        for operator, y in [(first, [7.0]), (everything, [7.0, np.nan, np.nan])]
    )
    np.testing.assert_allclose(one, two, rtol=1e-9)
    np.testing.assert_allclose(alone.log_likelihood, beside.log_likelihood, rtol=1e-12)
