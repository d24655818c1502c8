"""Signs that a localized run has given a place to something that concerns all places."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.boundary import compiled
from ..core.ensemble import Ensemble
from ..filters.base import AbstractFilter
from ..io.labels import component_names, listing
from ..localization.geometry import Geometry
from ..localization.search import has_place
from ..models.state_space import StateSpaceModel
from ..spaces.structure import Structure
from .scan import Result

_FEWEST_PLACES = 8  # With fewer, every place is near every other.
_NONLOCAL = 0.3  # The response to a wave as long as the domain, over that to a uniform change.
_REMEDY = "give it NaN as its place in the Geometry"


def misplaced(filter: AbstractFilter, model: StateSpaceModel, result: Result) -> Iterator[str]:
    """Yield a message for each kind of thing that this flat result shows to be misplaced."""
    members = result.state.ensemble
    found = next(_localizing(filter, *members.shape), None)
    if found is None or result.status.any():
        return
    filter, geometry = found
    variables, seen = (has_place(x) for x in (geometry.variables, geometry.observations))
    if any(geometry._placeless) and not hasattr(filter.update, "__wrapped__"):
        yield (
            f"the {type(filter).__name__} may leave out the variables and observations that have "
            "no place; give them one, or use a built-in filter"
        )
    if variables.sum() < _FEWEST_PLACES:
        return
    constant = _constant(result) & variables & ~result.space.discrete_mask(len(variables))
    # A whole field of constants, such as a friction at each place, is local by right.
    if 0 < constant.sum() < variables.sum() / _FEWEST_PLACES:
        names = np.array(component_names(model.names, "x", len(variables)))[constant]
        yield (
            f"{listing(names.tolist())} is constant but has a place, so it learns only from the "
            f"observations there, and is wrong if it acts elsewhere too; if so, {_REMEDY}"
        )
    if (spread_out := _nonlocal(model, geometry, members, result.form) & seen).any():
        names = np.array(component_names(model.observed_names, "y", len(seen)))[spread_out]
        yield (
            f"{listing(names.tolist())} depends on the whole domain but has a place, so it "
            f"updates only the variables there; {_REMEDY}"
        )


def _localizing(filter: AbstractFilter, members: int, size: int) -> Iterator[tuple]:
    if (places := filter._places(members, size)) is not None:
        yield filter, places[0]
    for inner in filter._inner_filters().values():
        yield from _localizing(inner, members, size)


def _constant(result: Result) -> Bool[np.ndarray, " state"]:
    """Find the uncertain components whose mean and spread no forecast changed."""
    mean = result.mean if result.filtered_mean is None else result.filtered_mean
    spread = result.spread if result.filtered_spread is None else result.filtered_spread
    before = np.asarray([mean, spread])[:, :-1]
    after = np.asarray([result.forecast_mean, result.forecast_spread])[:, 1:]
    same = abs(after - before) <= 1e-4 * before[1]
    return np.asarray(same.all(axis=(0, 1)) & (before[1] > 0).any(axis=0))


def _nonlocal(
    model: StateSpaceModel, geometry: Geometry, members: Ensemble, form: Structure | None
) -> Bool[np.ndarray, " observed"]:
    """Find the observations that respond to a uniform change, but hardly to the longest waves."""
    points, count = np.asarray(geometry.variables), len(geometry.observations)
    extents = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    phases = 2 * np.pi * (points[:, extents > 0] / extents[extents > 0]).T
    waves = np.nan_to_num([has_place(points), *np.cos(phases), *np.sin(phases)])
    responses = compiled(_responses, model, members, waves.astype(members.dtype), form, count)
    if responses is None or not len(phases):
        return np.zeros(count, bool)
    uniform, *others = np.asarray(responses)
    return np.hypot(*np.split(np.array(others), 2)).max(axis=0) < _NONLOCAL * abs(uniform)


def _responses(
    model: StateSpaceModel, members: Ensemble, waves: Array, form: Structure | None, count: int
) -> Float[Array, "waves observed"] | None:
    observation = model.likelihood(members, form, count)
    steps = model.space.inherited(waves * members.std(axis=0) / 4, jnp.zeros_like(waves))
    ends = [jax.vmap(observation.moments)(members[0] + x) for x in (steps, -steps)]
    if ends[0] is None or ends[1] is None:
        return None
    return (ends[0][0] - ends[1][0]).reshape(len(waves), -1)
