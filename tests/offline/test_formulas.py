"""Dimensionless levels, against Appendix D of the CF conventions, written out for one column."""

from math import exp, sinh, tanh

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import key
from oceans import letkf

import fetpf_jax as fj
from fetpf_jax.offline.formulas import evaluate

S, C, SIGMA = [-0.9, -0.5, -0.1], [-0.8, -0.3, -0.02], [0.9, 0.5, 0.2]
SEA = {"eta": 0.5, "depth": 400.0, "depth_c": 20.0}


def stretched(s, a=5.0, b=0.4):
    return (1 - b) * sinh(a * s) / sinh(a) + b * (tanh(a * (s + 0.5)) / (2 * tanh(0.5 * a)) - 0.5)


AT_REST = [20 * s + 380 * c for s, c in zip(S, C, strict=True)]
INTERFACE = 0.5 * (30 + 90) + 0.5 * (30 - 90) * tanh(2 * 1.5 / (30 - 90) * (400 - 380))
CASES = {
    "atmosphere_ln_pressure": ({"p0": 1e5, "lev": SIGMA}, [1e5 * exp(-x) for x in SIGMA]),
    "atmosphere_sigma": ({"sigma": SIGMA, "ps": 9e4, "ptop": 1e4}, [82000, 50000, 26000]),
    "atmosphere_hybrid_sigma_pressure": (
        {"a": [0.01, 0.1, 0.15], "b": SIGMA, "ps": 9e4, "p0": 1e5},
        [82000, 55000, 33000],
    ),
    "atmosphere_hybrid_height": ({"a": [10, 500, 3000], "b": SIGMA, "orog": 100}, [100, 550, 3020]),
    "atmosphere_sleve": (
        {"a": [0.01, 0.1, 0.5], "b1": SIGMA, "b2": [0.5, 0.1, 0], "ztop": 2e4}
        | {"zsurf1": 100, "zsurf2": 10},
        [295, 2051, 10020],
    ),
    "ocean_sigma": ({"sigma": S, "eta": 0.5, "depth": 400}, [0.5 + 400.5 * s for s in S]),
    "ocean_s": (
        SEA | {"s": S, "a": 5.0, "b": 0.4},
        [0.5 * (1 + s) + 20 * s + 380 * stretched(s) for s in S],
    ),
    "ocean_s_g1": (SEA | {"s": S, "c": C}, [x + 0.5 * (1 + x / 400) for x in AT_REST]),
    "ocean_s_g2": (
        SEA | {"s": S, "c": C},
        [0.5 + 400.5 * (20 * s + 400 * c) / 420 for s, c in zip(S, C, strict=True)],
    ),
    "ocean_sigma_z": (
        SEA | {"sigma": [-0.25, -0.75, 0], "nsigma": 2, "zlev": [0, 0, -100]},
        [0.5 - 0.25 * 20.5, 0.5 - 0.75 * 20.5, -100],
    ),
    "ocean_double_sigma": (
        {"sigma": [0.5, 1, 1.5], "depth": 400, "z1": 30, "z2": 90, "a": 1.5, "href": 380, "k_c": 2},
        [INTERFACE / 2, INTERFACE, INTERFACE + (400 - INTERFACE) / 2],
    ),
}


def term(value, **attributes):
    return xr.DataArray(np.array(value, float), dims=["k"][: np.ndim(value)], attrs=attributes)


def standard_name(case):
    stem, _, variant = case.partition("_g")
    return f"{stem}_coordinate" + (f"_g{variant}" if variant else "")


def test_each_formula_is_the_appendixs():
    for case, (terms, expected) in CASES.items():
        terms = {role: term(x) for role, x in terms.items()}
        found = evaluate(standard_name(case), terms, term(S), print)[0]
        np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=case)


def test_terms_are_converted_before_they_are_added():
    terms = {"ap": term([10, 100, 150], units="hPa"), "b": term(SIGMA), "ps": term(9e4, units="Pa")}
    name = "atmosphere_hybrid_sigma_pressure_coordinate"
    found, units, positive = evaluate(name, terms, term(S), print)
    assert (units.lower(), positive) == ("pa", "down")
    np.testing.assert_allclose(found, [82000, 55000, 33000])
    with pytest.raises(ValueError, match="is in m, which is no pressure"):
        evaluate(name, terms | {"ap": term(S, units="m")}, term(S), print)


@pytest.mark.parametrize("case", ["ocean_s", "ocean_s_g1", "ocean_double_sigma"])
def test_a_field_that_equals_its_depth_is_observed_as_that_depth(case):
    terms, heights = CASES[case]
    level = "s" if "s" in terms else "sigma"
    described = {"standard_name": standard_name(case)}
    described["formula_terms"] = " ".join(f"{role}: {role}" for role in terms)
    places = {"lat": [0.0, 1.0], "lon": [0.0, 1.0], level: term(terms[level], **described)}
    members = xr.Dataset({role: term(x) for role, x in terms.items() if role != level}, places)
    offsets = xr.DataArray(np.linspace(-1, 1, 4), dims="member")
    members["t"] = offsets + abs(term(heights)) + 0 * members["lat"] + 0 * members["lon"]
    table = pd.DataFrame({"variable": ["t"], "lat": 0.5, "lon": 0.5, "depth": 60.0})
    result = fj.analyse(key(), members, table.assign(value=60.0, error=1.0), letkf())
    assert result.feedback["forecast"][0] == pytest.approx(60)
