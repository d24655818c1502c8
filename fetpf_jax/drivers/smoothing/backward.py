"""The backward pass of the fixed-interval and the fixed-lag smoother.

A path at `x` steps back to `analysis_mean + G (x - forecast_mean) + e`, with a regression's gain G
and the residual e of a member that a backward kernel draws. Where that kernel is flat, this is the
ensemble Rauch-Tung-Striebel smoother (Raanes, 2016).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.draws import subkey, subkeys
from ..._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ..._jax.loops import vary_like
from ...core.ensemble import Ensemble, State, Weights, anomalies, mean, variance
from ...core.fields import with_private
from ...filters.localization import Neighbourhoods
from ...spaces.discrete import systematic
from ...spaces.space import Space
from ..cycle import Cycle
from .kernel import BackwardKernel
from .regression import AbstractRegression, GlobalRegression, LocalRegression, Paired


class Marginal(NamedTuple):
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

    earlier: Marginal
    later: Marginal
    members: Ensemble | None
    forecast_mean: State
    regression: AbstractRegression
    kernel: BackwardKernel
    space: Space
    observed: Bool[Array, ""]
    succeeded: Bool[Array, ""]


def _marginal(space: Space, members: Ensemble, weights: Weights | None) -> Marginal:
    centre, spread = space.moments(members, weights)
    if weights is not None:
        drawn = members[systematic(weights, len(members), 0.5)]
        recentred = centre + anomalies(space.shortest(drawn - centre))
        members = space.inherited(recentred, drawn)
    return Marginal(centre, spread, members, jnp.array(False))


def link_of(cycle: Cycle, around: Neighbourhoods | None) -> Link:
    """`around` is None for a global filter."""
    space = cycle.space
    members = cycle.before.ensemble
    weights = cycle.before.weights
    weights = None if weights is None else weights / weights.sum()
    earlier = _marginal(space, members, weights)
    later = _marginal(space, cycle.after.ensemble, cycle.after.weights)
    forecast_mean = cycle.estimate.forecast_mean
    keys = subkeys(subkey(cycle.keys[1], -2), 2)
    assert forecast_mean is not None

    def rows(members: Ensemble, weights: Weights | None) -> Ensemble:
        return anomalies(space.unwrap(members, weights), weights) / (len(members) - 1) ** 0.5

    # Discrete components are not regressed: their residual is the whole of them.
    paired = Paired(
        space.inherited(rows(members, weights), jnp.zeros_like(members)),
        rows(cycle.forecast, weights),
        rows(cycle.after.ensemble, cycle.after.weights),
        cycle.info.prior,
    )
    if around is None:
        regression = GlobalRegression.fit(keys[0], paired)
    else:
        radius = around.radius if cycle.info.radius is None else cycle.info.radius
        regression = LocalRegression.fit(keys[0], paired, with_private(around, radius=radius))

    deviations = space.shortest(cycle.forecast - forecast_mean)
    residuals = space.shortest(members - earlier.mean) - regression(deviations)
    scaled = safe_divide(residuals, earlier.spread, smallest_divisor(members))
    labels = None if space.discrete is None else space.classes(cycle.forecast)
    kernel = BackwardKernel.of(
        keys[1], regression.positions(deviations), residuals, scaled, weights, labels
    )
    flags = ~jnp.isnan(cycle.y).all(), cycle.after.status == 0
    kept = None if space.discrete is None else members
    return Link(earlier, later, kept, forecast_mean, regression, kernel, space, *flags)


def step_back(marginal: Marginal, link: Link) -> Marginal:
    """The smoothed estimate of the cycle before, from that of the link's own cycle."""
    space, earlier, regression = link.space, link.earlier, link.regression
    shift = space.shortest(marginal.mean - link.forecast_mean)
    deviations = shift + space.shortest(marginal.paths - marginal.mean)
    labels = None if space.discrete is None else space.classes(marginal.paths)
    step = link.kernel.draw(regression.positions(deviations), labels)

    expected = earlier.mean + regression.limited(deviations, step.positions) + step.residuals
    noise = link.kernel.residuals[step.ancestors] - step.residuals
    count = len(expected)
    unexplained = jnp.sum(jnp.maximum(step.squares - step.residuals**2, 0), axis=0) / (count - 1)
    if regression.added is not None:
        noise += (count - 1) ** 0.5 * regression.added
        unexplained += jnp.sum(regression.added**2, axis=0)

    paths = space.confine(expected + anomalies(noise))
    if link.members is not None:
        paths = space.inherited(paths, link.members[step.ancestors])
    centre = jnp.where(space.outside(mean(expected)), mean(paths), mean(expected))
    informed = link.succeeded & (link.observed | marginal.informed)
    smoothed = Marginal(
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


def _summary(marginal: Marginal, space: Space, keeper: Keeper | None) -> Smoothed:
    if keeper is None:
        return Smoothed(marginal.mean, marginal.spread)
    deviations = anomalies(space.shortest(marginal.paths - marginal.mean))
    members = marginal.mean + deviations * safe_divide(
        marginal.spread, safe_sqrt(variance(deviations))
    )
    members = space.inherited(space.wrap(space.confine(members)), marginal.paths)
    return Smoothed(marginal.mean, marginal.spread, keeper(space, members))


def _last(links: Link) -> tuple[Marginal, Space]:
    later, space = jax.tree.map(lambda x: x[-1], (links.later, links.space))
    return vary_like(later, links), space


def backward_pass(links: Link, keeper: Keeper | None) -> Smoothed:
    """The estimate of the state after each link, given all of them."""

    def step(marginal: Marginal, link: Link) -> tuple[Marginal, Smoothed]:
        return step_back(marginal, link), _summary(marginal, link.space, keeper)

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
    cycles, tails = len(slid.mean), backward_pass(window, keeper)
    return jax.tree.map(lambda x, tail: jnp.concatenate([x, tail])[-cycles:], slid, tails)
