"""What an analysis must keep of a variable: its bounds, its sum, and whole numbers."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.labels import listing
from .fields import Field
from .layout import Layout
from .selection import holds_classes

Bounds = tuple[float, float]


def checked_bounds(bounds: Mapping[str, Any], updated: Sequence[str]) -> dict[str, Bounds]:
    limits = {}
    for name, (lower, upper) in bounds.items():
        if name not in updated:
            raise ValueError(
                f"there are bounds for {name!r}, but the variables updated are {listing(updated)}"
            )
        limits[name] = (
            -np.inf if lower is None else float(lower),
            np.inf if upper is None else float(upper),
        )
        if not limits[name][0] < limits[name][1]:
            raise ValueError(
                f"the bounds of {name!r} must have lower < upper, got {(lower, upper)}"
            )
    return limits


def within_limits(
    field: Field, analysis: np.ndarray, bounds: Bounds | None, layout: Layout
) -> np.ndarray:
    if not analysis.size:
        return analysis
    if holds_classes(layout, field.name):
        return np.clip(np.round(analysis), field.values.min(), field.values.max())
    if bounds is not None:
        return _with_bounded_sum(field, analysis, bounds, layout)
    if field.values.min() >= 0 > analysis.min():
        warnings.warn(
            f"{field.name!r} was never negative, and now is at {np.sum(analysis < 0)} values, down "
            f"to {analysis.min():.3g}; if it must not be, give --bounds {field.name}=0,",
            stacklevel=3,
        )
    return analysis


def _with_bounded_sum(
    field: Field, analysis: np.ndarray, bounds: Bounds, layout: Layout
) -> np.ndarray:
    """Shares of a whole, such as ice categories: if no member's sum was past the upper bound."""
    by_level = field.levels is not None and not field.levels.is_vertical
    if bounds[0] != 0 or np.isinf(bounds[1]) or field.grid is None:
        return analysis
    axis = int(by_level)
    if field.valid.shape[axis] == 1:
        return analysis

    def sums(values: np.ndarray) -> np.ndarray:
        return np.nansum(field.whole(values), axis=axis, keepdims=True, dtype=float)

    most = bounds[1] * (1 + 8 * np.finfo(analysis.dtype).eps)
    if any(sums(member).max() > most for member in field.values):
        return analysis
    for member in analysis:
        totals = np.broadcast_to(sums(member), field.valid.shape)[field.valid]
        over = totals > most
        member[over] *= bounds[1] / totals[over]
    along = field.levels.dim if field.levels and by_level else ", ".join(field.extras)
    layout.note(f"The sum of {field.name} along {along} is kept to {bounds[1]:g}, as it was.")
    return analysis
