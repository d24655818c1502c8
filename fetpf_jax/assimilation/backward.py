"""The backward pass of the smoother, over all cycles or over a sliding window of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.angles import shortest, unwrap
from ..core.bounds import confine
from ..core.discrete import classes, inherited, systematic
from ..core.ensemble import Ensemble, State, Weights, anomalies, mean, variance
from ..core.fields import with_private
from ..core.space import Space
from ..filters.localization import Neighbourhoods
from ..models.observations import space_of
from ..numerics.draws import subkey, subkeys
from ..numerics.linalg import safe_divide, safe_sqrt, smallest_divisor
from ..numerics.loops import vary_like
from .ancestry import Ancestry
from .cycle import Cycle
from .regression import AbstractRegression, GlobalRegression, LocalRegression, Paired


class Belief(NamedTuple):
    """An estimate of one cycle's state.

    Attributes:
        mean, spread: They average over the draws that made the paths, so they are more precise.
        paths: Equally weighted members. A row is the same draw of the whole path in every cycle.
        informed: Whether it rests on an observation that the cycle before had not seen.
    """

    mean: State
    spread: State
    paths: Ensemble
    informed: Bool[Array, ""]


class Link(NamedTuple):
    """What the backward pass needs of one cycle, to step to the one before.

    Attributes:
        earlier, later: The filter's own estimates, before and after the cycle.
        members: Those before the cycle, where paths take discrete components from them.
        observed, succeeded: Whether the cycle had an observation, and whether it ended well.
    """

    earlier: Belief
    later: Belief
    members: Ensemble | None
    forecast_mean: State
    regression: AbstractRegression
    ancestry: Ancestry
    space: Space
    observed: Bool[Array, ""]
    succeeded: Bool[Array, ""]


def _belief(space: Space, members: Ensemble, weights: Weights | None) -> Belief:
    centre, spread = space.moments(members, weights)
    if weights is not None:
        drawn = members[systematic(weights, len(members), 0.5)]
        recentred = centre + anomalies(shortest(drawn - centre, space.lengths))
        members = inherited(space, recentred, drawn)
    return Belief(centre, spread, members, jnp.array(False))


def link_of(cycle: Cycle, around: Neighbourhoods | None) -> Link:
    """`around` is None for a global filter."""
    space, members, weights = (
        space_of(cycle.observation),
        cycle.before.ensemble,
        cycle.before.weights,
    )
    weights = None if weights is None else weights / weights.sum()
    earlier, later = (
        _belief(space, members, weights),
        _belief(space, cycle.after.ensemble, cycle.after.weights),
    )
    forecast_mean, keys = cycle.estimate.forecast_mean, subkeys(subkey(cycle.keys[1], -2), 2)
    assert forecast_mean is not None

    def rows(members: Ensemble, weights: Weights | None) -> Ensemble:
        return (
            anomalies(unwrap(members, space.lengths, weights), weights) / (len(members) - 1) ** 0.5
        )

    # Discrete components are not regressed: their residual is the whole of them.
    paired = Paired(
        inherited(space, rows(members, weights), jnp.zeros_like(members)),
        rows(cycle.forecast, weights),
        rows(cycle.after.ensemble, cycle.after.weights),
        cycle.info.prior,
    )
    if around is None:
        regression = GlobalRegression.fit(keys[0], paired)
    else:
        radius = around.radius if cycle.info.radius is None else cycle.info.radius
        regression = LocalRegression.fit(keys[0], paired, with_private(around, radius=radius))

    deviations = shortest(cycle.forecast - forecast_mean, space.lengths)
    residuals = shortest(members - earlier.mean, space.lengths) - regression(deviations)
    scaled = safe_divide(residuals, earlier.spread, smallest_divisor(members))
    labels = None if space.discrete is None else classes(space, cycle.forecast)
    ancestry = Ancestry.of(
        keys[1], regression.positions(deviations), residuals, scaled, weights, labels
    )
    flags = ~jnp.isnan(cycle.y).all(), cycle.after.status == 0
    kept = None if space.discrete is None else members
    return Link(earlier, later, kept, forecast_mean, regression, ancestry, space, *flags)


def step_back(belief: Belief, link: Link) -> Belief:
    """The smoothed estimate of the cycle before, from that of the link's own cycle."""
    space, earlier, regression = link.space, link.earlier, link.regression
    shift = shortest(belief.mean - link.forecast_mean, space.lengths)
    deviations = shift + shortest(belief.paths - belief.mean, space.lengths)
    labels = None if space.discrete is None else classes(space, belief.paths)
    descent = link.ancestry.descend(regression.positions(deviations), labels)

    expected = earlier.mean + regression.tamed(deviations, descent.positions) + descent.residuals
    noise, count = link.ancestry.residuals[descent.ancestors] - descent.residuals, len(expected)
    unexplained = jnp.sum(jnp.maximum(descent.squares - descent.residuals**2, 0), axis=0) / (
        count - 1
    )
    if regression.added is not None:
        noise += (count - 1) ** 0.5 * regression.added
        unexplained += jnp.sum(regression.added**2, axis=0)

    paths = confine(space, expected + anomalies(noise))
    if link.members is not None:
        paths = inherited(space, paths, link.members[descent.ancestors])
    centre = jnp.where(space.outside(mean(expected)), mean(paths), mean(expected))
    informed = link.succeeded & (link.observed | belief.informed)
    smoothed = Belief(
        space.wrap(centre), safe_sqrt(variance(expected) + unexplained), paths, informed
    )
    return jax.tree.map(lambda new, old: jnp.where(informed, new, old), smoothed, earlier)


class Smoothed(NamedTuple):
    """`kept` is what a `Keeper` made of the paths."""

    mean: Float[Array, "*cycles state"]
    spread: Float[Array, "*cycles state"]
    kept: PyTree = None


Keeper = Callable[[Space, Ensemble], PyTree]
"""Takes the model's space and a cycle's smoothed members, and gives what is kept of them."""


def _summary(belief: Belief, space: Space, keeper: Keeper | None) -> Smoothed:
    if keeper is None:
        return Smoothed(belief.mean, belief.spread)
    deviations = anomalies(shortest(belief.paths - belief.mean, space.lengths))
    members = belief.mean + deviations * safe_divide(belief.spread, safe_sqrt(variance(deviations)))
    members = inherited(space, space.wrap(confine(space, members)), belief.paths)
    return Smoothed(belief.mean, belief.spread, keeper(space, members))


def _last(links: Link) -> tuple[Belief, Space]:
    later, space = jax.tree.map(lambda x: x[-1], (links.later, links.space))
    return vary_like(later, links), space


def look_back(links: Link, keeper: Keeper | None) -> Smoothed:
    """The estimate of the state after each link, given all of them."""

    def step(belief: Belief, link: Link) -> tuple[Belief, Smoothed]:
        return step_back(belief, link), _summary(belief, link.space, keeper)

    return jax.lax.scan(step, _last(links)[0], links, reverse=True)[1]


def empty_window(link: PyTree, lag: int) -> Link:
    """Room for `lag` links of this shape. They count as failed, so nothing passes through them."""
    return jax.tree.map(lambda x: jnp.zeros((lag, *x.shape), x.dtype), link)


def slide(window: Link, link: Link, keeper: Keeper | None) -> tuple[Link, Smoothed]:
    """The window with one more link, and the estimate from the whole of it of the state before."""
    window = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), window, link)
    last, space = _last(window)
    first, _ = jax.lax.scan(lambda x, link: (step_back(x, link), None), last, window, reverse=True)
    return window, _summary(first, space, keeper)


def joined(slid: Smoothed, window: Link, keeper: Keeper | None) -> Smoothed:
    """The estimate of every cycle, from what `slide` gave in each and from the last window."""
    cycles, tails = len(slid.mean), look_back(window, keeper)
    return jax.tree.map(lambda x, tail: jnp.concatenate([x, tail])[-cycles:], slid, tails)
