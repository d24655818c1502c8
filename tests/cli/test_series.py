"""`fetpf assimilate` with inputs, errors, smoothing, forecasts and no model."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import NILE, kalman_nile, key

import fetpf_jax as fj
from fetpf_jax.batch.climate import derive_target

TANK = """
import fetpf_jax as fj

def build(inputs):
    flow = fj.RK4(lambda t, x: inputs["rain"] - 0.1 * x, dt=0.25)
    def dynamics(key, x, t0, t1):
        return flow(key, x, t0, t1) + 0.3 * fj.gaussian(key, x.shape)
    gauge = fj.GaussianObservation(lambda x: 0.1 * x, 0.01)
    return fj.StateSpaceModel(
        dynamics, gauge, initial=fj.Gaussian([20.0], 9.0), bounds=(0.0, None), names=["store"]
    )

tank = fj.Driven(build, ["rain"])
"""
MODEL = "--model tank.py:tank"


@pytest.fixture
def tank(fetpf, folder):
    (folder / "tank.py").write_text(TANK)
    rain = np.random.default_rng(0).exponential(2, 40)
    pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40), "rain": rain}).to_csv(
        "rain.csv", index=False
    )
    fetpf(f"simulate {MODEL} --inputs rain.csv -o tank.csv")
    return pd.read_csv("tank.csv").drop(columns="metadata")


@pytest.mark.slow
def test_inputs_are_columns_and_cross_a_resume_and_a_forecast(fetpf, tank):
    tank.loc[35:, "y0"] = np.nan
    for name, rows in {"all": tank, "old": tank[:25], "new": tank[20:]}.items():
        rows.assign(y0=rows["y0"].mask((rows.index >= 20) & (name == "old"))).to_csv(
            f"{name}.csv", index=False
        )
    printed = json.loads(fetpf(f"assimilate all.csv {MODEL} --forecast 5 -o all.nc --json").out)
    assert (printed["cycles"], printed["forecast_cycles"], printed["model"]) == (
        35,
        5,
        "tank.py:tank",
    )
    assert printed["rmse"] < 0.8
    fetpf(f"assimilate old.csv {MODEL} --forecast 5 --save-state state.json")
    fetpf(f"assimilate new.csv {MODEL} --forecast 5 --resume state.json -o new.nc")
    xr.testing.assert_equal(
        fj.load_result("new.nc"), fj.load_result("all.nc").isel(time=slice(20, None))
    )

    assert "has 5; add rows with inputs" in fetpf(f"assimilate all.csv {MODEL} --forecast 6", 2).err
    tank.assign(rain=tank["rain"].mask(tank.index == 3)).to_csv("gap.csv", index=False)
    assert "row 5: the input 'rain' is missing" in fetpf(f"assimilate gap.csv {MODEL}", 2).err
    assert "no column 'rain'" in fetpf(f"assimilate {NILE} {MODEL}", 2).err


@pytest.mark.parametrize(
    "command", ["run", "simulate", "tune", "climatology", "sweep --grid members=5"]
)
def test_a_command_without_inputs_says_so(fetpf, folder, command):
    (folder / "tank.py").write_text(TANK)
    assert (
        "needs the inputs 'rain', and this command has none" in fetpf(f"{command} {MODEL}", 2).err
    )


@pytest.mark.slow
def test_errors_are_each_rows_standard_deviation(fetpf, folder):
    (folder / "data.csv").write_text("t,y,sd\n0,10,2\n1,,\n2,13,0.5\n")
    certain = "--set initial_variance=0 --set level_variance=0 --set initial_mean=10"
    fetpf(f"assimilate data.csv {certain} --filter etkf --error sd -o out.nc")
    np.testing.assert_allclose(
        fj.load_result("out.nc")["innovation_variance"][[0, 2], 0], [4, 0.25]
    )
    fetpf("tune data.csv --filter etkf --error sd --parameters level_variance --steps 2 --runs 2")
    assert list(json.loads((folder / "filter.json").read_text())["model"]) == [
        "model.dynamics.level_variance"
    ]
    (folder / "data.csv").write_text("t,y,sd\n0,10,2\n1,11,0\n")
    assert "row 3: the input 'sd' is not positive" in fetpf("assimilate data.csv --error sd", 2).err


@pytest.mark.slow
def test_with_no_model_a_local_level_is_fitted_and_kept(fetpf, folder):
    printed = fetpf(f"assimilate {NILE} --filter etkf --save-state state.json")
    fit = json.loads((folder / "state.json").read_text())["notes"]["fit"]
    assert (fit["level_variance"], fit["observation_variance"]) == pytest.approx(
        (1469.1, 15099), rel=1e-3
    )
    assert (
        "was fitted" in printed.err
        and "level_variance=1469" in printed.out
        and "etkf" in printed.out
    )
    (folder / "next.csv").write_text("year,volume\n1971,800\n")
    assert (
        "level_variance=1469" in fetpf("assimilate next.csv --filter etkf --resume state.json").out
    )

    returns = 0.01 * np.random.default_rng(0).normal(size=200)
    np.savetxt("returns.csv", returns)
    fetpf("assimilate returns.csv")
    assert pd.read_csv("returns-estimates.csv")["mean_level"].abs().max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("lag", ["", "--lag 30"])
@pytest.mark.usefixtures("optimised")
def test_smoothing_and_forecasting_the_nile(fetpf, lag):
    flags = "--model local-level --filter etpf --rejuvenation 0 --members 20000"
    fetpf(f"assimilate {NILE} {flags} --smooth {lag} --forecast 3")
    dataset, (_, kalman) = fj.load_result("nile-estimates.csv"), kalman_nile()
    exact, ahead = kalman.model.smooth(kalman.params), kalman.get_forecast(3)
    np.testing.assert_allclose(dataset["mean"][:100, 0], exact.smoothed_state[0], atol=8)
    np.testing.assert_allclose(dataset["filtered_mean"][:100, 0], exact.filtered_state[0], atol=8)
    width = dataset["quantiles"].sel(probability=[0.05, 0.95]).diff("probability")[:100, 0, 0]
    np.testing.assert_allclose(width, 3.29 * exact.smoothed_state_cov[0, 0] ** 0.5, rtol=0.12)
    np.testing.assert_allclose(
        dataset["predicted"][100:, 0, [0, -1]], ahead.conf_int(alpha=0.1), atol=10
    )
    assert dataset["time"][dataset["is_forecast"] == 1].values.tolist() == [1971, 1972, 1973]


@pytest.mark.parametrize(
    ("dates", "later"),
    [
        ("2023-11-30 2023-12-31 2024-01-31", "2024-02-29"),
        ("2021-07-01 2022-07-01 2023-07-01", "2024-07-01"),
        ("2024-02-14 2024-02-21 2024-02-28", "2024-03-06"),
    ],
)
def test_a_forecast_goes_on_at_the_files_own_step(fetpf, dates, later):
    pd.DataFrame({"date": dates.split(), "y": [1, 3, 2]}).to_csv("data.csv", index=False)
    fetpf("assimilate data.csv --filter etkf --forecast 1")
    assert fj.load_result("data-estimates.csv")["time"][-1] == np.datetime64(later)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dynamics",
    [
        lambda key, x, t0, t1: x.at[0].multiply(0.9).at[0].add(fj.gaussian(key, ())),
        lambda key, x, t0, t1: x + fj.gaussian(key, (3,)),
        lambda key, x, t0, t1: 3 * x,
        lambda key, x, t0, t1: 0.5 * x,
        lambda key, x, t0, t1: x + 0.1 * fj.gaussian(key, ()) * np.array([1, -1, 0]),
    ],
    ids=["parameters", "walk", "growth", "decay", "conserved sum"],
)
def test_a_model_without_a_climate_gets_a_target(dynamics):
    model = fj.StateSpaceModel(
        dynamics, fj.local_level().observation, initial=fj.Gaussian([1, 1, 1], [1, 1, 0])
    )
    target, source = derive_target(key(), model, {}, diagonal=False)
    assert "short runs" in source
    assert 0.1 < fj.FETPF(target).target[0, 0] / target[1, 1] < 10


TWO = """
import fetpf_jax as fj

still = fj.StateSpaceModel(
    lambda key, x, t0, t1: x + 1,
    fj.GaussianObservation(lambda x: x, 1.0),
    initial=fj.Gaussian([10.0, 1000.0], 100.0),
)
"""


@pytest.mark.slow
def test_a_resumed_run_matches_its_columns_by_name_and_takes_repeated_times(fetpf, folder):
    (folder / "two.py").write_text(TWO)

    def run(rows, flags, code=0):
        (folder / "rows.csv").write_text(rows.replace(" ", "\n"))
        printed = fetpf(f"assimilate rows.csv --model two.py:still --filter etkf {flags}", code)
        return printed.err if code else fj.load_result("rows-estimates.csv")

    run("t,air,pressure 1,10,1001", "--save-state state.json")
    right = run("t,air,pressure 2,11,1003", "--resume state.json")
    xr.testing.assert_equal(
        run("t,Pressure,air 2,1003,11", "--resume state.json")["mean"], right["mean"]
    )
    assert "--columns" in run("t,p,a 2,1003,11", "--resume state.json", code=2)
    renamed = run("t,p,a 2,1003,11", "--resume state.json --columns a,p")
    xr.testing.assert_equal(renamed["mean"], right["mean"])

    # The dynamics add 1 whatever the time, so they must not run between two measurements.
    twice = run("t,air,pressure 1,9,1000 1,11,1002 1,10,1001", "--repeated-times")
    np.testing.assert_allclose(twice["mean"][-1], [10, 1001], atol=0.02)
    np.testing.assert_allclose(twice["spread"][-1] ** 2, 1 / 3, rtol=0.01)

    whole = (folder / "rows-estimates.csv").read_text()
    old = whole.replace(', ""rows"": 3', "")
    for cut in (whole[: whole.rindex("\n", 0, -1) + 1], whole[:-9], old[:-9]):
        (folder / "cut.csv").write_text(cut)
        with pytest.raises(ValueError, match="cut short"):
            fj.load_result("cut.csv")
    (folder / "old.csv").write_text(old)
    assert old != whole and fj.load_result("old.csv").sizes["time"] == 3
