"""Target covariances from a system's own behaviour, and one for a user who gives none."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.boundary import compiled, entry_point
from .._jax.draws import subkey, subkeys
from .._jax.linalg import matmul
from ..core.checks import check_count, check_positive_definite, check_shape, check_size
from ..core.covariance import LowRankCovariance
from ..core.ensemble import Ensemble, State, anomalies, equal_weights
from ..drivers.assimilate import assimilate
from ..drivers.rerunning import forecast_members
from ..drivers.structured import flat_result
from ..filters.base import AbstractFilter
from ..models.by_leaf import as_vectors
from ..models.driven import Inputs, Model, as_inputs, first_model, model_at, row_of
from ..models.simulation import simulate
from ..spaces.angles import unwrap
from ..spaces.structure import is_structured
from .setup import Setup

_MIN_DIAGONAL = 1e-3  # The share of each variance that a low-rank target keeps on its diagonal.


_MAX_DENSE = 500  # A derived target of a larger state is diagonal.
_TRIAL_CYCLES, _PARTS = 2000, 10
_SHORT_RUNS, _SHORT_CYCLES = 64, 50
_DIAGONAL_SHARE = 0.05  # It keeps a target definite where the state has a conserved sum.


@entry_point
def free_run(
    key: PRNGKeyArray, model: Model, cycles: int = 50_000, *, inputs: Any = None
) -> PyTree:
    """The states of one long run without observations, an interval apart.

    Args:
        key: Fixes every random draw.
        model: It needs an `initial` distribution.
        cycles: The length of the run.
        inputs: Those of a `Driven` model. Their rows repeat for as long as the run needs.

    Returns:
        An array of shape `(cycles, state)`, or the model's `like` with a first axis of cycles.
    """
    check_count("cycles", cycles)
    inputs = as_inputs(model, inputs)
    first = first_model(model, inputs)
    check_size("a run", (cycles, first.state_shape().size), copies=3, remedy="use fewer cycles")
    return first.structured(run_freely(key, model, cycles, inputs))


@entry_point
def run_freely(key: PRNGKeyArray, model: Model, cycles: int, inputs: Inputs) -> Array:
    """`free_run` without its checks, and with flat states."""
    return compiled(_run_freely, key, model, cycles, inputs)


def _run_freely(key: PRNGKeyArray, model: Model, cycles: int, inputs: Inputs) -> Array:
    def advance(state: State, cycle: Array) -> tuple[State, State]:
        current = model_at(model, row_of(inputs, cycle))
        state = current.advance(subkey(key, cycle + 1), state, *current.span(0.0, cycle))
        return state, state

    start = first_model(model, inputs).sample_state(subkey(key, 0))
    return jax.lax.scan(advance, start, jnp.arange(cycles))[1]


def climatology(
    states: Any,
    rank: int | None = None,
    *,
    names: Sequence[str] | None = None,
    model: Model | None = None,
) -> np.ndarray | LowRankCovariance:
    """A target from typical states: their covariance, scaled so that its trace is the state's size.

    Args:
        states: Of shape `(rows, state)`, such as those of `free_run`.
        rank: 0 for a diagonal, or the number of leading correlations to keep beside it. Neither
            forms a matrix of the state's size squared.
        names: Those of the components, for messages.
        model: One with `like`, if the states have its structure. The target is for its flat states.

    Returns:
        A matrix; with a rank, a diagonal of shape `(state,)` or a `LowRankCovariance`.

    Example:
        >>> fj.climatology([[0.0, 0.0], [1.0, 2.0], [2.0, 4.0]], rank=0).round(1).tolist()
        [0.4, 1.6]
    """
    like = None if model is None else model.like
    if (
        like is not None
    ):  # Discrete components are never drawn from a target, so any variance will do.
        states = np.array(like.flatten("states", states, 1), float)
        unused = like.mask("whole", "key")
        noise = np.random.default_rng(0).normal(size=(len(states), unused.sum()))
        states[:, unused] = noise * states[:, ~unused].std(axis=0).mean()
    rows = np.asarray(
        as_vectors("states", states, None, None, 1) if is_structured(states, 1) else states, float
    )
    check_shape("states", rows.shape, "rows", "state")
    count, size = rows.shape

    def label(column: int) -> str:
        return f"number {column}" if names is None else repr(names[column])

    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(f"states must be finite, but {label(column)} in row {row} is not")
    if (constant := np.flatnonzero(np.ptp(rows, axis=0) == 0)).size:
        raise ValueError(f"every component of states must vary, but {label(constant[0])} does not")
    centred = rows - rows.mean(axis=0)
    centred *= np.sqrt(size / np.sum(centred**2))
    variances = np.sum(centred**2, axis=0)

    if rank is None:
        check_size("a dense target", (size, size), copies=3, remedy="give a rank")
        if count <= size:
            raise ValueError(f"a dense target needs over {size} states, got {count}; give a rank")
        covariance = centred.T @ centred
        check_positive_definite("the covariance of the states", covariance)
        return covariance
    check_count("rank", rank, least=0)
    if rank == 0:
        return variances
    if rank > min(count - 1, size):
        raise ValueError(f"rank must be at most {min(count - 1, size)} here, got {rank}")
    _, values, directions = np.linalg.svd(centred / np.sqrt(variances), full_matrices=False)
    factor = directions[:rank].T * values[:rank] * np.sqrt((1 - _MIN_DIAGONAL) * variances)[:, None]
    return LowRankCovariance(jnp.asarray(factor), variances - np.sum(factor**2, axis=1))


def forecast_clusters(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    members: int = 100,
    *,
    clusters: int = 2,
    cycles: int = 20_000,
    inputs: Any = None,
) -> Float[np.ndarray, "clusters state state"]:
    """Several targets: the k-means centres of a filter's forecast covariances, in a twin run.

    Args:
        key: Fixes every random draw.
        filter, model, members: Those of the run.
        clusters: How many targets to make.
        cycles: The length of the run, whose first tenth is dropped.
        inputs: Those of a `Driven` model. Their rows repeat for as long as the run needs.

    Returns:
        An array of shape `(clusters, state, state)`, ordered by the sum of each matrix's entries.
        Each has the state's size for its trace.
    """
    from ott.tools.k_means import k_means

    inputs = as_inputs(model, inputs)
    Setup(filter, model, members).check(inputs)
    check_count("clusters", clusters)
    check_count("cycles", cycles, least=2 * clusters)
    first = first_model(model, inputs)
    size = first.state_shape().size
    shape = (cycles, max(size, members), size)
    check_size("a series of covariances", shape, copies=4, remedy="use fewer cycles")

    keys = subkeys(key, 5)
    series = row_of(inputs, np.arange(cycles)) or None
    twin = simulate(keys[0], model, cycles, inputs=series)
    ensemble = first.sample_ensemble(keys[1], members, first.vectors("truth", twin.initial_state))
    result = flat_result(
        assimilate(
            keys[2], filter, model, ensemble, twin.observations, inputs=series, keep_ensembles=True
        )
    )

    def shape_of_forecast(row: tuple[PRNGKeyArray, Ensemble, Array | None, Array]) -> Array:
        key, analysis, weights, cycle = row
        current = model_at(model, row_of(inputs, cycle))
        forecast = forecast_members(key, current, analysis, *current.span(0.0, cycle))
        forecast = current.space.unwrap(forecast, weights)
        deviations = anomalies(forecast, equal_weights(forecast) if weights is None else weights)
        return matmul(deviations.T, deviations).ravel() * size / jnp.sum(deviations**2)

    rows = subkeys(keys[3], cycles), result.ensembles, result.weights, jnp.arange(1, cycles + 1)
    shapes = jax.lax.map(shape_of_forecast, rows)[cycles // 10 :]
    centres = np.asarray(k_means(shapes, clusters, rng=keys[4]).centroids)
    centres = centres[np.argsort(centres.sum(axis=1))].reshape(clusters, size, size)
    for centre in centres:
        check_positive_definite("a cluster of the forecast covariances", centre)
    return centres


class Derived(NamedTuple):
    """A matrix or a diagonal, and where it came from, in words."""

    target: np.ndarray
    source: str


def climate_cycles(size: int) -> int:
    return min(50_000, max(2**24 // size, 200))


def derive_target(
    key: PRNGKeyArray, model: Model, inputs: Inputs, diagonal: bool, *, assume_climate: bool = False
) -> Derived:
    """The climatology if the model has a climate, and otherwise the spread of short runs.

    Constant parameters, forcing, a trend or a decay all leave a model without one. With
    `assume_climate` no trial run looks for that.
    """
    first = first_model(model, inputs)
    size, periods = first.state_shape().size, first.space.lengths
    diagonal, cycles = diagonal or size > _MAX_DENSE, climate_cycles(size)

    def run(cycles: int) -> np.ndarray:
        return np.asarray(unwrap(run_freely(key, model, cycles, inputs), periods))

    discrete = first.space.structure is not None and first.space.discrete is not None
    if (
        not inputs
        and not discrete
        and (assume_climate or _is_stationary(run(min(cycles, _TRIAL_CYCLES))))
    ):
        try:
            target = np.asarray(climatology(run(cycles), rank=0 if diagonal else None))
            kind = "diagonal climatology" if diagonal else "climatology"
            return Derived(target, f"a {kind} from {cycles:,} cycles of the model")
        except ValueError:  # It blew up later on, or its components depend on each other.
            pass
    source = f"the spread of {_SHORT_RUNS} short runs (the model has no steady climate)"
    return Derived(_spread_of_short_runs(key, model, inputs, diagonal), source)


def _is_stationary(states: np.ndarray) -> bool:
    """Whether every component varies, and much the same in every part of the run."""
    if not (np.abs(states) < 1e100).all():
        return False
    parts = np.stack(np.split(states[: len(states) // _PARTS * _PARTS], _PARTS))
    within, total = parts.var(axis=1), states.var(axis=0)
    moving = np.all(np.ptp(parts[_PARTS // 2 :], axis=(0, 1)) > 0)
    # Among many components, chance would set one apart.
    share = 0 if states.shape[1] <= 20 else 0.05
    return bool(moving and np.quantile(np.median(within, axis=0) / total, share) > 0.4)


def _spread_of_short_runs(
    key: PRNGKeyArray, model: Model, inputs: Inputs, diagonal: bool
) -> np.ndarray:
    """The covariance among runs from the initial distribution, pooled over their first cycles."""
    first = first_model(model, inputs)
    cycles = max(min(_SHORT_CYCLES, climate_cycles(first.state_shape().size) // _SHORT_RUNS), 1)
    runs = jax.vmap(lambda key: run_freely(key, model, cycles, inputs), out_axes=1)(
        subkeys(key, _SHORT_RUNS)
    )
    runs = np.asarray(jax.vmap(unwrap, (0, None))(runs, first.space.lengths), float)
    runs = runs[np.logical_and.accumulate((np.abs(runs) < 1e100).all(axis=(1, 2)))]
    if not len(runs):
        raise ValueError("the model's first forecast is not finite; check its dynamics")
    if first.space.structure is not None:  # Counters and keys would outweigh all else.
        runs = runs * ~first.space.structure.mask("whole", "key")
    rows = np.where(
        np.ptp(runs, axis=1, keepdims=True) > 0, runs - runs.mean(axis=1, keepdims=True), 0
    )
    # A cycle counts less where its spread has outgrown the usual one.
    variances = rows.var(axis=1)
    usual = np.median(variances, axis=0)
    growth = np.max(variances / np.where(usual > 0, usual, np.inf), axis=1)
    rows = (rows / np.sqrt(np.maximum(growth, 1))[:, None, None]).reshape(-1, runs.shape[2])

    # A component that no run varies gets a variance that is as good as none.
    variances = rows.var(axis=0)
    least = 1e-18 * np.mean(runs[0] ** 2, axis=0) + 1e-18 * np.min(
        variances[variances > 0], initial=1.0
    )
    variances = np.where(variances > 0, variances, least)
    target = variances
    if not diagonal:
        target = (1 - _DIAGONAL_SHARE) * rows.T @ rows / len(rows)
        np.fill_diagonal(target, variances)
    return target / variances.mean()
