"""The update of a matrix of members, from their predicted values: in tiles, or all at once."""

import functools
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..core.progress import Counter, Progress
from ..core.space import Space
from ..core.status import FilterError, Status
from ..core.workers import run_all
from ..filters import AbstractFilter, Adaptive
from ..filters.adaptive.learning import Memory
from ..filters.adaptive.nearby import Nearby, nearby_count
from ..filters.base import SampledTarget
from ..filters.localization import reach_of
from ..models import GaussianObservation, Geometry
from ..models.observations import on_space
from ..models.systems import Select
from .adapting import plan_adaptive
from .search import Places, Search, elsewhere
from .tiles import Tile, TilePlan, analyse_tile, plan_fixed, target_scale

_QUEUED_TILES = 32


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

    def as_tile(self, search: Search) -> Tile:
        members, target, offsets = (jnp.asarray(np.asarray(x, float)) for x in self[:3])
        bounds = self.bounds and (jnp.asarray(self.bounds[0]), jnp.asarray(self.bounds[1]))
        return Tile(members, target, offsets, bounds, search(self.places))


class Work(NamedTuple):
    """How to do the work. `vertical_radius` is in the units of the levels."""

    vertical_radius: float | None
    tile_size: int
    executor: Executor | None
    progress: Progress | None


def _raise_if_failed(status: Any) -> None:
    if status:
        raise FilterError(
            f"the analysis failed with {Status(int(status)).name}: {Status(int(status)).message}"
        )


def _run_tile(plan: TilePlan, search: Search, part: StatePart, size: int) -> tuple[np.ndarray, int]:
    """On any worker. Repeating the last variable fills the tile, so that one program serves all."""
    count = len(part.places)
    with jax.enable_x64():
        tile = part.chosen(np.minimum(np.arange(size), count - 1)).as_tile(search)
        analysis, status = analyse_tile(plan._replace(key=jax.random.wrap_key_data(plan.key)), tile)
        return np.asarray(analysis)[:, :count], int(status)


def update_in_tiles(
    key: PRNGKeyArray,
    filter: Any,
    states: list[StatePart],
    predicted: StatePart,
    y: np.ndarray,
    variances: np.ndarray,
    memory: Memory | None,
    work: Work,
) -> tuple[list[np.ndarray], Memory | None]:
    """The analysis of each of `states`, and an adaptive filter's next memory."""
    grid = max((part.places for part in states), key=len)[:, :2]
    spacing = Geometry(grid, grid[:1], sphere=True).spacing()
    plan = TilePlan(key, filter, jnp.asarray(y), jnp.asarray(variances))
    plan, search, memory = _planned(plan, predicted, memory, spacing, work.vertical_radius)
    plan = jax.device_get(plan._replace(key=jax.random.key_data(key)))

    # Fewer variables than a quarter of the members would change how a rejuvenation is drawn.
    size = max(min(work.tile_size, len(grid)), len(predicted.members))
    spans = [
        (index, slice(start, start + size))
        for index, part in enumerate(states)
        for start in range(0, len(part.places), size)
    ]
    calls = ((plan, search, states[index].chosen(span), size) for index, span in spans)
    analyses = [np.empty_like(part.members) for part in states]
    counter = Counter(len(spans), work.progress)
    done = run_all(_run_tile, calls, work.executor, _QUEUED_TILES)
    for (index, span), (analysis, status) in zip(spans, done, strict=True):
        _raise_if_failed(status or (not np.isfinite(analysis).all() and Status.NON_FINITE_ANALYSIS))
        analyses[index][:, span] = analysis
        counter.add(1)
    return analyses, memory


def _planned(
    plan: TilePlan,
    predicted: StatePart,
    memory: Memory | None,
    spacing: float,
    vertical_radius: float | None,
) -> tuple[TilePlan, Search, Memory | None]:
    """What all tiles share, from an analysis of the predicted values alone."""

    def stretch_at(radius: float | None) -> float:
        return radius / vertical_radius if radius and vertical_radius else 0.0

    if not isinstance(plan.filter, Adaptive):
        radius = float(plan.filter.localization.radius)
        search = Search(predicted.places, None, reach_of(radius), stretch_at(radius), spacing)
        return plan_fixed(plan, predicted.as_tile(search)), search, memory

    count = nearby_count(len(predicted.members))

    def search_with(stretch: float) -> Search:
        return Search(predicted.places, count, np.inf, stretch, spacing)

    @functools.lru_cache(1)
    def tile_with(stretch: float) -> tuple[Tile, Nearby]:
        tile = predicted.as_tile(search_with(stretch))
        return tile, elsewhere(tile.nearby, predicted.places)

    plan, memory = plan_adaptive(plan, lambda radius: tile_with(stretch_at(radius)), memory)
    return plan, search_with(stretch_at(float(memory.last_radius))), memory


def update_at_once(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    states: list[StatePart],
    predicted: StatePart,
    y: np.ndarray,
    variances: np.ndarray,
    memory: PyTree,
) -> tuple[list[np.ndarray], PyTree]:
    """Any filter, on the states with the predicted values appended; and its next memory."""
    parts = [*states, predicted]
    members = np.hstack([part.members for part in parts], dtype=float)
    rows = np.hstack([part.target for part in parts], dtype=float)
    sizes, spread = [len(part.places) for part in parts], members.std(axis=0)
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
        places = np.vstack([part.places[:, :2] for part in parts])
        geometry = Geometry(places, places[own], sphere=True)
    if len(rows):
        mu = target_scale(*map(jnp.asarray, (predicted.members, predicted.target, variances)))
        target = SampledTarget(jnp.asarray(rows / scale), mu)
    analysis, info = filter.placed(geometry, target).analyse(
        key, members / scale, observation, y / scale[own], memory=memory
    )
    _raise_if_failed(info.status)
    analysis = np.clip(scale * np.asarray(analysis), *limits)  # For the round-off of the scaling.
    return np.split(analysis, np.cumsum(sizes)[:-1], axis=1)[:-1], info.memory
