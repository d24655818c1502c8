"""Objectives give each cycle of a result a loss; lower is better."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...drivers.scan import Result
from ...drivers.structured import structured_result
from .. import scores

Truth = Float[Array, "cycles state"]
Losses = Float[Array, " cycles"]
Objective = Callable[[Result, Truth], Losses]


def squared_error(result: Result, truth: Truth) -> Losses:
    return jnp.mean(result.space.errors(result.mean, truth) ** 2, axis=1)


def crps(result: Result, truth: Truth) -> Losses:
    return _of_each_cycle(scores.crps, result, truth)


def energy(result: Result, truth: Truth) -> Losses:
    return _of_each_cycle(scores.energy, result, truth)


def _of_each_cycle(score: scores.Score, result: Result, truth: Truth) -> Losses:
    assert result.ensembles is not None
    return jax.vmap(functools.partial(score, result.space))(result.ensembles, result.weights, truth)


def negative_log_likelihood(result: Result, truth: Truth | None) -> Losses:
    return -result.log_likelihoods


_NAMED = {
    "squared_error": squared_error,
    "crps": crps,
    "energy": energy,
    "log_likelihood": negative_log_likelihood,
}


def losses_of(objective: Objective, result: Result, truth: Any) -> Losses:
    """Score a flat result. A user's objective gets it and the truth in the model's structure."""
    like = result.space.structure
    if objective in _NAMED.values():
        return objective(result, truth)
    truth = truth if like is None or truth is None else like.unflatten(truth)
    return objective(structured_result(result), truth)


def as_objective(objective: str | Objective | None, has_truth: bool) -> Objective:
    if callable(objective):
        return objective
    name = objective or ("squared_error" if has_truth else "log_likelihood")
    if name not in _NAMED:
        raise ValueError(f"objective must be a function or one of {list(_NAMED)}, got {name!r}")
    if not has_truth and name != "log_likelihood":
        raise ValueError(f"the objective {name} needs a truth; without one, use log_likelihood")
    return _NAMED[name]
