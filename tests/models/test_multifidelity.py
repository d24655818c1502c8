"""Few costly runs for many members, against runs of all of them and a Kalman filter."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import NILE, default_precision, everything, first, kalman_nile, key

import fetpf_jax as fj


def with_few_runs(model, surrogate=None, runs=5):
    return dataclasses.replace(model, dynamics=fj.Multifidelity(model.dynamics, surrogate, runs))


def twin_run(filter, model, members, cycles):
    twin = fj.simulate(key(1), model, cycles)
    ensemble = model.sample_ensemble(key(2), members, twin.initial_state)
    result = fj.assimilate(key(), filter, model, ensemble, twin.observations)
    later = slice(cycles // 3, None)
    error = fj.rmse(result.mean[later], twin.states[later])
    return result, error, np.mean(result.spread[later] ** 2) ** 0.5 / error


@pytest.mark.slow
def test_the_costly_model_runs_so_often_and_a_perfect_surrogate_loses_nothing():
    calls = []

    def costly(rng, x, t0, t1):
        calls.append(t1)
        return x + np.sin(x[::-1])

    seen, members = (
        fj.GaussianObservation(first, 1.0),
        np.random.default_rng(0).normal(size=(30, 2)),
    )
    plain = fj.StateSpaceModel(lambda key, x, t0, t1: x + jnp.sin(x[::-1]), seen)
    model = fj.StateSpaceModel(fj.Multifidelity(fj.HostDynamics(costly), plain.dynamics, 4), seen)
    found, expected = (
        fj.assimilate(key(), fj.ETKF(), x, members, [0.5, np.nan, 1, 2], times=[0, 1, 2, 3])
        for x in (model, plain)
    )
    assert calls == [1] * 4 + [2] * 4 + [3] * 4 and found.model_runs.tolist() == [0, 4, 4, 4]
    np.testing.assert_allclose(found.state.ensemble, expected.state.ensemble, atol=1e-6)
    assert found.learnt["surrogate_correlation"][-1] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_with_no_surrogate_five_runs_do_nearly_as_well_as_a_thousand():
    with default_precision():
        _, every, _ = twin_run(fj.Bootstrap(), fj.lorenz63(), 1000, 1500)
        _, few, ratio = twin_run(fj.Bootstrap(), with_few_runs(fj.lorenz63()), 1000, 1500)
    assert few < 1.2 * every and 0.8 < ratio < 1.25


SURROGATES = {
    "biased": fj.lorenz96(forcing=6.0).dynamics,
    "noise": lambda key, x, t0, t1: 4 * fj.gaussian(key, x.shape, x.dtype),
    "not finite": lambda key, x, t0, t1: x * jnp.nan,
}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", SURROGATES)
def test_on_a_ring_a_bad_surrogate_costs_little_and_is_named(name):
    model = fj.lorenz96()
    letkf = fj.LETKF(fj.Localization(model.geometry, 2), 1.05)
    with default_precision():
        _, alone, _ = twin_run(letkf, model, 5, 240)
        result, error, ratio = twin_run(letkf, with_few_runs(model, SURROGATES[name]), 20, 240)
    assert error < 1.2 * alone and 0.8 < ratio < 1.6
    kinds = [finding.kind for finding in fj.diagnose(fj.to_xarray(result))]
    assert ("useless surrogate" in kinds) == (name != "biased")


@pytest.mark.slow
def test_a_models_own_noise_is_learnt():
    flows, exact = kalman_nile()
    model = with_few_runs(fj.local_level(initial_variance=1e5))

    def run(key):
        members = model.sample_ensemble(key, 200)
        return fj.smooth(key, fj.ETKF(), model, members, flows, times=np.arange(100))

    runs, deviations = (
        jax.vmap(run)(jax.random.split(key(), 8)),
        exact.filtered_state_cov[0, 0] ** 0.5,
    )
    errors = (runs.filtered_mean[..., 0] - exact.filtered_state[0]) / deviations
    assert np.mean(errors**2) ** 0.5 < 0.5
    assert np.mean(runs.filtered_spread[:, 20:, 0] / deviations[20:]) == pytest.approx(1, abs=0.12)
    assert np.mean(runs.log_likelihood) == pytest.approx(exact.llf, abs=2)


def cart(inputs):
    def roll(key, x, t0, t1):
        turned = x["heading"] + (x["gain"] * inputs["steer"] + 1) * (t1 - t0)
        return x | {"heading": turned, "steps": x["steps"] + 1}

    def start(key):
        heading, gain = fj.gaussian(key, (2,))
        return {"heading": 0.3 * heading, "gain": 1 + 0.3 * gain, "steps": 0}

    return fj.StateSpaceModel(
        fj.Multifidelity(roll),
        fj.GaussianObservation(lambda x: x["heading"], 0.01),
        initial=start,
        like=start(key()),
        periods={"heading": 2 * np.pi},
        bounds={"gain": (0, None)},
    )


@pytest.mark.slow
def test_what_is_learnt_goes_on_through_a_file_a_forecast_and_a_batch(folder):
    model, rng = fj.Driven(cart, ["steer"]), np.random.default_rng(0)
    times, steer = np.cumsum(rng.uniform(0.5, 1.5, 24)), rng.normal(size=24)
    twin = fj.simulate(key(1), model, times=times, inputs={"steer": steer})
    members = model.sample_ensemble(key(2), 40)

    def run(key, start, rows=slice(None)):
        options = {"times": times[rows], "inputs": {"steer": steer[rows]}}
        return fj.assimilate(key, fj.ETKF(), model, start, twin.observations[rows], **options)

    whole = run(key(), members)
    np.testing.assert_array_equal(whole.state.ensemble["steps"], 24)
    assert (
        abs(whole.mean["gain"][-1] - twin.states["gain"][-1]) < 3 * whole.spread["gain"][-1] < 0.2
    )
    fj.save_state("state.json", run(key(), members, slice(12)).state)
    rest = run(key(), fj.load_state("state.json"), slice(12, None))
    np.testing.assert_allclose(rest.mean["gain"], whole.mean["gain"][12:], atol=1e-8)
    batch = jax.vmap(lambda key: run(key, members).mean["gain"])(jnp.stack([key(), key(3)]))
    np.testing.assert_allclose(batch[0], whole.mean["gain"], atol=1e-6)
    ahead = fj.forecast(key(), model, whole.state, times=times[-1:] + 1, inputs={"steer": [0.0]})
    turn = ahead.mean["heading"][0] - whole.mean["heading"][-1]
    assert turn % (2 * np.pi) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_command_line_applies_it_to_any_model_and_resumes(fetpf):
    common = f"assimilate '{NILE}' --model local-level --model-runs 3 --skip-rows"
    line = "--filter iterative --members 20 --json -o"
    assert json.loads(fetpf(f"{common} 12- {line} all.nc").out)["model_runs"] == 3 * 9
    fetpf(f"{common} 7- {line} first.nc --save-state state.json")
    fetpf(f"{common} 2-6,12- {line} rest.nc --resume state.json")
    whole, rest = fj.load_result("all.nc"), fj.load_result("rest.nc")
    np.testing.assert_allclose(rest["mean"], whole["mean"][5:], rtol=1e-10)


@pytest.mark.filterwarnings("error")
def test_periods_and_discrete_leaves_may_be_given_by_name():
    model = fj.StateSpaceModel(
        fj.Multifidelity(lambda key, x, t0, t1: x, lambda key, x, t0, t1: x),
        fj.GaussianObservation(lambda x: x["angle"], 1.0),
        like={"angle": 0.0, "regime": 0.0},
        periods={"angle": 360},
        discrete={"regime": True},
    )
    assert (model.periods, model.discrete) == ((360, 0), (False, True))


@pytest.mark.slow
def test_it_runs_in_one_precision_after_the_other():
    def mean():
        members = np.random.default_rng(0).normal(size=(20, 3))
        return fj.assimilate(key(), fj.ETKF(), with_few_runs(fj.lorenz63()), members, [1.0]).mean

    double = np.asarray(mean())
    with default_precision():
        assert mean().dtype == np.float32 and np.isfinite(double + np.asarray(mean())).all()


def test_what_it_cannot_do_is_refused():
    model, members = with_few_runs(fj.lorenz63()), np.eye(6, 3)
    with pytest.raises(ValueError, match="at least so many members"):
        fj.assimilate(key(), fj.ETKF(), model, members[:4], [1.0])
    with pytest.raises(ValueError, match="give Multifidelity a surrogate"):
        fj.assimilate(key(), fj.ETKF(), dataclasses.replace(model, discrete=True), members, [1.0])
    regimes = fj.StateSpaceModel(
        fj.Multifidelity(lambda key, x, t0, t1: x),
        fj.GaussianObservation(lambda x: x["x"], 1.0),
        like={"x": 0.0, "regime": 0},
    )
    with pytest.raises(ValueError, match="give Multifidelity a surrogate"):
        fj.assimilate(key(), fj.ETKF(), regimes, {"x": np.ones(6), "regime": np.arange(6)}, [1.0])
    with pytest.raises(ValueError, match="runs must be a whole number of at least 3"):
        fj.Multifidelity(everything, runs=2)
