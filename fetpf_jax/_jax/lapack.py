"""Matrix factorisations that are safe under `vmap` on the CPU.

jaxlib spreads a batch of factorisations over XLA's thread pool, and blocks a thread of that pool
until they finish. When every thread does so at once, as with one device per core, the program
hangs. A batch of under 200,000 operations is done inline, so these cut batches to that size.
That can go when `test_batches_of_large_factorisations_on_every_core_do_not_hang` passes without it.

On an accelerator, `stacked` replaces those that would go through a batch one matrix at a time.

Only `cholesky` has derivatives. The others are for use inside derivative rules.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

from . import stacked
from .linalg import Square
from .platforms import by_platform
from .rules import CustomJVP

_INLINE_OPERATIONS = 200_000
_OPERATIONS_PER_CUBE = 32  # More than any of these factorisations is reckoned to need.


def _in_small_batches(function: Callable, on_accelerator: Callable | None = None) -> Callable:
    """`on_accelerator` takes a whole stack; by default it is `function` for each matrix."""

    @jax.custom_batching.custom_vmap
    def on_stacks(*stacks: Array) -> Any:
        work = _OPERATIONS_PER_CUBE * max(x[0].size * min(x.shape[1:]) for x in stacks)
        batch = max(_INLINE_OPERATIONS // work, 1)
        at_once = jax.vmap(function)

        def in_turn(*stacks: Array) -> Any:
            return jax.lax.map(lambda each: function(*each), stacks, batch_size=batch)

        on_cpu = at_once if len(stacks[0]) <= batch else in_turn
        return by_platform(on_cpu, on_accelerator or at_once, *stacks)

    @on_stacks.def_vmap
    def _merge_axes(size: int, batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        whole = (
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, is_batched in zip(stacks, batched, strict=True)
        )
        merged = on_stacks(*(jax.lax.collapse(x, 0, 2) for x in whole))
        outputs = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), merged)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def on_matrices(*matrices: Array) -> Any:
        return jax.tree.map(lambda x: x[0], on_stacks(*(x[None] for x in matrices)))

    return on_matrices


eigh = _in_small_batches(lambda matrix: tuple(jnp.linalg.eigh(matrix)), stacked.eigh)
inv = _in_small_batches(jnp.linalg.inv)
qr = _in_small_batches(lambda matrix: tuple(jnp.linalg.qr(matrix)), stacked.qr)
solve_lower = _in_small_batches(lambda lower, right: solve_triangular(lower, right, lower=True))
svd = _in_small_batches(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), stacked.svd)

_root = _in_small_batches(jnp.linalg.cholesky)
solve_factorised = _in_small_batches(lambda root, right: cho_solve((root, True), right))


@CustomJVP
def cholesky(matrix: Square) -> tuple[Square, Square]:
    """The lower Cholesky factor and its inverse; NaN if the matrix is not positive definite."""
    root = _root(matrix)
    return root, solve_lower(root, jnp.eye(len(root), dtype=root.dtype))


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    root, inverse = cholesky(*primals)
    times = functools.partial(jnp.matmul, precision="highest")
    white = times(times(inverse, tangents[0] + tangents[0].T), inverse.T) / 2
    change = white * (
        jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    )
    return (root, inverse), (times(root, change), -times(change, inverse))
