import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import everything, key

import fetpf_jax as fj

MODEL = fj.StateSpaceModel(
    lambda key, state, t0, t1: state,
    fj.GaussianObservation(everything, 1.0),
    initial=fj.Gaussian([0, 0], 1),
    names=["u", "v"],
    observed_names=["a", "b"],
)
ENSEMBLE = np.random.default_rng(0).normal(size=(4, 2))
VALUES = np.array([[1, 10], [np.nan, 20], [3, 30]])
FRAME = pd.DataFrame(VALUES[:, ::-1], columns=["b", "a"])
ARRAY = xr.DataArray(FRAME, dims=["time", "sensor"])
FORMS = {
    "frame": FRAME,
    "other columns, other case": FRAME.rename(columns=str.upper).assign(note="text"),
    "nullable": FRAME.convert_dtypes(),
    "nullable, by position": pd.DataFrame(VALUES, columns=["p", "q"]).convert_dtypes(),
    "dataset": FRAME.to_xarray(),
    "data array": ARRAY,
    "data array with time last": ARRAY.T,
    "mapping": FRAME.to_dict("list"),
}


def means(observations, ensemble=ENSEMBLE):
    return fj.assimilate(key(), fj.ETKF(), MODEL, ensemble, observations).mean


@pytest.mark.parametrize("form", FORMS)
def test_observations_are_found_by_name(form):
    np.testing.assert_array_equal(means(FORMS[form]), means(VALUES))


def test_so_are_traced_columns_single_rows_ensembles_and_truths():
    expected = means(VALUES)
    np.testing.assert_allclose(jax.jit(means)({"b": VALUES[:, 1], "a": VALUES[:, 0]}), expected)
    np.testing.assert_array_equal(
        means(VALUES, pd.DataFrame(ENSEMBLE[:, ::-1], columns=["v", "u"])), expected
    )
    state = fj.FilterState(ENSEMBLE)
    for row in (FRAME.iloc[0], FRAME.convert_dtypes().iloc[1], ARRAY[2]):
        state, estimate = fj.step(key(), fj.ETKF(), MODEL, state, row)
    np.testing.assert_allclose(estimate.mean, expected[-1])
    assert fj.simulate(key(), MODEL, 1, initial_state={"v": 2, "u": 1}).states.tolist() == [[1, 2]]

    result = fj.assimilate(key(), fj.ETKF(), MODEL, ENSEMBLE, FRAME)
    dataset = fj.to_xarray(result, names="ab", observed_names="ab", observations=FRAME, truth=FRAME)
    np.testing.assert_array_equal(dataset["observation"], VALUES)
    np.testing.assert_array_equal(dataset["truth"], VALUES)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.rename(columns={"a": "c"}), "has no column 'a'; it has 'b', 'c'"),
        (FRAME.assign(a="x"), "the column 'a' of observations must be real"),
    ],
)
def test_a_partial_match_is_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        means(frame)
