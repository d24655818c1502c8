"""The backward pass of the smoother, over all cycles or over a sliding window of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.angles import shortest, unwrap
from ..core.bounds import truncated_moments
from ..core.ensemble import Ensemble, State, Weights, anomalies, equal_weights, mean
from ..core.fields import with_private
from ..core.space import Space
from ..filters.localization import Neighbourhoods
from ..models.observations import space_of
from ..numerics.draws import subkey
from ..numerics.linalg import matmul, safe_divide, safe_sqrt
from ..numerics.loops import vary_like
from .cycle import Cycle
from .regression import AbstractRegression, Anomalies, GlobalRegression, LocalRegression, Paired

_MOST_CURVED = 100  # Following a curved relation costs the square of the ensemble's size.
_KERNEL_WIDTH = 0.6  # In standard deviations of the prior.


class Belief(NamedTuple):
    """An estimate of one cycle's state.

    Attributes:
        rows: Anomalies that carry the covariance to earlier cycles.
        informed: Whether it rests on an observation that the cycle before had not seen.
    """

    mean: State
    spread: State
    rows: Anomalies
    informed: Bool[Array, ""]


class Curvature(NamedTuple):
    """What the regression misses at each member of the forecast, in whitened coordinates."""

    positions: Float[Array, "members rank"]
    misses: Ensemble
    weights: Weights

    def at(self, points: Float[Array, "points rank"]) -> Float[Array, "points state"]:
        """The misses of the members near each point, averaged."""
        distances = jnp.sum((points[:, None] - self.positions) ** 2, axis=2) / _KERNEL_WIDTH**2
        closeness = jax.nn.softmax(-distances / 2, axis=1, where=self.weights > 0)
        kernel = self.weights * closeness
        return matmul(safe_divide(kernel, kernel.sum(axis=1, keepdims=True)), self.misses)


class Link(NamedTuple):
    """What the backward pass needs of one cycle, to step to the one before.

    Attributes:
        earlier, later: The filter's own estimates, before and after the cycle.
        observed, succeeded: Whether the cycle had an observation, and whether it ended well.
    """

    earlier: Belief
    later: Belief
    forecast_mean: State
    regression: AbstractRegression
    curvature: Curvature | None
    space: Space
    observed: Bool[Array, ""]
    succeeded: Bool[Array, ""]


def _belief(space: Space, members: Ensemble, weights: Weights | None) -> Belief:
    rows = anomalies(unwrap(members, space.lengths, weights), weights) / (len(members) - 1) ** 0.5
    return Belief(*space.moments(members, weights), rows, jnp.array(False))


def link_of(cycle: Cycle, around: Neighbourhoods | None) -> Link:
    """`around` is None for a global filter."""
    space, weights = space_of(cycle.observation), cycle.before.weights
    weights = None if weights is None else weights / weights.sum()
    earlier, forecast = (
        _belief(space, x, weights) for x in (cycle.before.ensemble, cycle.forecast)
    )
    later = _belief(space, cycle.after.ensemble, cycle.after.weights)
    paired = Paired(earlier.rows, forecast.rows, later.rows, cycle.info.prior)

    curvature = None
    if around is not None:
        if cycle.info.radius is not None:
            around = with_private(around, radius=cycle.info.radius)
        regression = LocalRegression.fit(paired, around)
    else:
        regression = GlobalRegression.fit(paired)
        if len(cycle.forecast) <= _MOST_CURVED:
            past = shortest(cycle.before.ensemble - earlier.mean, space.lengths)
            now = shortest(cycle.forecast - forecast.mean, space.lengths)
            shares = equal_weights(now) if weights is None else weights
            curvature = Curvature(matmul(now, regression.whitening), past - regression(now), shares)
            baseline = mean(curvature.at(curvature.positions), shares)
            curvature = curvature._replace(misses=curvature.misses - baseline)

    # Shuffled, the residuals are independent of the rows that they will be added to.
    shuffled = jax.random.permutation(subkey(cycle.keys[1], -1), regression.residuals)
    regression = with_private(regression, residuals=shuffled)
    flags = ~jnp.isnan(cycle.y).all(), cycle.after.status == 0
    return Link(earlier, later, forecast.mean, regression, curvature, space, *flags)


def step_back(belief: Belief, link: Link) -> Belief:
    """The smoothed estimate of the cycle before, from that of the link's own cycle."""
    space, earlier, regression = link.space, link.earlier, link.regression
    shift = shortest(belief.mean - link.forecast_mean, space.lengths)
    centre, carried = earlier.mean + regression(shift[None])[0], regression(belief.rows)
    if link.curvature is not None and isinstance(regression, GlobalRegression):
        members = shift + (len(carried) - 1) ** 0.5 * belief.rows
        centre += mean(link.curvature.at(matmul(members, regression.whitening)))
    spread = safe_sqrt(jnp.sum(carried**2 + regression.residuals**2, axis=0))

    if space.bounds is not None:
        cut = truncated_moments(space, (centre, spread), (earlier.mean, earlier.spread))
        crowded = space.outside(centre - spread / 4) | space.outside(centre + spread / 4)
        centre, spread = jnp.where(crowded, jnp.stack(cut), jnp.stack([centre, spread]))
    informed = link.succeeded & (link.observed | belief.informed)
    smoothed = Belief(space.wrap(centre), spread, carried + regression.residuals, informed)
    return jax.tree.map(lambda new, old: jnp.where(informed, new, old), smoothed, earlier)


class Smoothed(NamedTuple):
    mean: Float[Array, "*cycles state"]
    spread: Float[Array, "*cycles state"]


def look_back(links: Link) -> Smoothed:
    """The estimates of the state before the first link and after each, given all of them."""

    def step(belief: Belief, link: Link) -> tuple[Belief, Smoothed]:
        belief = step_back(belief, link)
        return belief, Smoothed(belief.mean, belief.spread)

    last = vary_like(jax.tree.map(lambda x: x[-1], links.later), links)
    _, earlier = jax.lax.scan(step, last, links, reverse=True)
    return Smoothed(
        jnp.vstack([earlier.mean, last.mean]), jnp.vstack([earlier.spread, last.spread])
    )


def empty_window(link: PyTree, lag: int) -> Link:
    """Room for `lag` links of this shape. They count as failed, so nothing passes through them."""
    return jax.tree.map(lambda x: jnp.zeros((lag, *x.shape), x.dtype), link)


def slide(window: Link, link: Link) -> tuple[Link, Smoothed]:
    """The window with one more link, and the estimate from the whole of it of the state before."""
    window = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), window, link)
    return window, jax.tree.map(lambda x: x[0], look_back(window))


def joined(slid: Smoothed, window: Link) -> Smoothed:
    """The estimate of every cycle, from what `slide` gave in each and from the last window."""
    cycles = len(slid.mean)
    return jax.tree.map(
        lambda x, tail: jnp.concatenate([x, tail[1:]])[-cycles:], slid, look_back(window)
    )
