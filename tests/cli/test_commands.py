import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import NILE, ROOT, P, kalman_nile, key

import fetpf_jax as fj
from fetpf_jax.cli import settings
from fetpf_jax.transport.exact import kernel

SHORT = "--runs 2 --cycles 40"
MODEL = """
import jax.numpy as jnp
import fetpf_jax as fj

def spiral(noise=0.1):
    def field(t, x):
        return jnp.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])
    return fj.StateSpaceModel(
        fj.RK4(field, 0.1), fj.GaussianObservation(lambda x: x[0], noise), 0.5,
        initial=fj.Gaussian([1.0, 0.0], 0.2), names=["u", "v"], observed_names=["=u"],
    )

def broken():
    return 1 / 0
"""


def test_run_prints_the_librarys_scores(fetpf):
    printed = json.loads(
        fetpf(
            f"run {SHORT} --seed 3 --inflation 1.4 --sampler laplace --target clusters --json"
        ).out
    )
    filter = fj.FETPF(fj.LORENZ63_CLUSTERS, 100, 1.4, sampler=fj.laplace)
    scores = fj.twin_experiment(key(3), filter, fj.lorenz63(), 5, runs=2, cycles=40, spinup=4)
    assert printed["rmse"] == pytest.approx(scores.rmse.mean())
    assert printed["rmse_standard_error"] == pytest.approx(abs(np.diff(scores.rmse)[0]) / 2)
    assert printed["rmse_time_mean"] == pytest.approx(scores.rmse_time_mean.mean())
    assert printed["failed_runs"] == 0
    assert printed["compile_seconds"] > 0 < printed["run_seconds"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --member 5", "--member"),
        ("run --members five", "five"),
        ("run --members 1", "at least 2"),
        ("run --members 1000000", "GiB of memory"),
        ("run --inflation nan", "inflation must be positive"),
        ("run --inflation 0", "inflation must be positive"),
        ("run --seed -1", "seed"),
        ("run --cycles 10 --spinup 10", "spinup must be less than cycles"),
        ("run --filter etpf --synthetic 0", "--synthetic does not apply to the filter etpf"),
        ("run --epsilon 0.1", "--epsilon does not apply"),
        ("run --filter kalman", "--filter must be"),
        ("run --filter letkf", "needs a model with a geometry"),
        ("run --target nothing", "--target must be"),
        ("run --model lorenz", "--model must be"),
        ("run --model mine.py:broken", "mine.py, line 14: ZeroDivisionError"),
        ("run --model mine.py:other", "defines no 'other'"),
        ("run --set size=4", "no argument 'size'"),
        ("sweep --grid members=5,x", "--grid members takes"),
        ("sweep --grid filter=etpf,etkf --gamma 0.5", "--gamma does not apply"),
        ("assimilate absent.csv", "absent.csv: No such file"),
        ("assimilate nile.csv -o nile.csv", "would be overwritten"),
        ("assimilate nile.csv -o absent/out.csv", "does not exist"),
        ("assimilate nile.csv --columns '\x1b[31mflow'", r"no column '\x1b[31mflow'"),
        ("assimilate nile.csv --model lorenz96", "observes 40"),
        ("plot nile.csv", "cannot be read as a result"),
        ("tune --parameters alpha", "no parameter 'alpha'"),
        ("tune --filter etpf --learn", "--learn does not apply"),
        ("tune --skewed", "--skewed does not apply without --learn"),
        (
            f"tune --filter '{ROOT}/tests/data/version-1/trained-filter.json' --learn --skewed",
            "--skewed does not apply to a saved network",
        ),
        ("climatology --members 5", "without --clusters"),
        ("simulate --cycles 0", "cycles must be"),
        ("walk", "walk"),
    ],
)
def test_bad_input_gets_one_line(fetpf, folder, line, message):
    shutil.copy(NILE, folder)
    (folder / "mine.py").write_text(MODEL)
    printed = fetpf(line, code=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1), printed.err


def test_runs_that_all_fail_are_counted_and_an_error(fetpf):
    printed = fetpf(f"run {SHORT} --filter etkf --inflation 1e200 --json", code=1)
    assert [json.loads(printed.out)[name] for name in ("rmse", "failed_runs")] == [None, 2]
    assert "2 of 2 runs failed" in printed.err


def test_the_nile(fetpf):
    printed = fetpf(
        f"assimilate {NILE} --model local-level --filter etpf --rejuvenation 0 "
        "--members 5000 --json"
    )
    estimates, (_, kalman) = pd.read_csv("nile-estimates.csv"), kalman_nile()
    assert json.loads(printed.out)["log_likelihood"] == pytest.approx(kalman.llf, abs=0.4)
    assert estimates["time"].tolist() == list(range(1871, 1971))
    np.testing.assert_allclose(estimates["mean_level"], kalman.filtered_state[0], atol=12)
    assert printed.err == ""


@pytest.mark.slow
def test_losing_track_is_a_warning_with_a_remedy(fetpf):
    printed = fetpf(f"assimilate {NILE} --set level_variance=1 --set observation_variance=100")
    assert "lost track" in printed.err
    assert "--inflation" in printed.err


@pytest.mark.slow
def test_a_users_model_through_every_command(fetpf, folder):
    (folder / "mine.py").write_text(MODEL)
    model = "--model mine.py:spiral --set noise=0.05"
    fetpf(f"simulate {model} --cycles 60 -o twin.csv")
    assert (folder / "twin.csv").read_text().startswith("time,'=u,true_u,true_v")
    printed = fetpf(
        f"assimilate twin.csv {model} --filter fetpf --members 10 -o out.nc --json "
        "--save-state s.json"
    )
    assert "Deriving a climatology" in printed.err
    assert json.loads(printed.out)["rmse"] < 0.25
    (folder / "next.csv").write_text("time,=u\n30,1\n")
    assert "Deriving" not in fetpf(f"assimilate next.csv {model} --resume s.json").err
    fetpf("plot out.nc --components v --last 20")
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")

    fetpf("climatology twin.csv --rank 1 -o target.json")
    tuned = json.loads(
        fetpf(
            f"tune twin.csv {model} --members 6 --target target.json "
            "--parameters gamma,observation.covariance --steps 3 --runs 2 --json"
        ).out
    )["values"]
    assert fj.load_filter("filter.json").shrinkage.gamma == tuned["filter.shrinkage.gamma"] != 0.5
    variance = tuned["model.observation.covariance"]
    assert fj.load_model("filter.json", fj.lorenz63()).observation.covariance == variance != 0.05
    assert json.loads(fetpf(f"run {model} {SHORT} --filter filter.json --json").out)["members"] == 6
    assert "does not apply" in fetpf(f"run {model} --filter filter.json --inflation 2", code=2).err


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
def test_resuming_gives_the_numbers_of_one_long_run(fetpf, timed):
    fetpf("simulate --cycles 700 -o twin.csv")
    frame = pd.read_csv("twin.csv").drop(columns=[] if timed else "time")
    frame.loc[::7, "x"] = np.nan
    for name, rows in {"all": frame, "old": frame[:333], "new": frame[333:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    flags = "--model lorenz63 --members 5"
    fetpf(f"assimilate all.csv {flags} --seed 2 -o all.nc")
    fetpf(f"assimilate old.csv {flags} --seed 2 -o old.nc --save-state state.json")
    fetpf(f"assimilate new.csv {flags} -o new.nc --resume state.json")
    xr.testing.assert_equal(
        fj.load_result("new.nc"), fj.load_result("all.nc").isel(time=slice(333, None))
    )
    assert (
        "filter.inflation"
        in fetpf(f"assimilate new.csv {flags} --inflation 2 --resume state.json", 2).err
    )
    if timed:
        assert (
            "only the new rows" in fetpf(f"assimilate all.csv {flags} --resume state.json", 2).err
        )


@pytest.mark.parametrize("suffix", ["tsv", "xlsx", "nc"])
def test_simulated_data_reads_back_in_every_form(fetpf, suffix):
    for name in ("twin.csv", f"twin.{suffix}"):
        fetpf(f"simulate --cycles 5 -o {name}")
    found, expected = (
        fj.read_observations(name, state_names="xyz") for name in (f"twin.{suffix}", "twin.csv")
    )
    np.testing.assert_allclose(
        np.c_[found.times, found.values, found.truth],
        np.c_[expected.times, expected.values, expected.truth],
    )


@pytest.mark.slow
def test_a_sweep_applies_each_flag_to_the_filters_that_have_it(fetpf):
    flags = "--model lorenz96 --set size=8 --grid filter=letpf,letkf"
    flags += " --grid inflation=1,1.3 --grid radius=1,2"
    points = json.loads(fetpf(f"sweep {flags} {SHORT} --json").out)["points"]
    rmse = fj.load_result("sweep.nc")["rmse"].mean("run")
    np.testing.assert_allclose([point["rmse"] for point in points], rmse.values.ravel())
    assert (rmse.loc["letpf", 1] == rmse.loc["letpf", 1.3]).all()
    assert len(np.unique(rmse)) == 6
    fetpf("plot sweep.nc")


def test_a_climatology_is_a_target(fetpf):
    fetpf("climatology")
    np.testing.assert_allclose(fj.load_target("target.json"), P, atol=0.03)


def test_stored_work_of_format_version_1_resumes(fetpf, folder):
    shutil.copytree(ROOT / "tests/data/version-1", folder, dirs_exist_ok=True)
    stored = fj.load_result("sweep.nc")
    fetpf("sweep --model local-level --grid inflation=1,2 --runs 2 --cycles 10")
    xr.testing.assert_identical(fj.load_result("sweep.nc"), stored)
    (folder / "next.csv").write_text("time,y\n4,1000\n")
    fetpf("assimilate next.csv --resume state.json --save-state state.json")
    assert fj.load_state("state.json").cycle == 5


@pytest.mark.parametrize("command", ["info", f"run {SHORT} --model local-level --filter etkf"])
def test_the_devices_are_named_and_so_is_an_idle_gpu(fetpf, monkeypatch, command):
    monkeypatch.setattr("fetpf_jax.cli.settings._DRIVER_FILES", ["nvidia0"])
    printed = fetpf(command).out
    assert "2 x cpu" in printed and "unused" not in printed
    Path("nvidia0").touch()
    assert "unused, since JAX_PLATFORMS is cpu" in fetpf(command).out
    monkeypatch.delenv("JAX_PLATFORMS")
    assert "'.[cuda]'" in json.loads(fetpf(f"{command} --json").out)["unused_gpu"]


def test_beside_a_gpu_analyse_has_a_thread_for_each_core(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr("os.cpu_count", lambda: 16)
    assert settings.host_threads() == 16


def test_a_solver_for_another_device_is_refused_in_words(fetpf, monkeypatch):
    monkeypatch.setitem(kernel.KERNELS, "cuda", kernel.CUDA)
    error = fetpf(f"run {SHORT} --transport cuda", code=2).err
    assert ("no nvcc" if kernel.load_error("cuda") else "only on an NVIDIA GPU") in error


def test_info(fetpf):
    assert json.loads(fetpf("info --json").out)["exact_transport"] == "native"


@pytest.mark.slow
def test_precision_is_chosen_and_a_sweep_keeps_to_it(fetpf):
    line = "sweep --grid inflation=1,1.1 --model local-level --filter etkf --runs 2 --cycles 30"
    scores = {}
    for precision in ("float32", "float64"):
        fetpf(f"{line} --precision {precision} -o {precision}.nc")
        dataset = fj.load_result(f"{precision}.nc")
        assert json.loads(dataset.attrs["settings"])["precision"] == precision
        scores[precision] = dataset["rmse"].values
    np.testing.assert_allclose(scores["float32"], scores["float64"], rtol=1e-3)
    assert (scores["float32"] != scores["float64"]).all()
    assert "precision" in fetpf(f"{line} -o float32.nc", code=2).err
