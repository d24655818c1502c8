"""What an analysis gives besides its members, and the window that it may run again."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from ..core.ensemble import (
    Ensemble,
    Weights,
)
from ..core.fields import Real
from ..core.status import StatusCode, first_failure
from ..spaces.discrete import Ancestors
from ..transport.consistent import LogRatios


class Prior(eqx.Module):
    """The covariance `share * S + rows.T @ rows + diag(diagonal)`, where S is the forecast's."""

    share: Real
    rows: Float[Array, "rank state"]
    diagonal: Float[Array, " state"]


Paths = Float[Array, "times members state"]


class Rerun(NamedTuple):
    """The model over a window of cycles that ends with this one, for a filter to run again.

    Attributes:
        paths: The prior members at the window's start and after each cycle; last is the forecast.
        run: `run(members, active)` takes other members from the start, and gives them after each
            cycle, without `noise`. Where `active` is false, its value is not used.
        noise: What the model's noise added to each member, or None if it has none.
        discrete: Which components must stay with their member.
    """

    paths: Paths
    run: Callable[[Ensemble, Array], Paths]
    noise: Paths | None
    discrete: Bool[np.ndarray, " state"]

    @classmethod
    def still(cls, members: Ensemble, discrete: np.ndarray) -> "Rerun":
        """A window in which no time passes."""
        return cls(jnp.stack([members, members]), lambda x, _: x[None], None, discrete)


class AnalysisInfo(eqx.Module):
    """What one analysis found.

    Attributes:
        log_likelihood: The log predictive density of the observation.
        effective_size: How many equally weighted members the weights are worth, from 1 to N + M.
        status: A `Status`; 0 is success.
        gamma, mu, target_index: The shrinkage that was used; 0, 0 and -1 without any.
        weights: Those of the analysis members, or None if they are equal.
        memory: What a filter with an `initial_memory` takes to the next cycle.
        prior: The covariance that the analysis assumed, if it was not the forecast's own.
        radius: That of the localization, where it changes from cycle to cycle.
        ancestors: The forecast member from which each analysis member takes the model's discrete
            components. By default, the one whose values are nearest to those that it was given.
        earlier, reruns: Of a filter that runs the model again: its members at all but the last time
            of the window, or NaN to start the window afresh; and how often it ran them.
        log_ratios: Zeros whose derivative is that of the members' log weights. Only a filter that
            was given some, for `gradient="consistent"`, returns them.
    """

    log_likelihood: Scalar
    effective_size: Real
    status: Array | int = 0
    gamma: Real = 0.0
    mu: Real = 0.0
    target_index: Array | int = -1
    weights: Weights | None = None
    memory: PyTree = None
    prior: Prior | None = None
    radius: Real | None = None
    ancestors: Ancestors | None = None
    earlier: Paths | None = None
    reruns: Array | int = 0
    log_ratios: LogRatios | None = None

    def followed_by(self, status: StatusCode) -> "AnalysisInfo":
        """Take the status of a later stage, unless an earlier stage has failed."""
        return dataclasses.replace(self, status=first_failure(jnp.asarray(self.status), status))
