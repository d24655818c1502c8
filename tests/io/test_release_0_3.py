"""What release 0.3.0 stored opens, and its work goes on to that release's own answers."""

import importlib
import json
import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT
from oceans import ocean, sightings

import fetpf_jax as fj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fetpf_jax.FilterWarning")]
STORED = ROOT / "tests/data/release-0.3"
EXPECTED = np.load(STORED / "expected.npz")


@pytest.fixture
def work(folder, monkeypatch):
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "work", raising=False)
    return importlib.import_module("work")


def test_an_interrupted_sweep_resumes_within_its_chunk(work):
    heard = []
    resumed = work.sweep(path="sweep.nc", progress=lambda done, _: heard.append(done))
    assert heard[:2] == [2400, 3400]  # The first point is done, and 500 cycles of each other run.
    np.testing.assert_allclose(resumed["rmse"], EXPECTED["sweep"], rtol=1e-9)


def test_an_interrupted_tuning_resumes(work):
    heard = []
    resumed = work.tune(checkpoint="tuning.partial", progress=lambda done, _: heard.append(done))
    assert heard[0] == 4
    np.testing.assert_allclose(resumed.history.loss, EXPECTED["tuning"], rtol=1e-9)


@pytest.mark.parametrize("name", ["iterative", "multifidelity", "adaptive", "hybrid"])
def test_a_filter_goes_on_from_its_state(work, name):
    work.RUNS[name] = fj.load_filter(f"{name}-filter.json"), work.RUNS[name][1]
    result = work.run(name, fj.load_state(f"{name}-state.json"), slice(10, 14))
    if name == "hybrid":
        np.testing.assert_allclose(result.mean, EXPECTED[name], rtol=1e-8)
    else:  # These promise their answers, and not their digits.
        assert np.all(abs(result.mean - EXPECTED[name]) < result.spread / 2)


def test_commands_resume_from_their_states(work, fetpf, folder):
    (folder / "next.csv").write_text("t,y\n3,1\n")
    flags = "--model work.py:model --filter etkf --members 6"
    fetpf(f"assimilate next.csv {flags} --resume command-state.json --save-state after.json")
    assert fj.load_state("after.json").cycle == 4
    fetpf("assimilate walk.csv --model walk.py:model --resume walk-state.json -o all.nc")
    assert fj.load_result("all.nc")["observation"].values.ravel().tolist() == [1, 2, 0, 1, 3]


def test_a_memory_resumes_and_the_other_files_open(work, fetpf, folder):
    ocean(4)[["height"]].to_netcdf("all.nc")
    sightings("height", [20, -40], [-30, 200], value=0.5).to_csv("seen.csv", index=False)
    fetpf("analyse all.nc --observations seen.csv --memory memory.json -o next")
    assert json.loads((folder / "next/memory.json").read_text())["cycle"] == 2
    fetpf("plot summary.nc -o maps.png")
    assert fj.load_result("result.nc")["observation"].values.ravel().tolist() == [1, 2, 0]
    assert fj.read_states("twin.csv").shape == (6, 2)
    assert fj.load_target("target.json", ["b", "a"]).factor.shape == (2, 1)
