"""States that are pytrees, against the same models flattened by hand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FILTERS, default_precision, everything, key
from hypothesis import given
from hypothesis import strategies as st

import fetpf_jax as fj
from fetpf_jax.spaces.structure import Structure

LIKE = {"a": jnp.zeros((2, 2)), "b": jnp.zeros(())}


def flat_step(key, x, t0, t1):
    return 0.9 * jnp.roll(x, 1) + 0.1 * jnp.sin(x) + 0.3 * jax.random.normal(key, x.shape, x.dtype)


def to_tree(x):
    return {"a": x[..., :4].reshape(*x.shape[:-1], 2, 2), "b": x[..., 4]}


def to_vector(tree):
    a, b = tree["a"], tree["b"]
    return jnp.concatenate([a.reshape(*b.shape, 4), b[..., None]], axis=-1)


def tree_step(key, x, t0, t1):
    return to_tree(flat_step(key, to_vector(x), t0, t1))


def tree_start(key):
    return to_tree(fj.Gaussian(np.zeros(5), 1.0)(key))


FLAT = fj.StateSpaceModel(
    flat_step, fj.GaussianObservation(everything, 0.5), initial=fj.Gaussian(np.zeros(5), 1.0)
)
TREE = fj.StateSpaceModel(
    tree_step, fj.GaussianObservation(to_vector, 0.5), initial=tree_start, like=LIKE
)


def same(tree, flat):
    np.testing.assert_allclose(to_vector(tree), flat, rtol=1e-8, atol=1e-10)


@pytest.fixture(scope="module")
def problem():
    ys = np.array(fj.simulate(key(1), FLAT, 6).observations)
    ys[2], ys[3, 1] = np.nan, np.nan
    return FLAT.sample_ensemble(key(2), 8), ys


@pytest.mark.parametrize(
    "name",
    ["fetpf", "etkf", "bootstrap", "letkf", pytest.param("adaptive", marks=pytest.mark.slow)],
)
def test_a_filter_gives_what_it_gives_for_the_flat_model(name, problem):
    (members, ys), filter = problem, FILTERS[name](5)
    flat = fj.assimilate(key(), filter, FLAT, members, ys, keep_ensembles=True)
    tree = fj.assimilate(key(), filter, TREE, to_tree(members), ys, keep_ensembles=True)
    for field in ("mean", "spread", "ensembles", "forecast_mean"):
        same(getattr(tree, field), getattr(flat, field))
    same(tree.state.ensemble, flat.state.ensemble)
    assert tree.log_likelihood == pytest.approx(flat.log_likelihood)


@pytest.mark.slow
def test_the_other_drivers_do_too(problem):
    (members, ys), etkf = problem, fj.ETKF()

    def outcomes(model, members):
        state = fj.FilterState(members)
        return [
            fj.simulate(key(), model, 4).states,
            model.sample_ensemble(key(), 3),
            fj.free_run(key(), model, 5),
            fj.smooth(key(), etkf, model, members, ys).mean,
            fj.step(key(), etkf, model, state, ys[0])[0].ensemble,
            fj.forecast(key(), model, state, 3).spread,
            etkf.analyse(key(), members, model.observation, ys[0])[0],
        ]

    for tree, flat in zip(outcomes(TREE, to_tree(members)), outcomes(FLAT, members), strict=True):
        same(tree, flat)


@pytest.mark.slow
def test_so_do_the_experiments():
    def outcomes(model):
        scores = fj.twin_experiment(key(), fj.ETKF(), model, 8, runs=2, cycles=20, spinup=5)
        tuned = fj.tune(key(), fj.ETKF(), model, 8, steps=2, runs=2, score_cycles=16)
        return [*scores.rmse, tuned.score, tuned.filter.inflation]

    np.testing.assert_allclose(outcomes(TREE), outcomes(FLAT), rtol=1e-8)


@pytest.mark.slow
def test_gradients_reach_the_leaves_under_jit_and_vmap(problem):
    members, ys = problem

    def slopes(model, members):
        def loss(members, key):
            return fj.assimilate(key, fj.ETKF(), model, members, ys).log_likelihood

        return jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(members, jax.random.split(key(), 2))

    same(slopes(TREE, to_tree(members)), slopes(FLAT, members))


@given(
    st.sampled_from(["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64", "bool"]),
    st.sampled_from(["float32", "float64"]),
    st.integers(0, 2**32),
)
def test_whole_numbers_survive_any_precision(dtype, precision, seed):
    values = np.random.default_rng(seed).integers(0, 256, 24, np.uint8).view(dtype)[:3].copy()
    if dtype == "bool":
        values = values.view("uint8") > 127
    else:
        values[:2] = np.iinfo(dtype).min, np.iinfo(dtype).max
    state = {"n": values, "x": np.ones(1, precision)}
    like = Structure.of(state)
    flat = like.flatten("state", state, xp=np)
    assert flat.dtype == precision
    np.testing.assert_array_equal(like.unflatten(flat, np)["n"], values, strict=True)


class Machine(NamedTuple):
    wave: jax.Array
    steps: jax.Array
    key: jax.Array


def machine_step(_, x, t0, t1):
    key, draw = jax.random.split(x.key)
    noise = 0.3 * jax.random.normal(draw, (2,), x.wave.dtype)
    return Machine(0.9j * x.wave + noise, x.steps + 1, key)


def machine(count=12):
    members = Machine(
        jax.random.normal(key(3), (count, 2), complex),
        jnp.full(count, 2**30 + 1, jnp.int32),
        jax.random.split(key(4), count),
    )
    seen = fj.GaussianObservation(lambda x: x.wave.real, 0.1)
    like = jax.tree.map(lambda x: x[0], members)
    return fj.StateSpaceModel(machine_step, seen, like=like), members


@pytest.mark.parametrize("filter", [fj.ETKF(1.1), fj.ETPF(), fj.Bootstrap(threshold=1.0)])
def test_counters_and_keys_come_through_in_single_precision(filter):
    with default_precision():
        model, members = machine()
        result = fj.assimilate(key(), filter, model, members, np.zeros((5, 2)))
        end = result.state.ensemble
        assert isinstance(end, Machine) and end.wave.dtype == np.complex64
        np.testing.assert_array_equal(end.steps, 2**30 + 6)
        keys = members.key
        for _ in range(5):
            keys = jax.vmap(lambda key: jax.random.split(key)[0])(keys)
        np.testing.assert_array_equal(jax.random.key_data(end.key), jax.random.key_data(keys))


@pytest.mark.slow
def test_a_saved_state_resumes(folder):
    model, members = machine()
    ys = np.linspace(0, 1, 8).reshape(4, 2)
    whole = fj.assimilate(key(), fj.ETKF(), model, members, ys)
    fj.save_state("state.json", fj.assimilate(key(), fj.ETKF(), model, members, ys[:2]).state)
    assert isinstance(fj.load_state("state.json", model).ensemble, Machine)
    for state in (fj.load_state("state.json"), fj.load_state("state.json", model)):
        rest = fj.assimilate(key(), fj.ETKF(), model, state, ys[2:])
        np.testing.assert_allclose(rest.mean.wave, whole.mean.wave[2:], rtol=1e-12)


def test_members_that_share_a_key_get_a_warning():
    model, members = machine()
    shared = members._replace(key=jnp.broadcast_to(key(), (12,)))
    with pytest.warns(UserWarning, match="same key in 'key'"):
        fj.assimilate(key(), fj.ETKF(), model, shared, np.zeros((1, 2)))


def test_a_half_spectrum_is_analysed_on_its_grid():
    geometry = fj.Geometry.grid((4, 6), np.s_[::2, ::3], periodic=True)
    fields = np.random.default_rng(0).normal(size=(7, 4, 6))

    def analysed(there, back, **options):
        model = fj.StateSpaceModel(
            lambda key, x, t0, t1: there(jnp.roll(back(x), 1, axis=1)),
            fj.GaussianObservation(lambda x: back(x)[::2, ::3], 0.2),
            like=there(fields[0]),
            geometry=geometry,
            **options,
        )
        letkf = fj.LETKF(fj.Localization(model.geometry, 1.0))
        return fj.assimilate(key(), letkf, model, there(fields), np.ones((2, 2, 2)))

    on_grid = analysed(everything, everything)
    spectral = analysed(jnp.fft.rfft2, jnp.fft.irfft2, spectral=(4, 6))
    np.testing.assert_allclose(np.fft.irfft2(spectral.mean), on_grid.mean, atol=1e-10)
    np.testing.assert_allclose(spectral.spread, on_grid.spread, atol=1e-10)


@pytest.mark.slow
def test_bounds_periods_and_names_go_by_leaf(problem):
    members, ys = abs(problem[0]), problem[1]
    lower, periods = [0, 0, 0, 0, -np.inf], [0, 0, 0, 0, 6.0]
    flat = fj.StateSpaceModel(flat_step, FLAT.observation, bounds=(lower, None), periods=periods)
    tree = fj.StateSpaceModel(
        tree_step,
        TREE.observation,
        like=LIKE,
        bounds={"a": (0, None)},
        periods={"b": 6.0},
        names={"b": "heading"},
    )
    assert tree.names == ("a[0,0]", "a[0,1]", "a[1,0]", "a[1,1]", "heading")
    same(
        fj.assimilate(key(), fj.ETKF(), tree, to_tree(members), ys, throw=False).mean,
        fj.assimilate(key(), fj.ETKF(), flat, members, ys, throw=False).mean,
    )


@pytest.mark.parametrize("observed", [np.s_[1::2, 2], [6, 14], [[1.0, 2.0], [3.0, 2.0]]])
def test_a_grids_geometry_takes_any_way_to_say_what_is_observed(observed):
    geometry = fj.Geometry.grid((4, 4), observed, spacing=(10, 1), periodic=(False, True))
    np.testing.assert_array_equal(geometry.observations, [[10, 2], [30, 2]])
    np.testing.assert_array_equal(geometry.variables[7], [10, 3])
    np.testing.assert_array_equal(geometry.period, [0, 4])


def test_fields_share_a_grid_whether_their_layers_come_first_or_last():
    like = {"first": np.zeros((2, 3, 5)), "last": np.zeros((3, 5, 2)), "tick": 0}
    seen = fj.GaussianObservation(lambda x: x["first"][0], 1.0)
    model = fj.StateSpaceModel(tree_step, seen, like=like, geometry=fj.Geometry.grid((3, 5)))
    places = model.geometry.variables
    np.testing.assert_array_equal(places[:30].reshape(2, 3, 5, 2)[1, 2, 4], [2, 4])
    np.testing.assert_array_equal(places[30:60].reshape(3, 5, 2, 2)[2, 3, 1], [2, 3])


@pytest.mark.parametrize("whole_ensemble", [False, True])
def test_a_host_model_gets_the_structure_in_numpy(whole_ensemble, problem):
    def step(rng, x, t0, t1):
        assert type(x["a"]) is np.ndarray and x["a"].shape[-2:] == (2, 2)
        return {"a": 0.5 * x["a"], "b": x["b"] + 1}

    def mean(dynamics):
        model = fj.StateSpaceModel(dynamics, TREE.observation, like=LIKE)
        return fj.assimilate(key(), fj.ETKF(), model, to_tree(problem[0]), problem[1]).mean

    expected = mean(lambda key, x, t0, t1: {"a": 0.5 * x["a"], "b": x["b"] + 1})
    same(mean(fj.HostDynamics(step, whole_ensemble=whole_ensemble)), to_vector(expected))


def test_rk4_takes_a_pytree_and_leaves_its_counters():
    turn = fj.RK4(lambda x: {"z": 1j * x["z"], "n": x["n"]}, dt=0.01)
    end = turn(None, {"z": jnp.asarray(1 + 0j), "n": jnp.asarray(3)}, 0.0, 1.0)
    assert end["z"] == pytest.approx(np.exp(1j)) and end["n"] == 3


@pytest.mark.parametrize(
    "members", [to_tree(np.ones((6, 5))), np.ones((6, 2, 2)), (np.ones((6, 4)), np.ones(6))]
)
def test_a_pytree_without_like_is_pointed_to_it(members):
    with pytest.raises(ValueError, match="like="):
        fj.assimilate(key(), fj.ETKF(), FLAT, members, np.zeros((2, 5)))


def test_a_tuple_of_fields_is_not_taken_for_members_in_silence():
    with pytest.warns(UserWarning, match="tuple of 2 arrays.*like="):
        fj.assimilate(key(), fj.ETKF(), FLAT, (np.zeros(5), np.ones(5)), np.zeros((1, 5)))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a": np.ones((6, 2, 2))}, "must have the leaves 'a', 'b', and has the leaves 'a'"),
        ({"a": np.ones((6, 4)), "b": np.ones(6)}, r"a of ensemble must have shape \(2, 2\)"),
        ({"a": np.ones((6, 2, 2)), "b": np.ones(5)}, "b of ensemble must have shape"),
        ({"a": np.ones((6, 2, 2)), "b": np.ones(6) * 1j}, "b of ensemble must be real"),
    ],
)
def test_members_of_another_structure_are_refused(members, message):
    with pytest.raises(ValueError, match=message):
        fj.assimilate(key(), fj.ETKF(), TREE, members, np.zeros((2, 5)))


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda key, x, t0, t1: 1j * x},
        {"dynamics": fj.RK4(lambda t, x: 1j * x, 0.5)},
        {"dynamics": fj.HostDynamics(lambda rng, x, t0, t1: 1j * x)},
        {"observation": fj.GaussianObservation(jnp.fft.fft, 1.0)},
    ],
)
def test_complex_values_for_a_real_state_are_refused(changes, problem):
    model = fj.StateSpaceModel(**{"dynamics": flat_step, "observation": FLAT.observation} | changes)
    with pytest.raises((ValueError, fj.FilterError), match="real"):
        fj.assimilate(key(), fj.ETKF(), model, *problem)
