"""How a plan responds to its problem: the derivative rule of exact and entropic transport.

Both change as `dT[i, j] = stiffness[i, j] * (df[i] + dg[j] - shift[i, j])`, with potentials `df`
and `dg` that keep the marginals. For Sinkhorn the stiffness is the plan, and the shift is the
change of the costs. For an exact plan the stiffness marks the optimal spanning tree, on which the
marginals alone fix the flows.
"""

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Shaped

from .._jax.lapack import cholesky
from .._jax.linalg import chain, matmul, round_off
from .base import Plan, SourceWeights

KEEP_SMALL_SOLUTIONS = jax.checkpoint_policies.save_only_these_names("plan")
"""A policy for `jax.checkpoint`, under which reverse mode does not solve a small problem twice."""

_SMALL_PLAN = 1024


def worth_keeping(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    return checkpoint_name(array, "plan") if array.size <= _SMALL_PLAN else array


def shares_tangent(
    shares: Plan, row_stiffness: SourceWeights, supply: SourceWeights, shift: Plan | None = None
) -> Plan:
    """The change of the shares that keeps the column sums when the row sums change by `supply`.

    The stiffness comes as its row sums and each row's `shares`, so that nothing is divided by a
    weight. Eliminating `df` leaves one small system: a graph Laplacian on the targets.
    """
    stiffness = row_stiffness[:, None] * shares

    def within_rows(potential: Float[Array, "#sources targets"]) -> Plan:
        return shares * (potential - jnp.sum(shares * potential, axis=1, keepdims=True))

    excess = supply[:, None] * shares
    if shift is not None:
        excess -= row_stiffness[:, None] * within_rows(shift)

    size = shares.shape[1]
    identity = jnp.eye(size, dtype=shares.dtype)
    coupling = matmul(stiffness.T, shares) * (1 - identity)
    # The constant fixes the level of the potentials. The ridge holds targets that share no source.
    diagonal = coupling.sum(axis=1) + 4 * size * round_off(shares)
    _, inverse = cholesky(identity * diagonal - coupling + 1 / size)
    potentials = chain(excess.sum(axis=0)[None], inverse.T, inverse)
    return -within_rows(potentials if shift is None else potentials + shift)
