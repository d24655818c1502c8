"""Every use of a part of JAX, Equinox or ott-jax that is private, internal or experimental.

These can change in any release, so they are kept together, and `tests/jax_tools/test_unstable.py`
checks what is assumed of each.
"""

import random
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.core
from jaxtyping import Array, Float, PyTree

Potentials = tuple[Float[Array, " sources"], Float[Array, " targets"]]


ARRAY_TYPES = (jax.Array, jax.core.Tracer)  # A tracer's class is no subclass of `jax.Array`.


def function_of(partial: jax.tree_util.Partial) -> Callable:
    """The callable that it was made from. JAX wraps a `functools.partial` in a shim of its own."""
    function: Any = partial.func
    return function.fun if type(function).__name__ == "_HashableCallableShim" else function


def is_tracer(value: Any) -> bool:
    """Whether this is a placeholder of `jit`, `vmap` or `grad`, and not a known value."""
    return isinstance(value, jax.core.Tracer)


def varying_axes(array: Array) -> frozenset:
    """The axes of the enclosing `shard_map` along which the array differs between devices."""
    return jax.typeof(array).manual_axis_type.varying


def in_any_run(condition: Array) -> Array:
    """Whether it holds for any run of an enclosing `vmap`. A branch on that can be skipped."""
    return eqxi.unvmap_any(condition)


def buffer_callback(function: Callable[..., None], results: PyTree) -> Callable:
    """A callback that reads and writes XLA's own buffers: `function(outputs, *inputs)`."""
    from jax.experimental.buffer_callback import buffer_callback

    def without_context(_: Any, outputs: PyTree, *inputs: Any) -> None:
        function(outputs, *inputs)

    return buffer_callback(without_context, results, vmap_method="broadcast_all")


def gather_from_hosts(tree: PyTree) -> PyTree:
    """Arrays that are spread over several hosts, whole on each of them."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(tree, tiled=True)


def sinkhorn_update(
    cost: Float[Array, "sources targets"], supply: Array, demand: Array, relaxation: float
) -> Callable[[int, Potentials], Potentials]:
    """One of ott-jax's log-domain iterations, for costs in units of epsilon."""
    before = random.getstate()  # The import draws from it, which would look like a user's draw.
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn, SinkhornState

    random.setstate(before)
    problem = LinearProblem(Geometry(cost_matrix=cost, epsilon=1.0), supply, demand)
    solver = Sinkhorn(momentum=Momentum(value=relaxation))

    def update(iteration: int, potentials: Potentials) -> Potentials:
        rows, columns = solver.lse_step(problem, SinkhornState(potentials), iteration).potentials
        return rows, columns

    return update
