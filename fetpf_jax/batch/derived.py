"""A target for any model, for a user who gives none."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._jax.draws import subkeys
from ..models.driven import Inputs, Model, first_model
from ..spaces.angles import unwrap
from .climate import climatology, run_freely

_MAX_DENSE = 500  # A derived target of a larger state is diagonal.
_TRIAL_CYCLES, _PARTS = 2000, 10
_SHORT_RUNS, _SHORT_CYCLES = 64, 50
_DIAGONAL_SHARE = 0.05  # It keeps a target definite where the state has a conserved sum.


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
