"""Running under a user's mesh with explicit axes, such as `jax.make_mesh` gives.

There every operation needs a rule for its result's sharding, which sorts, gathers and foreign calls
lack. So within this package the compiler chooses, and each run's results come out unsharded.
That can go when `test_vmap_over_keys_on_an_explicit_mesh` passes with a plain `eqx.filter_jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, PartitionSpec

from .compiling import jit
from .modes import unchecked

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def explicit_mesh(arrays: Any) -> AbstractMesh | None:
    leaves = (leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def jit_on_any_mesh(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """`jit`, for a function whose results are arrays."""
    jitted: Any = jit(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        mesh = explicit_mesh((arguments, keywords))
        if mesh is None:
            return jitted(*arguments, **keywords)
        arrays, rest = eqx.partition((arguments, keywords), eqx.is_array)

        def on_arrays(arrays: Any) -> Value:
            arguments, keywords = eqx.combine(arrays, rest)
            return jitted(*arguments, **keywords)

        with jax.sharding.use_abstract_mesh(mesh):
            axes = mesh.explicit_axes
            automatic: Any = jax.sharding.auto_axes
            return automatic(on_arrays, axes=axes, out_sharding=PartitionSpec())(arrays)

    return call


def outside_any_mesh(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For a driver that lays its work out over the devices by itself."""

    @functools.wraps(function)
    @unchecked
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        if jax.sharding.get_abstract_mesh().empty:
            return function(*arguments, **keywords)
        with jax.set_mesh(None):
            return function(*arguments, **keywords)

    return call
