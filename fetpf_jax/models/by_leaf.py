"""What a user gives in the structure of `like`, as values for the components of a flat state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._jax.boundary import warn_caller
from ..core.checks import as_real
from ..core.covariance import LowRankCovariance
from ..io.labels import by_name, labelled_columns, listing
from ..spaces.structure import LIKE_REMEDY, Structure, is_column, is_structured


def by_component(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the fields of a model that may be given by leaf, to values for each component."""
    like, grid = fields["like"], fields["spectral"]
    grid = None if grid is None else tuple(np.atleast_1d(grid).tolist())
    like = like if isinstance(like, Structure) else Structure.of(like, grid=grid or ())
    if grid and not like.mask("spectrum").any():
        shape = (*grid[:-1], grid[-1] // 2 + 1)
        raise ValueError(
            f"spectral is {grid}, but no complex leaf of like ends in the shape {shape}"
        )
    found = {"like": like, "spectral": grid, "names": like.component_names(fields["names"])}
    for name, default in {"periods": 0.0, "discrete": False}.items():
        if fields[name] is not None:
            found[name] = like.per_component(name, fields[name], default)
    error = fields["initial_error"]
    is_matrix = isinstance(error, LowRankCovariance) or getattr(error, "shape", ()) == 2 * (
        like.size,
    )
    if error is not None and not is_matrix:
        found["initial_error"] = like.per_component("initial_error", error, 0.0)
    if fields["bounds"] is not None:
        found["bounds"] = _bounds(like, fields["bounds"])
    if hasattr(fields["geometry"], "over"):
        found["geometry"] = fields["geometry"].over(like)
    return found


def _bounds(like: Structure, bounds: Any) -> tuple:
    """Convert bounds that are a pair of values by leaf, or a mapping of pairs."""
    pairs = bounds.values() if isinstance(bounds, Mapping) else [bounds]
    if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
        raise ValueError(
            f"bounds must be a pair (lower, upper), or a dict of pairs, got {bounds!r:.60}"
        )
    if isinstance(bounds, Mapping):
        bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
    return like.per_component("bounds", bounds[0], -np.inf), like.per_component(
        "bounds", bounds[1], np.inf
    )


def as_vectors(
    what: str,
    states: Any,
    like: Structure | None,
    names: Sequence[str] | None,
    axes: int,
    dates: np.ndarray | None = None,
) -> Array:
    """A user's states behind `axes` leading axes, flat and with their columns in order."""
    if like is not None:
        is_table = is_column(states) and labelled_columns(states, axes + 1) is not None
        if (
            is_table
            and names is not None
            and not set(like.names) <= set(getattr(states, "columns", ()))
        ):
            states = like.in_order(what, states, names, axes, dates)
        return like.flatten(what, states, axes)
    if is_structured(states, axes):
        axis = ("", "members, ", "rows, ")[axes + (axes > 0 and "truth" in what)]
        found = f"the leaves {listing(list(states))}" if isinstance(states, Mapping) else None
        found = found or getattr(states, "shape", type(states).__name__)
        raise ValueError(
            f"{what} must have shape ({axis}state{',' * (not axis)}), got {found}; {LIKE_REMEDY}"
        )
    if axes and isinstance(states, tuple) and states and hasattr(states[0], "shape"):
        warn_caller(
            f"{what} is a tuple of {len(states)} arrays, which are taken for its rows; stack them "
            f"if that is meant, or {LIKE_REMEDY}"
        )
    return as_real(what, by_name(what, states, names, axes + 1, dates))
