import dataclasses
import json

import numpy as np
import pytest
import xarray as xr
from helpers import default_precision, key

import fetpf_jax as fj
from fetpf_jax.batch import checkpoint, grid
from fetpf_jax.io.stored.sweeps import summarise

GRID = {"inflation": [1.0, 1.1], "noise": [1e3, 1e4, 1e5]}
PROTOCOL = {"runs": 3, "cycles": 30, "spinup": 5, "seed": 4, "batch": 2}


def setup(inflation, noise, members=4):
    return fj.ETKF(inflation), fj.local_level(observation_variance=noise), members


class Stop(Exception):
    pass


def stop_halfway(done, total):
    if done > total / 2:
        raise Stop


@pytest.mark.slow
def test_points_equal_single_experiments_and_only_sizes_compile_anew(monkeypatch):
    engines, engine = [], grid.Engine
    monkeypatch.setattr(grid, "Engine", lambda *arguments: engines.append(1) or engine(*arguments))
    dataset = fj.sweep(setup, GRID | {"members": [4, 6]}, **PROTOCOL)
    assert len(engines) == 2
    assert dataset["rmse"].dims == ("inflation", "noise", "members", "run")
    alone = fj.twin_experiment(key(4), *setup(1.1, 1e4, 6), runs=3, cycles=30, spinup=5)
    np.testing.assert_allclose(dataset["rmse"].sel(inflation=1.1, noise=1e4, members=6), alone.rmse)
    assert json.loads(dataset.attrs["settings"])["cycles"] == 30


def test_an_interrupted_sweep_resumes_to_the_same_numbers(folder):
    with pytest.raises(Stop):
        fj.sweep(setup, GRID, **PROTOCOL, path="sweep.nc", progress=stop_halfway)
    partial = fj.load_result("sweep.nc")
    assert (partial["status"] == 0).sum() == 8
    partial["spread"][0, 0, 0] = -1  # Shows that finished runs are not done again.
    partial.to_netcdf("sweep.nc", engine="h5netcdf")
    resumed = fj.sweep(setup, GRID, **PROTOCOL, path="sweep.nc")
    xr.testing.assert_equal(resumed["rmse"], fj.sweep(setup, GRID, **PROTOCOL)["rmse"])
    xr.testing.assert_identical(resumed, fj.load_result("sweep.nc"))
    assert resumed["spread"][0, 0, 0] == -1


@pytest.mark.parametrize("fate", ["kept", "damaged", "of another seed"])
def test_a_sweep_of_one_chunk_resumes_within_it(folder, monkeypatch, fate):
    monkeypatch.setitem(checkpoint.SECONDS_BETWEEN_SAVES, "chunk", 0)
    protocol, heard = {"runs": 2, "cycles": 1800, "spinup": 5}, []

    def sweep(**options):
        points = {"inflation": [1.0], "noise": [1e4]}
        return fj.sweep(setup, points, **protocol, **options)["rmse"]

    def stop_late(done, total):
        if done > 0.6 * total:
            raise Stop

    with pytest.raises(Stop):
        sweep(path="sweep.nc", progress=stop_late, seed=int(fate == "of another seed"))
    if fate == "damaged":
        (folder / "sweep.nc.chunk").write_bytes(b"PK")
    resumed = sweep(path="sweep.nc", progress=lambda done, _: heard.append(done))
    xr.testing.assert_identical(resumed, sweep())
    # The last whole block before the stop ended at cycle 1000 of both runs.
    assert (heard[0] == 2000, heard[-1]) == (fate == "kept", 3600)
    assert [path.name for path in folder.iterdir()] == ["sweep.nc"]


def test_unlike_sinkhorn_settings_do_not_share_a_batch(monkeypatch):
    engines, engine = [], grid.Engine
    monkeypatch.setattr(grid, "Engine", lambda *x: engines.append(x[1]) or engine(*x))

    def blurred(epsilon, tau):
        return fj.ETPF(tau, transport=fj.Sinkhorn(epsilon)), fj.lorenz63(), 4

    fj.sweep(blurred, {"tau": [0.1, 0.2], "epsilon": [0.5, 0.05]}, runs=1, cycles=3, spinup=0)
    epsilons = [[float(x.setup.filter.transport.epsilon) for x in setups] for setups in engines]
    assert epsilons == [[0.5, 0.5], [0.05, 0.05]]


def test_resuming_with_other_settings_is_refused(folder):
    def scaled(gain):
        model = fj.StateSpaceModel(
            lambda key, x, t0, t1: gain * x, fj.local_level().observation, initial=fj.Gaussian(0, 1)
        )
        return lambda inflation, noise: (fj.ETKF(inflation), model, 4)

    fj.sweep(scaled(0.9), GRID, **PROTOCOL, path="sweep.nc")
    fj.sweep(scaled(0.9), GRID, **PROTOCOL, path="sweep.nc")
    before = (folder / "sweep.nc").read_bytes()
    for build, axes, changes, named in [
        (scaled(0.9), GRID, {"seed": 5}, "seed"),
        (scaled(0.9), GRID | {"noise": [1.0]}, {}, "values that this grid lacks"),
        (scaled(0.9), GRID, {"runs": 2}, "more runs"),
        (scaled(0.9), GRID, {"scores": {"crps": "crps"}}, "scores"),
        (scaled(0.9), GRID, {"true_model": fj.local_level()}, "true_model"),
        (scaled(0.8), GRID | {"inflation": [1.0, 1.05, 1.1]}, {}, "gain"),
        (scaled(0.9), dict(reversed(GRID.items())), {}, "order of the grid"),
        (scaled(0.8), GRID, {}, "gain"),
        (setup, GRID, {}, "model.dynamics"),
    ]:
        with pytest.raises(ValueError, match=f"other settings .*{named}"):
            fj.sweep(build, axes, **PROTOCOL | changes, path="sweep.nc")
    assert (folder / "sweep.nc").read_bytes() == before


class Settings:
    noise = 1.0
    gain = 0.9


def walk(key, x, t0, t1):
    return x + Settings.noise * fj.gaussian(key, x.shape)


class Damped(fj.AbstractFilter):
    def update(self, key, forecast, weights, observation, y):
        return Settings.gain * forecast, fj.AnalysisInfo(y[0], 1.0)


@pytest.mark.parametrize(("changed", "named"), [("noise", "model.dynamics"), ("gain", "filter")])
def test_a_number_that_no_digest_sees_is_noticed_when_resuming(folder, monkeypatch, changed, named):
    def own(members):
        return Damped(), dataclasses.replace(fj.local_level(), dynamics=walk), members

    with default_precision():  # A change of 1% in noise of 1, on a level of 1000.
        for _ in range(2):
            fj.sweep(own, {"members": [3]}, **PROTOCOL, path="sweep.nc")
        monkeypatch.setattr(Settings, changed, 1.01 * getattr(Settings, changed))
        with pytest.raises(ValueError, match=f"other settings .the float32 values of {named}"):
            fj.sweep(own, {"members": [3]}, **PROTOCOL, path="sweep.nc")


def test_a_tuning_of_a_changed_model_starts_afresh(folder, monkeypatch):
    def first_step_heard(stop):
        def progress(done, total):
            heard.append(done)
            if done == stop:
                raise KeyboardInterrupt

        heard, model = [], dataclasses.replace(fj.local_level(), dynamics=walk)
        with pytest.raises(KeyboardInterrupt):
            fj.tune(key(), fj.ETKF(), model, 3, runs=2, checkpoint="partial", progress=progress)
        return heard[0]

    monkeypatch.setitem(checkpoint.SECONDS_BETWEEN_SAVES, "tuning", 0)
    assert (first_step_heard(2), first_step_heard(3)) == (1, 2)
    monkeypatch.setattr(Settings, "noise", 2.0)
    assert first_step_heard(4) == 1


def test_a_command_does_not_resume_with_a_changed_model(fetpf, folder):
    (folder / "mine.py").write_text(
        "import json, pathlib, jax\nimport fetpf_jax as fj\n"
        "class Settings:\n    gain = json.loads(pathlib.Path('gain.json').read_text())\n"
        "step = jax.jit(lambda key, x, t0, t1: Settings.gain * x)\n"
        "seen = fj.local_level().observation\n"
        "model = fj.StateSpaceModel(step, seen, initial=fj.Gaussian(0, 1))\n"
    )
    (folder / "gain.json").write_text("0.9")
    (folder / "first.csv").write_text("t,y\n0,1\n1,2\n")
    (folder / "next.csv").write_text("t,y\n2,1\n")
    flags = "--model mine.py:model --filter etkf --members 4"
    fetpf(f"assimilate first.csv {flags} --save-state state.json")
    fetpf(f"assimilate next.csv {flags} --resume state.json")
    (folder / "gain.json").write_text("0.8")
    (folder / "mine.py").rename("again.py")  # A process imports a model's file only once.
    flags = flags.replace("mine", "again")
    error = fetpf(f"assimilate next.csv {flags} --resume state.json", code=2).err
    assert "values of model.dynamics" in error


def test_failed_runs_are_counted_and_shown():
    dataset = fj.sweep(setup, GRID | {"inflation": [1.0, 1e300]}, **PROTOCOL)
    assert summarise(dataset)["failed_runs"].values.tolist() == [[0] * 3, [3] * 3]
    assert "9 failed runs" in fj.plot(dataset).get_suptitle()


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"run": [1]}, "cannot name"),
        (dict.fromkeys("abc", range(1000)), "1,000,000,000 points"),
        ({"a": range(10**9)}, "more than"),
        ({"a": []}, "list of values"),
        ({"a": [1, 1]}, "repeats"),
        ({"a": [1, "b"]}, "all numbers"),
    ],
)
def test_bad_grids(axes, message):
    with pytest.raises(ValueError, match=message):
        fj.sweep(setup, axes)
