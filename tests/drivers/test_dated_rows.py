"""Rows that carry dates are matched by them, or refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import everything, key

import fetpf_jax as fj

DATES = pd.date_range("2024-01-01", periods=8)
TABLE = pd.DataFrame({"y": np.nan, "push": 2.0 ** np.arange(8)}, DATES)
TOTALS = np.cumsum(TABLE["push"].to_numpy())


def pushed(inputs):
    def push(key, x, t0, t1):
        return x + inputs["push"]

    sensor = fj.GaussianObservation(everything, 1.0)
    return fj.StateSpaceModel(push, sensor, initial=fj.Gaussian([0], 0), observed_names=["y"])


MODEL = fj.Driven(pushed, ["push"])
START = fj.FilterState(np.zeros((2, 1)), time="2023-12-31")
FORMS = {
    "frame": lambda x: x,
    "series": lambda x: {"push": x["push"]},
    "xarray": lambda x: x.to_xarray(),
    "periods": lambda x: x.to_period("D"),
    "zoned": lambda x: x.tz_localize("UTC"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("times", [None, DATES[:5]], ids=["index", "times"])
def test_inputs_are_taken_at_the_runs_dates(form, times):
    def run(inputs):
        return fj.assimilate(
            key(), fj.ETKF(), MODEL, START, TABLE[:5], times=times, inputs=form(inputs)
        )

    np.testing.assert_allclose(run(TABLE[::-1]).mean[:, 0], TOTALS[:5])
    with pytest.raises(ValueError, match="no row for 2024-01-01"):
        run(TABLE[1:6])


@pytest.mark.slow
def test_a_forecast_takes_the_inputs_that_follow_its_state():
    state = fj.FilterState(np.zeros((2, 1)), time=DATES[2])
    for options in [{"cycles": 3}, {"times": DATES[3:6]}, {"times": [1, 2, 3]}]:
        ahead = fj.forecast(key(), MODEL, state, inputs=TABLE[::-1], **options)
        np.testing.assert_allclose(ahead.mean[:, 0], TOTALS[3:6] - TOTALS[2])
    with pytest.raises(ValueError, match="no row for 2024-01-04"):
        fj.forecast(key(), MODEL, state, inputs=TABLE[:3])


def test_simulations_and_stored_truths_go_by_date_too():
    twin = fj.simulate(key(), MODEL, times=DATES, inputs=TABLE[::-1])
    np.testing.assert_allclose(twin.states[:, 0], TOTALS - TOTALS[0])
    result = fj.assimilate(key(), fj.ETKF(), MODEL, START, TABLE[:5], times=DATES[:5], inputs=TABLE)
    stored = fj.to_xarray(result, truth=TABLE[["push"]][::-1])
    np.testing.assert_array_equal(stored["truth"][:, 0], TABLE["push"][:5])


@pytest.mark.parametrize(
    ("index", "warns"),
    [
        (DATES[[0, 1, 2, 3, 7]], True),
        (DATES[4::-1], True),
        (pd.date_range("2024-01-01", periods=5, freq="MS"), False),
        (pd.date_range("2024-03-29", periods=5, tz="Europe/Paris"), False),
    ],
)
def test_uneven_dates_without_times_get_a_warning(index, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        series = pd.Series(np.nan, index)
        fj.assimilate(key(), fj.ETKF(), fj.local_level(), np.zeros((2, 1)), series)
    assert ["times=" in str(x.message) for x in caught] == [True] * warns
