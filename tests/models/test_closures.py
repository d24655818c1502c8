"""Programs are compiled again when what a user's callable reads has changed, and only then."""

import dataclasses
import datetime
import functools
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import FILTERS, everything, first, key

import fetpf_jax as fj
from fetpf_jax._jax.arguments import holds_users_code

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


def reading(before, after, gain):
    """A case whose dynamics take their gain from a variable, which is then bound anew."""

    def case(monkeypatch):
        held = [before]
        return lambda key, x, t0, t1: gain(held[0]) * x, lambda: held.__setitem__(0, after)

    case.__name__ = f"a_{type(before).__name__}"
    return case


def a_callback(monkeypatch):
    def dynamics(key, x, t0, t1):
        gain = GAIN
        return jax.pure_callback(lambda x: gain * np.asarray(x), x, x, vmap_method="expand_dims")

    return dynamics, lambda: monkeypatch.setitem(globals(), "GAIN", 2.0)


GAINS = np.array([0.5, 2.0])
ROWS = [row for _, row in pd.DataFrame({"site": ["a", "b"], "gain": GAINS}).iterrows()]
CASES = [a_global, an_array, a_container, a_bound_method, a_class_attribute, a_slot, a_network]
CASES += [
    a_callback,
    reading(*ROWS, lambda row: row["gain"]),
    reading(slice(0, 1), slice(1, 2), lambda part: GAINS[part]),
    reading(datetime.date(2020, 1, 1), datetime.date(2020, 4, 1), lambda day: day.month / 2),
    reading({1}, {1, 2, 3, 4}, lambda sites: len(sites) / 2),
]


@pytest.mark.parametrize("case", CASES)
def test_a_value_that_changed_in_place_is_used(case, monkeypatch):
    dynamics, change = case(monkeypatch)
    assert final_mean(dynamics) == pytest.approx(1.5 * 0.5**3)
    change()
    assert final_mean(dynamics) == pytest.approx(1.5 * 2.0**3)


@pytest.mark.parametrize("filter", [fj.ETKF(), fj.ETPF(0)], ids=["kalman", "transport"])
def test_a_float64_matrix_that_changed_in_place_is_used_at_the_default_precision(filter):
    """JAX remembers the matrix's float32 copy for as long as any program holds that."""
    matrix, sensor = np.array([[0.5]]), np.array([[1.0]])
    with jax.enable_x64(False):
        seen = fj.GaussianObservation(lambda x: sensor @ x, 1.0)
        model = fj.StateSpaceModel(lambda key, x, t0, t1: matrix @ x, seen)
        for gain, sensitivity in [(0.5, 1.0), (2.0, 3.0)]:
            matrix[0, 0], sensor[0, 0] = gain, sensitivity
            run = fj.assimilate(key(), filter, model, np.ones((4, 1)), np.zeros((1, 1)))
            exact = -((gain * sensitivity) ** 2 + np.log(2 * np.pi)) / 2
            assert run.log_likelihood == pytest.approx(exact, rel=1e-5)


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


@pytest.fixture
def compilations():
    """The programs that XLA is asked for, or that JAX finds on disk, from now on."""
    found = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, functools.partial, lambda f: types.MethodType(lambda _, *x: f(*x), Plant)]
)
def test_without_a_change_a_call_traces_once_and_compiles_nothing(wrap, compilations):
    traces = []

    def counted(key, x, t0, t1):
        traces.append(None)
        return TABLE[0] * x.at[jnp.arange(1)].get(mode="fill", fill_value=float("nan"))

    dynamics = wrap(counted)
    final_mean(dynamics)
    assert compilations
    traces.clear(), compilations.clear()
    final_mean(dynamics)
    assert (len(traces), compilations) == (1, [])


def test_a_modules_arrays_change_without_a_new_program(compilations):
    class Gain(eqx.Module):
        gain: jax.Array

        def __call__(self, key, x, t0, t1):
            return self.gain * x

    final_mean(Gain(jnp.asarray(0.5)))
    compilations.clear()
    assert final_mean(Gain(jnp.asarray(2.0))) == pytest.approx(12.0)
    assert compilations == []


def test_a_variable_that_is_not_read_compiles_nothing(compilations, monkeypatch):
    """Its name is that of an attribute that is read."""
    plant = Plant()
    for gain in range(3):
        compilations.clear()
        monkeypatch.setitem(globals(), "gain", gain)
        final_mean(plant.step)
    assert compilations == []


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_the_arrays_of_a_closure_that_is_dropped_are_freed(array):
    def run():
        gains = array([0.5])
        final_mean(lambda key, x, t0, t1: gains * x)
        return weakref.ref(gains)

    watched = run()
    gc.collect(), gc.collect()  # The first frees the closure, and the second its program.
    assert watched() is None


def test_a_changed_observation_model_or_filter_is_used(monkeypatch):
    class Seen(fj.AbstractObservation):
        def log_likelihood(self, state, y):
            return -GAIN * y[0]

    class Scaled(fj.AbstractFilter):
        def update(self, key, forecast, weights, observation, y):
            return GAIN * forecast, fj.AnalysisInfo(y[0], 1.0)

    def driven(inputs):
        return fj.StateSpaceModel(still, Seen(), interval=GAIN)

    def still(key, x, t0, t1):
        return x

    def gains():
        model, start = fj.StateSpaceModel(still, Seen()), np.ones((2, 1))
        return [
            -fj.assimilate(key(), fj.Bootstrap(), model, start, [1.0]).log_likelihood,
            -fj.Bootstrap().analyse(key(), start, Seen(), 1.0)[1].log_likelihood,
            fj.step(key(), Scaled(), fj.local_level(0.0), fj.FilterState(start), 1.0)[1].mean[0],
            Scaled().analyse(key(), start, Seen(), 1.0)[0].mean(),
            fj.forecast(key(), fj.Driven(driven, "u"), start, inputs={"u": [0.0]}).time[0],
        ]

    np.testing.assert_allclose(gains(), 0.5)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    np.testing.assert_allclose(gains(), 2.0)


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_changed_derivative_rule_is_used(mode, monkeypatch):
    if mode == "jvp":
        passed = jax.custom_jvp(lambda x: x)
        passed.defjvps(lambda change, value, x: GAIN * change)
    else:
        passed = jax.custom_vjp(lambda x: x)
        passed.defvjp(lambda x: (x, None), lambda _, change: (GAIN * change,))
    model = fj.StateSpaceModel(lambda key, x, t0, t1: passed(x), fj.local_level().observation)
    slope = jax.grad(lambda x: fj.assimilate(key(), fj.ETKF(), model, x, YS[:1]).mean.sum())
    assert slope(MEMBERS).sum() == pytest.approx(0.5)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert slope(MEMBERS).sum() == pytest.approx(2.0)


def test_a_function_may_close_over_a_new_tracer_in_each_call():
    held = []
    model = fj.StateSpaceModel(lambda key, x, t0, t1: held[-1] * x, fj.local_level().observation)

    def final(gain):
        held.append(gain)
        return fj.assimilate(key(), fj.ETKF(), model, MEMBERS, YS).mean[-1, 0]

    slopes = [jax.grad(final)(gain) for gain in (1.0, 2.0)]
    np.testing.assert_allclose(slopes, [4.5, 18])


def test_the_built_in_filters_and_models_hold_no_users_code():
    models = fj.lorenz63(), fj.lorenz96(8), fj.local_level()
    assert not holds_users_code((models, [make(8) for make in FILTERS.values()], key()))


@pytest.mark.parametrize("name", ["fetpf2", "callback", "sinkhorn", "etkf", "bootstrap"])
def test_a_filter_within_a_users_own_is_compiled_once(name, compilations):
    class Own(fj.AbstractFilter):
        inner: fj.AbstractFilter

        def update(self, *problem):
            return self.inner.update(*problem)

    for _ in range(2):
        compilations.clear()
        Own(FILTERS[name](2)).analyse(key(), np.eye(4, 2), fj.GaussianObservation(first, 1.0), 1.0)
    assert compilations == []


def test_callables_that_cannot_be_hashed_or_rehearsed_still_work(monkeypatch):
    @dataclasses.dataclass
    class Unhashable:
        gains: np.ndarray

        def __call__(self, key, x, t0, t1):
            return self.gains * x

    class WithoutDensity(fj.AbstractObservation):
        def log_likelihood(self, state, y):
            raise NotImplementedError

    class Scaled(fj.AbstractFilter):
        def update(self, key, forecast, weights, observation, y):
            return GAIN * forecast, fj.AnalysisInfo(y[0], 1.0)

    def final(gain):
        model = fj.StateSpaceModel(Unhashable(np.array([gain])), WithoutDensity())
        return fj.assimilate(key(), Scaled(), model, MEMBERS, [1.0]).mean[0, 0]

    assert [final(1.0), final(3.0)] == pytest.approx([0.75, 2.25])
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    with jax.disable_jit():
        assert final(1.0) == pytest.approx(3.0)
