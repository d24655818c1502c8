"""Several series at once, against their exact Kalman likelihood."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fitting import exact_panel_fit, walks
from helpers import default_precision, everything, key

import fetpf_jax as fj

pytestmark = pytest.mark.slow

NAMES = ["level_variance", "observation_variance"]


def level(level_variance=0.5, observation_variance=2.0, initial_mean=0.0):
    def walk(key, x, t0, t1):
        """It fails after the time 1000."""
        moved = x + (level_variance * (t1 - t0)) ** 0.5 * fj.gaussian(key, x.shape, x.dtype)
        return jnp.where(t1 > 1000, jnp.nan, moved)

    seen = fj.GaussianObservation(everything, observation_variance)
    return fj.StateSpaceModel(walk, seen, initial=fj.Gaussian(initial_mean, 1.0))


def fit(series, names=NAMES, **options):
    return fj.tune(key(), fj.ETKF(), level, 60, names, series=series, runs=8, **options)


@pytest.mark.usefixtures("optimised")
def test_shared_variances_are_the_exact_ones_though_one_series_fails():
    series = walks(12, np.random.default_rng(0), irregular=True)
    broken = {"observations": np.zeros(30), "times": 990 + np.arange(30), "start": 989}
    with default_precision(), pytest.warns(UserWarning, match="fails on the series 'broken'"):
        tuned = fit({"broken": broken} | dict(enumerate(series)))
    for name, value, error in zip(NAMES, *exact_panel_fit(series), strict=True):
        path = f"model.arguments.{name}"
        assert tuned.values[path] == pytest.approx(value, abs=error / 2)
        assert tuned.standard_errors[path] == pytest.approx(error, rel=0.2)


def test_each_series_has_its_own_inputs_and_start():
    """Without noise or updates, a state is its start's input plus the time that has passed."""

    def build(inputs):
        return fj.StateSpaceModel(
            lambda key, x, t0, t1: x + inputs["speed"] * (t1 - t0),
            fj.GaussianObservation(lambda x: x, 1.0),
            initial=fj.Gaussian(inputs["speed"][None], 0.0),
        )

    def one(speed, start, rows):
        times = start + np.arange(1, rows + 1) ** 1.5
        exact = speed * (1 + times - start)
        return {"observations": exact, "times": times, "start": start} | {
            "inputs": {"speed": np.full(rows, speed)}
        }

    series = [one(1.0, 0.0, 5), one(-2.0, 7.0, 19), one(0.5, -3.0, 11)]
    model = fj.Driven(build, ["speed"])
    tuned = fj.tune(key(), fj.ETKF(), model, 4, series=series, steps=1, runs=4)
    assert tuned.score == pytest.approx(np.log(2 * np.pi) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": [np.zeros(5), np.zeros((5, 2))]}, "series 1: each observation"),
        ({"series": [{"observations": [1.0], "time": [1]}]}, "series 0 has 'time'"),
        ({"observations": [np.zeros(5), np.zeros(6)]}, "as series="),
        ({"observations": np.zeros(5), "per_series": "initial_mean"}, "give series="),
    ],
)
def test_what_is_not_several_series_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fj.tune(key(), fj.ETKF(), level, 5, NAMES, **options)


LABELS = ["NA", "007", "=1+1"]


@pytest.fixture
def sites(folder):
    rng = np.random.default_rng(1)
    frames = [
        pd.DataFrame({"site": label, "time": np.arange(rows), "y": rng.normal(0, scale, rows)})
        for label, rows, scale in zip(LABELS, [30, 50, 40], [1, 3, 0.5], strict=True)
    ]
    pd.concat(frames).sort_values("time", kind="stable").to_csv("long.csv", index=False)
    return dict(zip(LABELS, frames, strict=True))


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_by_gives_each_series_what_it_would_get_alone(suffix, sites, fetpf, folder):
    common = "assimilate long.csv --filter etkf --members 10 --smooth --forecast 2"
    printed = json.loads(fetpf(f"{common} --by site -o all.{suffix} --json").out)
    fetpf(f"{common} --where site=007 -o one.nc")
    every, one = fj.load_result(f"all.{suffix}"), fj.load_result("one.nc")
    assert list(dict.fromkeys(every["series"].values)) == LABELS
    np.testing.assert_array_equal(every["mean"][every["series"] == "007"], one["mean"])
    assert printed["series"]["=1+1"]["cycles"] == 40
    assert suffix == "nc" or ",=1+1" not in (folder / "all.csv").read_text()

    assert "--series" in fetpf(f"plot all.{suffix}", code=2).err
    fetpf(f"plot all.{suffix} --series NA")
    with pytest.raises(ValueError, match="one series"):
        fj.diagnose(every)


def test_a_series_that_fails_does_not_lose_the_others(sites, fetpf, folder):
    with (folder / "long.csv").open("a") as file:
        file.write("huge,0,1e200\nhuge,1,1\n")
    line = "assimilate long.csv --by site --model lorenz63 --filter etkf --members 10 -o all.nc"
    assert "'huge' failed" in fetpf(line, code=1).err
    assert set(fj.load_result("all.nc")["series"].values) == set(LABELS)


@pytest.mark.usefixtures("optimised")
def test_values_per_series_are_fitted_saved_and_applied(sites, fetpf):
    constants = "--set level_variance=0 --set initial_variance=0 --set initial_mean=0"
    common = f"long.csv --by site {constants} --set observation_variance=2.0"
    line = f"tune {common} --per-series observation_variance --members 4 --runs 4 --json"
    printed = json.loads(fetpf(line).out)
    exact = [np.mean(sites[label]["y"] ** 2) for label in printed["series"]]
    np.testing.assert_allclose(
        printed["values"]["model.arguments.observation_variance"], exact, rtol=0.02
    )
    fitted = json.loads(fetpf(f"assimilate {common} --filter filter.json --json").out)
    for scores in fitted["series"].values():
        assert scores["normalised_innovation"] == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="choose by series="):
        fj.load_model("filter.json", fj.local_level)
