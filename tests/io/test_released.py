"""What release 0.2.0 stored opens, and resumes where it stopped."""

import json
import shutil

import numpy as np
import pytest
import released
import xarray as xr
from helpers import ROOT, key, lorenz_problem
from oceans import ocean, sightings

import fetpf_jax as fj


@pytest.fixture(autouse=True)
def stored(folder):
    shutil.copytree(ROOT / "tests/data/release-0.2", folder, dirs_exist_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "most"), [("adaptive", fj.lorenz63(), 4), ("localized", fj.lorenz96(8), 0.5)]
)
def test_an_adaptive_filter_goes_on_from_its_state_and_memory(name, model, most):
    filter, state = fj.load_filter(f"{name}-filter.json"), fj.load_state(f"{name}-state.json")
    twin = lorenz_problem(60, 6, model)[1]
    result = fj.assimilate(key(), filter, model, state, twin.observations[40:])
    assert (result.state.cycle, result.state.memory.analyses) == (60, 60)
    assert fj.rmse(result.mean, twin.states[40:]) < most


@pytest.mark.slow
def test_a_sweep_resumes_within_its_chunk():
    heard = []
    resumed = released.sweep(path="sweep.nc", progress=lambda done, _: heard.append(done))
    assert heard[0] > 1800
    np.testing.assert_allclose(resumed["rmse"], 57, rtol=0.25)  # The Kalman filter's error.


@pytest.mark.slow
def test_a_tuning_resumes():
    heard = []
    resumed = released.tune(checkpoint="tuning.partial", progress=lambda x, _: heard.append(x))
    assert heard[0] > 1
    np.testing.assert_allclose(resumed.history.loss, released.tune().history.loss)


@pytest.mark.slow
def test_a_killed_run_resumes_from_its_journal(fetpf):
    fetpf("assimilate walk.csv --model walk.py:model --resume walk-state.json -o all.nc")
    assert fj.load_result("all.nc")["observation"].values.ravel().tolist() == [1, 2, 0, 1, 3]


@pytest.mark.slow
def test_a_memory_resumes_and_an_analysis_is_drawn(fetpf, folder):
    ocean(4)[["height"]].to_netcdf("all.nc")
    sightings("height", [20, -40], [-30, 200], value=0.5).to_csv("seen.csv", index=False)
    fetpf("analyse all.nc --observations seen.csv --memory memory.json -o next")
    assert json.loads((folder / "next/memory.json").read_text())["cycle"] == 2
    assert set(xr.load_dataset("next/summary.nc")) == set(xr.load_dataset("summary.nc"))
    fetpf("plot summary.nc -o maps.png")
    assert (folder / "maps.png").stat().st_size > 10_000


@pytest.mark.slow
def test_files_of_version_3_open_and_resume():
    stored = ROOT / "tests/data/version-3"
    results = [fj.load_result(stored / name) for name in ("result.csv", "result.nc")]
    xr.testing.assert_equal(*results)
    state = fj.load_state(stored / "window-state.json")
    after = fj.assimilate(key(), fj.Iterative(lag=2), released.rotor(), state, [np.nan])
    before = results[0]["mean_z"].values[-1] @ [1, 1j]
    np.testing.assert_allclose([after.mean["z"][0], after.mean["steps"][0]], [1j * before, 4])
    state = fj.load_state(stored / "correction-state.json")
    after = fj.assimilate(key(), fj.ETKF(), released.learnt_level(), state, [1050.0])
    assert after.state.model_memory.correction.cycles == 3
