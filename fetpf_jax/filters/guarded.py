"""What surrounds every filter's update: bounds, missing observations and the status."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..core.checks import check_shape
from ..core.ensemble import (
    Ensemble,
    Weights,
    effective_size,
    equal_weights,
)
from ..core.fields import Real
from ..core.status import Status, first_failure, require
from ..models.observations import AbstractObservation, Observed, space_of
from ..transport.consistent import LogRatios
from .info import AnalysisInfo, Prior, Rerun

if TYPE_CHECKING:
    from .base import AbstractFilter


def guarded_update(
    filter: "AbstractFilter",
    key: PRNGKeyArray,
    forecast: Ensemble,
    weights: Weights | None,
    observation: AbstractObservation,
    y: Observed,
    memory: PyTree,
    rerun: Rerun | None = None,
    log_ratios: LogRatios | None = None,
) -> tuple[Ensemble, AnalysisInfo]:
    """A prepared filter's update, with a full status, and undone if nothing is observed."""
    status = require(jnp.isfinite(forecast), Status.NON_FINITE_STATE)
    if weights is not None:
        weights = weights / weights.sum()
        status = first_failure(status, require(weights >= 0, Status.INVALID_WEIGHTS))
    # A filter sees angles as plain numbers around their mean, and may leave the bounds.
    space = space_of(observation)
    extras = {"memory": memory, "rerun": rerun, "log_ratios": log_ratios}
    extras = {name: value for name, value in extras.items() if value is not None}
    unwrapped = space.unwrap(forecast, weights)
    analysis, info = filter.update(key, unwrapped, weights, observation, y, **extras)
    if log_ratios is not None and info.log_ratios is None:
        raise ValueError(
            f'gradient="consistent" needs the {type(filter).__name__} to hand **extras on to a '
            "built-in filter's update, and to return that filter's info"
        )
    check_shape("the analysis", analysis.shape, *forecast.shape)
    analysis = space.wrap(space.confine(analysis, info.weights))
    if space.discrete is not None:
        if info.ancestors is None:
            info = dataclasses.replace(info, ancestors=space.nearest_ancestors(analysis, forecast))
        analysis = space.inherited(analysis, forecast[info.ancestors])
        if (keys := space.key_mask(forecast.shape[1])).any():  # Copies would draw the same noise.
            analysis = jnp.where(keys, forecast, analysis)

    observed = ~jnp.isnan(y).all()
    info = info.followed_by(require(jnp.isfinite(analysis), Status.NON_FINITE_ANALYSIS))
    prior = equal_weights(forecast) if weights is None else weights
    if weights is not None or info.weights is not None:
        posterior = equal_weights(forecast) if info.weights is None else info.weights
        weights = jnp.where(observed, posterior, prior)

    def where_observed(value: Real, otherwise: Real) -> Array:
        return jnp.where(observed, value, otherwise).astype(forecast.dtype)

    return jnp.where(observed, analysis, forecast), dataclasses.replace(
        info,
        log_likelihood=where_observed(info.log_likelihood, 0),
        effective_size=where_observed(info.effective_size, effective_size(prior)),
        status=first_failure(status, jnp.where(observed, info.status, 0)).astype(jnp.int32),
        gamma=where_observed(info.gamma, 0),
        mu=where_observed(info.mu, 0),
        target_index=jnp.where(observed, info.target_index, -1).astype(jnp.int32),
        weights=weights,
        log_ratios=jax.tree.map(where_observed, info.log_ratios, log_ratios),
        earlier=None
        if rerun is None or info.earlier is None
        else jnp.where(observed, info.earlier, rerun.paths[-1 - len(info.earlier) : -1]),
        memory=jax.tree.map(
            lambda old, new: jnp.where(observed, new, old).astype(old.dtype),
            memory,
            memory if memory is None or info.memory is None else info.memory,
        ),
        prior=jax.tree.map(where_observed, info.prior, info.prior and Prior(1.0, 0.0, 0.0)),  # pyright: ignore[reportArgumentType]
    )
