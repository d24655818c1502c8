import json

import numpy as np
import pandas as pd
import pytest
from helpers import NILE

import fetpf_jax as fj
from fetpf_jax.workflows.report import lost_stretches


def test_a_lasting_miss_is_told_from_an_outlier_and_its_cycles_are_counted():
    innovation, variance = np.random.default_rng(0).normal(size=(400, 1)), np.ones((400, 1))
    innovation[50], innovation[100:130] = 1000, np.nan
    assert lost_stretches(innovation, variance) == []
    assert fj.normalised_innovation(innovation[60:], variance[60:]) == pytest.approx(1, abs=0.2)
    innovation[200:210] += 6
    innovation[300:] += 6
    assert lost_stretches(innovation, variance) == [(200, 209), (300, 399)]


@pytest.mark.slow
def test_an_outlier_is_reported_with_its_row(fetpf):
    frame = pd.read_csv(NILE)
    frame.iloc[97, 1] += 15_000
    frame.to_csv("flows.csv", index=False)
    printed = fetpf("assimilate flows.csv --model local-level --filter etpf --json")
    assert f"row 99 ({frame.columns[1]}, 10" in printed.err
    assert json.loads(printed.out)["outlier_rows"] == [99]
