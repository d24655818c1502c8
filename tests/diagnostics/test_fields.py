"""Results of structured states: their datasets, files, figures, and the command line."""

import json

import numpy as np
import pytest
import xarray as xr
from helpers import key

import fetpf_jax as fj

MODEL = """
import jax
import jax.numpy as jnp
import numpy as np
import fetpf_jax as fj


def drift(key, x, t0, t1):
    return x | {"heat": jnp.roll(x["heat"], 1, axis=-1) + x["source"], "steps": x["steps"] + 1}


def start(key):
    heat, source = jax.random.normal(key, (2, 2, 4, 5))
    return {"heat": heat, "source": source[0, 0, 0], "steps": 0, "key": key}


seen = fj.GaussianObservation(lambda x: x["heat"][0, ::2, ::2], 0.1)
geometry = fj.Geometry.grid((4, 5), np.s_[::2, ::2])
like = start(jax.random.key(0))
model = fj.StateSpaceModel(drift, seen, initial=start, like=like, geometry=geometry)
"""


@pytest.fixture(scope="module")
def run():
    namespace = {"__name__": "example"}
    exec(MODEL, namespace)
    model = namespace["model"]
    twin = fj.simulate(key(), model, 5)
    members = model.sample_ensemble(key(1), 30)
    result = fj.assimilate(key(), fj.ETKF(), model, members, twin.observations)
    dims = {"heat": ["layer", "y", "x"]}
    dataset = fj.to_xarray(result, truth=twin.states, observations=twin.observations, dims=dims)
    return twin, result, dataset


@pytest.mark.parametrize("name", ["result.nc", "result.csv"])
def test_each_leaf_keeps_its_dimensions_in_any_file(name, run, folder):
    twin, result, dataset = run
    assert dataset["mean_heat"].dims == ("time", "layer", "y", "x")
    np.testing.assert_array_equal(dataset["spread_heat"], result.spread["heat"])
    np.testing.assert_array_equal(dataset["truth_source"], twin.states["source"])
    np.testing.assert_allclose(dataset["mean_steps"], [1, 2, 3, 4, 5])
    fj.save_result(name, dataset)
    xr.testing.assert_equal(fj.load_result(name), dataset)


def test_fields_are_drawn_as_maps_with_their_error(run):
    twin, result, dataset = run
    panels = {axes.get_title(): axes for axes in fj.plot(dataset).axes}
    drawn = panels["heat[1]: error, last cycle"].collections[0].get_array()
    np.testing.assert_allclose(drawn, (result.mean["heat"] - twin.states["heat"])[-1, 1])


def test_a_long_vector_is_drawn_over_space_and_time():
    model = fj.lorenz96(60)
    result = fj.assimilate(key(), fj.ETKF(), model, np.eye(3, 60), np.zeros((4, 60)))
    panels = {axes.get_title(): axes for axes in fj.plot(fj.to_xarray(result)).axes}
    np.testing.assert_array_equal(panels["state: mean"].collections[0].get_array(), result.mean.T)


@pytest.mark.slow
def test_the_command_line_filters_saves_and_resumes_a_structure(fetpf, folder):
    (folder / "heat.py").write_text(MODEL)
    model = "--model heat.py:model"
    fetpf(f"simulate {model} --cycles 8 -o twin.csv")
    common = f"assimilate twin.csv {model} --filter etkf --members 60"
    assert 0.7 < json.loads(fetpf(f"{common} -o all.nc --json").out)["spread_error_ratio"] < 1.3
    fetpf(f"{common} --skip-rows 6- --save-state state.json -o first.nc")
    fetpf(f"{common} --skip-rows 2-5 --resume state.json -o rest.nc")
    whole, rest = fj.load_result("all.nc"), fj.load_result("rest.nc")
    np.testing.assert_allclose(rest["mean_heat"], whole["mean_heat"][4:], atol=1e-10)
    fetpf("plot all.nc")
    fetpf(f"run {model} --filter letkf --members 8 --runs 2 --cycles 10 --spinup 0")
