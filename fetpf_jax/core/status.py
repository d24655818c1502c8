"""What can go wrong under `jit`, where nothing can be raised."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

StatusCode = Int[Array, ""]


class Status(enum.IntEnum):
    """Outcome of a transport, an analysis or a cycle. The numbers are stored in files.

    Each is an integer, and 0 is success. Its `message` gives the cause and a remedy.
    """

    SUCCESS = 0
    NON_FINITE_STATE = 1
    INVALID_WEIGHTS = 2
    PIVOT_LIMIT = 3
    SOLVER_FAILED = 4
    SINKHORN_NOT_CONVERGED = 5
    RICCATI_NOT_CONVERGED = 6
    INVALID_SHRINKAGE = 7
    INVALID_LIKELIHOOD = 8
    NON_FINITE_ANALYSIS = 9
    INVALID_TIME = 10
    INVALID_RADIUS = 11
    NON_FINITE_TRUTH = 12
    PRECISION_LOST = 13
    TEMPERING_NOT_CONVERGED = 14

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "success",
    Status.NON_FINITE_STATE: (
        "a member is NaN or infinite; check the initial ensemble and the dynamics, "
        "or use a smaller time step or less inflation"
    ),
    Status.INVALID_WEIGHTS: "the weights must be finite, not negative and not all zero",
    Status.PIVOT_LIMIT: "exact transport reached its limit of pivots; raise max_pivots",
    Status.SOLVER_FAILED: "POT found no optimal plan; use the native solver or Sinkhorn",
    Status.SINKHORN_NOT_CONVERGED: (
        "Sinkhorn did not converge; raise epsilon, tolerance or max_iterations"
    ),
    Status.RICCATI_NOT_CONVERGED: (
        "the second-order correction did not converge; use float64 or second_order=False"
    ),
    Status.INVALID_SHRINKAGE: (
        "the synthetic members are invalid; the target must be positive definite, "
        "gamma between 0 and 1, and mu finite and not negative"
    ),
    Status.INVALID_LIKELIHOOD: (
        "the likelihood is NaN, or zero for every member; a member may lie outside its domain, "
        "or the observation may be impossible"
    ),
    Status.NON_FINITE_ANALYSIS: (
        "the analysis is NaN or infinite; check the filter's settings, or use float64"
    ),
    Status.INVALID_TIME: (
        "an observation's time is NaN, before the previous one, or too close to it for this "
        "precision; sort the times, and count them from the start of the series or use float64"
    ),
    Status.INVALID_RADIUS: "the localization radius is not in (0, max_radius]; raise max_radius",
    Status.NON_FINITE_TRUTH: "the simulated truth is NaN or infinite; check the model",
    Status.PRECISION_LOST: (
        "the members' responses, over the observation errors, span more than this precision "
        "resolves; use float64, or look for a wild member or an error variance that is too small"
    ),
    Status.TEMPERING_NOT_CONVERGED: (
        "the observation lies too far from every member for the synthetic members to reach it; "
        "check it and its error, or start from a wider ensemble"
    ),
}


class FilterError(RuntimeError):
    """A run failed, and `throw=True`.

    The message names the cycle and the likely cause. With `throw=False`, a status takes its place.
    """


def require(condition: ArrayLike, otherwise: Status) -> StatusCode:
    """Success if `condition` holds everywhere."""
    return jnp.where(jnp.all(jnp.asarray(condition)), np.int32(0), np.int32(otherwise))


def first_failure(*statuses: StatusCode) -> StatusCode:
    """The first status that is not success: list causes before their consequences."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result


def describe_failures(status: np.ndarray) -> str:
    """How many runs failed, and why."""
    codes, counts = np.unique(status[status > 0], return_counts=True)
    causes = [
        f"{count} with {Status(code).name} ({Status(code).message})"
        for code, count in zip(codes, counts, strict=True)
    ]
    return f"{counts.sum()} of {status.size} runs failed: {', '.join(causes)}"
