import csv
import json

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import FILTERS, ROOT, P, key, lorenz_problem

import fetpf_jax as fj
from fetpf_jax.io.files import atomic

VERSION_1 = ROOT / "tests/data/version-1"


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("name", [*FILTERS, "learned", "low rank"])
def test_a_saved_filter_comes_back_whole(folder, name):
    others = {
        "learned": lambda size: fj.FETPF(
            P, shrinkage=fj.LearnedShrinkage.create(key(), np.eye(size))
        ),
        "low rank": lambda size: fj.FETPF(
            fj.LowRankCovariance(P[:, :2], np.ones(size)),
            sampler=fj.laplace,
            shrinkage=fj.FixedGamma(1 / 3),
            transport=fj.Exact(P),
        ),
    }
    filter = (FILTERS | others)[name](3)
    fj.save_filter("filter.json", filter)
    assert_same(fj.load_filter("filter.json"), filter)


class Half(eqx.Module):
    mu: jax.Array

    def __call__(self, forecast, targets):
        return fj.Shrinkage(0.5, self.mu, targets[0])


def test_a_users_parts_load_only_when_they_are_handed_over(folder):
    filter = fj.FETPF(P, shrinkage=Half(np.array(2.0)), sampler=jax.random.laplace)
    fj.save_filter("filter.json", filter)
    with pytest.raises(ValueError, match=r"uses laplace; pass that in custom"):
        fj.load_filter("filter.json")
    assert_same(fj.load_filter("filter.json", [Half, jax.random.laplace]), filter)
    with pytest.raises(ValueError, match="no name to be saved under"):
        fj.save_filter("filter.json", fj.FETPF(P, sampler=lambda *_: 0))


def test_wrong_damaged_and_newer_files_are_named(folder):
    fj.save_filter("filter.json", fj.ETPF())
    text = (folder / "filter.json").read_text()
    with pytest.raises(ValueError, match="should hold a state, but holds a filter"):
        fj.load_state("filter.json")
    for content, message in [
        (text[:-20], "cannot be read as a saved filter"),
        (text.replace("0.04", "-1"), "rejuvenation must be"),
        (json.dumps(json.loads(text) | {"format_version": 2}), "version 2.*upgrade"),
    ]:
        (folder / "filter.json").write_text(content)
        with pytest.raises(ValueError, match=message):
            fj.load_filter("filter.json")


def test_a_failed_write_keeps_the_old_file(folder):
    (folder / "old").write_text("kept")
    with pytest.raises(KeyboardInterrupt), atomic("old") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("old", "kept")]


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.FETPF(P), fj.Bootstrap()])
def test_going_on_from_a_saved_state_repeats_a_long_chaotic_run(folder, filter):
    model, twin, ensemble = lorenz_problem(1000)
    whole = fj.assimilate(key(), filter, model, ensemble, twin.observations)
    fj.save_state(
        "state.json", fj.assimilate(key(), filter, model, ensemble, twin.observations[:301]).state
    )
    rest = fj.assimilate(key(), filter, model, fj.load_state("state.json"), twin.observations[301:])
    np.testing.assert_array_equal(rest.mean, whole.mean[301:])


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".tsv"])
@pytest.mark.parametrize(
    "times", [None, np.datetime64("1600-01-01", "us") + np.arange(5) * np.timedelta64(36, "h")]
)
def test_a_result_comes_back_whole_and_its_names_stay_text(folder, suffix, times):
    model, twin, ensemble = lorenz_problem(5)
    result = fj.assimilate(
        key(), fj.FETPF(P), model, ensemble, twin.observations, keep_ensembles=True
    )
    names = ["=1+1", "$\\frac{$", '_é, "z"']
    dataset = fj.to_xarray(
        result,
        names=names,
        observed_names=["@y"],
        times=times,
        observations=twin.observations,
        truth=twin.states,
        settings={"seed": 0},
    )
    fj.save_result("result" + suffix, dataset)
    xr.testing.assert_identical(fj.load_result("result" + suffix), dataset)
    np.testing.assert_allclose(
        dataset["quantiles"].sel(probability=0.5), np.median(result.ensembles, axis=1)
    )
    if suffix == ".csv":
        with open("result.csv", encoding="utf-8") as file:
            header, row, *_ = csv.reader(file)
        assert not any(cell[0] in "=+-@" for cell in [*header, row[-1]])
        fj.plot(dataset).savefig("result.png")
        pd.read_csv("result.csv", dtype=str).iloc[:, ::-1].to_csv("result.csv", index=False)
        xr.testing.assert_identical(fj.load_result("result.csv"), dataset)


def test_targets_come_back_in_the_models_order(folder):
    fj.save_target("target.json", fj.LORENZ63_CLUSTERS[:, ::-1, ::-1], ["z", "y", "x"])
    np.testing.assert_array_equal(
        fj.load_target("target.json", ["x", "y", "z"]), fj.LORENZ63_CLUSTERS
    )


def test_files_of_format_version_1_open():
    filter = fj.load_filter(VERSION_1 / "filter.json")
    assert (filter.synthetic_size, filter.inflation, filter.shrinkage.gamma) == (7, 1.25, 0.5)
    assert fj.load_filter(VERSION_1 / "local-filter.json").localization.radius == 1.5
    assert fj.load_filter(VERSION_1 / "learned-filter.json").shrinkage.layers[0][0].shape == (2, 16)
    assert fj.load_target(VERSION_1 / "target.json").factor.shape == (3, 1)
    assert fj.load_state(VERSION_1 / "state.json").cycle == 4
    assert fj.read_observations(VERSION_1 / "twin.csv").values.shape == (4, 1)
    results = [fj.load_result(VERSION_1 / name) for name in ("result.csv", "result.nc")]
    xr.testing.assert_equal(*results)
    assert fj.load_result(VERSION_1 / "sweep.nc")["rmse"].shape == (2, 2)


def test_files_of_version_2_open_and_resume(fetpf, folder):
    stored = ROOT / "tests/data/version-2"
    results = [fj.load_result(stored / name) for name in ("result.csv", "result.nc")]
    xr.testing.assert_equal(*results)
    assert results[0]["is_forecast"].values.tolist() == [0, 0, 0, 0, 1]
    (folder / "next.csv").write_text("t,y\n5,2\n")
    fetpf(f"assimilate next.csv --resume '{stored}/state.json' --save-state state.json")
    assert fj.load_state("state.json").cycle == 5
