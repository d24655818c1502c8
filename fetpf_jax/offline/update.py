"""The update of a matrix of members, from their predicted values: in tiles, or all at once."""

import functools
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._jax.compiler import compiled_quickly
from ..batch.progress import Counter, Progress
from ..core.ensemble import Ensemble
from ..core.status import FilterError, Status
from ..filters.adaptive.learning import Memory
from ..filters.adaptive.local import nearby_count
from ..filters.base import AbstractFilter, SampledTarget
from ..filters.kalman import ETKF
from ..localization.kalman import Linearised
from ..localization.likelihood import predecessors_of
from ..localization.neighbours import Neighbours, taper_support
from ..localization.parameters import parameter_step
from ..localization.search import has_place
from ..models.observations import GaussianObservation, PerMember, on_space
from ..models.systems import Select
from ..models.workers import run_all
from ..spaces.space import Space
from .adapting import plan_adaptive, suggested_radius
from .search import Places, Reach, Surface, columns_of, elsewhere
from .tiles import Route, Tile, TilePlan, analyse_tile, plan_fixed, target_scale
from .tiling import Tiling, Widths, capacity

_QUEUED_TILES = 32
_SAMPLE = 20_000
_CROWDED = 0.25  # The share of a variance that chance correlations would take.


class StatePart(NamedTuple):
    """Variables to update: their members, the prior's other rows, their places, and any bounds."""

    members: Float[np.ndarray, "members state"]
    target: Float[np.ndarray, "rows state"]
    offsets: Float[np.ndarray, "offsets state"]
    places: Places
    bounds: tuple[float, float] | None = None

    def chosen(self, index: np.ndarray | slice) -> "StatePart":
        rows = self.members[:, index], self.target[:, index], self.offsets[:, index]
        return StatePart(*rows, self.places[index], self.bounds)

    def as_tile(self, search: Reach, widths: Widths | None = None) -> Tile:
        members, target, offsets = (jnp.asarray(np.asarray(x, float)) for x in self[:3])
        bounds = self.bounds and (jnp.asarray(self.bounds[0]), jnp.asarray(self.bounds[1]))
        nearby = search(self.places)
        if widths is not None:
            nearby = nearby.widened(widths.fitting(nearby.width))
        return Tile(members, target, offsets, bounds, nearby)

    def unchanged(self) -> np.ndarray:
        """A copy of the members, but for any that lie outside the bounds, which are mirrored."""
        if self.bounds is None:
            return self.members.copy()
        nearest = np.clip(self.members, *self.bounds)
        return np.clip(nearest + (nearest - self.members), *self.bounds)


class Observed(NamedTuple):
    """The observations that are used, and what the members predict for them."""

    predicted: StatePart
    y: np.ndarray
    variances: np.ndarray

    def padded(self) -> "Observed":
        """Add missing observations, up to a count that recurs from cycle to cycle."""
        more = (0, capacity("observations", len(self.y)) - len(self.y))
        members, target, offsets = (np.pad(x, ((0, 0), more)) for x in self.predicted[:3])
        places = np.pad(self.predicted.places, (more, (0, 0)), "edge")
        return Observed(
            StatePart(members, target, offsets, places),
            np.pad(self.y, more, constant_values=np.nan),
            np.pad(self.variances, more, constant_values=1),
        )


class Work(NamedTuple):
    """How to do the work.

    Attributes:
        radii: The least and the most that an adaptive filter's radius may be.
        vertical_radius: In the units of the levels.
    """

    route: Route
    surface: Surface
    radii: tuple[float, float]
    vertical_radius: float | None
    tile_size: int
    executor: Executor | None
    progress: Progress | None


def _raise_if_failed(status: Any) -> None:
    if status:
        raise FilterError(
            f"the analysis failed with {Status(int(status)).name}: {Status(int(status)).message}"
        )


class _Job(NamedTuple):
    """What a worker needs for any tile.

    Attributes:
        widths: None if the search takes a fixed number of observations.
        everywhere: Whether the filter changes variables that no observation reaches.
    """

    plan: TilePlan
    search: Reach
    widths: Widths | None
    everywhere: bool


def _run_tile(job: _Job, part: StatePart, size: int, shared: int) -> tuple[np.ndarray, int]:
    """Analyse a tile on any worker. Its last variable is repeated, so one program serves all."""
    plan, search, widths, everywhere = job
    count, unchanged = len(part.places), part.unchanged()
    if not (everywhere or search.reached(part.places).any()):
        return unchanged, 0
    with jax.enable_x64():
        tile = part.chosen(np.minimum(np.arange(size), count - 1)).as_tile(search, widths)
        plan = plan._replace(key=jax.random.wrap_key_data(plan.key))
        analysis, status = compiled_quickly(analyse_tile, plan, tile, shared)
    reached = everywhere | (tile.nearby.distances[:count].min(axis=1) < search.reach)
    reached &= np.ptp(part.members, axis=0) > 0 if not len(part.target) else True
    return np.where(reached, np.asarray(analysis)[:, :count], unchanged), int(status)


def update_in_tiles(
    key: PRNGKeyArray,
    filter: Any,
    states: list[StatePart],
    observed: Observed,
    memory: Memory | None,
    work: Work,
) -> tuple[list[np.ndarray], Memory | None]:
    """The analysis of each of `states`, and an adaptive filter's next memory."""
    job, memory = _planned(key, filter, states, observed, memory, work)
    job = job._replace(plan=jax.device_get(job.plan._replace(key=jax.random.key_data(key))))
    # Fewer variables than a quarter of the members would change how a rejuvenation is drawn.
    most = capacity("variables", max(len(part.places) for part in states), room=1)
    size = max(min(work.tile_size, most), len(observed.predicted.members))
    may_share = work.route is Route.LETKF and not work.vertical_radius
    tilings = [Tiling.of(part.places, size, may_share) for part in states]
    tiles = [(k, tile) for k, tiling in enumerate(tilings) for tile in tiling.tiles]
    calls = ((job, states[k].chosen(x), tilings[k].size, tilings[k].shared) for k, x in tiles)
    analyses = [np.empty_like(part.members) for part in states]
    counter = Counter(len(tiles), work.progress)
    done = run_all(_run_tile, calls, work.executor, _QUEUED_TILES)
    for (k, tile), (analysis, status) in zip(tiles, done, strict=True):
        _raise_if_failed(status or (not np.isfinite(analysis).all() and Status.NON_FINITE_ANALYSIS))
        analyses[k][:, tile] = analysis
        counter.add(1)
    return analyses, memory


def _planned(
    key: PRNGKeyArray,
    filter: Any,
    states: list[StatePart],
    observed: Observed,
    memory: Memory | None,
    work: Work,
) -> tuple[_Job, Memory | None]:
    """What all tiles share, from an analysis of the predicted values alone."""
    surface = work.surface
    places = observed.predicted.places
    padded = observed.padded()
    plan = TilePlan(key, filter, jnp.asarray(padded.y), jnp.asarray(padded.variances))

    def search_at(radius: float, width: int | None = None, spacing: float = 1.0) -> Reach:
        stretch = radius / work.vertical_radius if work.vertical_radius else 0.0
        reach, in_order = taper_support(radius), work.route is not Route.LETKF
        return Reach(surface, places, width, reach, stretch, spacing, in_order)

    if work.route is Route.ADAPTIVE:
        largest = max(states, key=lambda part: len(part.places))
        spacing = surface.geometry(columns_of(largest.places)[0], places[:1]).spacing()
        width = min(nearby_count(len(largest.members)), len(padded.y))

        def suggest() -> float:
            return suggested_radius(surface, *_one_level(largest), spacing)

        @functools.lru_cache(1)
        def tile_at(radius: float) -> tuple[Tile, Neighbours]:
            tile = padded.predicted.as_tile(search_at(radius, width, spacing))
            return tile, elsewhere(tile.nearby, padded.predicted.places)

        least, most = work.radii
        limits = (least or min(spacing, most), most)
        count = len(columns_of(places)[0])
        plan, memory = plan_adaptive(plan, tile_at, memory, suggest, limits, count)
        search = search_at(float(memory.in_use.radius), width, spacing)
        return _Job(plan, search, None, filter.acts_unobserved()), memory

    search = search_at(float(filter.localization.radius))
    widths = Widths.of(search, [part.places for part in states], len(padded.y))
    plan = compiled_quickly(plan_fixed, plan, padded.predicted.as_tile(search, widths))
    return _Job(plan, search, widths, filter.acts_unobserved()), memory


def _one_level(part: StatePart) -> tuple[np.ndarray, Places]:
    """The members and places of the level with the most spread, at a sample of its places."""
    spread = part.members.std(axis=0)
    heights = np.nan_to_num(part.places[:, 2])
    columns, back = columns_of(part.places)
    # In each column, the value nearest to the height at which the spread is greatest.
    order = np.argsort(
        abs(heights - np.average(heights, weights=spread**2 + 1e-300)), kind="stable"
    )
    chosen = order[np.unique(back[order], return_index=True)[1]]
    chosen = (
        np.random.default_rng(0).permutation(chosen)[:_SAMPLE] if len(columns) > _SAMPLE else chosen
    )
    return part.members[:, chosen], part.places[chosen]


def update_at_once(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    states: list[StatePart],
    observed: Observed,
    memory: PyTree,
    surface: Surface,
) -> tuple[list[np.ndarray], PyTree]:
    """Run any filter on the states with the predicted values appended. Also return its memory."""
    seen = observed.predicted.places
    predicted, y, variances = observed if filter.is_localized() else observed.padded()
    parts = [*states, predicted]
    members = np.hstack([part.members for part in parts], dtype=float)
    rows = np.hstack([part.target for part in parts], dtype=float)
    sizes = [len(part.places) for part in parts]
    spread = members.std(axis=0)
    limits = np.repeat([part.bounds or (-np.inf, np.inf) for part in parts], sizes, axis=0).T
    # Transport measures distance in units of each variable's spread.
    scale = np.where(spread > 0, spread, 1)
    own = slice(len(scale) - len(y), None)
    operator = Select(range(own.start, len(scale)), len(scale))
    space = Space((jnp.asarray(limits[0] / scale), jnp.asarray(limits[1] / scale)))
    errors = jnp.asarray(variances / scale[own] ** 2)
    observation = on_space(GaussianObservation(operator, errors), space)
    geometry = target = None
    if filter.is_localized():
        geometry = surface.geometry(np.vstack([part.places for part in parts]), seen)
    if len(rows):
        mu = target_scale(*map(jnp.asarray, (predicted.members, predicted.target, variances)))
        target = SampledTarget(jnp.asarray(rows / scale), mu)
    filter = filter.placed(geometry, target)
    analysis, info = filter.analyse(
        key, members / scale, observation, y / scale[own], memory=memory
    )
    _raise_if_failed(info.status)
    analysis = np.clip(scale * np.asarray(analysis), *limits)  # For the round-off of the scaling.
    analyses = np.split(analysis, np.cumsum(sizes)[:-1], axis=1)[:-1]
    around = filter.neighbourhoods()
    if around is None or filter.acts_unobserved():
        return analyses, info.memory
    radius = max(float(around.radius), float(info.radius or 0))
    search = Reach(surface, seen, 1, taper_support(radius), 0.0, 1.0)
    pairs = zip(states, analyses, strict=True)
    return [np.where(search.reached(x.places), y, x.unchanged()) for x, y in pairs], info.memory


def update_parameters(
    key: PRNGKeyArray, states: list[StatePart], observed: Observed, surface: Surface
) -> list[np.ndarray]:
    """Variables that have no place take the Kalman update by all observations.

    Where those fix many of the members' directions, most of that update would be chance. Its slopes
    are then shrunk, as in a localized filter.
    """
    predicted = observed.predicted
    residuals = (observed.y - predicted.members) / observed.variances**0.5
    signals = np.linalg.svd(residuals - residuals.mean(axis=0), compute_uv=False) ** 2
    if np.sum(signals / (signals + len(residuals) - 1)) < _CROWDED * (len(residuals) - 1):
        plain = [x._replace(target=x.members[:0]) for x in (predicted, *states)]
        return update_at_once(
            key, ETKF(), plain[1:], observed._replace(predicted=plain[0]), None, surface
        )[0]
    members = jnp.hstack([x.members for x in states], dtype=float)
    predecessors = predecessors_of(surface.geometry(predicted.places[:1], predicted.places))
    found = compiled_quickly(_shrunk_update, members, jnp.asarray(residuals), predecessors)
    parts = np.split(np.asarray(found), np.cumsum([len(x.places) for x in states])[:-1], axis=1)
    return [x._replace(members=own).unchanged() for x, own in zip(states, parts, strict=True)]


def _shrunk_update(members: Ensemble, residuals: PerMember, predecessors: Neighbours) -> Ensemble:
    return parameter_step(Linearised.of(members, residuals), predecessors)(members)


def after_placeless(
    key: PRNGKeyArray, states: list[StatePart], observed: Observed, surface: Surface
) -> tuple[list[StatePart], Observed]:
    """Assimilate the observations that have no place, by a global Kalman step.

    It also updates what the members predict for the others. Return those, with the new states.
    """
    placed = has_place(observed.predicted.places)
    own, rest = (
        Observed(observed.predicted.chosen(x), observed.y[x], observed.variances[x])
        for x in (~placed, placed)
    )
    parts = [*states, rest.predicted]
    found = update_at_once(key, ETKF(), parts, own, None, surface)[0]
    *states, predicted = (
        x._replace(members=members) for x, members in zip(parts, found, strict=True)
    )
    return states, rest._replace(predicted=predicted)
