"""The package under JAX's checking modes, and `step` as the body of a scan."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FILTERS, everything, key

import fetpf_jax as fj
from fetpf_jax.diagnostics import metrics

MEMBERS = np.random.default_rng(0).normal(size=(6, 3))
YS = np.array([[0.5, np.nan, 1.0], [np.nan] * 3, [0.1, 0.2, 0.3]])


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        yield


def roll(key, x, t0, t1):
    return jnp.roll(x, 1) + 0.1 * jax.random.normal(key, x.shape, x.dtype)


def model(dynamics=roll):
    return fj.StateSpaceModel(
        dynamics, fj.GaussianObservation(everything, 1), initial=fj.Gaussian([0, 0, 1], [1, 2, 3])
    )


QUICK = {"etkf", "bootstrap"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in ("etkf", "bootstrap", "fetpf2", "sinkhorn", "lfetpf", "letkf", "adaptive")
    ],
)
def test_a_filter_runs_under_all_of_them(name):
    with strictly():
        result = fj.assimilate(key(), FILTERS[name](3), model(), MEMBERS, YS)
        assert np.isfinite(result.log_likelihood)


def test_every_filter_and_model_can_be_made_under_them():
    with strictly():
        made = [make(3) for make in FILTERS.values()]
        made += [fj.lorenz63(), fj.lorenz96(8), fj.local_level(), fj.FilterState(MEMBERS, [1] * 6)]
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(made) if isinstance(x, jax.Array))


@pytest.mark.slow
def test_the_other_drivers_and_the_metrics_run_under_them():
    with strictly():
        for system in (model(), fj.lorenz63(), fj.lorenz96(8), fj.local_level()):
            assert np.isfinite(fj.simulate(key(), system, 3).observations).all()
        twin = fj.simulate(key(), model(), 3)
        result = fj.smooth(key(), fj.ETKF(), model(), MEMBERS, YS, keep_ensembles=True)
        ahead = fj.forecast(key(), model(), result.state, 2)
        analysis, _ = fj.ETKF().analyse(key(), MEMBERS, model().observation, YS[0])
        dataset = fj.to_xarray(result, truth=twin.states, observations=YS)
        scores = [
            metrics.rmse(result.mean, twin.states),
            metrics.crps(result.ensembles, twin.states),
            metrics.quantiles(result.ensembles, [0.1, 0.9]),
            metrics.ranks(result.ensembles, twin.states),
            metrics.normalised_innovation(result.innovation, result.innovation_variance),
        ]
    assert all(np.isfinite(x).all() for x in (ahead.mean, analysis, dataset["crps"], *scores))


@pytest.mark.slow
def test_a_gradient_under_jit_runs_under_them():
    def loss(inflation):
        return fj.assimilate(key(), fj.ETKF(inflation), model(), MEMBERS, YS).log_likelihood

    with strictly():
        slope = jax.jit(jax.grad(loss))(1.1)
    np.testing.assert_allclose(slope, (loss(1.1 + 1e-6) - loss(1.1 - 1e-6)) / 2e-6, rtol=1e-5)


def test_the_modes_still_check_the_users_code():
    careless = model(lambda key, x, t0, t1: (jnp.ones((1, 3)) * x)[0])
    fj.assimilate(key(), fj.ETKF(), careless, MEMBERS, YS)
    with strictly(), pytest.raises(ValueError, match="rank_promotion"):
        fj.assimilate(key(), fj.ETKF(), careless, MEMBERS, YS)


@pytest.mark.parametrize("name", ["bootstrap", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_a_scan_of_steps_needs_no_memory_made_by_hand(name):
    filter = FILTERS[name](3)

    def scan(state):
        return jax.lax.scan(lambda x, y: fj.step(key(), filter, model(), x, y), state, YS)[1]

    estimates = scan(fj.FilterState.start(filter, model(), MEMBERS))
    np.testing.assert_allclose(
        estimates.mean, fj.assimilate(key(), filter, model(), MEMBERS, YS).mean, atol=1e-8
    )
    with pytest.warns(UserWarning, match=r"FilterState\.start"), pytest.raises(TypeError):
        scan(fj.FilterState(MEMBERS))
