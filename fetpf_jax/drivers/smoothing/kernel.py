"""Backward simulation: which member of the cycle before a smoothed path descends from.

The regression explains part of the earlier state, and the path takes the rest, the residual, from
a member whose forecast is near it. Where all is Gaussian any member serves. Elsewhere the kernel
narrows as the ensemble grows, so that the draw tends to one from the exact backward transition.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar, UInt32

from ..._jax.linalg import matmul, safe_sqrt
from ...core.ensemble import Ensemble, Weights, effective_size, equal_weights, non_gaussianity

Positions = Float[Array, "members rank"]
Labels = UInt32[Array, " members"]

_ALL_CANDIDATES = 256  # Of more members, a path looks at a block, to bound the cost.
_FEW_CANDIDATES = 8  # They do where the kernel is so wide that any member serves.
_UNDERSMOOTHING = 0.5  # On Silverman's bandwidth, since many paths average the noise out.


class BackwardDraw(NamedTuple):
    """The member that each path draws, and the kernel's means over all that it could draw."""

    ancestors: Int[Array, " members"]
    positions: Positions
    residuals: Ensemble
    squares: Ensemble


class BackwardKernel(NamedTuple):
    """A Gaussian kernel on each forecast member, shrunk toward the mean to keep the variance.

    Attributes:
        centres: Those of the kernels, in coordinates in which the forecast is white.
        precision: One over the kernels' variance.
        labels: The members' classes, where the model has discrete components.
        order: A random one, which deals the members out to the paths.
    """

    centres: Positions
    precision: Scalar
    residuals: Ensemble
    weights: Weights | None
    labels: Labels | None
    order: Int[Array, " members"]

    @classmethod
    def of(
        cls,
        key: PRNGKeyArray,
        positions: Positions,
        residuals: Ensemble,
        scaled_residuals: Ensemble,
        weights: Weights | None,
        labels: Labels | None,
    ) -> "BackwardKernel":
        """`scaled_residuals` are in units of the earlier spread."""
        members, rank = positions.shape
        shares = equal_weights(positions) if weights is None else weights
        variance = jnp.ones((), positions.dtype)
        if rank:
            excess = non_gaussianity(jnp.hstack([positions, scaled_residuals]), weights)
            # A departure that only a huge ensemble could detect is too small to matter.
            size = jnp.minimum(effective_size(shares), math.sqrt(_ALL_CANDIDATES * members))
            gaussian = (1 + jnp.maximum(size * excess - 1, 0)) ** -2
            silverman = (4 / (_candidates(members, weights, labels) * (rank + 2))) ** (
                2 / (rank + 4)
            )
            variance = gaussian + (1 - gaussian) * _UNDERSMOOTHING**2 * silverman
        order = jax.random.permutation(key, members)
        return cls(
            safe_sqrt(1 - variance) * positions, 1 / variance, residuals, weights, labels, order
        )

    def draw(self, positions: Positions, labels: Labels | None) -> BackwardDraw:
        """One step back for paths at these positions, and of these classes."""
        count = _candidates(len(positions), self.weights, labels)
        many = functools.partial(self._among, count, positions, labels)
        if count == len(positions) or self.weights is not None or labels is not None:
            return many()
        few = functools.partial(self._among, _FEW_CANDIDATES, positions, labels)
        return jax.lax.cond(self.precision < 2, few, many)

    def _among(self, count: int, positions: Positions, labels: Labels | None) -> BackwardDraw:
        """Each path chooses among a block of `count` members."""
        members = len(positions)
        shares = equal_weights(positions) if self.weights is None else self.weights
        blocks = -(-members // count)
        rows = (jnp.arange(blocks * count) % members).reshape(blocks, count)
        levels = (jnp.arange(count, dtype=positions.dtype)[:, None] + 0.5) / count

        def block(paths: Array) -> BackwardDraw:
            near = self.order[paths]
            centres, weights = self.centres[near], shares[near]
            closeness = self.precision * (
                matmul(positions[paths], centres.T) - jnp.sum(centres**2, axis=1) / 2
            )
            allowed = jnp.broadcast_to(weights > 0, closeness.shape)
            if labels is not None and self.labels is not None:
                alike = allowed & (labels[paths, None] == self.labels[near])
                allowed = jnp.where(alike.any(axis=1, keepdims=True), alike, allowed)
            logits = closeness + jnp.log(jnp.where(weights > 0, weights, 1))
            kernel = jax.nn.softmax(logits, axis=1, where=allowed | ~allowed.any())
            drawn = jnp.argmax(jnp.cumsum(jax.lax.stop_gradient(kernel), axis=1) >= levels, axis=1)
            values = centres, self.residuals[near], self.residuals[near] ** 2
            return BackwardDraw(near[drawn], *(matmul(kernel, x) for x in values))

        found = jax.lax.map(block, rows) if blocks * count**2 > 2**18 else jax.vmap(block)(rows)
        return jax.tree.map(lambda x: x.reshape(blocks * count, *x.shape[2:])[:members], found)


def _candidates(members: int, weights: Weights | None, labels: Labels | None) -> int:
    """How many members each path chooses among, in blocks that are all about full.

    Uneven weights or classes leave fewer of a block that count, so they get larger blocks.
    """
    if members <= _ALL_CANDIDATES:
        return members
    share = 1 / 4 if weights is None and labels is None else 1
    blocks = math.ceil(members / (share * max(_ALL_CANDIDATES, 2 * math.sqrt(members))))
    return math.ceil(members / blocks)
