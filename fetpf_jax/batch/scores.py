"""Scores of one cycle's ensemble, which experiments average and `tune` differentiates."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree, Scalar

from ..core.ensemble import Ensemble, State, Weights, equal_weights
from ..diagnostics import metrics
from ..spaces.space import Space

SCORES = ("rmse", "rmse_time_mean", "spread", "mean_log_likelihood")
"""Every experiment has these."""

RESERVED = (*SCORES, "status", "failed_runs", "run", "tuned")
"""The other names in a sweep's dataset."""

UsersScore = Callable[[PyTree, Weights, PyTree], ArrayLike]
Score = Callable[[Space, Ensemble, Weights | None, State], Scalar]


def crps(space: Space, ensemble: Ensemble, weights: Weights | None, truth: State) -> Scalar:
    errors = space.errors(ensemble, truth)
    return metrics.crps(errors, jnp.zeros_like(errors[0]), weights).mean()


def energy(space: Space, ensemble: Ensemble, weights: Weights | None, truth: State) -> Scalar:
    errors = space.errors(ensemble, truth)
    return metrics.energy_score(errors, jnp.zeros_like(errors[0]), weights)


class _Own(eqx.Module):
    """A user's score, which gets states in the model's structure, and always gets weights."""

    function: Callable[..., Any]
    name: str = eqx.field(static=True)

    def __call__(
        self, space: Space, ensemble: Ensemble, weights: Weights | None, truth: State
    ) -> Scalar:
        weights = equal_weights(ensemble) if weights is None else weights
        if (like := space.structure) is not None:
            ensemble, truth = like.unflatten(ensemble), like.unflatten(truth)
        score = jnp.asarray(self.function(ensemble, weights, truth))
        if score.size != 1:
            raise ValueError(f"the score {self.name!r} must give one number, got {score.shape}")
        return score.reshape(())


def as_scores(given: Any) -> dict[str, Score]:
    """Check the argument `scores`."""
    named = {"crps": crps, "energy": energy}
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"scores must be a dict such as {{'crps': 'crps'}}, got {given!r:.60}")
    scores: dict[str, Score] = {}
    for name, score in (given or {}).items():
        check_name(name, "a score")
        if not callable(score) and not (isinstance(score, str) and score in named):
            raise ValueError(f"a score must be a function or one of {list(named)}, got {score!r}")
        scores[name] = _Own(score, name) if callable(score) else named[score]
    return scores


def check_name(name: Any, role: str) -> None:
    if not isinstance(name, str) or not name or name in RESERVED or "/" in name:
        raise ValueError(f"{name!r} cannot name {role}")
