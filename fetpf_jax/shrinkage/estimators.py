"""Estimators decide, from the forecast, how to draw and weigh the synthetic members.

An estimator is any callable `(forecast, targets) -> Shrinkage`. `targets` is a tuple with a factor
of each target covariance. The built-in ones also take a plain covariance in its place.

An estimator with a memory also has `initial_memory(ensemble)` and `remember(sources, weights)`, and
is called with `memory=`. `remember` sees the weighted members and synthetic members, which hold
more than the analysis can. In the `LFETPF`, the weights have a row for each variable.
"""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._jax.lapack import cholesky
from .._jax.linalg import matmul, round_off, variance_ratio
from .._jax.loops import vary_like
from ..core.checks import check_instance, check_shape, check_size
from ..core.covariance import AbstractFactor, Covariance, Rows, RowsFactor, factorise
from ..core.ensemble import Ensemble, State, anomalies
from ..core.fields import Domain, Real, cast, parameter, with_private
from .samplers import Sampler
from .targets import TargetFactors, as_targets

TargetRule = Literal["highest", "lowest"]


_ROUNDS = 200


class Shrinkage(eqx.Module):
    """Synthetic members get the total weight `gamma`, and the covariance `mu * target`.

    Attributes:
        gamma: From 0 to 1. The forecast's own members share the rest. Of one for each variable,
            the FETPF takes the mean.
        mu: Scales the target to the forecast's size.
        target: One of the estimator's `targets`, or any covariance.
        inflation: Multiplies the filter's own. A scalar, or one for each variable.
        target_index: Which target was chosen, for the record.
        warp: A function of the sampler's draws, which changes their shape and should keep their
            unit covariance.
        shift: Moves the synthetic members' centre away from the forecast's mean.
    """

    gamma: Real
    mu: Real
    target: AbstractFactor | Covariance
    inflation: Real = 1.0
    target_index: Array | int = 0
    warp: Callable[[Array], Array] | None = None
    shift: State | None = eqx.field(default=None, kw_only=True)

    def shifted(self, centre: State) -> State:
        """The synthetic members' centre, for a forecast with this mean."""
        return centre if self.shift is None else centre + self.shift

    def warped(self, sampler: Sampler) -> Sampler:
        """The sampler, followed by the warp."""
        if (warp := self.warp) is None:
            return sampler

        def sample(key: PRNGKeyArray, shape: tuple[int, int], dtype: Any) -> Array:
            draws = jnp.asarray(sampler(key, shape, dtype), dtype)
            check_shape("the value of sampler", draws.shape, *shape)
            draws = jnp.asarray(warp(draws), dtype)
            check_shape("the value of warp", draws.shape, *shape)
            return draws

        return sample


Estimator = Callable[[Ensemble, TargetFactors], Shrinkage]


def estimate(
    estimator: Estimator, forecast: Ensemble, targets: Any, inflation: Real, **memory: Any
) -> Shrinkage:
    """An estimator's choice, with its target factorised and the filter's inflation in its own."""
    size, dtype = forecast.shape[1], forecast.dtype
    shrinkage = estimator(forecast, as_targets(targets, forecast), **memory)
    check_instance("the value of shrinkage", shrinkage, Shrinkage, "Shrinkage(gamma, mu, P)")
    shrinkage = cast(shrinkage, dtype)
    return with_private(
        shrinkage,
        gamma=jnp.mean(jnp.asarray(shrinkage.gamma, dtype)),  # One weight serves a whole member.
        target=factorise(shrinkage.target, size),
        inflation=jnp.asarray(inflation * shrinkage.inflation, dtype),
    )


def sphericity(forecast: Ensemble, target: AbstractFactor | Covariance) -> tuple[Scalar, Scalar]:
    """How far the forecast's covariance S is from a multiple of P, and that multiple: U and mu.

    With `C = P^(-1/2) S P^(-1/2)`, `mu = tr C / n` and `U = (n tr C^2 / (tr C)^2 - 1) / (n - 1)`.
    U runs from 0 to 1, and is 0 for n = 1 and for identical members.

    Args:
        forecast: The members, of shape `(members, state)`.
        target: The covariance P, in any form.

    Returns:
        The scalars U and mu.
    """
    members, size = forecast.shape
    white = factorise(target, size).whiten(anomalies(forecast))
    trace = jnp.sum(white**2)
    mu = trace / ((members - 1) * size)
    if size == 1:
        return jnp.zeros_like(mu), mu
    gram = matmul(white, white.T) if members < white.shape[1] else matmul(white.T, white)
    # Dividing before squaring keeps float32 in range.
    shape = variance_ratio(gram, trace)
    return jnp.maximum(size * jnp.sum(shape**2) - 1, 0) / (size - 1), mu


def rblw_gamma(sphericity: Scalar, members: int, size: int) -> Scalar:
    """The Rao-Blackwell Ledoit-Wolf weight of the target (Chen, Wiesel and Hero, 2009)."""
    base = (members - 2) / (members * (members + 2))
    slope = ((size + 1) * members - 2) / (members * (members + 2) * max(size - 1, 1))
    clipped = sphericity <= slope / (1 - base)
    return jnp.where(clipped, 1, base + slope / jnp.where(clipped, 1, sphericity))


def _choose(
    forecast: Ensemble, targets: TargetFactors | Covariance, rule: TargetRule
) -> tuple[Scalar, Scalar, AbstractFactor, Array | int]:
    """Sphericity, mu, factor and index of the chosen target."""
    candidates = [
        (*sphericity(forecast, target), target) for target in as_targets(targets, forecast)
    ]
    if len(candidates) == 1:
        return *candidates[0], 0
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *candidates)
    index = jnp.argmax(stacked[0] if rule == "highest" else -stacked[0])
    return *jax.tree.map(lambda leaf: leaf[index], stacked), index


def _check_rule(rule: str) -> None:
    if rule not in ("highest", "lowest"):
        raise ValueError(f"rule must be 'highest' or 'lowest', got {rule!r}")


class RBLW(eqx.Module):
    """The Rao-Blackwell Ledoit-Wolf estimator of gamma (Chen, Wiesel and Hero, 2009).

    For N members, n variables and the `sphericity` U, gamma is the smaller of 1 and
    `(N - 2) / (N (N + 2)) + ((n + 1) N - 2) / (U N (N + 2) (n - 1))`.

    Args:
        rule: Of several targets, take that of "highest" or "lowest" sphericity.
    """

    rule: TargetRule = eqx.field(static=True, default="highest")

    def __check_init__(self) -> None:
        _check_rule(self.rule)

    def __call__(self, forecast: Ensemble, targets: TargetFactors | Covariance) -> Shrinkage:
        mismatch, mu, target, index = _choose(forecast, targets, self.rule)
        return Shrinkage(rblw_gamma(mismatch, *forecast.shape), mu, target, target_index=index)


class FixedGamma(eqx.Module):
    """A given weight of the synthetic members, with mu and the target chosen as by `RBLW`.

    Args:
        gamma: The synthetic members' share of the prior, from 0 to 1.
        rule: Of several targets, take that of "highest" or "lowest" sphericity.
    """

    gamma: Real = parameter("gamma", Domain.FRACTION)
    rule: TargetRule = eqx.field(static=True, default="highest")

    def __check_init__(self) -> None:
        _check_rule(self.rule)

    def __call__(self, forecast: Ensemble, targets: TargetFactors | Covariance) -> Shrinkage:
        _, mu, target, index = _choose(forecast, targets, self.rule)
        return Shrinkage(self.gamma, mu, target, target_index=index)


class SampledShrinkage(eqx.Module):
    """Shrinks toward the covariance of past states, which has too low a rank to whiten by.

    Attributes:
        gamma: By default the past states' share of all states, as if they were pooled.
    """

    rows: Rows
    mu: Real
    gamma: Real | None

    def __call__(self, forecast: Ensemble, targets: TargetFactors) -> Shrinkage:
        pooled = len(self.rows) / (len(self.rows) + len(forecast))
        gamma = pooled if self.gamma is None else self.gamma
        return Shrinkage(gamma, self.mu, RowsFactor(self.rows))


class MultiTarget(eqx.Module):
    """An estimator that mixes all of a filter's targets, where `RBLW` picks one.

    This is multi-target shrinkage, after Lancewicki and Aladjem (2014).

    The mixture is the one nearest to the forecast's covariance, among those whose weights are not
    negative. Distance is the Frobenius norm where the targets' mean is the identity, so units do
    not matter. Gamma and mu are then RBLW's for that mixture. It forms n x n matrices.

    Example:
        >>> fetpf = fj.FETPF(fj.LORENZ63_CLUSTERS, shrinkage=fj.MultiTarget())
    """

    def __call__(self, forecast: Ensemble, targets: TargetFactors) -> Shrinkage:
        members, size = forecast.shape
        targets = as_targets(targets, forecast)
        check_size("a mixture of targets", (len(targets), size, size), 4, remedy="use RBLW")
        parts = [target.parts() for target in targets]
        matrices = jnp.stack(
            [matmul(rows.T, rows) + jnp.diag(diagonal) for rows, diagonal in parts]
        )
        whitening = cholesky(matrices.mean(axis=0))[1]
        white = jax.vmap(lambda matrix: matmul(matmul(whitening, matrix), whitening.T))(matrices)
        rows = matmul(anomalies(forecast), whitening.T)
        sample = variance_ratio(matmul(rows.T, rows), jnp.sum(rows**2))

        weights = _nearest_mixture(white.reshape(len(targets), -1), sample.ravel())
        mixture = jnp.sum(weights[:, None, None] * matrices, axis=0)
        mismatch, mu = sphericity(forecast, mixture)
        gamma = rblw_gamma(mismatch, members, size)
        return Shrinkage(gamma, mu, mixture, target_index=jnp.argmax(weights))


def _nearest_mixture(
    parts: Float[Array, "targets entries"], whole: Array
) -> Float[Array, " targets"]:
    """Non-negative least squares by multiplicative updates, scaled to sum to 1.

    Inner products of covariances are never negative, which is what those updates need.
    """
    gram = matmul(parts, parts.T)
    overlap = jnp.sum(parts * whole, axis=1) + round_off(whole)

    def improve(weights: Array, _: None) -> tuple[Array, None]:
        return weights * overlap / jnp.sum(gram * weights, axis=1), None

    weights = jax.lax.scan(improve, vary_like(jnp.ones_like(overlap), overlap), length=_ROUNDS)[0]
    return weights / weights.sum()
