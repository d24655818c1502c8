"""A series as one window, for a filter that runs the model over all of it again."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jax.loops import vary_like
from ..core.checks import check_size
from ..core.ensemble import Ensemble, mean
from ..core.fields import with_private
from ..core.status import Status, first_failure, require
from ..filters.base import AbstractFilter
from ..filters.info import Paths
from ..models.clock import anchored, tick
from ..models.driven import Model, first_model, model_at
from .forecasters import Analysed, Forecasted
from .rerunning import Leg, key_words, rerun_of, run_legs
from .state import FilterState


def takes_whole_series(filter: AbstractFilter) -> bool:
    return filter.cycles_rerun() is None


def refuse_whole_series(filter: AbstractFilter) -> None:
    """Drivers that see a series in parts call this."""
    if takes_whole_series(filter):
        raise ValueError("a filter with lag=None takes a whole series; give it to assimilate")


def solve_series(
    keys: PRNGKeyArray, filter: Any, model: Model, state: FilterState, rows: Any
) -> Analysed:
    """Solve all cycles at once, and return them stacked, for the scan to summarise.

    The first cycle's log-likelihood holds all of the total but the other rows' misfits.
    """
    first = first_model(model, rows.inputs)
    members = state.ensemble
    count = len(rows.y)
    if first._multifidelity is not None:
        raise ValueError("lag=None runs every member over the series, so it takes no Multifidelity")
    check_size("a series' members", (count, *members.shape), copies=8, remedy="give a lag")
    ends = rows.time
    if ends is None:
        origin = anchored(state.origin, state.time, state.cycle, first.interval)
        ends = tick(origin, state.cycle + 1 + jnp.arange(count), first.interval)
    starts = jnp.append(state.time, ends[:-1])
    legs = Leg(jax.vmap(key_words)(keys[:, 0]), starts, ends, rows.inputs)
    runner = functools.partial(run_legs, model, keys[0, 0], legs)

    @jax.vmap
    def whitened(members: Ensemble, y: Array, inputs: dict) -> tuple[Array, Array]:
        own = model_at(model, inputs, members.dtype)
        observation: Any = own.likelihood(members, rows.form, len(y))
        return observation.whitened_residuals(own.space.reflect(members), y.astype(members.dtype))

    def residuals(paths: Paths) -> Array:
        return jax.lax.collapse(whitened(paths[1:], rows.y, rows.inputs)[0].swapaxes(0, 1), 1, 3)

    members = vary_like(first.space.reflect(members), keys, rows, model)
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
    solved = Analysed(Forecasted(forecasts, None, runs.astype(jnp.int32)), analyses, each)
    return vary_like(solved, state)  # Under `shard_map`, the scan's carry varies so.
