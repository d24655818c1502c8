"""Whether an ensemble is too small for a filter that is not localized, by its last forecast."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from .._jax.boundary import compiled
from ..core.ensemble import Ensemble
from ..diagnostics.findings import FilterWarning, finding
from ..filters.base import AbstractFilter
from ..models.observations import GaussianObservation
from ..models.state_space import StateSpaceModel
from ..spaces.structure import Structure
from .scan import Result

_MANY = 10  # A tiny ensemble is meant to serve fewer directions than this, of either kind.
_MAX_DIRECTIONS = 0.7  # For each member. There a linear filter's mean is half a deviation off.
_MAX_LOSS = 0.5  # Of the log-likelihood, in each row.


def too_few_members(
    filter: AbstractFilter, model: StateSpaceModel, result: Result
) -> Iterator[FilterWarning]:
    """Yield at most one finding on this flat result."""
    rows = np.flatnonzero(np.nan_to_num(result.log_likelihoods))
    if (
        filter.is_localized()
        or result.last_forecast is None
        or result.status.any()
        or not len(rows)
    ):
        return
    members, size = result.last_forecast.shape
    remedy = "Give the filter a geometry to localize by, or more members"
    if size >= max(_MANY, _MAX_DIRECTIONS * members):
        directions = _directions(np.asarray(result.last_forecast, float))
        if directions >= max(_MANY, _MAX_DIRECTIONS * members):
            yield finding(
                "too few members",
                rows,
                f"{members} members are too few for a state with so many uncertain directions",
                "Chance correlations move the mean at random, and lower the log-likelihood",
                remedy,
            )
            return
    seen = np.isfinite(result.innovation).sum(axis=1).max()
    if seen >= _MANY and seen**2 > members and isinstance(model.observation, GaussianObservation):
        fullest = result.innovation[np.argmax(np.isfinite(result.innovation).sum(axis=1))]
        residuals = np.asarray(
            compiled(_residuals, model, result.last_forecast, 0 * fullest, result.form), float
        )
        signals = np.linalg.svd(residuals - residuals.mean(axis=0), compute_uv=False) ** 2
        freedom = np.sum(signals / (signals + members - 1))
        # Sampling the mean and the covariance of so many directions costs this, to first order.
        if (loss := freedom * (freedom + 3) / (4 * (members - 1))) > _MAX_LOSS:
            yield finding(
                "too few members",
                rows,
                f"{members} members are too few for {seen} observations this precise",
                "The log-likelihood is too low by over half a unit in each row, so it cannot "
                "compare models"
                + (", and the spread is too small" if loss > 4 * _MAX_LOSS else ""),
                remedy,
            )


def _directions(members: Float[np.ndarray, "members state"]) -> float:
    """Estimate the true correlations' effective rank: one over the mean of their squares."""
    centred = members - members.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    unit = centred[:, lengths > 0] / lengths[lengths > 0]
    size = unit.shape[1]
    # The sample's own rank is smaller, by what chance adds to each squared correlation.
    inverse = np.sum((unit @ unit.T) ** 2) / max(size, 1) ** 2 - 1 / (len(members) - 1)
    return 1 / max(inverse, 1 / max(size, 1))


def _residuals(
    model: StateSpaceModel, members: Ensemble, y: Array, form: Structure | None
) -> Array:
    observation = model.likelihood(members, form, len(y))
    assert isinstance(observation, GaussianObservation)
    return observation.whitened_residuals(members, y)[0]
