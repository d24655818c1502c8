"""Models' layouts: places, levels, masks and members. Each forecast is of a known function."""

import warnings
from pathlib import Path

import iris_sample_data
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import key
from oceans import letkf, ocean, sightings

import fetpf_jax as fj
from fetpf_jax.offline import tiling

OFFSETS = xr.DataArray(np.linspace(-1, 1, 8), dims="member")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
LAT, LON = xr.DataArray(40.0 + np.arange(6), dims="j"), xr.DataArray(np.arange(7.0), dims="i")
PLACES = {"lat": LAT.assign_attrs(NORTH), "lon": LON.assign_attrs(EAST)}
FLAT = LAT + 2 * LON + OFFSETS


def analysed(members, table, filter=None, **options):
    return fj.analyse(key(), members, table, filter or letkf(300), outlier=np.inf, **options)


def forecasts(members, table, **options):
    return analysed(members, table, **options).feedback["forecast"].to_numpy()


def at(**columns):
    return pd.DataFrame({"variable": "t", "value": 0.0, "error": 1.0} | columns)


SPOT = at(lat=[42.5], lon=[3.25])


def test_radians_and_a_grid_file_with_other_dimensions():
    north, east = (np.radians(x).values for x in xr.broadcast(LAT, LON))
    grid = xr.Dataset(
        {
            k: (("t", "y", "x"), x[None], {"units": "rad"})
            for k, x in [("gphit", north), ("glamt", east)]
        }
    )
    assert forecasts(xr.Dataset({"t": FLAT}), SPOT, grid=grid) == pytest.approx(49, abs=0.02)
    with pytest.raises(ValueError, match="give --grid"):
        analysed(xr.Dataset({"t": FLAT}), SPOT)


def test_true_places_come_before_nominal_axes_unless_those_are_named():
    north, east = xr.broadcast(LAT, LON + 1)
    members = xr.Dataset({"t": FLAT, "geolat": north, "geolon": east}, PLACES)
    result = analysed(members, SPOT)
    assert result.feedback["forecast"][0] == pytest.approx(47, abs=0.02)
    assert "geolat and geolon, and not from lat" in result.notes[0]
    assert forecasts(members, SPOT, coordinates="lat,lon") == pytest.approx(49)


def test_a_rotated_pole():
    """CORDEX's European grid has its origin at 50.75 N, 18 E."""
    axes = {
        name: xr.DataArray(np.arange(-3.0, 4), dims=name, attrs={"standard_name": f"grid_{kind}"})
        for name, kind in [("rlat", "latitude"), ("rlon", "longitude")]
    }
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    field = (axes["rlat"] + 10 * axes["rlon"] + OFFSETS).drop_attrs()
    members = xr.Dataset({"t": field, "pole": ((), 0, pole)}, axes)
    found = forecasts(members, at(lat=[50.75, 52.25, 50.75], lon=[18, 18, 18.1]))
    np.testing.assert_allclose(found, [0, 1.5, np.cos(np.radians(50.75))], atol=0.005)


def test_a_plane_in_kilometres_that_repeats():
    places = {"y": LAT.assign_attrs(units="km"), "x": LON.assign_attrs(units="km")}
    members, table = xr.Dataset({"t": FLAT}, places), at(y=[42.0], x=[6.5])
    result = analysed(members, table, letkf(300), period=(7000, 0))
    assert result.feedback["forecast"][0] == pytest.approx(42 + 6)
    moved = (result.members != members)["t"].any("member")
    assert np.argwhere(moved.values).tolist() == [[2, 0], [2, 6]]


def test_points_of_any_dimensions_and_a_lone_column():
    cube = xr.Dataset({"t": FLAT}, PLACES).coarsen(i=1).construct(i=("i", "tile"))
    cube = cube.assign_coords(lat=xr.broadcast(cube["lat"], cube["lon"])[0])
    assert forecasts(cube, at(lat=[42.1], lon=[3.2])) == pytest.approx(48)
    lone = xr.Dataset({"t": FLAT}, PLACES).isel(i=3, j=2)
    assert forecasts(lone, at(lat=[42.001], lon=[3.0])) == pytest.approx(48)
    with pytest.warns(UserWarning, match="1 off the grid; the nearest is 111 km"):
        analysed(lone, at(lat=[43.0], lon=[3.0]))


def test_zeros_are_land_unless_they_have_an_edge_or_a_mask_says_otherwise():
    members, table = xr.Dataset({"t": FLAT * (LON > 2)}, PLACES), at(lat=42.0, lon=[2.6, 1])
    np.testing.assert_allclose(forecasts(members, table), [48, np.nan])
    np.testing.assert_allclose(forecasts(members, table, mask="none"), [0.6 * 48, 0])
    grid = xr.Dataset({"wet": (("z", "y", "x"), np.ones((3, 6, 1)) * (LON > 1).values)})
    np.testing.assert_allclose(forecasts(members, table, grid=grid, mask="wet"), [0.6 * 48, np.nan])
    ice = xr.Dataset({"t": np.maximum(LON - 3 + OFFSETS, 0) + 0 * LAT}, PLACES)
    assert forecasts(ice, table)[1] == 0


def with_levels(values, **attributes):
    depths = xr.DataArray([5.0, 20, 100], dims="k")
    levels = xr.DataArray(values, dims="k", attrs=attributes)
    return xr.Dataset({"t": depths + 0 * FLAT + OFFSETS}, PLACES | {"z": levels})


@pytest.mark.parametrize(
    "members",
    [
        with_levels([5.0, 20, 100], units="m", positive="down"),
        with_levels([-500.0, -2000, -10_000], units="cm", positive="up"),
        with_levels(
            [-0.025, -0.1, -0.5],
            standard_name="ocean_sigma_coordinate",
            formula_terms="sigma: z eta: zeta depth: h",
        )
        .swap_dims(k="z")
        .assign(h=200 + 0 * LAT * LON, zeta=0 * LAT * LON),
    ],
    ids=["depths", "heights in cm", "sigma"],
)
@pytest.mark.parametrize(("column", "sign"), [("depth", 1), ("height", -1)])
def test_depths_and_heights_meet_any_levels(members, column, sign):
    table = at(lat=42.0, lon=3.0, **{column: sign * np.array([0, 12, 60, 150, -10])})
    feedback = analysed(members, table).feedback
    np.testing.assert_allclose(feedback["forecast"][:3], [5, 12, 60])
    assert feedback["fate"][3:].tolist() == ["out of the levels"] * 2


def test_metres_are_never_compared_with_an_index_or_a_pressure():
    table, isobars = at(lat=[42.0], lon=3.0, depth=1.0), with_levels([5e4, 7e4, 1e5], units="Pa")
    for members in (isobars, with_levels([1, 2, 3]), isobars.drop_vars("z")):
        with pytest.raises(ValueError, match="--levels"):
            analysed(members, table)
    assert forecasts(isobars, at(lat=[42.0], lon=3.0, pressure=600)) == pytest.approx(12.5)
    members = isobars.assign(d=isobars["t"].mean("member") / 10)
    assert forecasts(members, table, levels="d") == pytest.approx(10)


def test_all_of_a_member_is_updated_or_named():
    rng = np.random.default_rng(0)
    drag = xr.DataArray(rng.normal(size=8), dims="member")
    field = 2 * drag + xr.DataArray(0.3 * rng.normal(size=(8, 6, 7)), dims=("member", "j", "i"))
    pair = xr.concat([field, field + 1], "two").expand_dims(category=3)
    variables = {"t": field, "pair": pair, "drag": drag, "kind": (field > 0).astype("i2")}
    members = xr.Dataset(variables | {"still": 0 * pair.isel(member=0) + 1}, PLACES)
    table = at(lat=[40.0, 43, 45], lon=[0.0, 6, 2], value=[1, 1.5, 0.5], error=0.5)
    result = analysed(members, table)
    assert (result.updated, result.left) == (
        ["t", "pair"],
        {"drag": "no place", "kind": "whole numbers"},
    )
    np.testing.assert_allclose(result.members["pair"][2, 1], result.members["t"] + 1, atol=1e-12)

    seen = field.values[:, [0, 3, 5], [0, 6, 2]]
    covariance = np.cov(drag, seen.T)
    gain = np.linalg.solve(covariance[1:, 1:] + np.eye(3) / 4, covariance[0, 1:])
    after = analysed(members, table, variables=["t", "drag"]).members["drag"].values
    assert after.mean() == pytest.approx(
        float(drag.mean()) + gain @ (table["value"] - seen.mean(0))
    )
    assert after.var(ddof=1) == pytest.approx(covariance[0, 0] - gain @ covariance[0, 1:])

    with pytest.raises(ValueError, match="--select category=0"):
        analysed(members, table.assign(variable="pair"))
    found = forecasts(members, table.assign(variable="pair"), select={"category": 0, "two": 1})
    np.testing.assert_allclose(found, seen.mean(0) + 1)


def test_signs_sums_and_masks_that_differ():
    shares = xr.concat([0.45 + 0.02 * OFFSETS, 0.5 + 0.02 * OFFSETS], "category") + 0 * FLAT
    snow = FLAT.where((LON > 2) | (OFFSETS > 0))
    members = xr.Dataset(
        {"t": FLAT, "ice": shares, "h": 1 - OFFSETS + 0 * FLAT, "snow": snow}, PLACES
    )
    with pytest.warns(UserWarning) as caught:
        after = analysed(members, SPOT.assign(value=53, error=0.1), bounds={"ice": (0, 1)}).members
    said = " ".join(str(x.message) for x in caught)
    assert "--bounds h=0," in said
    assert "'snow' is missing at 18 points in some members" in said
    assert after["ice"].sum("category").max() == pytest.approx(1)
    xr.testing.assert_identical(after["snow"][:, :3], members["snow"][:, :3])
    assert (after["snow"] != members["snow"])[2, 3].all()


def test_members_of_other_dates_are_refused():
    members = [xr.Dataset({"t": FLAT}, PLACES).isel(member=k) for k in range(8)]
    since = {"units": "days since 2020-01-01"}
    dated = [
        x.expand_dims(time=1).assign_coords(time=("time", [k // 7], since))
        for k, x in enumerate(members)
    ]
    with pytest.raises(ValueError, match="member 7 is of the time 2020-01-02"):
        analysed(dated, SPOT)
    table = at(
        lat=42.0, lon=[1.0, 2, 3], time=["2020-01-01T05", "2020-01-03", "2020-01-01"], qc=[1, 1, 4]
    )
    feedback = analysed(dated, table, any_date=True, window="12h", quality={"qc": [0, 1]}).feedback
    assert feedback["fate"].tolist() == ["used", "outside the window", "flagged"]


def test_units_are_converted_or_refused():
    members = xr.Dataset({"t": FLAT.assign_attrs(units="K")}, PLACES)
    feedback = analysed(members, SPOT.assign(value=32, error=1.8, units="degF")).feedback
    assert feedback.loc[0, ["value", "error"]].tolist() == pytest.approx([273.15, 1])
    with pytest.raises(ValueError, match="are in 'W', and the members in 'K'"):
        analysed(members, SPOT.assign(units="W"))


def test_a_tree_of_groups_comes_back_as_one():
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=PLACES), "/sea": xr.Dataset({"t": FLAT})})
    flat = analysed(xr.Dataset({"t": FLAT}, PLACES), SPOT).members
    np.testing.assert_array_equal(analysed(tree, SPOT).members["sea"]["t"], flat["t"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter",
    [fj.Adaptive(), letkf(500), fj.LETPF(letkf(500).localization)],
    ids=["adaptive", "letkf", "letpf"],
)
def test_what_no_observation_reaches_is_the_same_bit_for_bit(filter):
    members = ocean().astype("f4")
    options = {"max_radius": 500} if isinstance(filter, fj.Adaptive) else {}
    table = sightings("height", [0, 10, 0], [0, 0, 10], value=2.0, error=0.2)
    after = analysed(members, table, filter, **options).members
    far = {"lon": slice(40, 330)}
    xr.testing.assert_identical(after.sel(far), members.sel(far))
    assert (after != members)["temperature"].sel(lat=0, lon=0).all()


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.Adaptive(), letkf()], ids=["adaptive", "letkf"])
def test_cycles_compile_once_and_keep_a_steady_radius(filter, caplog):
    members, rng, memory, radii = ocean()[["height"]], np.random.default_rng(0), None, []
    tiling.used.clear()
    for cycle, count in enumerate([42, 60, 78, 45, 70]):
        north, east = rng.uniform([-70, 130], [70, 350], (count, 2)).T
        caplog.clear()
        with jax.log_compiles(), warnings.catch_warnings(action="ignore"):
            result = analysed(members, sightings("height", north, east), filter, memory=memory)
        assert cycle < 2 or "Compiling" not in caplog.text
        members, memory = result.members, result.memory
        radii.append(result.learnt.get("radius", 1))
    assert abs(np.diff(np.log(radii))).max() <= np.log(1.25) + 1e-9


def test_hybrid_heights_follow_the_ground():
    path = Path(iris_sample_data.path, "hybrid_height.nc")
    one = xr.load_dataset(path).isel(grid_latitude=[40], grid_longitude=[50])
    one = one.drop_vars(["grid_latitude", "grid_longitude"]).assign_coords(lat=52.0, lon=-3.0)
    name = "air_potential_temperature"
    height = (one["level_height"] + one["sigma"] * one["surface_altitude"])[5].item()
    members = one.assign({name: (one[name] + OFFSETS).assign_attrs(one[name].attrs)})
    found = forecasts(members, at(variable=name, lat=[52.0], lon=-3.0, height=height))
    assert found == pytest.approx(one[name][5].item(), abs=1e-3)
