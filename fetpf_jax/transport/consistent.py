"""A derivative of an analysis that tends to the exact filter's as the ensemble grows.

A change of the model moves the members, and it changes their weights. Resampling and transport then
make the weights equal, by a choice that jumps, so a pathwise derivative loses the second effect.
Here that choice is held fixed, and each member carries the change of its log weight instead: its
log ratio, which is 0 in value and has a derivative (Ścibior and Wood, 2021).

Everything below is linear in quantities whose value is 0. So no value changes, and the result is
right for first derivatives alone.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from .._jax.linalg import matmul, round_off, safe_divide, smallest_divisor
from .._jax.rules import CustomJVP
from .._jax.spectral import frozen_svd
from ..core.ensemble import (
    Ensemble,
    Weights,
    anomalies,
    effective_size,
    equal_weights,
    mean,
    non_gaussianity,
)
from ..spaces.space import Space
from .base import Sources, SourceWeights
from .sensitivity import worth_keeping

LogRatios = Float[Array, " members"]
"""The logarithm of each member's weight over the value of that weight."""

# Up to this many members, an analysis forgets all of their own changes. Past it, the share falls as
# the cube root of their number, so that the bias vanishes about as fast as the noise.
_FORGETFUL_MEMBERS = 150
# Where about so few sources hold the weight, a small change swaps them. The derivative of that can
# grow from cycle to cycle, so it is cut there, smoothly. With twice as many, 2% is cut.
_FEWEST_SOURCES = 5
# The `non_gaussianity`, times the members, at which three quarters of a smooth change is kept.
_PLAINLY_NOT_GAUSSIAN = 20


@CustomJVP
def change(values: Array) -> Array:
    """Zeros that have the derivative of these values."""
    return jnp.zeros_like(values)


@change.defjvp
def _change_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A second derivative would differentiate this rule, and so meet the refusal.
    zeros = _first_order_only(primals[0])
    return zeros, tangents[0] * (1 + zeros)


@CustomJVP
def _first_order_only(values: Array) -> Array:
    return jnp.zeros_like(values)


@_first_order_only.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise ValueError(
        'gradient="consistent" has no second derivative; take differences of its gradient, '
        "as tune does for standard errors"
    )


def tilted(weights: Weights, log_ratios: LogRatios | None) -> Weights:
    """Give the weights the derivative that the log ratios carry. They still sum to 1."""
    if log_ratios is None:
        return weights
    return weights * (1 + log_ratios - jnp.sum(stop_gradient(weights) * log_ratios))


def moments_moved(
    members: Ensemble, weights: Weights | None, log_ratios: LogRatios | None
) -> Ensemble:
    """Make the members' own mean and covariance change as they would under the log ratios.

    This is for whatever reads only those two moments. The log ratios must not be applied again.
    """
    if log_ratios is None:
        return members
    weights = stop_gradient(equal_weights(members) if weights is None else weights)
    centred = stop_gradient(members - mean(members, weights))
    pulls = (log_ratios - jnp.sum(weights * log_ratios))[:, None] * centred
    return members + (pulls + mean(pulls, weights)) / 2


def carried(
    space: Space, analysis: Ensemble, sources: Sources, weights: SourceWeights, choice: Array
) -> tuple[Ensemble, LogRatios]:
    """Give equally weighted members the derivative of the weighted sources that they come from.

    Each member takes the changes of its sources, in position and in log weight, and forgets the
    noise in them. An affine map then restores the change of the mean and of the covariance.

    Args:
        choice: The plan, or the index of each member's source.
    """

    def continuous(rows: Array) -> Array:
        return space.inherited(rows, jnp.zeros_like(rows))

    ratios = safe_divide(change(weights), stop_gradient(weights), smallest_divisor(weights))
    changes = jnp.hstack([continuous(change(sources)), ratios[:, None]])
    analysis, sources, weights, choice = stop_gradient((analysis, sources, weights, choice))
    changes *= 1 - jnp.exp(-((effective_size(weights) / _FEWEST_SOURCES) ** 2))
    centre = mean(sources, weights)
    theirs = continuous(sources - centre)
    ours = anomalies(continuous(space.shortest(analysis - centre)))
    whitening = _whitening(theirs, weights)
    white = matmul(ours, whitening)

    taken = changes[choice] if choice.ndim == 1 else matmul(choice.T, changes)
    taken = _denoised(space, analysis, white, anomalies(taken))

    def moments(centred: Array, weights: Weights, changes: Array) -> tuple[Array, Array]:
        """Give the mean's change, and the slopes of the map that changes the covariance alike."""
        moves, pulls = changes[:, :-1], changes[:, -1:] * centred
        slopes = matmul(matmul(centred, whitening).T * weights, moves + pulls / 2)
        return mean(moves + pulls, weights), slopes

    wanted, found = moments(theirs, weights, changes), moments(ours, equal_weights(ours), taken)
    shift, slopes = jax.tree.map(jnp.subtract, wanted, found)
    return analysis + taken[:, :-1] + shift + matmul(white, slopes), taken[:, -1]


def _denoised(space: Space, members: Ensemble, white: Array, changes: Array) -> Array:
    """Shrink the members' changes toward the part of them that their positions explain.

    Only the mean change at each position affects the future. The rest is each member's own history,
    which grows from cycle to cycle and is noise. Around a Gaussian, the affine map of `carried`
    says nearly all. Around another shape, such as two modes, a cubic in each coordinate is kept
    too. So is the mean change of each class.
    """
    count = len(members)
    kept = 0 if space.discrete is None else space.class_offsets(members, changes)
    cubics = anomalies(jnp.hstack([white, white**2, white**3]))
    basis = matmul(cubics, _whitening(cubics, jnp.ones_like(cubics[:, 0])))
    evidence = jnp.maximum(count * non_gaussianity(white), 0) / _PLAINLY_NOT_GAUSSIAN
    share = worth_keeping(1 - (1 + evidence) ** -2)
    kept += share * matmul(basis, matmul(basis.T, changes - kept))
    return changes + min(_FORGETFUL_MEMBERS / count, 1) ** (1 / 3) * (kept - changes)


def _whitening(centred: Sources, weights: SourceWeights) -> Float[Array, "state axes"]:
    """Map the points to coordinates of unit covariance. Directions without spread are left out."""
    rows = jnp.sqrt(weights)[:, None] * centred
    inverse = safe_divide(1.0, jnp.sqrt(jnp.sum(rows**2, axis=0)), smallest_divisor(rows))
    _, values, directions = frozen_svd(rows * inverse)
    scales = safe_divide(1.0, values, round_off(rows) ** 0.5)
    # Reverse mode then recomputes the cycle without the decomposition.
    return worth_keeping(inverse[:, None] * directions.T * scales)
