import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import P, kalman_nile, key, lorenz_problem
from jax.sharding import PartitionSpec

import fetpf_jax as fj
from fetpf_jax._jax.draws import subkeys


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.ETPF(0), fj.FETPF(1.0, 5000, 1.0), fj.Bootstrap(0, 0.5)])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.usefixtures("optimised")
def test_the_nile_agrees_with_the_kalman_filter(filter, gaps):
    flows, kalman = kalman_nile()
    assert kalman.llf == pytest.approx(-639.3007, abs=1e-4)
    years = np.arange(100)
    if gaps:  # Some years are NaN, and others are not there at all.
        flows, kalman = kalman_nile(flows=np.where((years < 2) | (years % 20 > 12), np.nan, flows))
        years = years[years % 20 < 18]
    model = fj.local_level()

    def run(key):
        ensemble_key, key = jax.random.split(key)
        ensemble = model.sample_ensemble(ensemble_key, 2000)
        result = fj.assimilate(key, filter, model, ensemble, flows[years], times=years)
        return result.mean[:, 0], result.spread[:, 0] ** 2, result.log_likelihood

    found = jax.vmap(run)(subkeys(key(), 12))
    expected = kalman.filtered_state[0, years], kalman.filtered_state_cov[0, 0, years], kalman.llf
    for runs, exact in zip(found, expected, strict=True):
        errors = (runs.mean(axis=0) - exact) / (runs.std(axis=0, ddof=1) / 12**0.5)
        assert np.sqrt(np.mean(errors**2)) < (3 if np.ndim(exact) == 0 else 1.8)
        np.testing.assert_allclose(runs.mean(axis=0), exact, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.FETPF(P), fj.Bootstrap()])
def test_going_on_and_stepping_repeat_one_run(filter):
    model, twin, ensemble = lorenz_problem(12)
    whole = fj.assimilate(key(), filter, model, ensemble, twin.observations)
    start = fj.assimilate(key(), filter, model, ensemble, twin.observations[:6])
    rest = fj.assimilate(key(), filter, model, start.state, twin.observations[6:])
    np.testing.assert_array_equal(np.vstack([start.mean, rest.mean]), whole.mean)
    assert start.log_likelihood + rest.log_likelihood == pytest.approx(whole.log_likelihood)

    state = fj.FilterState(ensemble, np.ones(5) if filter.weighted else None)
    _, estimates = jax.lax.scan(
        lambda state, y: fj.step(key(), filter, model, state, y), state, twin.observations
    )
    np.testing.assert_allclose(estimates.mean, whole.mean, atol=1e-9)
    timed = fj.assimilate(key(), filter, model, ensemble, twin.observations, times=twin.times)
    np.testing.assert_allclose(timed.mean, whole.mean, atol=1e-9)


def test_a_cycle_with_nothing_observed_only_forecasts(reference):
    result = fj.assimilate(
        key(), fj.ETPF(), fj.lorenz63(), reference["forecast"], [np.nan, 1.0], keep_ensembles=True
    )
    expected = reference["forecast_after_12_rk4_steps_of_0.01"]
    np.testing.assert_allclose(result.ensembles[0], expected, atol=1e-12)
    np.testing.assert_allclose(result.spread[0], expected.std(axis=0, ddof=1))
    assert result.innovation_variance[0, 0] == pytest.approx(expected[:, 0].var(ddof=1) + 8)
    assert (result.log_likelihoods[0], result.effective_size[0]) == pytest.approx((0, 5))


def test_a_masked_observation_is_missing():
    masked = np.ma.array([1.0, -999.0], mask=[False, True])
    assert (
        fj.assimilate(key(), fj.ETKF(), fj.local_level(), np.eye(3, 1), masked).log_likelihoods[1]
        == 0
    )


@pytest.mark.slow
def test_a_failed_run_is_marked_or_raised_and_leaves_its_neighbours_untouched():
    model, twin, ensemble = lorenz_problem(5)

    def run(ensemble, throw=False):
        return fj.assimilate(key(), fj.FETPF(P), model, ensemble, twin.observations, throw=throw)

    clean, mixed = (jax.vmap(run)(jnp.stack([ensemble, ensemble * x])) for x in (1, np.nan))
    np.testing.assert_array_equal(mixed.mean[0], clean.mean[0])
    assert mixed.status.tolist() == [[0] * 5, [fj.Status.NON_FINITE_STATE] * 5]
    assert np.isnan(mixed.mean[1]).all()
    with pytest.raises(fj.FilterError, match="cycle 0 failed with NON_FINITE_STATE"):
        run(ensemble * np.nan, throw=True)
    with pytest.raises(Exception, match="NON_FINITE_STATE"):
        jax.block_until_ready(jax.jit(lambda x: run(x, throw=True).mean)(ensemble * np.nan))


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
def test_plain_jit_nested_vmap_and_shard_map_agree_with_a_loop(native):
    model, twin, ensemble = lorenz_problem(4)

    def run(key, filter, model):
        return fj.assimilate(key, filter, model, ensemble, twin.observations, throw=False).mean

    def make(inflation):
        return fj.FETPF(P, 10, inflation, transport=fj.Exact(native=native))

    keys, inflations = subkeys(key(), 2), np.array([1.0, 1.2, 1.5])
    nested = jax.vmap(jax.vmap(run, (None, 0, None)), (0, None, None))
    mesh, runs = jax.sharding.Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    sharded = jax.shard_map(
        nested,
        mesh=mesh,
        in_specs=(runs, PartitionSpec(), PartitionSpec()),
        out_specs=runs,
        check_vma=False,
    )
    found = np.asarray(jax.jit(sharded)(keys, jax.vmap(make)(inflations), model))
    single = jax.jit(run)
    for i, j in np.ndindex(2, 3):
        np.testing.assert_allclose(
            found[i, j], single(keys[i], make(inflations[j]), model), atol=1e-9
        )
    assert single._cache_size() == 1


@pytest.mark.slow
def test_float32_stays_float32_and_follows_float64():
    model, twin, ensemble = lorenz_problem(3)
    double, single = (
        fj.assimilate(key(), fj.FETPF(P), model, ensemble.astype(t), twin.observations)
        for t in (float, np.float32)
    )
    assert single.mean.dtype == single.log_likelihood.dtype == np.float32
    np.testing.assert_allclose(single.mean, double.mean, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 2, 2]}, "row 2 is 2.0, after 2.0"),
        ({"times": [1, 3, 2]}, "row 2 is 2.0, after 3.0"),
        ({"times": [-1, 1, 2]}, "before the ensemble's time"),
        ({"times": [1, 2]}, r"times must have shape \(3,\)"),
        ({"observations": [1, np.inf, 2]}, "row 1 is infinite"),
        ({"observations": np.ones((3, 2))}, "shape that the operator gives"),
        ({"ensemble": np.ones((3, 5))}, r"states have shape \(3,\), got \(5,\)"),
        ({"gradient_window": 0}, "gradient_window must be"),
    ],
)
def test_refusals(changes, message):
    arguments = {"ensemble": np.eye(3), "observations": np.ones(3)} | changes
    with pytest.raises(ValueError, match=message):
        fj.assimilate(key(), fj.ETPF(), fj.lorenz63(), **arguments)


def test_traced_times_that_go_backwards_give_a_status():
    def statuses(times):
        return fj.assimilate(
            key(), fj.ETPF(), fj.local_level(), np.eye(3, 1), np.ones(3), times=times, throw=False
        ).status

    assert jax.jit(statuses)(np.array([0.0, 2, 1])).tolist() == [0, 0, fj.Status.INVALID_TIME]


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_nothing_slow():
    script = """
import sys, jax
before = dict(jax.config.values)
from fetpf_jax import *
assert before.items() <= jax.config.values.items()
assert not {"ot", "ott", "optax", "xarray", "pandas", "matplotlib"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)  # Raises if a backend has started.
print(len(jax.devices()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "3\n"
