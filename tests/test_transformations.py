"""Every filter under JAX's transformations, written as a user writes them."""

import functools

import jax
import numpy as np
import pytest
from helpers import FILTERS, key, lorenz_problem
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from setups import curved

import fetpf_jax as fj
from fetpf_jax._jax.draws import subkeys

RUNS, SHARED = PartitionSpec("runs"), PartitionSpec()
TABLE = FILTERS | {
    "sinkhorn": lambda size: fj.FETPF(
        np.eye(size), 12, transport=fj.Sinkhorn(0.2, tolerance=1e-13)
    ),
    "weighing adaptive": FILTERS["adaptive"],
}
START, KEYS = np.array([8.0, 6.0]), subkeys(key(), 2)
every_filter = pytest.mark.parametrize("name", TABLE)

pytestmark = pytest.mark.slow


def loss_of(name, times=None):
    """The log-likelihood as a function of the forcing and the error variance, and of a key."""
    filter, (_, twin, ensemble) = TABLE[name](4), lorenz_problem(2, 6, fj.lorenz96(4))

    def loss(parameters, key):
        model = fj.lorenz96(4, forcing=parameters[0], observation_variance=parameters[1])
        model = curved(model) if name == "weighing adaptive" else model
        problem = filter, model, ensemble, twin.observations
        return fj.assimilate(key, *problem, times=times, throw=False).log_likelihood

    return loss


def mesh_of(kind):
    return jax.make_mesh((2,), ("runs",), axis_types=(kind,))


@functools.cache
def plain_derivatives(name):
    """The value, gradient and Hessian for one key, in one program."""
    with_gradient = jax.value_and_grad(loss_of(name))

    def gradient_with_all(parameters, key):
        value, gradient = with_gradient(parameters, key)
        return gradient, (value, gradient)

    program = jax.jit(jax.jacfwd(gradient_with_all, has_aux=True))

    def derivatives(parameters, key):
        hessian, (value, gradient) = program(parameters, key)
        return value, gradient, hessian

    return derivatives


def sharded_gradient(loss):
    """Under `shard_map`, with its default checks."""
    sharded = jax.shard_map(
        jax.vmap(loss, (None, 0)),
        mesh=mesh_of(AxisType.Auto),
        in_specs=(SHARED, RUNS),
        out_specs=RUNS,
    )
    return jax.jit(jax.grad(lambda x: sharded(x, KEYS).sum()))(START)


def values_on_an_explicit_mesh(loss):
    each, mesh = jax.jit(jax.vmap(loss, (None, 0))), mesh_of(AxisType.Explicit)
    placed = jax.device_put(KEYS, NamedSharding(mesh, RUNS))
    assert jax.eval_shape(each, START, placed).shape == (2,)
    with jax.set_mesh(mesh):
        found = each(START, placed)
    assert found.sharding.spec == RUNS
    return found


@every_filter
def test_the_hessian_and_the_sharded_value_and_gradient(name):
    """One test holds all three checks, so that one worker traces the costly Hessian, and once."""
    at = plain_derivatives(name)
    values, gradients, hessians = zip(*(at(START, key) for key in KEYS), strict=True)
    steps = 1e-6 * np.eye(2)
    changes = [(at(START + x, KEYS[0])[1] - at(START - x, KEYS[0])[1]) / 2e-6 for x in steps]
    np.testing.assert_allclose(hessians[0], changes, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(sharded_gradient(loss_of(name)), sum(gradients), rtol=1e-7)
    np.testing.assert_allclose(values_on_an_explicit_mesh(loss_of(name)), values, rtol=1e-9)


def test_the_same_with_times():
    expected = sum(plain_derivatives("fetpf")(START, key)[1] for key in KEYS)
    found = sharded_gradient(loss_of("fetpf", times=np.array([0.05, 0.1])))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_twin_experiment_under_a_users_mesh():
    def rmse():
        problem = key(), TABLE["fetpf"](3), fj.lorenz63(), 5
        return fj.twin_experiment(*problem, runs=2, cycles=5, spinup=0).rmse

    expected = rmse()
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        np.testing.assert_array_equal(rmse(), expected)
