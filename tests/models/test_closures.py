"""Programs are compiled again when what a user's callable reads has changed, and only then."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import everything, key

import fetpf_jax as fj

GAIN = 0.5
TABLE = np.array([0.5])
SETTINGS = types.SimpleNamespace(gains={"x": [0.5]})
MEMBERS, YS = np.linspace(1, 2, 6)[:, None], np.full((3, 1), np.nan)


def final_mean(dynamics):
    """Without observations, three cycles of `x' = gain x` give 1.5 times the gain's cube."""
    model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(everything, 1.0))
    return float(fj.assimilate(key(), fj.ETKF(), model, MEMBERS, YS).mean[-1, 0])


class Plant:
    gain = 0.5

    def step(self, key, x, t0, t1):
        return self.scaled(x)

    def scaled(self, x):
        return self.gain * x


class Slotted:
    __slots__ = ("gain",)

    def __call__(self, key, x, t0, t1):
        return self.gain * x


def by_global(key, x, t0, t1):
    return GAIN * x


def through_a_helper(key, x, t0, t1):
    return by_global(key, x, t0, t1)


def a_global(monkeypatch):
    return through_a_helper, lambda: monkeypatch.setitem(globals(), "GAIN", 2.0)


def an_array(monkeypatch):
    table = TABLE.copy()
    return lambda key, x, t0, t1: table[0] * x, lambda: table.fill(2.0)


def a_container(monkeypatch):
    def dynamics(key, x, t0, t1):
        return SETTINGS.gains["x"][0] * x

    return dynamics, lambda: monkeypatch.setitem(SETTINGS.gains, "x", [jnp.asarray(2.0)])


def a_bound_method(monkeypatch):
    plant = Plant()
    return plant.step, lambda: setattr(plant, "gain", 2.0)


def a_class_attribute(monkeypatch):
    return Plant().step, lambda: monkeypatch.setattr(Plant, "gain", 2.0)


def a_slot(monkeypatch):
    plant = Slotted()
    plant.gain = 0.5
    return plant, lambda: setattr(plant, "gain", 2.0)


def a_network(monkeypatch):
    nnx = pytest.importorskip("flax.nnx")
    layer = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))
    layer.kernel[...] = jnp.full((1, 1), 0.5, layer.kernel.dtype)

    def change():
        layer.kernel[...] *= 4

    return lambda key, x, t0, t1: layer(x), change


CASES = [a_global, an_array, a_container, a_bound_method, a_class_attribute, a_slot, a_network]


@pytest.mark.parametrize("case", CASES)
def test_a_value_that_changed_in_place_is_used(case, monkeypatch):
    dynamics, change = case(monkeypatch)
    assert final_mean(dynamics) == pytest.approx(1.5 * 0.5**3)
    change()
    assert final_mean(dynamics) == pytest.approx(1.5 * 2.0**3)


@pytest.mark.slow
def test_every_driver_sees_the_change():
    plant = Plant()
    model = fj.StateSpaceModel(
        plant.step, fj.GaussianObservation(everything, 1.0), initial=fj.Gaussian([1.0], 0.0)
    )
    state = fj.FilterState(np.ones((4, 1)))

    def after_one_cycle():
        return [
            fj.simulate(key(), model, 1).states[0, 0],
            fj.step(key(), fj.ETKF(), model, state, [np.nan])[1].mean[0],
            fj.smooth(key(), fj.ETKF(), model, state, [np.nan]).mean[0, 0],
            fj.forecast(key(), model, state, 1).mean[0, 0],
        ]

    np.testing.assert_allclose(after_one_cycle(), 0.5)
    plant.gain = 2.0
    np.testing.assert_allclose(after_one_cycle(), 2.0)


def test_nothing_is_traced_again_without_a_change():
    traces = []

    def counted(key, x, t0, t1):
        traces.append(None)
        return TABLE[0] * x

    final_mean(counted)
    before = len(traces)
    final_mean(counted)
    assert len(traces) == before


def test_a_modules_arrays_change_without_a_new_program():
    traces = []

    class Gain(eqx.Module):
        gain: jax.Array

        def __call__(self, key, x, t0, t1):
            traces.append(None)
            return self.gain * x

    final_mean(Gain(jnp.asarray(0.5)))
    before = len(traces)
    assert final_mean(Gain(jnp.asarray(2.0))) == pytest.approx(12.0)
    assert len(traces) == before
