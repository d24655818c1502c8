"""What every transport offers."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.boundary import compiled, entry_point
from .._jax.linalg import matmul
from ..core.checks import as_real, check_shape, check_size
from ..core.covariance import Covariance, check_fits, factorise
from ..core.fields import cast
from ..core.status import Status, StatusCode, first_failure, require

Sources = Float[Array, "sources state"]
SourceWeights = Float[Array, " sources"]
Destinations = Float[Array, "targets state"]
Plan = Float[Array, "sources targets"]


class AbstractTransport(eqx.Module):
    """Couples K weighted sources with N equally weighted targets, at least squared distance.

    Each column of the plan sums to 1, and row `i` to `N * weights[i]`. Weights are normalised
    first. With a `metric`, which is a covariance, the distance is the Mahalanobis one: give the
    components' typical variances when their units differ.
    """

    metric: eqx.AbstractVar[Covariance | None]

    @abc.abstractmethod
    def solve(
        self, sources: Sources, weights: SourceWeights, targets: Destinations
    ) -> tuple[Plan, StatusCode]:
        """The plan for checked arrays, at Euclidean distance. Subclasses define this."""

    @entry_point
    def __call__(
        self, sources: ArrayLike, weights: ArrayLike, targets: ArrayLike
    ) -> tuple[Plan, StatusCode]:
        """The plan.

        Args:
            sources: Points, of shape `(K, state)`.
            weights: Theirs, of shape `(K,)`.
            targets: Points, of shape `(N, state)`.

        Returns:
            An array of shape `(K, N)`, and a status that is 0 on success.
        """
        return compiled(_plan, self, *self._checked(sources, weights, targets))

    @entry_point
    def move(
        self, sources: ArrayLike, weights: ArrayLike, targets: ArrayLike
    ) -> tuple[Destinations, StatusCode]:
        """The equally weighted points `plan.T @ sources`.

        Args:
            sources: Points, of shape `(K, state)`.
            weights: Theirs, of shape `(K,)`.
            targets: Points, of shape `(N, state)`.

        Returns:
            An array of shape `(N, state)`, and a status that is 0 on success.
        """
        return compiled(type(self)._move, self, *self._checked(sources, weights, targets))

    def _move(
        self, sources: Sources, weights: SourceWeights, targets: Destinations
    ) -> tuple[Destinations, StatusCode]:
        plan, status = _plan(self, sources, weights, targets)
        return matmul(plan.T, sources), status

    def coordinates(self, points: Sources) -> Float[Array, "sources white"]:
        """The points where the metric is Euclidean."""
        if self.metric is None:
            return points
        return factorise(cast(self.metric, points.dtype), points.shape[1]).whiten(points)

    def check(self, sources: int, targets: int, size: int) -> None:
        """Refuse a problem that `move` could not hold in memory."""
        check_plan_size(sources, targets)

    def _checked(self, sources: Any, weights: Any, targets: Any) -> tuple[Array, Array, Array]:
        sources, weights, targets = as_problem(sources, weights, targets)
        if self.metric is not None:
            check_fits("metric", self.metric, sources.shape[1])
        return sources, weights, targets


def as_problem(
    sources: Any, weights: Any, targets: Any
) -> tuple[Sources, SourceWeights, Destinations]:
    """Arrays of matching shapes, in the higher of the points' two precisions."""
    sources = as_real("sources", sources)
    targets = as_real("targets", targets)
    weights = as_real("weights", weights)
    check_shape("sources", sources.shape, "sources", "state")
    check_shape("weights", weights.shape, len(sources))
    check_shape("targets", targets.shape, "targets", sources.shape[1])
    return cast((sources, weights, targets), jnp.result_type(sources, targets))


def _plan(
    transport: AbstractTransport, sources: Sources, weights: SourceWeights, targets: Destinations
) -> tuple[Plan, StatusCode]:
    check_plan_size(len(sources), len(targets))
    transport = cast(transport, sources.dtype)
    return transport.solve(transport.coordinates(sources), weights, transport.coordinates(targets))


def check_plan_size(sources: int, targets: int) -> None:
    remedy = "use fewer members, or the bootstrap filter"
    check_size("a dense transport plan", (sources, targets), copies=3, remedy=remedy)


def problem_status(sources: Array, weights: Array, targets: Array) -> StatusCode:
    total = weights.sum(axis=0)
    return first_failure(
        require(jnp.isfinite(sources).all() & jnp.isfinite(targets).all(), Status.NON_FINITE_STATE),
        require((weights >= 0).all() & (total > 0) & (total < jnp.inf), Status.INVALID_WEIGHTS),
    )
