"""An offline analysis keeps each number's unit, and leaves what is missing out."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import key
from oceans import letkf

import fetpf_jax as fj

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINE = "analyse m0.nc m1.nc m2.nc m3.nc --filter letkf --radius 500 --outlier 1e9 --observations"
OFFSETS = np.array([-1.5, -0.5, 0.5, 1.5])
SPOT = {"latitude": [1.5], "longitude": [2.5]}


def box(levels=(0.0, 500, 2000), units="m", positive="down", of="K"):
    """The mean of t is its level, so a forecast tells the level at which a row was placed."""
    places = {"lat": np.arange(4.0), "lon": np.arange(5.0)}
    places["z"] = ("z", list(levels), {"units": units, "positive": positive})
    t = OFFSETS[:, None, None, None] + np.reshape(levels, (-1, 1, 1)) + np.zeros((4, 5))
    return xr.Dataset({"t": (("member", "z", "lat", "lon"), t, {"units": of})}, places)


def write(members):
    for k in range(4):
        members.isel(member=k).to_netcdf(f"m{k}.nc")


def rows(**columns):
    return {name: ("n", *x) if isinstance(x, tuple) else ("n", x) for name, x in columns.items()}


def write_ioda(meta, values, errors):
    for group, columns in [("MetaData", meta), ("ObsValue", values), ("ObsError", errors)]:
        mode = "w" if group == "MetaData" else "a"
        xr.Dataset(rows(**columns)).to_netcdf("seen.nc", group=group, mode=mode)


def feedback(fetpf, line):
    fetpf(line)
    return pd.read_csv("analysis/feedback.csv")


def table(**columns):
    return pd.DataFrame({"variable": "t", "value": 0.0, "error": 1.0} | SPOT | columns)


@pytest.mark.parametrize(
    ("members", "column", "expected"),
    [
        (box(), {"depth": ([1.0], {"units": "km"})}, 1000),
        (box(), {"depth": ([-300.0], {"units": "m", "positive": "up"})}, 300),
        (box((1000.0, 500, 100), "hPa"), {"pressure": ([85000.0], {"units": "Pa"})}, 850),
    ],
    ids=["km", "positive up", "Pa"],
)
def test_a_netcdf_level_has_its_own_units(fetpf, members, column, expected):
    write(members)
    xr.Dataset(rows(**SPOT, **column, t=[0.0], error=[1.0])).to_netcdf("seen.nc")
    found = feedback(fetpf, f"{LINE} seen.nc --observed t")
    assert found["forecast"][0] == pytest.approx(expected)


def test_an_ioda_error_has_its_own_units(fetpf):
    write(box(of="Pa"))
    meta = SPOT | {"depthBelowWaterSurface": ([250.0], {"units": "m"})}
    write_ioda(meta, {"t": ([2.52], {"units": "hPa"})}, {"t": ([2.0], {"units": "Pa"})})
    found = feedback(fetpf, f"{LINE} seen.nc")
    variance = OFFSETS.var(ddof=1)
    assert found["analysis"][0] == pytest.approx(250 + 2 * variance / (variance + 4), abs=0.03)


def test_practical_salinity_may_have_the_unit_one():
    seen = table(depth=[35.0], value=35.0, units="1")
    assert fj.analyse(key(), box(of="psu"), seen, letkf()).feedback["value"][0] == 35


@pytest.mark.parametrize("among_values", [False, True])
def test_a_sonde_is_placed_by_the_level_that_the_model_has(fetpf, among_values):
    write(box((1000.0, 500, 100), "hPa"))
    pressure, meta = {"pressure": ([70000.0], {"units": "Pa"})}, SPOT | {"height": [3000.0]}
    values = {"t": [700.0]} | (pressure if among_values else {})
    write_ioda(meta if among_values else meta | pressure, values, {"t": [1.0]})
    assert feedback(fetpf, f"{LINE} seen.nc")["forecast"].tolist() == pytest.approx([700])


def test_a_flag_gives_a_coordinates_units(fetpf):
    members = box().isel(z=0, drop=True)
    members["t"] = members["t"] + members["lat"]
    write(members.assign_coords(lat=np.radians(members["lat"]), lon=np.radians(members["lon"])))
    table().to_csv("seen.csv", index=False)
    found = feedback(fetpf, f"{LINE} seen.csv --units lat=rad --units lon=rad")
    assert found["forecast"][0] == pytest.approx(1.5)


def test_a_selected_level_is_only_for_rows_without_one():
    with pytest.raises(ValueError, match="--select z=0"):
        fj.analyse(key(), box(), table(), letkf())
    seen = pd.concat([table(depth=[x]) for x in (np.nan, 50)])
    result = fj.analyse(key(), box(), seen, letkf(), select={"z": 0}, outlier=np.inf)
    np.testing.assert_allclose(result.feedback["forecast"], [0, 50], atol=1e-9)


def test_rows_without_a_place_a_level_or_an_error_are_set_aside():
    good = table(depth=[1.0])
    seen = pd.concat([good, *(good.assign(**{x: np.nan}) for x in ("latitude", "depth", "error"))])
    result, alone = (fj.analyse(key(), box(), x, letkf()) for x in (seen, good))
    assert result.feedback["fate"].tolist() == ["used", "no place", "no level", "no error"]
    xr.testing.assert_allclose(result.members, alone.members)


@pytest.mark.parametrize(
    ("land", "attributes"),
    [(-50.0, {"valid_min": -10.0}), (3000.0, {"valid_range": [-10.0, 2500]}), (1e36, {})],
    ids=["valid_min", "valid_range", "undeclared"],
)
def test_land_that_is_marked_by_a_value_enters_no_observation(land, attributes):
    members = box()
    is_sea = members["lon"] < 3
    marked = members.assign(t=members["t"].where(is_sea, land).assign_attrs(attributes))
    seen = pd.concat([table(depth=[1.0], longitude=[x]) for x in (1.5, 2.25, 3.5)])
    result, masked = (fj.analyse(key(), x, seen, letkf()) for x in (marked, members.where(is_sea)))
    pd.testing.assert_frame_equal(result.feedback, masked.feedback)
    assert (result.members["t"].isel(lon=[3, 4]) == land).all()


def test_a_failed_runs_prediction_is_not_used():
    predicted = np.array([OFFSETS, [-1e30, 0, 1, 2]])
    with pytest.warns(UserWarning, match="taken for missing"):
        result = fj.analyse(key(), box(), pd.concat([table()] * 2), letkf(), predicted=predicted)
    assert result.feedback["fate"].tolist() == ["used", "not predicted"]


def test_tiles_are_refused_and_the_remedy_gives_the_right_answer(fetpf):
    flat = box().isel(z=0, drop=True)
    north, east = (x.values for x in xr.broadcast(flat["lat"], flat["lon"]))

    def tile(k, number):
        fields = {"t": flat["t"].values[k] + 40 * number, "orography": 9.0 * number + north}
        fields |= {"lat": north, "lon": east + 5 * number}
        return xr.Dataset({name: (("y", "x"), x) for name, x in fields.items()})

    table(longitude=[7.5], value=41.0).to_csv("seen.csv", index=False)
    for pattern in ("m{}.tile{}.nc", "m{}_{}.nc"):  # Their names tell, or else their fixed fields.
        names = {pattern.format(k, n): tile(k, n) for k in range(4) for n in range(2)}
        for name, dataset in names.items():
            dataset.to_netcdf(name)
        refusal = fetpf(f"analyse {' '.join(names)} --observations seen.csv", 2).err
        assert 'xarray.concat(tiles, "tile")' in refusal
    for k in range(4):
        xr.concat([tile(k, 0), tile(k, 1)], "tile").to_netcdf(f"m{k}.nc")
    assert feedback(fetpf, f"{LINE} seen.csv")["forecast"][0] == pytest.approx(40)


def test_a_folder_that_cannot_be_replaced_is_filled(fetpf, monkeypatch):
    write(box())
    table(depth=[1.0]).to_csv("seen.csv", index=False)
    Path("analysis").mkdir()
    for name in ("rename", "rmdir"):  # A mount point refuses both.

        def refusing(path, *others, real=getattr(Path, name)):
            if path.name == "analysis":
                raise OSError(16, os.strerror(16))
            return real(path, *others)

        monkeypatch.setattr(Path, name, refusing)
    assert json.loads(fetpf(f"{LINE} seen.csv --json").out)["observations"] == {"used": 1}
    assert {"m0.nc", "m3.nc", "feedback.csv"} <= set(os.listdir("analysis"))
    assert not [name for name in os.listdir("analysis") if name.startswith(".")]


def test_a_row_of_totals_is_named(fetpf):
    write(box())
    lines = ["variable,station,latitude,longitude,depth,value,error"]
    lines += [f"t,Buoy {k},1.5,2.5,{k}.5,1.25,0.5" for k in range(4)] + ["Total,,6,10,8,5,2"]
    Path("seen.csv").write_text("\n".join(lines))
    assert "'Total'" in fetpf(f"{LINE} seen.csv", 2).err
