"""`fj.analyse`, on Datasets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import key
from oceans import DEPTH, LATITUDE, LONGITUDE, NOWHERE, letkf, ocean, sightings
from scipy.interpolate import RegularGridInterpolator

import fetpf_jax as fj

MEMBERS, PAST = ocean(), ocean(20, seed=5).rename(member="time")


def analysed(table, filter=None, members=MEMBERS, **options):
    return fj.analyse(key(), members, table, filter or letkf(), **options)


@pytest.mark.parametrize("filter", [letkf(), fj.ETKF()], ids=["local", "global"])
def test_one_observation_gives_the_kalman_increment_at_its_point(filter):
    result = analysed(sightings("height", [20], [-30], value=0.7, error=0.5), filter)
    before, after = (x.sel(lat=20, lon=330) for x in (MEMBERS, result.members))
    variance = before["height"].values.var(ddof=1)
    for name in ("height", "temperature"):
        covariance = xr.cov(before[name], before["height"], "member")
        increment = covariance / (variance + 0.25) * (0.7 - before["height"].mean())
        np.testing.assert_allclose((after - before)[name].mean("member"), increment, atol=1e-9)
    assert after["height"].values.var(ddof=1) == pytest.approx(1 / (1 / variance + 4))
    assert result.feedback["analysis"][0] == pytest.approx(float(after["height"].mean()))
    xr.testing.assert_identical(result.members["bottom"], MEMBERS["bottom"])


def test_it_reaches_across_the_date_line_and_the_pole_and_no_further():
    def moved(latitude, longitude, **options):
        table = sightings("temperature", [latitude], [longitude], level=0.0, value=10.5)
        result = analysed(table, letkf(700), **options)
        return abs(result.members - MEMBERS)["temperature"].max("member") > 1e-9

    east = moved(0, -3).sel(depth=0, lat=0)
    assert east["lon"][east].values.tolist() == [0, 10, 340, 350]
    assert moved(80, 0).sel(depth=0, lat=80, lon=180)
    assert moved(0, 0).sel(lat=0, lon=0).all()
    assert moved(0, 0, vertical_radius=20).sel(lat=0, lon=0).values.tolist() == [True, True, False]


def scattered(count=60):
    rng = np.random.default_rng(1)
    north, east, depth = rng.uniform([-80, -180, 0], [80, 60, 200], (count, 3)).T
    return sightings("temperature", north, east, level=depth, value=11 + rng.normal(size=count))


LOCAL = {
    "adaptive": fj.Adaptive(),
    "letkf": letkf(rotate=True),
    "letpf": fj.LETPF(fj.Localization(NOWHERE, 1500)),
    "lfetpf": fj.LFETPF(fj.Localization(NOWHERE, 1500), 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOCAL)
def test_tiles_and_workers_change_nothing(name):
    target = PAST if name in ("adaptive", "lfetpf") else None
    whole = analysed(scattered(), LOCAL[name], target=target)
    with ThreadPoolExecutor(2) as pool:
        tiled = analysed(scattered(), LOCAL[name], target=target, tile_size=250, executor=pool)
    xr.testing.assert_allclose(tiled.members, whole.members, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LOCAL, "etpf", "fetpf"])
def test_every_filter_nears_the_observations_within_bounds(name):
    filter = (LOCAL | {"etpf": fj.ETPF(), "fetpf": fj.FETPF(1.0)})[name]
    target = PAST if "fetpf" in name else None
    result = analysed(scattered(), filter, target=target, bounds={"height": (-1, None)})
    misfit = {
        x: (result.feedback[x] - result.feedback["value"]).abs().mean()
        for x in ("forecast", "analysis")
    }
    assert misfit["analysis"] < misfit["forecast"]
    assert result.members["height"].min() >= -1
    assert (result.members["height"].isnull() == MEMBERS["height"].isnull()).all()


def test_interpolation_matches_scipy_and_a_users_predictions_give_the_same_analysis():
    table = scattered()
    values = MEMBERS["temperature"].transpose(..., "member").pad(lon=(0, 1), mode="wrap").values
    interpolate = RegularGridInterpolator((DEPTH, LATITUDE, [*LONGITUDE, 360]), values)
    predicted = interpolate((table["level"], table["latitude"], table["longitude"] % 360))
    ours, theirs = analysed(table), analysed(table.drop(columns="variable"), predicted=predicted)
    np.testing.assert_allclose(ours.feedback["forecast"], predicted.mean(axis=1))
    xr.testing.assert_allclose(ours.members, theirs.members)


def test_a_curvilinear_grid_over_the_pole():
    y, x = np.meshgrid(*[np.linspace(-0.3, 0.3, 30)] * 2)
    north, east = np.degrees(np.arccos(np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    members = xr.Dataset(
        {"ice": (("member", "j", "i"), [x + 2 * y + k for k in (-1, 0, 1)])},
        {
            "a": (("j", "i"), north, {"standard_name": "latitude"}),
            "b": (("j", "i"), east, {"standard_name": "longitude"}),
        },
    )
    table = sightings("ice", [90, 85, 80, 60], [0, 179.9, 300, 0])
    feedback = analysed(table, members=members).feedback
    north, east = np.radians([table["latitude"], table["longitude"]])
    expected = np.cos(north) * (np.cos(east) + 2 * np.sin(east))
    np.testing.assert_allclose(feedback["forecast"][:3], expected[:3], atol=1e-4)
    assert feedback["fate"].tolist() == ["used"] * 3 + ["off the grid"]


def test_what_is_set_aside_changes_nothing():
    table = sightings("height", [0, 88, 0, 0, 0], [0, 0, 100, 20, 30], value=[1, 1, 1, 99, np.nan])
    result = analysed(table)
    fates = ["used", "off the grid", "on land", "outlier", "missing"]
    assert result.feedback["fate"].tolist() == fates
    xr.testing.assert_allclose(result.members, analysed(table[:1]).members)
    xr.testing.assert_identical(analysed(table[1:]).members, MEMBERS)
    xr.testing.assert_identical(analysed(pd.DataFrame(columns=table.columns)).members, MEMBERS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop_vars("height"), "member 2 has no variable 'height'"),
        (lambda x: x.isel(lon=slice(1, None)), "member 2 does not match member 0.* sizes"),
        (lambda x: x.assign_coords(lat=x["lat"] + 1), "another lat"),
        (lambda x: x.assign(height=x["height"].assign_attrs(units="cm")), "the units 'cm'"),
    ],
)
def test_members_that_do_not_match_are_refused(change, message):
    members = [MEMBERS.isel(member=k) for k in range(3)]
    with pytest.raises(ValueError, match=message):
        analysed(sightings("height", [0], [0]), members=[*members[:2], change(members[2])])


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 4])
def test_a_few_observations_do_not_earn_a_long_radius(count):
    result = analysed(scattered(count), fj.Adaptive(), MEMBERS.isel(member=slice(3)))
    assert 500 < result.learnt["radius"] < 2500  # Cells are up to 1100 km wide.


@pytest.mark.slow
def test_an_error_that_all_members_share_is_found_and_stays_in_its_variable():
    centred = MEMBERS - MEMBERS.mean(["lat", "lon"])  # No member is off as a whole.
    members, truth = centred.isel(member=slice(1, None)), centred["height"][0] + 1
    seen = truth.to_series().dropna().sample(100, random_state=3).reset_index(name="value")
    table = sightings("height", seen["lat"], seen["lon"], seen["value"], error=0.1)
    after = analysed(table, fj.Adaptive(), members).members
    errors = after["height"].mean("member") - truth
    assert abs(errors.mean()) < 0.3
    assert 0.6 < np.sqrt(after["height"].var("member", ddof=1).mean() / (errors**2).mean()) < 1.7
    assert abs((after - members)["temperature"].mean()) < 0.05


@pytest.mark.parametrize("plain", [letkf(), fj.ETKF()], ids=["local", "global"])
def test_a_users_filter_is_compiled_again_when_what_it_reads_has_changed(plain):
    settings = {"factor": 1.0}

    class Scaled(type(plain)):
        def update(self, key, forecast, weights, observation, y):
            analysis, info = super().update(key, forecast, weights, observation, y)
            return settings["factor"] * analysis, info

    filter = Scaled(plain.localization) if plain.is_localized() else Scaled()
    table = sightings("height", [20], [-30])
    before = analysed(table, filter).members["height"].sel(lat=20, lon=330)
    settings["factor"] = 2.0
    after = analysed(table, filter).members["height"].sel(lat=20, lon=330)
    np.testing.assert_allclose(after, 2 * before)


@pytest.mark.parametrize("filter", [letkf(), fj.ETKF()], ids=["local", "global"])
def test_a_predicted_mean_needs_no_place(filter):
    means = MEMBERS["height"].mean(["lat", "lon"]).values
    table = pd.DataFrame({"value": [0.4], "error": [0.1]})
    done = analysed(table, filter, predicted=means[None])
    exact = means.mean() + means.var(ddof=1) / (means.var(ddof=1) + 0.01) * (0.4 - means.mean())
    assert done.members["height"].mean().item() == pytest.approx(exact)
    assert done.feedback["analysis"].item() == pytest.approx(exact)


def test_a_mean_and_a_local_observation_are_both_met():
    means, point = (
        MEMBERS["height"].mean(["lat", "lon"]),
        MEMBERS["height"].sel(lat=0, lon=0, method="nearest"),
    )
    table = sightings(
        "height", [np.nan, point["lat"].item()], [np.nan, point["lon"].item()], [0.4, 0.7], 0.01
    )
    after = analysed(table, letkf(500), predicted=np.array([means, point])).members["height"]
    assert after.mean().item() == pytest.approx(0.4, abs=0.01)
    assert after.sel(lat=0, lon=0, method="nearest").mean().item() == pytest.approx(0.7, abs=0.01)


def test_many_observations_do_not_take_the_spread_of_a_parameter_that_they_do_not_see():
    members = ocean(20).assign(drag=("member", np.random.default_rng(1).normal(size=20)))
    members["height"] -= members["height"].mean(["lat", "lon"])
    north, east = (x.ravel() for x in np.meshgrid(LATITUDE[2:-2:2], LONGITUDE[15::2]))
    table = sightings("height", north, east, 0.0, 0.1)
    drag = analysed(table, members=members, variables=["height", "drag"]).members["drag"]
    assert drag.std() > 0.7 * members["drag"].std()
