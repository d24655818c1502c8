"""What `tune` decides for itself: its gradient, its window, and when values overrule them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import default_precision, key

import fetpf_jax as fj

STILL = {"optimiser": optax.sgd(0.0), "steps": 1, "objective": lambda x, _: -x.log_likelihoods}
YS = 2 + np.random.default_rng(0).normal(size=(40, 1))
TIMES = np.arange(1, 41)
# The rows of `level` are jointly Gaussian. Their loss has the slope PULLS @ (drift * TIMES - rows).
PULLS = np.linalg.solve(0.01 + 0.01 * np.minimum.outer(TIMES, TIMES) + np.eye(40), TIMES)


def level(drift=0.1, noise=0.1):
    def move(key, x, *_):
        return x + drift + noise * jax.random.normal(key, (1,))

    start = fj.Gaussian(jnp.zeros(1), 0.01)
    return fj.StateSpaceModel(move, fj.GaussianObservation(lambda x: x, 1.0), initial=start)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.ETKF(), fj.Bootstrap(0, 1)])
def test_a_long_memory_gets_the_whole_gradient_unless_a_window_is_given(filter):
    ys = 0.15 * TIMES[:, None] + YS - 2

    def slope(**window):
        options = {"observations": ys, "runs": 8, **STILL, **window}
        return fj.tune(key(), filter, level, 1000, "drift", **options).history.gradient_norm[0]

    exact = 0.1 * abs(PULLS @ (0.1 * TIMES - ys[:, 0])) / 40  # By log(drift), and per row.
    error = 0.1 * np.sqrt(PULLS @ TIMES) / 40  # The slope at one standard error from the peak.
    assert slope() == pytest.approx(exact, abs=0.3 * error)
    assert slope(gradient_window=2) != pytest.approx(exact, abs=0.3 * error)


@pytest.mark.slow
def test_a_gradient_that_grows_is_cut():
    model = fj.lorenz63()
    ys = np.array(fj.simulate(key(), model, 128).observations)
    ys[1:-1][np.arange(126) % 32 > 0] = np.nan  # Between its rare rows, the model runs free.

    def slope(**window):
        options = {"observations": ys, "runs": 8, **STILL, **window}
        return fj.tune(key(), fj.ETKF(), model, 10, "rho", **options).history.gradient_norm[0]

    assert slope() < slope(gradient_window=128) / 10


def test_a_tuning_that_ends_worse_returns_its_start():
    uphill = {"optimiser": optax.sgd(-0.3), "steps": 3, "runs": 4, "observations": YS[:8]}
    with pytest.warns(UserWarning, match="worse than it began.*its start is returned"):
        tuned = fj.tune(key(), fj.ETKF(), level, 20, "drift", **uphill)
    assert tuned.values["model.arguments.drift"] == pytest.approx(0.1)
    assert tuned.score == tuned.initial_score
    assert tuned.history.values["model.arguments.drift"][-1] < 0.09


def jumps(chance=0.2, idle=(1.0,) * 12):
    def move(key, x, *_):
        return 0.5 * x + 3 * jax.random.bernoulli(key, chance) + 0 * sum(idle)

    start = fj.Gaussian(jnp.zeros(1), 1.0)
    return fj.StateSpaceModel(move, fj.GaussianObservation(lambda x: x, 1.0), initial=start)


def test_a_parameter_of_a_discrete_draw_is_named_if_values_cannot_fit_it():
    with pytest.warns(UserWarning, match="chance.* got no gradient"):
        fj.tune(key(), fj.ETKF(), jumps, 10, ["chance", "idle"], steps=2, runs=2, score_cycles=8)


@pytest.mark.slow
def test_the_search_fits_a_parameter_of_a_discrete_draw_and_leaves_an_idle_one():
    model = functools.partial(jumps, idle=(1.0,))
    options = {"true_model": jumps(0.6), "objective": "log_likelihood", "score_cycles": 300}
    with pytest.warns(UserWarning, match="idle.* has no effect"):
        tuned = fj.tune(
            key(), fj.Bootstrap(0, 1), model, 100, ["chance", "idle"], runs=12, **options
        )
    # One run's 300 draws alone would give the chance to 0.03.
    assert tuned.values["model.arguments.chance"] == pytest.approx(0.6, abs=0.05)
    assert tuned.values["model.arguments.idle"] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@default_precision()
def test_the_search_leaves_a_noisy_plateau():
    """Below 0.01, rejuvenation changes the error by far less than one run differs from another."""
    flow = fj.RK4(lambda t, x: jnp.array([x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]]), 0.05)
    model = fj.StateSpaceModel(
        lambda key, x, t0, t1: flow(key, x, t0, t1) + 0.1 * jax.random.normal(key, (2,)),
        fj.GaussianObservation(lambda x: x[:1], 0.5),
        interval=0.3,
        initial=fj.Gaussian(np.array([2.0, 0.0]), 0.1),
    )

    def error(filter):
        return fj.twin_experiment(key(77), filter, model, 15, runs=16, cycles=1000, spinup=100).rmse

    tuned = fj.tune(key(3), fj.ETPF(0.002), model, 15, "rejuvenation")
    best = min(error(fj.ETPF(x)).mean() for x in (0.02, 0.05, 0.1, 0.2))
    assert error(tuned.filter).mean() < 1.02 * best


def squared(root=1.0):
    """The roots -a and a fit alike."""
    return level(drift=root**2 / 10)


@pytest.mark.slow
def test_each_start_goes_as_it_would_alone_and_two_peaks_are_noticed():
    options = {"observations": YS, "runs": 4, "steps": 20, "constraints": {"root": "real"}}
    tune = functools.partial(fj.tune, key(), fj.ETKF(), members=50, parameters="root", **options)
    with pytest.warns(UserWarning, match="the starts disagree"):
        tuned = tune(squared, starts=[{"root": -1.5}, {}, {"root": 0.6}])
    roots = [float(x.values["model.arguments.root"]) for x in tuned.starts]
    exact = np.sqrt(10 * (PULLS @ YS[:, 0]) / (PULLS @ TIMES))
    error = tuned.standard_errors["model.arguments.root"]
    np.testing.assert_allclose(roots, [-exact, exact, exact], atol=error)
    assert tuned.score == min(x.score for x in tuned.starts)
    alone = tune(functools.partial(squared, root=-1.5))
    np.testing.assert_allclose(tuned.starts[0].history.loss, alone.history.loss)


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ([], "list of dicts"),
        ({"drift": 1}, "list of dicts"),
        ([{"noise": 1}], "start 0 names 'noise'.*model.arguments.drift"),
        ([{}, {"drift": -1}], "drift of start 1 must be"),
        ([{"drift": [1, 2]}], "drift of start 0"),
    ],
)
def test_bad_starts_are_named(starts, message):
    with pytest.raises(ValueError, match=message):
        fj.tune(key(), fj.ETKF(), level, 5, "drift", observations=YS, starts=starts)
