"""Why a cycle failed, worked out afterwards from its forecast. The dynamics are not run again."""

from collections.abc import Sequence

import jax
import numpy as np

from ..core.checks import concrete, is_traced
from ..core.fields import Domain, check_domain, with_private
from ..core.status import Status
from ..filters.base import AbstractFilter
from ..io.labels import component_names, listing
from ..models.driven import Model, model_at
from ..models.observations import GaussianObservation
from ..models.state_space import StateSpaceModel
from .cycle import Row
from .scan import Result
from .state import FilterState

_SHOWN_COMPONENTS = 6


def explain(
    result: Result, filter: AbstractFilter, model: Model, start: FilterState, rows: Row
) -> tuple[int, str]:
    """The first cycle that failed, and its status's name with the likely cause."""
    row = int(np.flatnonzero(result.status)[0])
    status, cause = Status(int(result.status[row])), None
    if not is_traced((model, result.last_forecast, start, rows)):
        members = np.asarray(result.last_forecast)
        gap = float(np.diff(result.time, prepend=start.time)[row])
        with jax.ensure_compile_time_eval():
            failed = jax.tree.map(lambda x: x[row], rows)
            cause = _cause(status, filter, model, members, failed, gap)
    return row, f"{status.name}: {cause or status.message}"


def _cause(
    status: Status, filter: AbstractFilter, model: Model, members: np.ndarray, row: Row, gap: float
) -> str | None:
    try:
        current = model_at(model, row.inputs, members.dtype)
        likelihood = current.likelihood(members, row.form, len(row.y))
    except ValueError as error:  # Its checks can only now see this row's values.
        return f"with this row's inputs, {error}"
    if status is Status.NON_FINITE_STATE:
        return (row.time is not None and current.gap_problem(gap)) or _non_finite(current, members)
    if status is Status.INVALID_LIKELIHOOD:
        y = np.asarray(row.y, members.dtype)
        current = with_private(current, observation=likelihood)
        return _bad_covariance(current) or _bad_likelihood(filter, current, members, y)
    return None


def _names(names: Sequence[str] | None, prefix: str, size: int) -> np.ndarray:
    fitting = len(names or ()) == size
    return np.array(component_names(names if fitting else None, prefix, size))


def _values(names: np.ndarray, values: np.ndarray) -> str:
    pairs = [f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True)]
    return ", ".join(pairs[:_SHOWN_COMPONENTS] + ["..."] * (len(pairs) > _SHOWN_COMPONENTS))


def _non_finite(model: StateSpaceModel, members: np.ndarray) -> str | None:
    wrong = ~np.isfinite(members)
    if not wrong.any():
        return None
    names = _names(model.names, "x", members.shape[1])[wrong.any(axis=0)]
    return (
        f"{listing(names.tolist(), _SHOWN_COMPONENTS)} became NaN or infinite in "
        f"{wrong.any(axis=1).sum()} of {len(members)} members; check the initial ensemble and the "
        "dynamics, or use a smaller time step or less inflation"
    )


def _bad_covariance(model: StateSpaceModel) -> str | None:
    if not isinstance(model.observation, GaussianObservation):
        return None
    try:
        check_domain(
            "the observation covariance R", model.observation.covariance, Domain.COVARIANCE
        )
    except ValueError as error:
        return str(error)
    return None


def _bad_likelihood(
    filter: AbstractFilter, model: StateSpaceModel, members: np.ndarray, y: np.ndarray
) -> str | None:
    values = concrete(model.observation.log_likelihoods(members, y))  # pyright: ignore[reportArgumentType]
    if values is None:
        return None
    names = _names(model.names, "x", members.shape[1])
    seen = _values(_names(model.observed_labels(), "y", len(y)), y)
    undefined = np.isnan(values) | np.isposinf(values)
    if undefined.all() and np.isnan(y).any():
        return (
            f"the likelihood is NaN for every member; it must handle partly missing rows ({seen})"
        )
    if np.isneginf(values).all():
        return f"the observation ({seen}) is impossible for every member; check it, or its model"
    if undefined.any():
        return (
            f"the likelihood of {seen} is undefined for {undefined.sum()} of {len(members)} "
            f"members, such as {_values(names, members[undefined][0])}; give the model bounds"
        )
    if filter.target_use() != "never":
        return (
            f"the likelihood of {seen} is defined for the forecast, but not for a synthetic "
            "member; give the model bounds"
        )
    return None
