"""A series as one window, for a filter that runs the model over all of it again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..core.checks import check_size
from ..core.ensemble import Ensemble, mean
from ..core.fields import with_private
from ..core.status import Status, first_failure, require
from ..filters.info import AnalysisInfo, Paths
from ..models.clock import anchored, tick
from ..models.driven import Model, first_model, model_at
from .propagation import Propagation
from .rerunning import Leg, key_words, rerun_of
from .state import FilterState


class Solved(NamedTuple):
    """A cycle's part of the solution."""

    forecast: Ensemble
    analysis: Ensemble
    info: AnalysisInfo
    runs: Int[Array, ""]


def solve_series(
    keys: PRNGKeyArray, filter: Any, model: Model, state: FilterState, rows: Any
) -> Solved:
    """With a first axis of cycles. The first log-likelihood holds all but the rows' misfits."""
    first, members, count = first_model(model, rows.inputs), state.ensemble, len(rows.y)
    if first._multifidelity is not None:
        raise ValueError("lag=None runs every member over the series, so it takes no Multifidelity")
    check_size("a series' members", (count, *members.shape), copies=8, remedy="give a lag")
    ends = rows.time
    if ends is None:
        origin = anchored(state.origin, state.time, state.cycle, first.interval)
        ends = tick(origin, state.cycle + 1 + jnp.arange(count), first.interval)
    starts = jnp.append(state.time, ends[:-1])
    legs = Leg(jax.vmap(key_words)(keys[:, 0]), starts, ends, rows.inputs)
    propagation = Propagation(keys[0, 0], model, first, {}, starts[0], ends[0], ends[0])

    def runner(members: Ensemble, salt: int | None) -> Paths:
        return propagation.along(legs, members, salt)

    @jax.vmap
    def whitened(members: Ensemble, y: Array, inputs: dict) -> tuple[Array, Array]:
        own = model_at(model, inputs, members.dtype)
        observation: Any = own.likelihood(members, rows.form, len(y))
        return observation.whitened_residuals(own.space.reflect(members), y.astype(members.dtype))

    def residuals(paths: Paths) -> Array:
        return jax.lax.collapse(whitened(paths[1:], rows.y, rows.inputs)[0].swapaxes(0, 1), 1, 3)

    members = first.space.reflect(members)
    prior = runner(members, None)
    rerun, extra = rerun_of(first, jnp.concatenate([members[None], prior]), runner, consistent=True)
    paths, info = filter.fit(rerun, residuals, state.memory, inflate=False)
    analyses = jax.vmap(lambda x: first.space.wrap(first.space.confine(x)))(paths[1:])

    left, constants = whitened(analyses, rows.y, rows.inputs)
    misfits = -jnp.sum(jax.vmap(mean)(left) ** 2, axis=1) / 2
    log_likelihoods = misfits.at[0].add(info.log_likelihood - misfits.sum()) + constants.sum(axis=1)
    forecasts = jnp.where(jnp.isfinite(prior).all(), analyses, prior)

    def status(forecast: Ensemble) -> Array:
        finite = require(jnp.isfinite(forecast), Status.NON_FINITE_STATE)
        others = first_failure(
            info.status, require(jnp.isfinite(paths), Status.NON_FINITE_ANALYSIS)
        )
        return jnp.where(jnp.isfinite(prior).all(), others, finite)

    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *jnp.shape(x))), info)
    each = with_private(each, log_likelihood=log_likelihoods, status=jax.vmap(status)(prior))
    runs = (ends > starts) * (extra + (1 + info.reruns) * len(members))
    return Solved(forecasts, analyses, each, runs.astype(jnp.int32))
