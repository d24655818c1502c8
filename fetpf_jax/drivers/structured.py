"""Results between the flat form that the scan makes, and the structure of the user's model."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jaxtyping import Array, PyTree

from ..core.fields import with_private
from ..spaces.structure import Structure
from .state import FilterState

if TYPE_CHECKING:
    from .cycle import AbstractSummary
    from .scan import Result

Summary = TypeVar("Summary", bound="AbstractSummary")

# For each field: how it takes a structure, and its number of leading axes in a result.
_OF_STATES = {
    **dict.fromkeys(["mean", "forecast_mean", "filtered_mean"], (Structure.averages, 1)),
    **dict.fromkeys(["spread", "forecast_spread", "filtered_spread"], (Structure.pointwise, 1)),
    "last_forecast": (Structure.unflatten, 1),
    "ensembles": (Structure.unflatten, 2),
}
_OF_OBSERVATIONS = {
    **dict.fromkeys(["innovation", "innovation_variance"], (Structure.pointwise, 1)),
    "predictions": (Structure.unflatten, 2),
}


def _parts(summary: Any, like: Structure | None, form: Structure | None) -> list[tuple]:
    return [
        (name, value, structure, *how)
        for structure, fields in [(like, _OF_STATES), (form, _OF_OBSERVATIONS)]
        for name, how in fields.items()
        if structure is not None and (value := getattr(summary, name, None)) is not None
    ]


def structured_state(state: FilterState, like: Structure | None) -> FilterState:
    return state if like is None else with_private(state, ensemble=like.unflatten(state.ensemble))


def structured_summary(summary: Summary, like: Structure | None, form: Structure | None) -> Summary:
    """`like` is the structure of states, and `form` that of observations."""
    parts = _parts(summary, like, form)
    return with_private(
        summary, **{name: _built(build, x, value) for name, value, x, build, _ in parts}
    )


@functools.partial(jax.jit, static_argnums=0)
def _built(build: Callable, structure: Structure, flat: Array) -> PyTree:
    """One call, where each slice and reshape would be one."""
    return build(structure, flat)


def structured_result(result: "Result") -> "Result":
    like = result.space.structure
    result = with_private(result, state=structured_state(result.state, like))
    return structured_summary(result, like, result.form)


def flat_result(result: "Result") -> "Result":
    """The result of one run, whether it is flat already or not."""
    like = result.space.structure
    flat = {
        name: structure.flatten(name, value, axes, summary=build is not Structure.unflatten)
        for name, value, structure, build, axes in _parts(result, like, result.form)
    }
    if like is not None:
        members = like.flatten("ensemble", result.state.ensemble, 1)
        flat["state"] = with_private(result.state, ensemble=members)
    return with_private(result, **flat)
