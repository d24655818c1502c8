"""Components that are never averaged, such as a regime. A member takes them whole from another.

A transport filter draws one source from each column of its plan, and keeps only that source's class
in the column. On average that is the plan itself, and no member mixes two classes. A localized
particle filter resamples the discrete components together, by the mean of their local weights. The
FETPF's synthetic members borrow them from the members, and their other components do not depend on
the class.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._jax.draws import subkey
from .._jax.linalg import safe_divide
from ..core.ensemble import Ensemble, Weights

if TYPE_CHECKING:
    from .space import Space

Ancestors = Int[Array, " members"]
"""For each new member, the index of the old one that it comes from."""

_Rows = Float[Array, "#rows state"]

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _categories(space: "Space", size: int) -> np.ndarray:
    return np.flatnonzero(space.discrete_mask(size) & ~space.key_mask(size))


def classes(space: "Space", points: Float[Array, "points state"]) -> UInt32[Array, " points"]:
    """A hash of each point's discrete components: points of one class have the same."""
    columns = _categories(space, points.shape[1])
    values = jax.lax.stop_gradient(points[:, columns]).astype(jnp.float32)
    words = jax.lax.bitcast_convert_type(jnp.where(values == 0, 0, values), jnp.uint32)
    odd = np.random.default_rng(0).integers(2**31, size=len(columns), dtype=np.uint32) * 2 + 1
    return jnp.sum((words ^ (words >> 16)) * odd, axis=1, dtype=jnp.uint32)


def class_offsets(space: "Space", members: Ensemble, deviations: Ensemble) -> Ensemble:
    """For each member, its class's mean of `deviations`, times 1 - 1 / (the class's size).

    So a class of one member, whose mean would be that member itself, has none.
    """
    labels = space.classes(members)
    index = jnp.searchsorted(jnp.sort(labels), labels)
    sizes = jnp.bincount(index, length=len(index))[index, None].astype(members.dtype)
    return jax.ops.segment_sum(deviations, index, len(index))[index] * (sizes - 1) / sizes**2


def inherited(space: "Space", members: _Rows, parents: _Rows) -> _Rows:
    """The members, with the discrete components of `parents`."""
    if space.discrete is None:
        return members
    return jnp.where(space.discrete_mask(members.shape[-1]), parents, members)


def with_new_keys(space: "Space", key: PRNGKeyArray, members: _Rows) -> _Rows:
    """The members, each with random keys of its own in place of any that it holds."""
    for leaf, span in space.structure.spans() if space.structure else ():
        if leaf.kind == "key":
            data = jax.random.bits(subkey(key, span.start), (len(members), *leaf.shape), leaf.dtype)
            digits = leaf.encode(jnp, data, 1, members.dtype)
            members = members.at[:, span].set(digits.reshape(len(members), -1))
    return members


def systematic(weights: Float[Array, " sources"], count: int, offset: Array | float) -> Array:
    """Systematic resampling: the sources at the quantiles `(k + offset) / count` of the weights."""
    mass = jnp.cumsum(jax.lax.stop_gradient(weights))
    ends = jnp.ceil(count * mass / mass[-1] - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def resample_in_place(key: PRNGKeyArray, weights: Weights) -> Ancestors:
    """Systematic resampling in which a member that survives keeps its own row."""
    members = len(weights)
    # In a fixed order, a pattern in the classes could keep step with the sampling.
    order = jax.random.permutation(subkey(key, 0), members)
    chosen = order[
        systematic(weights[order], members, jax.random.uniform(key, dtype=weights.dtype))
    ]
    counts = jnp.bincount(chosen, length=members)
    spare = jnp.searchsorted(jnp.cumsum(jnp.maximum(counts - 1, 0)), jnp.cumsum(counts == 0))
    return jnp.where(counts > 0, jnp.arange(members), spare).astype(jnp.int32)


def within_classes(
    key: PRNGKeyArray, plan: Float[Array, "sources targets"], labels: UInt32[Array, " sources"]
) -> tuple[Float[Array, "sources targets"], Int[Array, " targets"]]:
    """A source drawn from each column of a plan, and the plan among the sources of its class.

    On average that is the plan itself, but no column mixes two classes.
    """
    steps = _GOLDEN_RATIO * jnp.arange(plan.shape[1], dtype=plan.dtype)
    levels = (jax.random.uniform(key, dtype=plan.dtype) + steps) % 1  # Even, in any subset.
    mass = jnp.cumsum(jax.lax.stop_gradient(plan), axis=0)
    chosen = jnp.argmax(mass > levels * mass[-1], axis=0).astype(jnp.int32)
    kept = jnp.where(labels[:, None] == labels[chosen], plan, 0)
    return safe_divide(kept, kept.sum(axis=0)), chosen


def nearest_ancestors(space: "Space", analysis: Ensemble, forecast: Ensemble) -> Ancestors:
    """For each analysis member, the forecast member with the nearest discrete components."""
    columns = _categories(space, forecast.shape[1])
    ours, theirs = jax.lax.stop_gradient((analysis[:, columns], forecast[:, columns]))
    inverse = safe_divide(1.0, jnp.ptp(theirs, axis=0))

    def nearest(row: Array) -> Array:
        return jnp.argmin(jnp.sum(abs(theirs - row) * inverse, axis=1)).astype(jnp.int32)

    return jax.lax.map(nearest, ours, batch_size=min(len(ours), 64))
