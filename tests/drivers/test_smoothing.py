import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    FILTERS,
    ROOT,
    P,
    check_derivatives,
    example_model,
    first,
    kalman_nile,
    kalman_smoother,
    key,
    lorenz_problem,
    ring,
)
from judge import cases

import fetpf_jax as fj

SCALAR_FILTERS = {
    "etpf": fj.ETPF(0),
    "fetpf": fj.FETPF(1.0, 3000, 1.0),
    "bootstrap": fj.Bootstrap(0, 0.5),
    "etkf": fj.ETKF(),
    "letpf": fj.LETPF(ring(1), 0),
    "letkf": fj.LETKF(ring(1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCALAR_FILTERS)
@pytest.mark.usefixtures("optimised")
def test_the_nile_with_gaps_agrees_with_statsmodels(name):
    years, model = np.arange(100), fj.local_level()
    flows, kalman = kalman_nile(flows=np.where(years % 20 > 14, np.nan, kalman_nile()[0]))
    exact, years = kalman.model.smooth(kalman.params), years[years % 20 < 18]

    def run(key):
        ensemble = model.sample_ensemble(jax.random.fold_in(key, 999), 300 if "k" in name else 1500)
        result = fj.smooth(key, SCALAR_FILTERS[name], model, ensemble, flows[years], times=years)
        return result.mean[:, 0], result.spread[:, 0] ** 2

    expected = exact.smoothed_state[0, years], exact.smoothed_state_cov[0, 0, years]
    for runs, truth in zip(jax.vmap(run)(jax.random.split(key(), 12)), expected, strict=True):
        errors = (runs.mean(axis=0) - truth) / (runs.std(axis=0, ddof=1) / 12**0.5)
        assert np.sqrt(np.mean(errors**2)) < 2
        np.testing.assert_allclose(runs.mean(axis=0), truth, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-4), (False, 0.03)])
@pytest.mark.parametrize("size", [3, 12])
def test_a_linear_model_without_noise_is_smoothed_exactly(size, x64, tolerance):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    ensemble, ys = rng.normal(size=(5, size)), rng.normal(size=12)
    exact = kalman_smoother(
        ensemble.mean(axis=0),
        np.cov(ensemble.T),
        turn,
        np.zeros((12, size)),
        0 * turn,
        np.eye(1, size),
        np.ones(12),
        ys,
    )
    with jax.enable_x64(x64):
        model = fj.StateSpaceModel(
            lambda key, x, t0, t1: turn @ x, fj.GaussianObservation(first, 1)
        )
        result = fj.smooth(key(), fj.ETKF(rotate=True), model, ensemble, ys)
    np.testing.assert_allclose(result.mean, exact.smoothed_state.T, atol=tolerance)
    np.testing.assert_allclose(
        result.spread, np.diagonal(exact.smoothed_state_cov) ** 0.5, atol=tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fetpf", "bootstrap", "letkf"])
def test_a_lag_is_the_smoother_of_the_series_so_far(name):
    model, twin, ensemble = lorenz_problem(9, 6, fj.lorenz63(observed=(0, 1, 2)))
    ys = np.array(twin.observations)

    def smooth(rows, lag=None):
        return fj.smooth(
            key(),
            FILTERS[name](3),
            model,
            ensemble,
            np.where(np.arange(9)[:, None] < rows, ys, np.nan),
            lag=lag,
        )

    lagged = smooth(9, lag=3)
    for row in range(9):
        np.testing.assert_allclose(lagged.mean[row], smooth(row + 4).mean[row], atol=1e-8)
        np.testing.assert_allclose(lagged.spread[row], smooth(row + 4).spread[row], atol=1e-8)
    np.testing.assert_allclose(smooth(4).mean[3:], smooth(4).filtered_mean[3:])
    np.testing.assert_allclose(smooth(9, lag=0).mean, lagged.filtered_mean)


@pytest.mark.slow
def test_with_a_lag_memory_grows_only_with_the_output():
    model = fj.local_level()

    def scratch(rows, lag):
        def run(ys):
            return fj.smooth(
                key(), fj.ETPF(), model, np.arange(90.0)[:, None], ys, lag=lag, throw=False
            ).mean

        return jax.jit(run).lower(np.zeros(rows)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10_000, 5) - scratch(1000, 5) < 9000 * 100 < scratch(10_000, None) / 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "filter", "members", "cycles", "share"),
    [
        (fj.lorenz63(), fj.FETPF(P, 100, 1.45), 5, 4000, 0.83),
        (fj.lorenz63(), fj.ETKF(1.15, True), 5, 2000, 0.9),
        (fj.lorenz63(), fj.ETPF(0.3), 20, 2000, 0.82),
        (fj.lorenz96(20), fj.LETKF(ring(20, 3.0), 1.05, True), 8, 400, 0.8),
        (fj.lorenz96(20), fj.LFETPF(ring(20), 1.0, 50, 1.1), 10, 400, 0.85),
    ],
)
def test_chaos_is_smoothed_with_a_fair_spread(model, filter, members, cycles, share):
    model, twin, ensemble = lorenz_problem(cycles, members, model)
    result = fj.smooth(key(), filter, model, ensemble, twin.observations)
    assert fj.rmse(result.mean, twin.states) < share * fj.rmse(result.filtered_mean, twin.states)
    assert 0.6 < fj.spread_error_ratio(result.spread, result.mean, twin.states) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lag"), [("fetpf", None), ("etkf", 2), ("letkf", None)])
def test_derivatives(name, lag):
    def loss(arguments):
        rho, ensemble, ys = arguments
        model = fj.lorenz63(rho=rho, observed=(0, 1, 2))
        result = fj.smooth(key(), FILTERS[name](3), model, ensemble, ys, lag=lag, throw=False)
        return jnp.sum(jnp.sin(result.mean) + result.spread)

    _, twin, ensemble = lorenz_problem(4, 8, fj.lorenz63(observed=(0, 1, 2)))
    check_derivatives(loss, (28.0, ensemble, twin.observations), tolerance=1e-4)


@pytest.mark.slow
def test_angles_wrap_constants_stay_and_a_failure_spares_the_rows_before_it():
    def turn(key, state, t0, t1):
        return jnp.where(t1 > 40, jnp.nan, state + jnp.array([50 + 3 * jax.random.normal(key), 0]))

    model = fj.StateSpaceModel(
        turn,
        fj.GaussianObservation(first, 4),
        initial=fj.Gaussian([0, 7], [4, 0]),
        periods=[360, None],
    )
    twin = fj.simulate(key(1), model, 42)
    result = fj.smooth(
        key(),
        fj.ETKF(),
        model,
        model.sample_ensemble(key(2), 200),
        twin.observations.at[40:].set(0),
        throw=False,
        keep_ensembles=True,
    )
    errors = (result.mean - twin.states + 180)[:40, 0] % 360 - 180
    assert (float(errors.std()), float(result.spread[5:35, 0].mean())) == pytest.approx(
        (2.4**0.5,) * 2, rel=0.2
    )
    np.testing.assert_allclose(result.mean[:40, 1], 7)
    np.testing.assert_allclose(
        result.space.moments(result.ensembles[3], None),
        [result.mean[3], result.spread[3]],
        atol=1e-9,
    )
    assert np.isnan(result.mean[40:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.ETKF(), fj.Adaptive()], ids=["etkf", "adaptive"])
def test_a_trend_and_a_season_are_found_from_a_vague_prior(filter):
    case = cases.trend_and_season(rows=36)
    ensemble = case.model.sample_ensemble(key(1), 600)
    result = fj.smooth(key(), filter, case.model, ensemble, case.observations)
    np.testing.assert_allclose(result.spread[0], case.deviation[0], rtol=0.2)
    assert np.mean(((result.mean - case.mean) / case.deviation) ** 2) ** 0.5 < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["etkf", "bootstrap", "letkf"])
def test_smoothed_members_are_whole_paths(name):
    """The spread of a sum over time depends on the covariances between cycles."""
    flows, model, years = kalman_nile()[0][:40], fj.local_level(), np.arange(40)
    prior = 1e5 + 1469.1 * np.minimum(years, years[:, None])
    exact = np.linalg.inv(np.linalg.inv(prior) + np.eye(40) / 15099)
    problem = SCALAR_FILTERS[name], model, model.sample_ensemble(key(1), 600), flows
    paths = fj.smooth(key(), *problem, times=years, keep_ensembles=True).ensembles[..., 0]
    assert paths.mean(axis=0).std() == pytest.approx(exact.mean() ** 0.5, rel=0.12)
    change = exact[10, 10] + exact[11, 11] - 2 * exact[10, 11]
    assert np.std(paths[11] - paths[10]) == pytest.approx(change**0.5, rel=0.12)


@functools.cache
def influenza_reference(cases, particles=100_000):
    """The mean and deviation of I given all reports, from a NumPy particle filter's lineages."""
    from scipy import stats

    rng = np.random.default_rng(0)
    ill = 1 + rng.poisson(2, particles)
    well, paths = 763 - ill, np.zeros((particles, 0), int)
    for day, count in enumerate(cases):
        for _ in range(4 if day else 0):
            new = rng.binomial(well, 1 - np.exp(-1.8 * 0.25 * ill / 763))
            well, ill = well - new, ill + new - rng.binomial(ill, 1 - np.exp(-0.48 * 0.25))
        weights = stats.nbinom.pmf(count, 20, 20 / (20 + ill + 0.1))
        chosen = rng.choice(particles, particles, p=weights / weights.sum())
        well, ill, paths = well[chosen], ill[chosen], np.c_[paths, ill][chosen]
    return paths.mean(axis=0), paths.std(axis=0)


@pytest.mark.slow
def test_round_off_along_a_conserved_total_is_not_taken_for_a_signal():
    """The number of boys is conserved, until jitter is mirrored at a bound."""
    model = example_model("your-own.md", "school.py")["school"]()
    series = fj.read_observations(ROOT / "docs/data/influenza-1978.csv")
    members = model.sample_ensemble(key(1), 100)
    centre, deviation = influenza_reference(tuple(series.values[:, 0].tolist()))
    for seed in range(4):
        options = {"times": series.times}
        result = fj.smooth(key(seed), fj.Bootstrap(0.3), model, members, series.values, **options)
        np.testing.assert_array_less(abs(result.mean[:, 1] - centre)[:3], deviation[:3])


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.Adaptive(), fj.ETPF(0), fj.Bootstrap(0.3)])
@pytest.mark.usefixtures("optimised")
def test_the_influenza_series(filter):
    model = example_model("your-own.md", "school.py")["school"]()
    series = fj.read_observations(ROOT / "docs/data/influenza-1978.csv")

    def run(key):
        ensemble = model.sample_ensemble(jax.random.fold_in(key, 99), 100)
        result = fj.smooth(key, filter, model, ensemble, series.values, times=series.times)
        ahead = fj.forecast(key, model, result.state, 5, probabilities=[0.05, 0.5, 0.95])
        return result.log_likelihood, result.mean[:, 1], result.spread[:, 1], ahead.quantiles[-1, 1]

    log_likelihoods, means, spreads, quantiles = jax.vmap(run)(jax.random.split(key(), 300))
    centre, deviation = influenza_reference(tuple(series.values[:, 0].tolist()))
    assert log_likelihoods.mean() == pytest.approx(-60.58, abs=1)
    np.testing.assert_allclose((means.mean(axis=0) - centre) / deviation, 0, atol=0.4)
    np.testing.assert_allclose(spreads.mean(axis=0), deviation, rtol=0.25)
    # The chance of 4 or more is 5.2%, so a run's last quantile is 3 about as often as it is 4. Of
    # 100 draws, 5.2 +- 2.2 are that large. The quantile is under 3.5 if 4 or fewer are, and over it
    # if 6 or more are, which have chances of 40% and 42%. Over 300 runs, either share is within
    # 3%. So the quartiles of that quantile are safe to compare, where its median is not.
    np.testing.assert_allclose(np.median(quantiles[:, :2], axis=0), [0, 1], atol=0.01)
    np.testing.assert_allclose(np.quantile(quantiles[:, 2], [0.2, 0.8]), [3, 4], atol=0.1)
