"""Warnings about calls of a driver that are likely mistakes."""

import sys
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from .._jax.boundary import warn_caller
from ..core.checks import concrete, is_traced
from ..core.ensemble import Ensemble
from ..core.fields import with_private
from ..filters.base import AbstractFilter
from ..io.labels import component_names, listing
from ..models.state_space import StateSpaceModel
from ..spaces.space import Space
from .state import FilterState

if TYPE_CHECKING:
    from .scan import Result

_LONGEST_UNCUT = 16  # Cycles. Twice the window that `tune` takes.


def warn_of_leaves(filter: AbstractFilter, model: StateSpaceModel, ensemble: Ensemble) -> None:
    """Of keys that members share, and of uncertain leaves that a localized filter cannot place."""
    like, members = model.space.structure, np.asarray(ensemble)
    assert like is not None
    same = {x.name for x, span in like.spans() if np.all(members[:, span] == members[0, span])}
    if shared := [x.name for x in like.leaves if x.kind == "key" and x.name in same]:
        warn_caller(
            f"all members have the same key in {listing(shared)}, so they draw the same noise "
            "from it; give each its own, by jax.random.split"
        )
    floats = {x.name for x in like.leaves if not x.is_discrete} - same
    if filter.is_localized() and (unplaced := [x for x in model._unplaced if x in floats]):
        warn_caller(
            f"the geometry does not place {listing(unplaced)}, which so learns only from the "
            "observations in the middle; give its place, as in Geometry({leaf: places}, ...)"
        )


def warn_if_carry_changes(before: FilterState, after: FilterState) -> None:
    """JAX's own error for a loop whose carry changes cannot say what to do."""
    carried = [jax.tree.structure((x.weights, x.memory, x.model_memory)) for x in (before, after)]
    if carried[0] == carried[1] or not is_traced(before):
        return
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    if any(x.f_globals.get("__name__", "").endswith("control_flow.loops") for x in frames):
        warn_caller(
            "this step adds the filter's weights or memory to the state, and a scan's carry must "
            "not change; start from fj.FilterState.start(filter, model, ensemble)"
        )


def warning_of_uncut_gradients(result: "Result") -> "Result":
    """The result, with a derivative that warns when it is taken."""
    if len(result.time) <= _LONGEST_UNCUT:
        return result

    @jax.custom_jvp
    def watched(arrays: tuple) -> tuple:
        return arrays

    @watched.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        warn_caller(
            f"this derivative runs through {len(result.time)} cycles of optimal transport, where "
            "it explodes and teaches nothing; give gradient_window=8, or use the ETKF"
        )
        return primals[0], tangents[0]

    names = [
        x
        for x in ("mean", "spread", "log_likelihoods", "ensembles")
        if eqx.is_array(getattr(result, x))
    ]
    values = watched(tuple(getattr(result, name) for name in names))
    return with_private(result, **dict(zip(names, values, strict=True)))


_MAX_CATEGORIES = 8  # Whole numbers with more different values than this look like counts.


def warn_if_categorical(
    space: "Space", names: Sequence[str] | None, start: Ensemble, last: Ensemble
) -> None:
    """Of components that hold a few whole numbers at the start or in the last forecast."""
    first, final = concrete(start), concrete(last)
    if first is None or final is None:
        return

    def distinct_whole(members: np.ndarray) -> np.ndarray:
        """How many different values each component has; 0 unless they are all whole."""
        distinct = 1 + np.count_nonzero(np.diff(np.sort(members, axis=0), axis=0), axis=0)
        return distinct * (members == np.round(members)).all(axis=0)

    before, after = distinct_whole(first), distinct_whole(final)
    few = np.maximum(before, after) <= min(_MAX_CATEGORIES, len(first) / 2)
    few &= ~space.discrete_mask(first.shape[1])
    suspects = np.flatnonzero((before > 0) & (np.maximum(before, after) > 1) & few)
    if len(suspects):
        labels = component_names(names, "x", first.shape[1])
        warn_caller(
            f"{listing([labels[k] for k in suspects])} seems to hold categories, which filters "
            "would average; mark it in StateSpaceModel(..., discrete=...), or give discrete=False"
        )
