"""`fetpf analyse`, on files."""

import json
import os
import subprocess
import sys
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, key
from oceans import letkf, ocean, sightings

import fetpf_jax as fj

NAMES = [f"m{k}.nc" for k in range(4)]
LINE = f"analyse {' '.join(NAMES)} --observations seen.csv"
LETKF = "--filter letkf --radius 1500"
PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 10.0, "_FillValue": -32767}
SEEN = sightings("height", [20, -40, 0], [-30, 200, 100], value=0.5)


def write_members(format="NETCDF4"):
    for k, name in enumerate(NAMES):
        member = ocean().isel(member=k).assign(step=k)
        encoding = {"temperature": PACKED, "height": {"dtype": "float32", "_FillValue": -999.0}}
        member.expand_dims(time=[3.0]).to_netcdf(
            name, format=format, encoding=encoding, engine="netcdf4", unlimited_dims=["time"]
        )
    SEEN.to_csv("seen.csv", index=False)


def layout(path):
    with netCDF4.Dataset(path) as file:
        variables = {name: (x.dtype, x.dimensions, vars(x)) for name, x in file.variables.items()}
        return repr((file.data_model, vars(file), file.dimensions, variables))


@pytest.mark.slow
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_only_the_updated_values_change(fetpf, format):
    write_members(format)
    inputs = [Path(name).read_bytes() for name in NAMES]
    printed = json.loads(fetpf(f"{LINE} {LETKF} --json").out)
    assert printed["observations"] == {"used": 2, "on land": 1}
    assert [Path(name).read_bytes() for name in NAMES] == inputs
    expected = fj.analyse(key(), [xr.load_dataset(name) for name in NAMES], SEEN, letkf())
    for name, member in zip(NAMES, expected.members, strict=True):
        assert layout(f"analysis/{name}") == layout(name)
        xr.testing.assert_allclose(xr.load_dataset(f"analysis/{name}"), member, rtol=0, atol=5.1e-4)
        assert abs(member - xr.load_dataset(name))["temperature"].max() > 0.01
    assert pd.read_csv("analysis/feedback.csv")["fate"].tolist() == ["used", "used", "on land"]
    fetpf("plot analysis -o maps.png")
    assert Path("maps.png").stat().st_size > 10_000


@pytest.mark.slow
def test_one_file_of_members_own_predictions_and_a_pool(fetpf):
    ocean().to_netcdf("all.nc")
    SEEN[:2].to_csv("seen.csv", index=False)
    predicted = [ocean()["height"].sel(lat=20, lon=330), ocean()["height"].sel(lat=-40, lon=200)]
    np.savetxt("predicted.csv", predicted, delimiter=",")
    line = f"analyse all.nc --observations seen.csv {LETKF}"
    fetpf(f"{line} -o ours")
    fetpf(f"{line} -o theirs --predicted predicted.csv --workers 2")
    xr.testing.assert_allclose(xr.load_dataset("ours/all.nc"), xr.load_dataset("theirs/all.nc"))


@pytest.mark.slow
def test_the_memory_passes_from_cycle_to_cycle(fetpf):
    write_members()
    fetpf(f"{LINE} -o first")
    fetpf(f"{LINE} -o second --memory first/memory.json")
    members = [xr.load_dataset(name) for name in NAMES]
    first = fj.analyse(key(), members, SEEN)
    second = fj.analyse(key(), members, SEEN, memory=first.memory)
    saved = json.loads(Path("second/memory.json").read_text())
    assert (saved["format_version"], saved["cycle"], second.memory.analyses) == (1, 2, 2)
    np.testing.assert_allclose(saved["memory"][-1], second.memory.used, rtol=1e-3)


@pytest.mark.slow
def test_refusals_name_the_file_and_a_failure_leaves_no_folder(fetpf, monkeypatch):
    write_members()
    before = set(os.listdir())
    assert "m0.nc has no variable 'salt'" in fetpf(f"{LINE} --variables salt", code=2).err
    assert "needs --radius" in fetpf(f"{LINE} --filter letkf", code=2).err
    assert "not an empty folder" in fetpf(f"{LINE} -o .", code=2).err

    def interrupt(*_):
        assert not Path("analysis").exists()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("fetpf_jax.cli.analyse.save_memory", interrupt)
    assert "No space left" in fetpf(f"{LINE} {LETKF}", code=2).err
    Path("m2.nc").write_text("not NetCDF")
    assert "m2.nc" in fetpf(LINE, code=2).err
    assert set(os.listdir()) == before


@pytest.mark.slow
def test_sea_temperatures_with_no_settings():
    name, rng = "surface_temperature", np.random.default_rng(3)
    months = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"))[[name]]
    members, truth = months.isel(time=slice(0, 36, 4)), months[name][50]
    seen = truth.to_series().dropna().sample(100, random_state=rng) + rng.normal(0, 0.2, 100)
    table = seen.reset_index(name="value").assign(variable=name, error=0.2)
    analysis = fj.analyse(key(), members, table, member_dimension="time").members[name]
    error = float(((analysis.mean("time") - truth) ** 2).mean()) ** 0.5
    tuned = fj.analyse(key(), members, table, letkf(700), member_dimension="time").members[name]
    assert error < 1.1 * float(((tuned.mean("time") - truth) ** 2).mean()) ** 0.5
    assert float(analysis.var("time", ddof=1).mean()) ** 0.5 == pytest.approx(error, rel=0.3)


@pytest.mark.slow
def test_an_executable_cycled_by_a_script_follows_the_built_in_model(folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    flags = ["--filter", "letkf", "--radius", "4003.02", "--inflation", "1.04"]
    script = ROOT / "docs/examples/lorenz96/cycle.sh"
    subprocess.run([script, "3", *flags], env=os.environ | {"PATH": path}, check=True)

    def members(cycle):
        return np.vstack([xr.load_dataset(f"cycle-{cycle}/member-{k}.nc")["x"] for k in range(10)])

    model, ys = fj.lorenz96(), [pd.read_csv(f"observations-{k}.csv")["value"] for k in (1, 2, 3)]
    filter = fj.LETKF(fj.Localization(model.geometry, 4), 1.04)
    result = fj.assimilate(key(), filter, model, members(0), np.array(ys))
    np.testing.assert_allclose(members(3), result.state.ensemble, atol=1e-4)
