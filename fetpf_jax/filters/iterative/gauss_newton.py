"""Gauss-Newton steps in the ensemble's coordinates (Bocquet and Sakov, 2014).

A window's first members are `mean + (w + T) A`, for their prior anomalies A, and `w ~ N(0, λ I)`.
The model is run from those. Its responses, divided by T, linearise it about the posterior. There is
one `w` and `T` for all variables, or one for each: a site. T differs from the identity
only within a few directions of the members' space, so it is held in a basis of those. The work then
grows in proportion to the members.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..._jax.lapack import eigh, qr
from ..._jax.linalg import (
    apply,
    chain,
    from_contrasts,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    smallest_divisor,
    to_contrasts,
)
from ..._jax.loops import while_loop
from ...core.ensemble import Ensemble, mean
from ...localization.geometry import Geometry
from ...localization.neighbours import Neighbours
from ..info import Paths, Rerun

MAX_ITERATIONS = 10
TOLERANCE = 0.3  # The last step's length, in posterior standard deviations for each direction.
_LONGEST_STEP = 1.0  # That is still taken without a run, from a point that did not converge.
# Over the prior's cost. Some rise is usual: the prior's mean prediction is smoother than any run.
_WORST_COST = 4.0
_HYPERPRIOR_PER_MEMBER = 2.0  # The degrees of freedom of λ about its running value.

Residuals = Callable[[Paths], Float[Array, "members observed"]]


class Sites(NamedTuple):
    """Each variable's observations, each observation's nearest variable, and the radius."""

    nearby: Neighbours
    homes: Int[Any, " observed"]
    radius: Any = None

    @classmethod
    def of(cls, geometry: Geometry, count: int) -> "Sites":
        homes = geometry._search(geometry.variables).nearest(geometry.observations, 1).indices
        nearby = Neighbours(*geometry.nearest_observations(count), np.array(geometry.spacing()))
        return cls(nearby, homes[:, 0])

    @classmethod
    def concerning_all(cls, geometry: Geometry) -> "Sites":
        """Give every site all observations, where what has no place is at no distance.

        That suits one window. Over many, chance correlations would take a parameter's spread.
        """
        sites = cls.of(geometry.with_stand_ins(), len(geometry.observations))
        variables, sensors = geometry._placeless
        indices, distances, _ = sites.nearby
        distances[np.isin(indices, sensors)] = distances[list(variables)] = 0
        return sites

    def for_rows(self, count: int, radius: Scalar) -> "Sites":
        """The sites for so many rows of these observations, laid end to end."""
        indices = jnp.hstack([self.nearby.indices + row * len(self.homes) for row in range(count)])
        nearby = Neighbours(indices, jnp.tile(self.nearby.distances, count))
        return Sites(nearby, jnp.tile(self.homes, count), radius)

    @property
    def taper(self) -> Float[Array, "state near"]:
        return self.nearby.taper(self.radius).astype(self.radius.dtype)


class Transforms(NamedTuple):
    """For each site, a matrix within an orthonormal basis. Outside that, all multiply alike."""

    basis: Float[Array, "contrasts rank"]
    matrices: Float[Array, "sites rank rank"]
    outside: Scalar

    def times(self, columns: Array) -> Array:
        """Multiply each column by its site's matrix."""
        inside = matmul(self.basis.T, columns)
        if len(self.matrices) == 1:
            moved = matmul(self.basis, matmul(self.matrices[0], inside))
        else:
            moved = matmul(self.basis, jnp.sum(self.matrices * inside.T[:, None], axis=2).T)
        if len(inside) == len(columns):
            return moved
        return moved + self.outside * (columns - matmul(self.basis, inside))


class Point(NamedTuple):
    """Where the model is run."""

    w: Float[Array, "sites contrasts"]
    transform: Transforms
    inverse: Transforms


class Fit(NamedTuple):
    """The posterior of the problem as it was linearised at a point.

    Attributes:
        w, root: Its mean, and the symmetric root of its covariance.
        goal: The same, in the directions that move the first members.
        steps: The distance from the point to the goal; see `TOLERANCE`.
        cost: Twice the negative log-posterior at the point, for the members' mean prediction.
        excess: `(|w|² / λ - degrees of freedom) / their root`, which is positive if λ is too small.
        responses, innovation: Those of the linear problem, whitened, about the prior mean.
    """

    w: Float[Array, "sites contrasts"]
    root: Transforms
    goal: Point
    inflation: Float[Array, " sites"]
    steps: Float[Array, " sites"]
    cost: Scalar
    excess: Scalar
    responses: Float[Array, "contrasts observed"]
    innovation: Float[Array, " observed"]

    @property
    def step(self) -> Scalar:
        return self.steps.mean()


class Solution(NamedTuple):
    paths: Paths
    fit: Fit
    iterations: Int[Array, ""]


def _contrasts(members: Ensemble) -> Float[Array, "contrasts columns"]:
    return to_contrasts(members) / (len(members) - 1) ** 0.5


def _members(centre: Array, contrasts: Array, w: Array, transform: Transforms) -> Ensemble:
    spread = from_contrasts(transform.times(contrasts)) * len(contrasts) ** 0.5
    return centre + jnp.sum(w.T * contrasts, axis=0) + spread


def _moving_directions(*paths: Paths) -> tuple[Array, Array]:
    """Give a basis, and in it the projection on the combinations of members that change these."""
    columns = jnp.hstack([_contrasts(jax.lax.collapse(x.swapaxes(0, 1), 1, 3)) for x in paths])
    lengths = safe_sqrt(jnp.sum(columns**2, axis=0))
    sizes = jnp.hstack([abs(x).max(axis=1).ravel() for x in paths])
    floor = jnp.maximum(10 * round_off(sizes) * sizes, smallest_divisor(sizes))
    unit = columns * safe_divide(1.0, lengths, floor)
    basis, unit = qr(unit)
    values, vectors = eigh(matmul(unit, unit.T))
    return basis, matmul(vectors * (values > 100 * round_off(values) * values[-1]), vectors.T)


def _power(values: Array, vectors: Array, exponent: float) -> Array:
    return matmul(vectors * values**exponent, vectors.T)


def _site_fit(
    responses: Array,
    innovation: Array,
    w: Array,
    prior_inflation: Scalar | None,
    moving: Array | None,
    contrasts: int,
) -> tuple:
    """Solve the linear problem of one site. Without a `prior_inflation`, nothing is inflated."""
    values, vectors = eigh(matmul(responses, responses.T))
    values = jnp.maximum(values, 0)
    right_side = apply(vectors.T, apply(responses, innovation))
    inflation = jnp.ones((), w.dtype) if prior_inflation is None else prior_inflation

    def evidence(inflation: Scalar) -> tuple[Scalar, Scalar]:
        variances = 1 / (values + 1 / inflation)
        return jnp.sum((variances * right_side) ** 2), jnp.sum(variances * values)

    square, freedom = evidence(inflation)
    excess = safe_divide(square / inflation - freedom, safe_sqrt(freedom))
    # These are MacKay's updates, with an inverse-gamma prior.
    for _ in range(0 if prior_inflation is None else 4):
        certainty = _HYPERPRIOR_PER_MEMBER * contrasts
        square, freedom = evidence(inflation)
        inflation = jnp.maximum((square + certainty * prior_inflation) / (freedom + certainty), 1)  # pyright: ignore[reportOperatorIssue]

    variances = 1 / (values + 1 / inflation)
    best = apply(vectors, variances * right_side)
    root = _power(variances, vectors, 0.5)
    goal = best
    if moving is not None:
        # The other directions hold what is not linear in the responses, which acts as an error.
        rest = jnp.eye(len(w), dtype=w.dtype) - moving
        goal, own = apply(moving, best), matmul(moving, root)
        variances, vectors = eigh(matmul(own, own.T) + rest)
        variances = jnp.maximum(variances, round_off(variances))
    transform, inverse = (_power(variances, vectors, x) for x in (0.5, -0.5))
    square = jnp.sum(apply(inverse, goal - w) ** 2) / jnp.maximum(freedom, 1)
    return best, root, goal, transform, inverse, inflation, square, excess


def _fit(
    residuals: Array,
    point: Point,
    sites: Sites | None,
    prior_inflation: Scalar | None,
    moving: Array | None,
) -> Fit:
    w, inverse = point.w, point.inverse
    if sites is not None:
        w, inverse = w[sites.homes], inverse._replace(matrices=inverse.matrices[sites.homes])
    responses = -inverse.times(_contrasts(residuals))
    innovation = mean(residuals) + jnp.sum(w.T * responses, axis=0)
    basis, rank = inverse.basis, inverse.basis.shape[1]
    if sites is None:
        # The point's basis is extended to one that also holds the responses.
        basis = qr(jnp.hstack([basis, responses]))[0].at[:, :rank].set(basis)
        moving = jnp.pad(moving, (0, basis.shape[1] - rank))  # pyright: ignore[reportArgumentType]
        local = matmul(basis.T, responses)[None], innovation[None]
    else:
        weights = safe_sqrt(sites.taper)
        local = (
            (responses[:, sites.nearby.indices] * weights).swapaxes(0, 1),
            innovation[sites.nearby.indices] * weights,
        )
    fit_sites = jax.vmap(_site_fit, (0, 0, 0, None, None, None))
    best, root, goal, *both, inflation, squares, excess = fit_sites(
        *local, matmul(point.w, basis), prior_inflation, moving, len(basis)
    )
    best, root = matmul(best, basis.T), Transforms(basis, root, inflation.mean() ** 0.5)
    goal = Point(
        matmul(goal, basis.T), *(inverse._replace(matrices=x[:, :rank, :rank]) for x in both)
    )
    if prior_inflation is None:
        # A wide ensemble's responses are blurred, so its mean may hardly move. A calibration has
        # converged only when its spread has stopped changing too.
        ratios = jax.vmap(matmul)(goal.inverse.matrices, point.transform.matrices)
        excesses = jnp.sum((ratios - jnp.eye(rank, dtype=ratios.dtype)) ** 2, axis=(1, 2))
        squares = jnp.maximum(squares, jnp.log1p(safe_sqrt(excesses)) ** 2 / 4)
    # Sites overlap, so their priors count as often as their observations do.
    overlap = 1 if sites is None else sites.taper.sum() / len(sites.homes)
    prior = (
        jnp.sum(point.w**2)
        / (1 if prior_inflation is None else prior_inflation)
        / jnp.maximum(overlap, 1)
    )
    cost = prior + jnp.sum(mean(residuals) ** 2)
    return Fit(
        best, root, goal, inflation, safe_sqrt(squares), cost, excess.mean(), responses, innovation
    )


class _Run(NamedTuple):
    paths: Paths
    point: Point
    fit: Fit


class _Search(NamedTuple):
    """The last run that was not taken back, the one of least cost, and the share of a step."""

    last: _Run
    best: _Run
    damping: Float[Array, "sites 1"]
    iterations: Int[Array, ""]


def _either(condition: Array, one: _Run, other: _Run) -> _Run:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), one, other)


def solve(
    rerun: Rerun, residuals: Residuals, sites: Sites | None, prior_inflation: Scalar | None
) -> Solution:
    """The posterior paths.

    A step that ends far worse than the prior is taken back. After such a step, or one that did not
    shorten the next, steps are halved. If they do not converge, the run of least cost is taken,
    or else the prior.

    Args:
        residuals: The whitened residuals of all observations in the window.
        prior_inflation: The running value of λ; None for a prior that is to be taken as it is.
    """
    start, dtype = rerun.paths[0], rerun.paths.dtype
    count, width = 1 if sites is None else start.shape[1], len(start) - 1
    # No later cycle mends a calibration.
    effort = 3 if prior_inflation is None else 1
    tolerance, most = TOLERANCE / effort, MAX_ITERATIONS * effort
    if sites is not None:
        basis, moving = jnp.eye(width, dtype=dtype), None
    else:
        noise = [] if rerun.noise is None else [rerun.noise]
        basis, moving = _moving_directions(jnp.where(rerun.discrete, 0, start)[None], *noise)
    unchanged = jnp.tile(jnp.eye(basis.shape[1], dtype=dtype), (count, 1, 1))
    identity = Transforms(basis, unchanged, jnp.ones((), dtype))
    origin = Point(jnp.zeros((count, width), dtype), identity, identity)

    def moved(members: Ensemble, point: Point) -> Ensemble:
        return _members(mean(members), _contrasts(members), point.w, point.transform)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return (search.last.fit.step > tolerance) & (search.iterations < most)

    def iterate(search: _Search) -> _Search:
        _, before, earlier = search.last
        point = earlier.goal._replace(w=before.w + search.damping * (earlier.goal.w - before.w))
        first = jnp.where(rerun.discrete, start, moved(start, point))
        later = rerun.run(first, unfinished(search))
        if rerun.noise is not None:  # It moves with the members, as a part of their start.
            later += jnp.where(rerun.discrete, 0, jax.vmap(moved, (0, None))(rerun.noise, point))
        paths = jnp.concatenate([first[None], later])
        fit = _fit(residuals(paths), point, sites, prior_inflation, moving)
        usable = (fit.cost < _WORST_COST * (prior.fit.cost + 1)) & jnp.isfinite(
            paths + fit.step
        ).all()
        last = _either(usable, _Run(paths, point, fit), search.last)
        best = _either(last.fit.cost < search.best.fit.cost, last, search.best)
        helped = usable & (fit.steps < jnp.maximum(earlier.steps, tolerance))[:, None]
        damping = jnp.where(helped, jnp.minimum(1.5 * search.damping, 1), search.damping / 2)
        return _Search(last, best, damping, search.iterations + 1)

    prior = _Run(
        rerun.paths, origin, _fit(residuals(rerun.paths), origin, sites, prior_inflation, moving)
    )
    search = _Search(prior, prior, jnp.ones((count, 1), dtype), jnp.ones((), jnp.int32))
    last, best, _, iterations = while_loop(unfinished, iterate, search, rerun.paths)
    found = _either(last.fit.step <= tolerance, last, best)
    paths, fit = _posterior(found), found.fit
    if (
        prior_inflation is not None
    ):  # Later cycles can mend a plain Kalman update, but not a wild one.
        paths = jnp.where(fit.steps <= _LONGEST_STEP, paths, _posterior(prior))
        fit = _either(fit.step <= _LONGEST_STEP, found, prior).fit
    return Solution(jnp.where(rerun.discrete, rerun.paths, paths), fit, iterations)


def _posterior(run: _Run) -> Paths:
    """Take the last step, which is linear and so needs no run of the model."""

    def updated(members: Ensemble) -> Ensemble:
        contrasts = run.point.inverse.times(_contrasts(members))
        return _members(mean(members), contrasts, run.fit.w - run.point.w, run.fit.root)

    return jax.vmap(updated)(run.paths)


def log_evidence(fit: Fit, inflation: Scalar) -> Scalar:
    """Give the linearised problem's log evidence, without the observations' constant."""
    responses = qr(fit.responses)[1] * inflation**0.5  # This has the same inner products.
    values, vectors = eigh(matmul(responses, responses.T))
    variances = 1 / (1 + jnp.maximum(values, 0))
    w = apply(chain(vectors * variances, vectors.T), apply(responses, fit.innovation))
    misfit = jnp.sum(w**2) + jnp.sum((fit.innovation - apply(responses.T, w)) ** 2)
    return (jnp.log(variances).sum() - misfit) / 2
