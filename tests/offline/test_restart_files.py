"""`fetpf analyse` on files as models and observers have them."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, key
from oceans import letkf, ocean, sightings

import fetpf_jax as fj

OCEAN = ocean(4)
SEEN = sightings("height", [20, -40], [-30, 200], value=[0.5, 0.2], error=0.4)
LETKF = "--filter letkf --radius 1500"


def write(name, change=lambda member: member, **options):
    for k in range(4):
        Path(f"m{k}").mkdir(exist_ok=True)
        change(OCEAN.isel(member=k)).to_netcdf(f"m{k}/{name}", engine="netcdf4", **options)
    SEEN.to_csv("seen.csv", index=False)
    return " ".join(f"m{k}/{name}" for k in range(4))


def assert_analysed(path, name, group=None):
    expected = fj.analyse(key(), OCEAN, SEEN, letkf()).members[name][3]
    np.testing.assert_allclose(xr.load_dataset(path, group=group)[name], expected, atol=1e-9)


@pytest.mark.slow
def test_several_files_groups_checksums_and_a_config(fetpf):
    OCEAN[["bottom"]].rename(lat="nav_lat", lon="nav_lon").to_netcdf("mesh.nc")

    def bare(name):
        return lambda x: x[name].drop_vars(["lat", "lon"]).assign_attrs(checksum="1F").to_dataset()

    files = write("top.nc", bare("height")), write("deep.nc", bare("temperature"), group="ocean")
    Path("model.toml").write_text(
        'grid = "mesh.nc"\nfilter = "letkf"\nradius = 5\n[bounds]\nheight = "-99,"'
    )
    line = f"analyse {' '.join(files)} --observations seen.csv --config model.toml --radius 1500"
    printed = fetpf(f"{line} --json")
    assert json.loads(printed.out)["updated"] == ["height", "temperature"]
    assert "The checksum is dropped" in printed.err
    assert_analysed("analysis/m3/top.nc", "height")
    assert_analysed("analysis/m3/deep.nc", "temperature", "ocean")
    assert "checksum" not in xr.load_dataset("analysis/m3/top.nc")["height"].attrs


def as_ioda():
    places = SEEN[["latitude", "longitude"]].rename_axis("Location").to_xarray()
    places.to_netcdf("seen.nc", group="MetaData")
    for group, column in [("ObsValue", "value"), ("ObsError", "error")]:
        xr.Dataset({"ssh": ("Location", SEEN[column])}).to_netcdf("seen.nc", "a", group=group)
    return "seen.nc --observed ssh=height"


def as_product():
    SEEN.set_index(["latitude", "longitude"])["value"].rename("adt").to_xarray().to_netcdf(
        "seen.nc"
    )
    return "seen.nc --observed adt=height --error 0.4"


def as_stations():
    SEEN.drop(columns="variable").set_axis(["N", "E", "ssh", "sd"], axis=1).to_csv(
        "wide.csv", index=False
    )
    return "wide.csv --observed ssh=height --columns latitude=N,longitude=E,error=sd"


def as_dart():
    pytest.importorskip("pydartdiags")
    lines = [
        "obs_sequence",
        "obs_type_definitions",
        "1",
        "7 SATELLITE_SSH",
        "num_copies: 1 num_qc: 1",
    ]
    lines += ["num_obs: 2 max_num_obs: 2", "observation", "QC", "first: 1 last: 2"]
    for k, row in SEEN.iterrows():
        place = f"{np.radians(row.longitude % 360)} {np.radians(row.latitude)} 0.0 -1"
        links = ["-1 2 -1", "1 -1 -1"][k]
        lines += [
            f"OBS {k + 1}",
            str(row.value),
            "0.0",
            links,
            "obdef",
            "loc3d",
            place,
            "kind",
            "7",
        ]
        lines += ["0 153000", str(row.error**2)]
    Path("obs_seq.out").write_text("\n".join(lines) + "\n")
    script = ROOT / "docs/examples/dart/to_table.py"
    subprocess.run([sys.executable, script, "obs_seq.out", "dart.csv"], check=True)
    return "dart.csv --observed SATELLITE_SSH=height --quality QC=0 --window 1h --date 2019-11-26"


@pytest.mark.parametrize("observations", [as_ioda, as_product, as_stations, as_dart])
def test_observations_in_other_forms_give_the_same_analysis(fetpf, observations):
    fetpf(f"analyse {write('a.nc')} {LETKF} --observations {observations()}")
    assert_analysed("analysis/m3/a.nc", "temperature")


def test_predictions_are_matched_by_folder(fetpf):
    files, points = write("a.nc"), SEEN.to_xarray()
    values = OCEAN["height"].sel(lat=points["latitude"], lon=points["longitude"] % 360)
    pd.DataFrame({f"m{k}": values[k] for k in (2, 0, 3, 1)}).to_csv("own.csv", index=False)
    fetpf(f"analyse {files} {LETKF} --observations seen.csv --predicted own.csv")
    assert_analysed("analysis/m3/a.nc", "temperature")


@pytest.mark.parametrize("text", ["variable,lat,lon,value,error\n", ""])
def test_a_table_without_rows_copies_the_members(fetpf, text):
    files = write("a.nc")
    Path("seen.csv").write_text(text)
    assert "no observations" in fetpf(f"analyse {files} --observations seen.csv").err
    assert Path("analysis/m3/a.nc").read_bytes() == Path("m3/a.nc").read_bytes()
    fetpf(f"analyse {files} --observations seen.csv --memory analysis/memory.json -o next")


def test_packed_values_are_read_and_written_as_netcdf4_does(fetpf):
    files = write("a.nc", lambda member: member[["height"]])
    for k in range(4):
        with netCDF4.Dataset(f"m{k}/a.nc", "a") as file:
            values = np.ma.masked_invalid(file["height"][:].filled(np.nan))
            unsigned = file.createVariable("unsigned", "i2", ("lat", "lon"), fill_value=-1)
            unsigned.setncatts({"_Unsigned": "true", "valid_range": np.array([0, -6], "i2")})
            unsigned.scale_factor = 0.005
            unsigned.set_auto_maskandscale(False)
            unsigned[:] = ((values + 290) / 0.005).round().filled(65535).astype("u2").view("i2")
            unfilled = file.createVariable("unfilled", "i2", ("lat", "lon"))
            unfilled.scale_factor = 0.001
            unfilled[:] = values
    SEEN.assign(variable="unfilled").pipe(
        lambda x: pd.concat([x, x[:1].assign(longitude=100)])
    ).to_csv("seen.csv", index=False)
    printed = fetpf(f"analyse {files} {LETKF} --observations seen.csv --json")
    assert json.loads(printed.out)["observations"] == {"used": 2, "on land": 1}
    with netCDF4.Dataset("analysis/m3/a.nc") as file:
        assert abs(file["unsigned"][:] - 290 - file["height"][:]).max() < 0.02
        assert abs(file["unfilled"][:] - file["height"][:]).max() < 0.005


def test_plain_hdf5_without_names_for_its_dimensions(fetpf):
    write("a.nc")
    for k in range(4):
        with h5py.File(f"{k}.h5", "w") as file:
            file["core/height"] = OCEAN["height"][k].values
    fetpf(f"analyse 0.h5 1.h5 2.h5 3.h5 {LETKF} --observations seen.csv --grid m0/a.nc")
    with h5py.File("analysis/3.h5") as file:
        expected = fj.analyse(key(), OCEAN, SEEN, letkf()).members["height"][3]
        np.testing.assert_allclose(file["core/height"], expected, atol=1e-9)
