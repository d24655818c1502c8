import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import everything, example_model, key
from host_models import walk
from scipy.integrate import solve_ivp

import fetpf_jax as fj

ENSEMBLE, YS = np.random.default_rng(0).normal(size=(4, 2)), np.ones((6, 2))


def model_of(function, **options):
    sensor = fj.GaussianObservation(everything, 1.0)
    return fj.StateSpaceModel(
        fj.HostDynamics(function, **options), sensor, initial=fj.Gaussian([0, 0], 1)
    )


@pytest.mark.slow
def test_it_runs_once_per_member_and_cycle_in_every_driver():
    calls = []
    model = model_of(lambda *arguments: calls.append(arguments[2:]) or walk(*arguments))

    def counted(driver, *arguments, **options):
        calls.clear()
        driver(key(), *arguments, **options)
        return len(calls)

    assert counted(fj.assimilate, fj.Adaptive(), model, ENSEMBLE, YS) == 24
    assert calls[-1] == (5.0, 6.0)
    assert counted(fj.smooth, fj.ETKF(), model, ENSEMBLE, YS, times=np.arange(6), lag=2) == 20
    assert counted(fj.step, fj.ETKF(), model, fj.FilterState(ENSEMBLE), YS[0]) == 4
    assert counted(fj.forecast, model, ENSEMBLE, 3) == 12
    assert counted(fj.simulate, model, 7) == 7
    assert counted(fj.twin_experiment, fj.ETKF(), model, 4, runs=3, cycles=5, spinup=0) == 3 * 5 * 5


@contextlib.contextmanager
def dask_client():
    from distributed import Client, LocalCluster

    options = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_draws_repeat_whatever_the_workers():
    def ensembles(executor):
        return fj.forecast(key(), model_of(walk, executor=executor), 0 * ENSEMBLE, 50).ensembles

    alone = ensembles(None)
    steps = np.diff(alone, axis=0)
    assert steps.std() == pytest.approx(1, rel=0.15) and len(np.unique(steps)) == steps.size
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(ensembles(pool), alone)
    with dask_client() as client:
        np.testing.assert_array_equal(ensembles(client.get_executor()), alone)


def test_members_run_side_by_side():
    meeting = threading.Barrier(4, timeout=20)
    with ThreadPoolExecutor(4) as pool:
        model = model_of(lambda rng, state, t0, t1: state + 0 * meeting.wait(), executor=pool)
        np.testing.assert_array_equal(
            fj.forecast(key(), model, ENSEMBLE, 2).ensembles[-1], ENSEMBLE
        )


def test_a_whole_ensemble_and_a_rows_inputs():
    def shift(rng, states, t0, t1, push):
        assert states.shape == (4, 2)
        return states + push

    model = fj.Driven(
        lambda inputs: model_of(shift, whole_ensemble=True, arguments=[inputs["u"]]), "u"
    )
    ahead = jax.vmap(lambda u: fj.forecast(key(), model, ENSEMBLE, inputs={"u": u}, throw=False))(
        np.eye(2) + 1
    )
    np.testing.assert_allclose(
        ahead.mean - ENSEMBLE.mean(axis=0), [[[2, 2], [3, 3]], [[1, 1], [3, 3]]]
    )


def fragile(rng, state, t0, t1):
    if t0 == 0 and state[0] == ENSEMBLE[2, 0]:
        raise ZeroDivisionError("too dry")
    return state


@pytest.mark.slow
@pytest.mark.parametrize("driver", [fj.assimilate, fj.smooth])
def test_an_exception_has_its_member_time_and_traceback(driver):
    with pytest.raises(
        fj.FilterError, match=r"time 0 to 1, .* member 2 raised ZeroDivisionError: too dry"
    ) as caught:
        driver(key(), fj.ETKF(), model_of(fragile), ENSEMBLE, YS)
    assert "in fragile" in caught.value.__notes__[0]
    with pytest.raises(fj.FilterError, match=r"returned shape \(1,\) for \(2,\)"):
        driver(key(), fj.ETKF(), model_of(lambda rng, state, t0, t1: state[:1]), ENSEMBLE, YS)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.ETPF(0), fj.Adaptive(), fj.Bootstrap()])
@pytest.mark.parametrize("y", [1.0, np.nan])
def test_a_failed_member_is_left_out_rebuilt_and_counted(filter, y):
    result = fj.smooth(key(), filter, model_of(fragile, on_failure="drop"), ENSEMBLE, y * YS[:2])
    survivors = np.delete(ENSEMBLE, 2, axis=0)
    weights = np.exp(-np.nansum((survivors - y) ** 2, axis=1) / 2)
    assert result.failed_members.tolist() == [1, 0]
    assert np.isfinite(result.state.ensemble).all() and np.isfinite(result.mean).all()
    tolerance = 0.1 if isinstance(filter, fj.Adaptive) and y == 1 else 1e-9
    np.testing.assert_allclose(
        result.filtered_mean[0], np.average(survivors, 0, weights), atol=tolerance
    )


def test_gradients_are_refused_and_untraceable_code_is_pointed_here():
    with pytest.raises(TypeError, match="HostDynamics has no derivative"):
        jax.grad(lambda x: fj.assimilate(key(), fj.ETKF(), model_of(walk), x, YS).log_likelihood)(
            ENSEMBLE
        )

    def in_place(key, state, t0, t1):
        state[0] = 1

    for dynamics in (
        lambda key, state, t0, t1: solve_ivp(lambda t, x: -x, (t0, t1), state).y[:, -1],
        lambda key, state, t0, t1: state if state[0] > 0 else -state,
        fj.RK4(lambda t, x: np.array([x[1], -x[0]]), 0.1),
        in_place,
    ):
        with pytest.raises(TypeError, match=r"cannot trace .* fj.HostDynamics"):
            fj.forecast(
                key(), fj.StateSpaceModel(dynamics, model_of(walk).observation), ENSEMBLE, 1
            )


@pytest.mark.slow
def test_lorenz63_through_scipy_scores_as_the_built_in_model():
    outside, inside = (
        example_model("costly-models.md", "convection.py")["convection"](),
        fj.lorenz63(),
    )
    twin = fj.simulate(key(1), inside, 150)
    ensemble = inside.sample_ensemble(key(2), 10, twin.initial_state)
    found, expected = (
        fj.assimilate(key(), fj.ETKF(1.05), x, ensemble, twin.observations)
        for x in (outside, inside)
    )
    assert fj.rmse(found.mean, twin.states) == pytest.approx(
        float(fj.rmse(expected.mean, twin.states)), rel=0.02
    )


MODEL = """
import os, signal
import fetpf_jax as fj

def advance(rng, state, t0, t1):
    with open("calls", "a") as file:
        print(t0, os.getpid(), file=file)
    if t0 == 3 and os.path.exists("kill"):
        os.kill(os.getpid(), signal.SIGKILL)
    if t0 == 3 and os.path.exists("raise"):
        raise KeyError("grid")
    return state + rng.normal(size=1)

sensor = fj.GaussianObservation(lambda x: x, 1.0)
model = fj.StateSpaceModel(fj.HostDynamics(advance), sensor, initial=fj.Gaussian([0.0], 1.0))
"""
LINE = "assimilate data.csv --model mine.py:model --members 4 --filter etkf"


@pytest.fixture
def calls(folder):
    (folder / "mine.py").write_text(MODEL)
    (folder / "data.csv").write_text("t,y\n" + "".join(f"{k},{k % 3}\n" for k in range(7)))

    def take():
        found = np.loadtxt("calls", ndmin=2)
        os.remove("calls")
        return found

    return take


@pytest.mark.slow
def test_workers_on_the_command_line(fetpf, folder, calls):
    fetpf(f"{LINE} -o alone.nc")
    assert len(calls()) == 24
    fetpf(f"{LINE} -o pool.nc --workers 2")
    assert os.getpid() not in calls()[:, 1]
    with dask_client() as client:
        fetpf(f"{LINE} -o dask.nc --workers {client.scheduler.address}")
    for name in ("pool.nc", "dask.nc"):
        xr.testing.assert_equal(fj.load_result(name), fj.load_result("alone.nc"))
    (folder / "raise").touch()
    printed = fetpf(LINE, code=1).err
    assert "member 0 raised KeyError" in printed and 'mine.py", line 11, in advance' in printed


@pytest.mark.slow
def test_a_kill_loses_one_cycle(fetpf, folder, calls):
    fetpf(f"{LINE} -o whole.nc")
    (folder / "kill").touch()
    killed = subprocess.run(
        [sys.executable, "-m", "fetpf_jax", *LINE.split(), "--save-state", "s.json"]
    )
    assert killed.returncode == -9
    os.remove("kill")
    calls()
    fetpf(f"{LINE} --resume s.json --save-state s.json -o resumed.nc")
    assert sorted(set(calls()[:, 0])) == [3, 4, 5]
    xr.testing.assert_equal(fj.load_result("resumed.nc"), fj.load_result("whole.nc"))
    assert not (folder / "s.json.journal").exists()


def test_only_a_model_on_the_host_makes_a_driver_wait(monkeypatch):
    host, waits = fj.HostDynamics(lambda rng, x, t0, t1: x), []
    hidden = jax.jit(lambda *arguments: host(*arguments))
    monkeypatch.setattr(jax, "block_until_ready", waits.append)

    def is_waited_for(dynamics):
        model, state = fj.StateSpaceModel(dynamics, fj.local_level().observation), np.eye(3, 1)
        for _ in range(2):  # The second step finds a compiled program.
            waits.clear()
            fj.step(jax.random.key(0), fj.ETKF(), model, fj.FilterState(state), 1.0)
        return bool(waits)

    models = host, hidden, fj.local_level().dynamics, lambda key, x, t0, t1: x
    assert list(map(is_waited_for, models)) == [True, True, False, False]
