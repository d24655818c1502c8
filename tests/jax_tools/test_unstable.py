"""What the package assumes of its dependencies' private and experimental parts."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from helpers import ROOT
from jax.sharding import Mesh, PartitionSpec

from fetpf_jax._jax import unstable


def test_no_other_module_uses_them():
    private = r"jax\._src|jax\.experimental|jax\.core|equinox\.internal|manual_axis|ott\.(?!tools)"
    users = [
        path.name
        for path in (ROOT / "fetpf_jax").rglob("*.py")
        if re.search(private, path.read_text())
    ]
    assert users == ["unstable.py"]


def test_tracers_are_told_from_values():
    assert jax.jit(unstable.is_tracer)(1.0)
    assert not unstable.is_tracer(jnp.ones(1))


def test_varying_axes_are_those_of_the_sharding():
    found = []

    def look(split, shared):
        found.extend(map(unstable.varying_axes, (split, shared)))
        return split

    mesh, runs = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
    sharded = jax.shard_map(look, mesh=mesh, in_specs=(runs, PartitionSpec()), out_specs=runs)
    jax.jit(sharded)(np.ones(2), np.ones(2))
    assert found == [{"runs"}, set()]


def test_a_condition_in_any_run_is_one_value_for_the_batch():
    in_any = jax.vmap(unstable.in_any_run, out_axes=None)
    assert in_any(np.array([False, True])) and not in_any(np.array([False, False]))


def test_a_buffer_callback_sees_the_whole_batch_once():
    shapes = []

    def add(total, left, right):
        shapes.append((np.shape(left), np.shape(right)))
        np.asarray(total)[...] = np.asarray(left) + np.asarray(right)

    call = unstable.buffer_callback(add, jax.ShapeDtypeStruct((), float))
    assert jax.jit(jax.vmap(call, (0, None)))(np.arange(3.0), 1.0).tolist() == [1, 2, 3]
    assert shapes == [((3,), (3,))]


def test_one_host_gathers_its_own():
    assert unstable.gather_from_hosts(jnp.arange(2)).tolist() == [0, 1]


def test_sinkhorn_updates_reach_the_marginals():
    cost, supply, demand = jnp.arange(6.0).reshape(3, 2) ** 2 / 9, jnp.ones(3) / 3, jnp.ones(2) / 2
    update = unstable.sinkhorn_update(cost, supply, demand, 1.5)
    rows, columns = jax.lax.fori_loop(0, 60, update, (0 * supply, 0 * demand))
    plan = np.exp(rows[:, None] + columns - cost)
    np.testing.assert_allclose([*plan.sum(axis=1), *plan.sum(axis=0)], [*supply, *demand])
