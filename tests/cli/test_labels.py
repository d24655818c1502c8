"""What has a name is matched by name, and each series of a table is as it would be alone."""

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import key

import fetpf_jax as fj

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SOURCE = """
import fetpf_jax as fj
seen = fj.GaussianObservation(lambda x: {"wind": x[0], "rain": x[1]}, 0.01)
start = fj.Gaussian([100.0, -100.0], 9.0)
model = fj.StateSpaceModel(lambda k, x, t0, t1: x, seen, initial=start, names=["w", "r"])
"""
TABLE = pd.DataFrame({"wind": [101.0] * 4, "rain": [-101.0] * 4})
ETKF = "--filter etkf --members 20"


def test_a_dicts_keys_find_their_columns_in_a_frame():
    exec(SOURCE, scope := {})
    model = scope["model"]
    for table in (TABLE, TABLE[["rain", "wind"]]):
        result = fj.assimilate(key(), fj.ETKF(), model, model.sample_ensemble(key(), 20), table)
        np.testing.assert_allclose(result.mean[-1], [101, -101], atol=0.05)


def test_a_dicts_keys_find_their_columns_in_a_file_and_label_a_simulated_one(fetpf):
    Path("named.py").write_text(SOURCE)
    TABLE.rename_axis("time").to_csv("seen.csv")
    for more in ("", "--columns wind,rain"):
        fetpf(f"assimilate seen.csv --model named.py:model {ETKF} {more} -o out.nc")
        np.testing.assert_allclose(xr.load_dataset("out.nc")["mean"][-1], [101, -101], atol=0.05)
    fetpf("simulate --model named.py:model --cycles 3 -o twin.csv")
    twin = pd.read_csv("twin.csv", comment="#")
    assert (twin["wind"] > 50).all() and (twin["rain"] < -50).all()


def test_an_ensembles_columns_find_their_leaves():
    seen = fj.GaussianObservation(lambda x: x["wind"], 1e6)
    model = fj.StateSpaceModel(lambda k, x, t0, t1: x, seen, like={"wind": 0.0, "rain": 0.0})
    members = TABLE + np.random.default_rng(0).normal(size=(4, 2))
    result = fj.assimilate(key(), fj.ETKF(), model, members, jnp.full((1, 1), 101.0))
    assert result.mean["wind"][0] == pytest.approx(members["wind"].mean(), abs=1e-3)


def panel(labels, lengths):
    rng = np.random.default_rng(1)
    return pd.concat(
        pd.DataFrame(
            {"site": x, "time": np.arange(n), "v": (k + 1) * rng.normal(size=n).cumsum().round(3)}
        )
        for k, (x, n) in enumerate(zip(labels, lengths, strict=True))
    )


def by_site(fetpf, file, more=ETKF):
    fetpf(f"assimilate {file} --by site {more} -o all.nc")
    return dict(list(xr.load_dataset("all.nc").groupby("series")))


@pytest.mark.slow
@pytest.mark.parametrize("filter", [ETKF, "--members 30"], ids=["ETKF", "Adaptive"])
def test_each_series_of_a_batch_is_as_it_would_be_alone(fetpf, filter):
    labels = ["A1", "#2", "%3", "empty"]
    table = panel(labels, [12, 16, 9, 5])
    table.loc[table["site"] == "empty", "v"] = np.nan
    table.to_csv("seen.csv", index=False)
    found = by_site(fetpf, "seen.csv", filter)
    assert found.keys() == set(labels[:3])
    assert len({float(x["fitted_level_variance"][0]) for x in found.values()}) == 3
    for label, together in found.items():
        table[table["site"] == label][["time", "v"]].to_csv("one.csv", index=False)
        fetpf(f"assimilate one.csv {filter} -o one.nc")
        alone = xr.load_dataset("one.nc")
        for name in ("mean", "spread", "log_likelihood"):
            np.testing.assert_allclose(together[name], alone[name], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_long_identifiers_stay_apart_and_dates_are_read_one_way(fetpf):
    table = panel([10**16, 10**16 + 1], [4, 4])
    table.to_parquet("seen.parquet", index=False)
    assert by_site(fetpf, "seen.parquet").keys() == {str(10**16), str(10**16 + 1)}
    # Only the second series shows that the day comes first.
    days = [f"{day:02}/03/2024" for day in (1, 2, 3, 4, 13, 14, 15, 16)]
    table.assign(time=days, site=list("aaaabbbb")).to_csv("seen.csv", index=False)
    assert by_site(fetpf, "seen.csv")["a"]["time"].dt.month.values.tolist() == [3] * 4


@pytest.mark.slow
def test_sensors_have_one_order_in_all_series(fetpf):
    Path("named.py").write_text(SOURCE.replace('{"wind": x[0], "rain": x[1]}', "x"))
    readings = [("a", "p", 101), ("a", "q", -101), ("b", "q", -101), ("b", "p", 101)]
    lines = [f"{site},{t},{sensor},{v}" for t in range(3) for site, sensor, v in readings]
    Path("seen.csv").write_text("\n".join(["site,time,sensor,v", *lines]))
    for found in by_site(
        fetpf, "seen.csv", f"--spread sensor --model named.py:model {ETKF}"
    ).values():
        np.testing.assert_allclose(found["mean"][-1], [101, -101], atol=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_in_a_host_model_exits_as_any_other(folder):
    Path("stopped.py").write_text(
        "import os, signal, time, fetpf_jax as fj\n"
        "def advance(rng, state, t0, t1):\n"
        "    os.kill(os.getpid(), signal.SIGINT)\n"
        "    time.sleep(0.2)\n"
        "    return state\n"
        "seen = fj.GaussianObservation(lambda x: x, 1.0)\n"
        "start = fj.Gaussian([0.0], 1.0)\n"
        "model = fj.StateSpaceModel(fj.HostDynamics(advance), seen, initial=start)\n"
    )
    Path("seen.csv").write_text("time,v\n0,1\n1,2\n2,3\n")
    line = f"-m fetpf_jax assimilate seen.csv --model stopped.py:model {ETKF} -o out.nc"
    ended = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert ended.returncode == 130 and "Traceback" not in ended.stderr
