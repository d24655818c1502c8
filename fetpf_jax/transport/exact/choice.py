"""Exact optimal transport, and the choice of its solver."""

import functools
import warnings
from collections.abc import Callable
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from ..._jax.platforms import by_platform
from ..._jax.rules import CustomJVP
from ...core.checks import check_count
from ...core.covariance import Covariance
from ...core.fields import Domain, parameter
from ...core.status import StatusCode
from ..base import AbstractTransport, Destinations, Plan, Sources, SourceWeights, as_problem
from ..sensitivity import shares_tangent, worth_keeping
from . import callback, device, kernel
from .sorted import sorted_move, sorted_plan

Solver = Literal["native", "cuda", "device", "callback"]


class Exact(AbstractTransport):
    """The optimal plan, by a network simplex; by sorting when states are one-dimensional.

    The plan is piecewise linear in the weights and piecewise constant in the points. Its
    derivative is that of the current piece, and ignores the jumps between pieces.

    Args:
        metric: A covariance that defines the distance; Euclidean by default.
        solver: "native" is a compiled kernel for the CPU, and "cuda" one for NVIDIA's GPUs.
            "device" is plain JAX, and "callback" hands the problem to POT on the host. By default
            it is "native" on a CPU, and elsewhere "device", or "callback" for a large problem.
        native: False means `solver="callback"`.
        max_pivots: Give up with a status after this many pivots; by default 1000 per point.

    Example:
        >>> points = jnp.array([[0.0], [1.0]])
        >>> moved, status = fj.Exact().move(points, jnp.array([0.25, 0.75]), points)
        >>> moved.tolist()
        [[0.5], [1.0]]
    """

    metric: Covariance | None = parameter("metric", Domain.COVARIANCE, scalar=False, default=None)
    solver: Solver | None = eqx.field(static=True, default=None, kw_only=True)
    native: bool = eqx.field(static=True, default=True, kw_only=True)
    max_pivots: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.max_pivots is not None:
            check_count("max_pivots", self.max_pivots)
        if self.solver not in (None, *get_args(Solver)):
            raise ValueError(f"solver must be one of {get_args(Solver)}, got {self.solver!r}")
        if not self.native and self.solver not in (None, "callback"):
            raise ValueError(f"native=False asks for the callback, but solver is {self.solver!r}")

    def solve(
        self, sources: Sources, weights: SourceWeights, targets: Destinations
    ) -> tuple[Plan, StatusCode]:
        sources, weights, targets = as_problem(sources, weights, targets)
        if sources.shape[1] == 1:
            return sorted_plan(sources[:, 0], weights, targets[:, 0])
        max_pivots = self.max_pivots or 1000 * (len(sources) + len(targets))
        sources, targets = jax.lax.stop_gradient((sources, targets))
        solver = self.solver if self.native else "callback"
        plan, _, status = _simplex(solver, max_pivots, False, sources, weights, targets)
        return plan, status.astype(jnp.int32)

    def _move(
        self, sources: Sources, weights: SourceWeights, targets: Destinations
    ) -> tuple[Destinations, StatusCode]:
        if sources.shape[1] > 1:
            return super()._move(sources, weights, targets)
        moved, status = sorted_move(sources[:, 0], weights, targets[:, 0])
        return moved[:, None], status

    def check(self, sources: int, targets: int, size: int) -> None:
        if size > 1:
            super().check(sources, targets, size)


def largest_on_device(platform: str) -> tuple[int, int]:
    """The most sources and targets for the plain-JAX solver. On a CPU, POT is faster past them."""
    return (4096, 30) if platform == "cpu" else (4096, 256)


def default_solver(platform: str, sources: int, targets: int) -> Solver:
    """The solver of `Exact()` for a problem of this size."""
    if platform == "cpu" and kernel.load_error() is None:
        return "native"
    most_sources, most_targets = largest_on_device(platform)
    return "device" if sources <= most_sources and targets <= most_targets else "callback"


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"exact transport is slower than it could be: {reason}", stacklevel=2)


def _solve(
    solver: Solver | None, max_pivots: int, with_basis: bool, *problem: jax.Array
) -> kernel.Solution:
    solvers: dict[Solver, Callable[..., kernel.Solution]] = {
        "native": functools.partial(kernel.solve, "native", max_pivots=max_pivots),
        "cuda": functools.partial(kernel.solve, "cuda", max_pivots=max_pivots),
        "device": functools.partial(device.solve, max_pivots=max_pivots),
        "callback": functools.partial(callback.solve, max_pivots=max_pivots, with_basis=with_basis),
    }
    if solver is not None:
        return solvers[solver](*problem)

    size = len(problem[0]), len(problem[2])
    on_cpu = default_solver("cpu", *size)
    elsewhere = default_solver("accelerator", *size)
    if jax.default_backend() == "cpu" and on_cpu != "native":
        _warn_once(str(kernel.load_error()))
    if jax.default_backend() != "cpu" and elsewhere == "callback":
        _warn_once("the problem is so large that it goes to POT on the host; try solver='cuda'")
    return by_platform(solvers[on_cpu], solvers[elsewhere], *problem)


@functools.partial(CustomJVP, static=3)
def _simplex(
    solver: Solver | None, max_pivots: int, with_basis: bool, *problem: jax.Array
) -> tuple[Plan, Plan, Scalar]:
    """The plan, its basis and the status. All are real, so that their tangents have a type."""
    plan, basis, status = _solve(solver, max_pivots, with_basis, *problem)
    return plan, basis.astype(plan.dtype), status.astype(plan.dtype)


@_simplex.defjvp
def _simplex_jvp(
    solver: Solver | None, max_pivots: int, _: bool, primals: tuple, tangents: tuple
) -> tuple:
    plan, basis, status = _simplex(solver, max_pivots, True, *primals)
    plan, marks, status = map(worth_keeping, (plan, basis > 0, status))
    basis, size = marks.astype(plan.dtype), plan.shape[1]
    supply = jax.jvp(lambda w: size * w / w.sum(), (primals[1],), (tangents[1],))[1]
    arcs = basis.sum(axis=1)
    shares = basis / arcs[:, None]
    change = supply[:, None] * shares + arcs[:, None] * shares_tangent(shares, arcs, supply)
    return (plan, basis, status), (change, jnp.zeros_like(basis), jnp.zeros_like(status))
