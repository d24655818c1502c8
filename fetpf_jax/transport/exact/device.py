"""Exact transport in plain JAX: a dual simplex with long steps, for many sources and few targets.

Every source belongs to one of its cheapest targets, its home. N - 1 links join the targets in a
tree: through a link, a source also serves a second target that is just as cheap. Masses then fix
every flow, and the plan is optimal once none is negative. Until then, a pivot cuts the link of most
negative flow, and makes the side that lacks mass cheaper until enough sources have moved there.

All arrays are dense and have the sources along their last axis, so `vmap` needs nothing more.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..._jax.linalg import matmul, round_off, safe_divide
from ..._jax.loops import while_loop
from ...core.status import Status, StatusCode, first_failure, require
from ..base import Destinations, Sources, SourceWeights, problem_status
from .kernel import Solution

Costs = Float[Array, "targets sources"]
Masses = Int[Array, " sources"]

_NO_SOURCE = -1  # That of a link which only holds the tree together, and must go.
_MAX_ROUNDS = 8


class _Tree(NamedTuple):
    """A basis.

    Attributes:
        homes: The target of each source, which gets all of its mass that no link takes.
        sources, targets: Each link's source, and the second target that it serves.
        beyond: Which targets lie on that second target's side of each link.
    """

    homes: Int[Array, " sources"]
    sources: Int[Array, " links"]
    targets: Int[Array, " links"]
    beyond: Bool[Array, "links targets"]


class _Search(NamedTuple):
    """A tree, and the costs less its potentials, none of which is negative.

    Attributes:
        fault: How far below 0 the most negative flow is.
        arc: That flow's link; plus the number of links, if it leads from its source to its home.
    """

    tree: _Tree
    flows: Int[Array, " links"]
    fault: Int[Array, ""]
    arc: Int[Array, ""]
    reduced: Costs
    pivots: Int[Array, ""]


@functools.partial(jax.jit, static_argnames="max_pivots")
def solve(
    sources: Sources, weights: SourceWeights, targets: Destinations, max_pivots: int
) -> Solution:
    status = problem_status(sources, weights, targets)
    sources, targets = (jnp.where(status == 0, x, 0) for x in (sources, targets))
    weights = jnp.where(status == 0, weights / weights.sum(), 1 / len(weights))
    masses, demand = _whole_masses(weights, len(targets))
    if len(targets) == 1:
        plan, basis = weights[:, None], jnp.ones((len(sources), 1), bool)
    else:
        search, solved = _optimise(*_costs(sources, weights, targets), masses, demand, max_pivots)
        plan, basis = _plan(search, masses)
        plan = plan.astype(weights.dtype) / demand
        status = first_failure(status, solved)
    return jnp.where(status == 0, plan, jnp.nan), basis & (status == 0), status


def _whole_masses(weights: SourceWeights, targets: int) -> tuple[Masses, int]:
    """The sources' masses and a target's demand as integers, which makes all flows exact."""
    kind = np.dtype(f"int{8 * weights.dtype.itemsize}")
    demand = 2 ** (8 * kind.itemsize - 2 - (targets - 1).bit_length())
    masses = jnp.round(weights * float(demand * targets)).astype(kind)
    left_over = demand * targets - masses.sum(dtype=kind)
    return masses + jnp.where(_first(weights == weights.max()), left_over, 0), demand


def _costs(sources: Sources, weights: SourceWeights, targets: Destinations) -> tuple[Costs, Array]:
    """Squared distances, and potentials that would be optimal if the clouds had the same shape."""
    largest = jnp.maximum(jnp.abs(sources).max(), jnp.abs(targets).max())
    scale = jnp.ldexp(jnp.ones_like(largest), -jnp.frexp(largest)[1])  # It rounds nothing.
    sources, targets = scale * sources.T, scale * targets.T
    costs = jnp.sum((targets[:, :, None] - sources[:, None]) ** 2, axis=0)

    def squares(points: Array, centre: Array) -> Array:
        return jnp.sum((points - centre[:, None]) ** 2, axis=0)

    centre = jnp.sum(weights * sources, axis=1)
    own = squares(targets, targets.mean(axis=1))
    stretch = jnp.sqrt(safe_divide(jnp.sum(weights * squares(sources, centre)), own.mean()))
    return costs, squares(targets, centre) - stretch * own


def _optimise(
    costs: Costs, potentials: Array, masses: Masses, demand: int, max_pivots: int
) -> tuple[_Search, StatusCode]:
    """Pivot to the optimum, and again from there if round-off has hidden a saving.

    That happens when far points make some steps huge. Costs less the potentials have the same
    optimal plan, and small numbers on the arcs that matter.
    """

    def unfinished(search: _Search) -> Array:
        return (search.fault > 0) & (search.pivots < max_pivots)

    def descend(carry: tuple) -> tuple:
        search, _, rounds = carry
        search = _first_search(search.reduced, masses, demand, search.pivots)
        search = while_loop(unfinished, lambda x: _pivot(x, masses, demand), search, masses)
        reduced, has_saving = _reduced_costs(costs, search.tree)
        return search._replace(reduced=reduced), has_saving, rounds + 1

    def may_improve(carry: tuple) -> Array:
        search, has_saving, rounds = carry
        return has_saving & (rounds < _MAX_ROUNDS) & (search.pivots < max_pivots)

    shapes = jax.eval_shape(lambda: _first_search(costs, masses, demand, jnp.int32(0)))
    start = jax.tree.map(jnp.zeros_like, shapes)._replace(reduced=costs - potentials[:, None])
    search, has_saving, _ = while_loop(may_improve, descend, (start, jnp.array(True), 0), costs)
    stopped = (search.fault > 0) | has_saving & (search.pivots >= max_pivots)
    return search, require(~stopped, Status.PIVOT_LIMIT)


def _first_search(costs: Costs, masses: Masses, demand: int, pivots: Array) -> _Search:
    """Every source at its cheapest target, and empty links from the last target to the others."""
    size, least = len(costs), costs.min(axis=0)
    tree = _Tree(
        _index(costs == least),
        jnp.full(size - 1, _NO_SOURCE, jnp.int32),
        jnp.arange(size - 1, dtype=jnp.int32),
        jnp.eye(size - 1, size, dtype=bool),
    )
    return _Search(tree, *_flows(tree, masses, demand), _untied(costs - least), pivots)


def _flows(tree: _Tree, masses: Masses, demand: int) -> tuple[Array, Array, Array]:
    """What the targets beyond each link lack, which it carries; and the worst fault and its arc."""
    sources = tree.sources
    at_home = tree.homes == jnp.arange(tree.beyond.shape[1], dtype=jnp.int32)[:, None]
    lacking = demand - _sum_where(at_home, masses)
    flows = _sum_where(tree.beyond, lacking)
    overdrawn = _sum_where(sources == sources[:, None], flows) - masses[sources]
    empty = sources == _NO_SOURCE
    faults = jnp.append(jnp.where(empty, abs(flows) + 1, -flows), jnp.where(empty, 0, overdrawn))
    return flows, faults.max(), jnp.argmax(faults).astype(jnp.int32)


def _pivot(search: _Search, masses: Masses, demand: int) -> _Search:
    (homes, sources, targets, beyond), flows, worst, arc, reduced, pivots = search
    home_leaves, link = jnp.divmod(arc, len(sources))
    is_link = jnp.arange(len(sources)) == link
    everyone = jnp.arange(len(homes))

    # Cut the tree. A source that loses its home settles at the link's target instead.
    source, empty = sources[link], sources[link] == _NO_SOURCE
    served = jnp.any(beyond & (sources == source)[:, None], axis=0)
    short = jnp.where(home_leaves, served, beyond[link] == (empty & (flows[link] > 0)))
    homes = jnp.where((everyone == source) & (home_leaves == 1), targets[link], homes)

    # Make the short side cheaper. Sources move to it, but one that holds a link ends the step.
    across = jnp.where(short[:, None], reduced, jnp.inf)
    gaps = across.min(axis=0)
    nearest, can_move = _index(across == gaps), ~short[homes]
    linking = jnp.any((everyone == sources[:, None]) & ~is_link[:, None], axis=0)
    gaps_to_cross = jnp.where(can_move, gaps, jnp.inf)
    step = _long_step(gaps_to_cross, linking, masses, worst - empty)
    entering = _index(gaps_to_cross == step)
    crossed = jnp.where(can_move, jnp.minimum(gaps, step), 0)
    reduced = _untied(jnp.where(short[:, None], reduced - crossed, reduced + (step - crossed)))

    # Join the sides through the source at which the step ended.
    home, target = homes[entering], nearest[entering]
    on_short_side = short[targets][:, None]
    joint = jnp.where(on_short_side, beyond[:, target, None], beyond[:, home, None])
    beyond = jnp.where(short == on_short_side, beyond, joint)
    tree = _Tree(
        jnp.where(gaps_to_cross < step, nearest, homes),
        jnp.where(is_link, entering, sources),
        jnp.where(is_link, target, targets),
        jnp.where(is_link[:, None], short, beyond),
    )
    return _Search(tree, *_flows(tree, masses, demand), reduced, pivots + 1)


def _long_step(gaps: Array, linking: Array, masses: Masses, lacking: Array) -> Scalar:
    """A gap, as large as may be, below which there is no link and less mass than is lacking.

    The least gaps of some groups are tried. They include the least of all, which always fits.
    """
    groups = min(len(gaps), max(16, 2 * math.isqrt(len(gaps) // 2)))
    padded = jnp.pad(gaps, (0, -len(gaps) % groups), constant_values=jnp.inf)
    first_link = jnp.min(jnp.where(linking, gaps, jnp.inf))
    choices = jnp.minimum(padded.reshape(-1, groups).min(axis=0), first_link)
    fits = (_sum_where(gaps < choices[:, None], masses) <= lacking) & (choices < jnp.inf)
    return jnp.max(jnp.where(fits, choices, 0))


def _untied(reduced: Costs) -> Costs:
    """Zeros become tiny and unequal, so that every step gains something and none is undone."""
    noise = np.random.default_rng(0).uniform(1, 2, reduced.shape)
    return jnp.maximum(reduced, (noise * round_off(reduced) ** 4).astype(reduced.dtype))


def _reduced_costs(costs: Costs, tree: _Tree) -> tuple[Costs, Bool[Array, ""]]:
    """The costs less the tree's potentials, afresh, and whether one is truly negative.

    A difference of two potentials is summed along the path between them, to keep its digits.
    """
    at_home = costs[tree.homes, jnp.arange(len(tree.homes))]
    served, kept = costs[tree.targets, tree.sources], at_home[tree.sources]
    beyond = tree.beyond.astype(costs.dtype)

    def one_way(lengths: Array) -> Float[Array, "targets targets"]:
        return matmul(beyond.T * lengths, 1 - beyond)

    rise, size = one_way(served - kept), one_way(served + kept)
    reduced = (costs - at_home) - (rise - rise.T)[:, tree.homes]
    noise = 4 * round_off(costs) * (costs + at_home + (size + size.T)[:, tree.homes])
    return reduced, jnp.any(reduced < -noise - 2**10 * round_off(costs) ** 4)


def _plan(search: _Search, masses: Masses) -> tuple[Array, Array]:
    """The flow from each source to each target, and which of these arcs the tree has."""
    homes, sources, targets, beyond = search.tree
    at_home = homes[:, None] == jnp.arange(beyond.shape[1])
    kept = masses.at[sources].add(-search.flows)
    flows = jnp.where(at_home, kept[:, None], 0).at[sources, targets].set(search.flows)
    return flows, at_home.at[sources, targets].set(True)


def _sum_where(chosen: Bool[Array, "rows terms"], terms: Int[Array, " terms"]) -> Array:
    return jnp.sum(jnp.where(chosen, terms, 0), axis=1, dtype=terms.dtype)


def _index(found: Array) -> Array:
    """Find the first True along the first axis. On a CPU, `argmax` is not vectorised."""
    numbers = jax.lax.broadcasted_iota(jnp.int32, found.shape, 0)
    return jnp.min(jnp.where(found, numbers, len(found) - 1), axis=0)


def _first(found: Bool[Array, " size"]) -> Bool[Array, " size"]:
    return jnp.arange(len(found)) == _index(found)
