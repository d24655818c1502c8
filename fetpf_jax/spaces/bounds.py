"""Ensembles inside their bounds. Clipping would shift their mean, and pile members on a bound."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from .._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ..core.ensemble import Ensemble, State, Weights, mean, variance

if TYPE_CHECKING:
    from .space import Space

_FAR = 20  # A bound this many deviations from the mean has no effect on a shape.
_MIN_SHAPE = 0.05  # Of a gamma distribution; smaller ones put nearly all members on the bound.
_SOFTNESS = 0.05


class _Side(NamedTuple):
    """For each component, the nearer bound, the direction inward, and one over the width.

    Where there is no bound, `bounded` is false and the rest are harmless numbers.
    """

    bounded: Bool[Array, " state"]
    wall: State
    inward: State
    narrowness: State

    @classmethod
    def nearest(cls, space: "Space", centre: State) -> "_Side":
        lower, upper = space.walls(centre)
        low = centre - lower <= upper - centre
        wall = jnp.where(low, lower, upper)
        bounded, boxed = jnp.isfinite(wall), jnp.isfinite(upper - lower)
        width = jnp.where(boxed, upper, 1) - jnp.where(boxed, lower, 0)
        inward = jnp.where(low, 1, -1).astype(centre.dtype)
        return cls(bounded, jnp.where(bounded, wall, 0), inward, jnp.where(boxed, 1 / width, 0))

    def distance(self, values: Array) -> Array:
        return self.inward * (values - self.wall)

    def at(self, distance: Array) -> Array:
        return self.wall + self.inward * distance


def confine(space: "Space", ensemble: Ensemble, weights: Weights | None = None) -> Ensemble:
    """Bring the members inside the bounds, and keep their mean. Other components stay as they are.

    Members outside are mirrored. That moves the mean, so all are then drawn toward a bound.
    """
    if space.bounds is None:
        return ensemble
    mirrored = jnp.where(space.outside(ensemble), space.reflect(ensemble), ensemble)
    restored = _with_mean(space, mirrored, mean(ensemble, weights), weights)
    return jnp.where(space.outside(ensemble).any(axis=0), restored, ensemble)


def _with_mean(
    space: "Space", inside: Ensemble, centre: State, weights: Weights | None
) -> Ensemble:
    """Members scaled toward a bound until their mean is `centre`, if that is inside too."""
    lower, upper = space.walls(inside)
    current = mean(inside, weights)
    wall = jnp.where(current > centre, lower, upper)
    scalable = jnp.isfinite(wall)
    wall = jnp.where(scalable, wall, 0)
    share = safe_divide(abs(current - centre), abs(current - wall), smallest_divisor(inside))
    moved = inside + jnp.where(scalable, share * (wall - inside), centre - current)
    return jnp.where(space.outside(centre), inside, _clip(moved, lower, upper))


def _clip(values: Array, lower: State, upper: State) -> Array:
    """Clip away round-off. Unlike that of `jnp.clip`, the derivative on a bound is 1."""
    return jnp.where(values < lower, lower, jnp.where(values > upper, upper, values))


def anamorphosis(space: "Space", draws: Ensemble) -> Ensemble:
    """Gaussian draws, mapped into the bounds with their mean and about their variance.

    Each component becomes a gamma distribution, or a beta distribution between two bounds. Far
    from a bound those are Gaussian. Members keep their order, and so most of their correlations.
    """
    if space.bounds is None:
        return draws
    centre, deviation = mean(draws), safe_sqrt(variance(draws))
    side = _Side.nearest(space, centre)
    tiny = smallest_divisor(draws)
    near = side.bounded & (side.distance(centre) < _FAR * deviation) & (deviation > tiny)
    distance = jnp.where(near, jnp.maximum(side.distance(centre), 0), 1)
    deviation = jnp.where(near, deviation, 1)
    scores = jnp.where(near, side.inward * (draws - centre) / deviation, 0)

    # A beta variable is G / (G + H), for two gamma variables. With one bound, H is constant.
    share = jnp.where(near, distance * side.narrowness, 0)
    shape = jnp.maximum((distance / deviation) ** 2 * (1 - share) - share, _MIN_SHAPE)
    toward = _unit_gamma(scores * jnp.sqrt(1 - share), 1 / shape)
    away = _unit_gamma(-scores * safe_sqrt(share), share / ((1 - share) * shape))
    bent = side.at(distance * toward / ((1 - share) * away + share * toward))
    bent = _with_mean(space, _clip(bent, *space.walls(bent)), centre, None)
    return space.confine(jnp.where(near, bent, draws))


def _unit_gamma(scores: Array, variance: State) -> Array:
    """Gamma variables of mean 1 from normal ones: the cube of Wilson and Hilferty (1931)."""
    slope = safe_sqrt(variance) / 3
    root = 1 - slope**2 + slope * scores
    return (_SOFTNESS * jax.nn.softplus(jnp.maximum(root / _SOFTNESS, -20))) ** 3


Moments = tuple[State, State]
"""The mean and the standard deviation of each component."""


def _cut_gaussian(depth: State) -> Moments:
    """The moments of a unit Gaussian of mean `depth`, given that it is positive."""
    shallow, deep = jnp.clip(depth, -5, _FAR), jnp.minimum(depth, -5)
    hazard = jnp.exp(norm.logpdf(shallow) - log_ndtr(shallow))
    # Far below 0 those formulas cancel, and what is left is an exponential distribution.
    tail = -1 / (deep + 2 / deep)
    narrowed = jnp.sqrt(1 - hazard * (hazard + shallow))
    return jnp.where(depth > -5, depth + hazard, tail), jnp.where(depth > -5, narrowed, tail)


def truncated_moments(space: "Space", estimate: Moments, before: Moments) -> Moments:
    """Give the moments of a Gaussian estimate that is cut off at the nearer bound.

    `before` are those of the members from which it was updated. A Gaussian with their moments would
    be cut too, although they are inside. That effect is divided out, or else every cycle would push
    the mean away from the bound.
    """
    centre, deviation = estimate
    side, tiny = _Side.nearest(space, centre), smallest_divisor(centre)
    near = side.bounded & (side.distance(centre) < _FAR * deviation) & (deviation > tiny)
    depth = jnp.where(near, side.distance(centre), 1) / jnp.where(near, deviation, 1)
    earlier = jnp.where(near, safe_divide(side.distance(before[0]), before[1], tiny), 1)
    (cut, narrowing), (earlier_cut, _) = map(_cut_gaussian, (depth, earlier))
    moved = side.at(deviation * jnp.maximum(cut * earlier / earlier_cut, depth))
    centre = _clip(jnp.where(near, moved, centre), *space.walls(centre))
    return centre, jnp.where(near, narrowing * deviation, deviation)


def truncate(
    space: "Space", analysis: Ensemble, forecast: Ensemble, weights: Weights | None
) -> Ensemble:
    """A Kalman analysis, cut off at the bounds in the components where a member crosses one."""
    if space.bounds is None:
        return analysis
    centre, deviation = mean(analysis), safe_sqrt(variance(analysis))
    before = space.moments(forecast, weights)
    new_centre, new_deviation = truncated_moments(space, (centre, deviation), before)
    scale = safe_divide(new_deviation, deviation, smallest_divisor(analysis))
    bent = space.anamorphosis(new_centre + scale * (analysis - centre))
    return jnp.where(space.outside(analysis).any(axis=0), bent, analysis)


def _feasible_share(
    space: "Space", anchors: Ensemble, points: Ensemble
) -> Float[Array, "points 1"]:
    """How far to go from each anchor toward its point: all the way, or to just inside the bounds.

    Moving along that segment keeps any sum that the two share.
    """
    lower, upper = space.walls(points)
    outside = space.outside(points)
    wall = jnp.where(outside, jnp.where(points < lower, lower, upper), 0)
    room = safe_divide(abs(wall - anchors), abs(points - anchors), smallest_divisor(points))
    most = jnp.min(jnp.where(outside, jnp.minimum(room, 1), 1), axis=1, keepdims=True)
    return most * jnp.maximum(most, 0.9)  # A small overshoot is mirrored.


def within_bounds(space: "Space", anchors: Ensemble, points: Ensemble) -> tuple[Ensemble, Array]:
    """The points within the bounds, and the share of the way from their anchors that is left."""
    if space.bounds is None:
        return points, jnp.ones_like(points[:, :1])
    share = _feasible_share(space, anchors, points)
    moved = jnp.where(share < 1, anchors + share * (points - anchors), points)
    return jnp.where(space.outside(moved), space.reflect(moved), moved), share
