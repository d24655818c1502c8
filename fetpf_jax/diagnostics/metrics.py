"""Scores of estimates. Time is the first axis after any batch axes; the state is the last."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.boundary import entry_point
from .._jax.linalg import safe_sqrt
from ..core.checks import check_count
from ..spaces.space import Space

PerCycle = Float[ArrayLike, "*batch cycles state"]
Ensembles = Float[ArrayLike, "*batch members state"]
Score = Float[Array, "*batch"]

_MEMBERS_AT_ONCE = 16


def _squared_error(estimate: PerCycle, truth: PerCycle) -> Float[Array, "*batch cycles"]:
    estimate, truth = jnp.asarray(estimate), jnp.asarray(truth)
    if estimate.ndim < 2 or estimate.shape[-2:] != truth.shape[-2:]:
        raise ValueError(
            "estimate and truth must both have shape (cycles, state), "
            f"got {estimate.shape} and {truth.shape}"
        )
    return jnp.mean((estimate - truth) ** 2, axis=-1)


@entry_point
def rmse(estimate: PerCycle, truth: PerCycle) -> Score:
    """The root mean squared error, with one root over time and components, as in the FETPF paper.

    Args:
        estimate, truth: Each of shape `(..., cycles, state)`.

    Returns:
        A scalar, or one for each index of the leading axes.

    Example:
        >>> float(fj.rmse([[1.0], [7.0]], [[0.0], [0.0]]))
        5.0
    """
    return safe_sqrt(_squared_error(estimate, truth).mean(axis=-1))


@entry_point
def rmse_time_mean(estimate: PerCycle, truth: PerCycle) -> Score:
    """The time mean of each cycle's root mean squared error: the convention of DAPPER.

    Args:
        estimate, truth: Each of shape `(..., cycles, state)`.

    Returns:
        A scalar, or one for each index of the leading axes.
    """
    return safe_sqrt(_squared_error(estimate, truth)).mean(axis=-1)


@entry_point
def spread_error_ratio(
    spread: PerCycle, estimate: PerCycle, truth: PerCycle, *, members: int | None = None
) -> Score:
    """Root mean square spread over RMSE: lower when overconfident.

    A calibrated ensemble of N gives `sqrt(N / (N + 1))`, as its mean has a sampling error too.

    Args:
        spread: The standard deviations that the filter gives, in the estimate's shape.
        estimate, truth: Each of shape `(..., cycles, state)`.
        members: N, to divide that factor out. Then 1 is ideal at any size.

    Returns:
        A scalar, or one for each index of the leading axes.
    """
    ratio = rmse(spread, jnp.zeros_like(spread)) / rmse(estimate, truth)
    if members is None:
        return ratio
    check_count("members", members, least=2)
    return ratio * (1 + 1 / members) ** 0.5


def _weighted(
    ensembles: Ensembles, weights: Float[ArrayLike, "*batch members"] | None
) -> tuple[Array, Array]:
    """The members, and a weight for each of their entries."""
    members = jnp.asarray(ensembles)
    if members.ndim < 2:
        raise ValueError(f"ensembles must have shape (..., members, state), got {members.shape}")
    each = 1 / members.shape[-2] if weights is None else jnp.asarray(weights)[..., None]
    return members, jnp.broadcast_to(each, members.shape)


def _weighted_members(
    ensembles: Ensembles, weights: Float[ArrayLike, "*batch members"] | None
) -> tuple[Array, Array]:
    """Call `_weighted`, and move members of no weight into the range of the others."""
    members, each = _weighted(ensembles, weights)
    among = {"axis": -2, "keepdims": True, "where": each > 0}
    lowest = members.min(initial=jnp.inf, **among)
    highest = members.max(initial=-jnp.inf, **among)
    return jnp.where(each > 0, members, jnp.clip(members, lowest, highest)), each


def _sorted(members: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each component in order, its weights, and the cumulative weight at their middles."""
    order = jnp.argsort(members, axis=-2)
    weights = jnp.take_along_axis(weights, order, axis=-2)
    middles = jnp.cumsum(weights, axis=-2) - weights / 2
    return jnp.take_along_axis(members, order, axis=-2), weights, middles


def _errors(members: Array, truth: ArrayLike) -> Array:
    truth = jnp.asarray(truth)
    wanted = members.shape[:-2] + members.shape[-1:]
    if truth.shape != wanted:
        raise ValueError(f"truth must have shape {wanted}, got {truth.shape}")
    return members - truth[..., None, :]


@entry_point
def crps(
    ensembles: Ensembles,
    truth: Float[ArrayLike, "*batch state"],
    weights: Float[ArrayLike, "*batch members"] | None = None,
) -> Float[Array, "*batch state"]:
    """Continuous ranked probability score of each component: E|X - x| - E|X - X'| / 2.

    Args:
        ensembles: Of shape `(..., members, state)`, as `keep_ensembles=True` gives them.
        truth: Of shape `(..., state)`.
        weights: Of shape `(..., members)`, summing to 1; by default equal.

    Returns:
        Scores of the truth's shape and units. Lower is better.
    """
    members, each = _weighted(ensembles, weights)
    errors, each, middles = _sorted(_errors(members, truth), each)
    return jnp.sum(each * (jnp.abs(errors) - (2 * middles - 1) * errors), axis=-2)


@entry_point
def energy_score(
    ensembles: Ensembles,
    truth: Float[ArrayLike, "*batch state"],
    weights: Float[ArrayLike, "*batch members"] | None = None,
) -> Score:
    """The energy score of the whole state: E||X - x|| - E||X - X'|| / 2.

    It is the multivariate CRPS, and is proper (Gneiting and Raftery, 2007). Its norm is Euclidean,
    so the components should share a unit.

    Args:
        ensembles: Of shape `(..., members, state)`, as `keep_ensembles=True` gives them.
        truth: Of shape `(..., state)`.
        weights: Of shape `(..., members)`, summing to 1; by default equal.

    Returns:
        A score for each index of the leading axes, in the state's unit. Lower is better.

    Example:
        >>> float(fj.energy_score([[3.0, 4.0], [-3.0, -4.0]], [0.0, 0.0]))
        2.5
    """
    members, each = _weighted(ensembles, weights)
    errors, each = _errors(members, truth), each[..., 0]

    def mean_distance(point: Array) -> Score:
        squares = jnp.sum((errors - point[..., None, :]) ** 2, axis=-1)
        return jnp.sum(each * safe_sqrt(squares), axis=-1)

    # A few members at a time keep the memory in proportion to the ensemble.
    rows = jnp.moveaxis(errors, -2, 0)
    among = jax.lax.map(jax.checkpoint(mean_distance), rows, batch_size=_MEMBERS_AT_ONCE)
    between = jnp.sum(each * jnp.moveaxis(among, 0, -1), axis=-1)
    return mean_distance(jnp.zeros_like(rows[0])) - between / 2


@entry_point
def quantiles(
    ensembles: Ensembles, levels: Float[ArrayLike, " levels"], weights: ArrayLike | None = None
) -> Float[Array, "*batch state levels"]:
    """Each component's quantiles. With equal weights, a member stands at the middle of its own.

    Between two members the line spans the smaller of their weights, so one of next to no weight
    has next to no effect.
    """
    members, each, middles = _sorted(*_weighted_members(ensembles, weights))
    ends = middles + each / 2
    halves = jnp.minimum(each[..., 1:, :], each[..., :-1, :]) / 2
    knots = jnp.stack([ends[..., :-1, :] - halves, ends[..., :-1, :] + halves], axis=-2)
    values = jnp.stack([members[..., :-1, :], members[..., 1:, :]], axis=-2)
    knots, values = (x.reshape(*x.shape[:-3], -1, x.shape[-1]).mT for x in (knots, values))
    interpolate = jnp.vectorize(jnp.interp, signature="(q),(n),(n)->(q)")
    return interpolate(jnp.asarray(levels), jax.lax.cummax(knots, knots.ndim - 1), values)


@entry_point
def wrapped_quantiles(
    space: Space, ensembles: Array, levels: Float[ArrayLike, " levels"], weights: Array | None
) -> Float[Array, "cycles state levels"]:
    """`quantiles` of each cycle's members.

    Those of an angle run round from opposite its mean. Those of a discrete component are values
    that members have.
    """
    unwrapped = jax.vmap(lambda x, w: space.unwrap(x, w))(ensembles, weights)
    found = space.wrap(quantiles(unwrapped, levels, weights).mT).mT
    if space.discrete is None:
        return found
    members, each, _ = _sorted(*_weighted_members(ensembles, weights))
    search = jnp.vectorize(jnp.searchsorted, signature="(n),(q)->(q)")
    index = search(jnp.cumsum(each, axis=-2).mT, jnp.asarray(levels))
    whole = jnp.take_along_axis(members.mT, index, axis=-1, mode="clip")
    return jnp.where(space.discrete_mask(ensembles.shape[-1])[:, None], whole, found)


@entry_point
def ranks(
    ensembles: Ensembles, truth: Float[ArrayLike, "*batch state"], weights: ArrayLike | None = None
) -> Int[Array, "*batch state"]:
    """How many members, by weight, lie below the truth; -1 where either is NaN.

    Among members that equal it, the truth takes a place by fixed random numbers.
    """
    members, each = _weighted(ensembles, weights)
    errors = _errors(members, truth)
    below, tied = (
        members.shape[-2] * jnp.sum(each * x, axis=-2) for x in (errors < 0, errors == 0)
    )
    draws = jax.random.uniform(jax.random.key(0), below.shape, below.dtype)
    below, above = jnp.round(below), jnp.round(below + tied)
    below += jnp.floor(draws * (above - below + 1))
    return jnp.where(jnp.isnan(errors).any(axis=-2), -1, below).astype(jnp.int32)


@entry_point
def rank_histogram(
    ensembles: Float[ArrayLike, "cycles members state"],
    truth: Float[ArrayLike, "cycles state"],
    weights: Float[ArrayLike, "cycles members"] | None = None,
) -> Int[Array, " ranks"]:
    """Counts of the truth's rank among the members: flat if calibrated, a U if overconfident.

    Ties, as at a bound or among counts, are shared out evenly.

    Args:
        ensembles: Of shape `(cycles, members, state)`, as `keep_ensembles=True` gives them.
        truth: Of shape `(cycles, state)`.
        weights: Of shape `(cycles, members)`, summing to 1; by default equal.

    Returns:
        Counts over all cycles and components, of shape `(members + 1,)`.
    """
    found = ranks(ensembles, truth, weights).ravel()
    return jnp.bincount(found + 1, length=jnp.shape(ensembles)[-2] + 2)[1:]


@entry_point
def normalised_innovation(innovation: PerCycle, variance: PerCycle) -> Score:
    """Mean of squared innovation over its predicted variance, where observed: near 1 on track.

    Args:
        innovation, variance: Those of a `Result`, each of shape `(..., cycles, observed)`.

    Returns:
        A scalar, or one for each index of the leading axes.
    """
    return jnp.nanmean(jnp.asarray(innovation) ** 2 / jnp.asarray(variance), axis=(-2, -1))
