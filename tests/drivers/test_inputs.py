import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import check_derivatives, kalman_smoother, key

import fetpf_jax as fj

TRANSITION, NOISE = np.array([[0.9, 0.2], [0.0, 0.8]]), np.diag([0.1, 0.2])
RNG = np.random.default_rng(0)
INPUTS = pd.DataFrame({"error": RNG.uniform(0.5, 2, 30), "push": RNG.normal(size=30)})


class Cart(eqx.Module):
    gain: jax.Array

    def __call__(self, inputs):
        def dynamics(key, state, t0, t1):
            noise = jnp.sqrt(np.diag(NOISE)) * fj.gaussian(key, (2,))
            return TRANSITION @ state + jnp.stack([0, self.gain * inputs["push"]]) + noise

        sensor = fj.GaussianObservation(lambda x: x[:1], inputs["error"] ** 2)
        return fj.StateSpaceModel(
            dynamics, sensor, initial=fj.Gaussian([0, 0], 1), names=["x", "v"]
        )


def cart(gain=1.0):
    return fj.Driven(Cart(jnp.asarray(gain)), ["push", "error"])


@pytest.fixture(scope="module")
def twin():
    return fj.simulate(key(1), cart(), inputs=INPUTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "members"), [(fj.ETKF(), 300), (fj.Bootstrap(0, 0.5), 2000), (fj.ETPF(0), 300)]
)
@pytest.mark.usefixtures("optimised")
def test_a_control_and_a_changing_error_agree_with_the_kalman_filter(twin, filter, members):
    def run(key):
        ensemble = cart().sample_ensemble(jax.random.fold_in(key, 99), members)
        result = fj.smooth(key, filter, cart(), ensemble, twin.observations, inputs=INPUTS)
        return result.filtered_mean, result.log_likelihood, result.mean, result.spread

    filtered, log_likelihood, means, spreads = jax.vmap(run)(jax.random.split(key(), 16))
    forcing, variances = np.outer(INPUTS["push"], [0, 1]), INPUTS["error"].to_numpy() ** 2
    exact = kalman_smoother(
        np.zeros(2),
        np.eye(2),
        TRANSITION,
        forcing,
        NOISE,
        np.eye(1, 2),
        variances,
        twin.observations,
    )
    np.testing.assert_allclose(filtered.mean(axis=0), exact.filtered_state.T, atol=0.1)
    assert log_likelihood.mean() == pytest.approx(exact.llf, abs=0.3)
    np.testing.assert_allclose(means.mean(axis=0), exact.smoothed_state.T, atol=0.1)
    np.testing.assert_allclose(
        spreads.mean(axis=0) ** 2, np.diagonal(exact.smoothed_state_cov), rtol=0.15
    )


@pytest.mark.slow
def test_stepping_and_resuming_repeat_one_run_whatever_holds_the_inputs(twin):
    model, filter, ys = cart(), fj.FETPF(1.0, 10), twin.observations
    ensemble = model.sample_ensemble(key(), 5)
    whole = fj.assimilate(key(), filter, model, ensemble, ys, inputs=INPUTS)
    start = fj.assimilate(key(), filter, model, ensemble, ys[:15], inputs=INPUTS[:15].to_xarray())
    rest = fj.assimilate(
        key(), filter, model, start.state, ys[15:], inputs=INPUTS[15:].to_dict("list")
    )
    np.testing.assert_array_equal(np.vstack([start.mean, rest.mean]), whole.mean)
    _, estimate = fj.step(key(), filter, model, start.state, ys[15], inputs=INPUTS.iloc[15])
    np.testing.assert_allclose(estimate.mean, whole.mean[15])
    assert (model.names, model.interval) == (("x", "v"), 1.0)


@pytest.mark.slow
def test_derivatives_reach_the_inputs_and_the_builders_leaves(twin):
    def loss(arguments):
        gain, inputs = arguments
        ensemble = cart(gain).sample_ensemble(key(), 5)
        return fj.assimilate(
            key(), fj.ETKF(), cart(gain), ensemble, twin.observations, inputs=inputs
        ).log_likelihood

    check_derivatives(loss, (1.0, {name: INPUTS[name].to_numpy() for name in INPUTS}))


def test_a_sensor_moves_and_a_start_may_depend_on_the_first_row():
    def build(inputs):
        sensor = fj.GaussianObservation(lambda x: x[inputs["site"]], 1e-12)
        return fj.StateSpaceModel(
            lambda key, x, t0, t1: x,
            sensor,
            initial=fj.Gaussian(inputs["level"] * jnp.arange(3), 0),
        )

    model, inputs = fj.Driven(build, ["site", "level"]), {"site": [2, 0, 1], "level": 10.0}
    np.testing.assert_allclose(
        fj.simulate(key(), model, inputs=inputs).observations[:, 0], [20, 0, 10], atol=1e-4
    )
    assert model.sample_ensemble(key(), 2, inputs=inputs).tolist() == [[0, 10, 20]] * 2
    with pytest.raises(ValueError, match="depends on its inputs; give inputs="):
        model.sample_ensemble(key(), 2)


@pytest.mark.slow
def test_twin_experiments_sweeps_and_tuning_take_inputs():
    inputs = {"push": 5 * np.sin(np.arange(700.0)), "error": 0.5}
    lengths = {"runs": 2, "cycles": 700, "spinup": 10, "inputs": inputs}
    scores = fj.twin_experiment(key(), fj.ETKF(), cart(), 50, **lengths)
    np.testing.assert_allclose(scores.rmse, scores.spread, rtol=0.1)
    dataset = fj.sweep(lambda gain: (fj.ETKF(), cart(gain), 50), {"gain": [1.0]}, **lengths)
    np.testing.assert_allclose(dataset["rmse"][0], scores.rmse)

    observations = fj.simulate(key(), cart(), inputs=inputs).observations
    for data in ({"observations": observations}, {"true_model": cart(), "score_cycles": 8}):
        options = {"steps": 80, "runs": 2, "inputs": inputs, "objective": "log_likelihood"}
        tuned = fj.tune(key(), fj.ETKF(), cart(0.5), 20, "gain", **options, **data)
        assert tuned.model.build.gain == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "needs the inputs 'push', 'error'"),
        (INPUTS[["push"]], "no column 'error'"),
        (INPUTS[:5], "must have 30 rows, got 5"),
        (
            INPUTS.assign(push=INPUTS["push"].where(INPUTS.index != 7)),
            "'push' is missing or infinite in row 7",
        ),
        (
            INPUTS.assign(error=INPUTS["error"].where(INPUTS.index != 3, 0)),
            "cycle 3 .* this row's inputs, .* R must be",
        ),
    ],
)
def test_refusals(twin, inputs, message):
    with pytest.raises((ValueError, fj.FilterError), match=message):
        fj.assimilate(key(), fj.ETPF(), cart(), np.eye(2), twin.observations, inputs=inputs)


def test_a_plain_model_refuses_inputs():
    with pytest.raises(ValueError, match="this model has none"):
        fj.simulate(key(), fj.local_level(), 30, inputs=INPUTS)
