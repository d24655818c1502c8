"""The smoother's link between two cycles: the earlier analysis, regressed on the later forecast.

The gain is `C B^-1`, where C is the covariance of the two and B is the forecast's own. A filter
that adds synthetic members moves where the forecast has no spread, so B then has a share of theirs.

B is then widened until it holds the analysis's covariance. Inflation can make the paths wider than
B, which the gains would amplify, so along such directions they are scaled back first. In a local
regression a ridge, and any excess of the analysis's variance, take the place of the widening.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ..._jax.draws import gaussian
from ..._jax.lapack import cholesky
from ..._jax.linalg import (
    Square,
    chain,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    smallest_divisor,
    variance_ratio,
)
from ..._jax.spectral import symmetric_root
from ...core.ensemble import Ensemble, State, anomalies, mean
from ...filters.info import Prior
from ...filters.localization import Neighbourhoods

Anomalies = Float[Array, "members state"]
"""Anomalies, scaled so that `rows.T @ rows` is their covariance."""

# The share of what a filter's prior adds to S that counts as error of the model. The rest makes up
# for a small ensemble's sampling, and is no reason to trust the past less. It was chosen on
# Lorenz '63, where 0.15 to 0.5 do alike.
_ADDED_SHARE = 0.3
# A local regression's ridge, as a share of each variance, times the number of members.
_LOCAL_RIDGE = 1.5


class Paired(NamedTuple):
    """What a regression is fitted to. The three ensembles pair their members row by row."""

    earlier: Anomalies
    forecast: Anomalies
    analysis: Anomalies
    prior: Prior | None


class AbstractRegression(eqx.Module):
    """A linear map from deviations of the forecast to those of the earlier analysis.

    Attributes:
        added: Rows whose covariance is unexplained, though the members' residuals do not show it.
    """

    added: Anomalies | None

    @abc.abstractmethod
    def positions(self, deviations: Ensemble) -> Float[Array, "members rank"]:
        """Coordinates in which the forecast is white; none for a localized regression."""

    @abc.abstractmethod
    def __call__(self, deviations: Ensemble) -> Ensemble: ...

    def limited(self, deviations: Ensemble, anchors: Float[Array, "members rank"]) -> Ensemble:
        """The map for smoothed paths, each of which is near the forecast at its anchor."""
        return self(deviations)


class GlobalRegression(AbstractRegression):
    """The gain as two factors, through coordinates in which the prior is the identity.

    Attributes:
        inflated: By how much the analysis is wider than that prior, summed over axes, up to 1.
    """

    whitening: Float[Array, "state rank"]
    loadings: Float[Array, "rank state"]
    inflated: Scalar

    def positions(self, deviations: Ensemble) -> Float[Array, "members rank"]:
        return matmul(deviations, self.whitening)

    def __call__(self, deviations: Ensemble) -> Ensemble:
        return matmul(self.positions(deviations), self.loadings)

    def limited(self, deviations: Ensemble, anchors: Float[Array, "members rank"]) -> Ensemble:
        """A filter that inflates lets paths stray beyond the forecast, and gains would amplify that
        from step to step. Along such axes alone, their offsets from the anchors are scaled back."""
        positions = self.positions(deviations)
        centred, shift = anomalies(positions), mean(positions)
        moment = matmul(centred.T, centred) / (len(centred) - 1) + self.inflated * jnp.outer(
            shift, shift
        )
        widest = jnp.eye(len(shift), dtype=shift.dtype) + _excess(moment)
        inverse = cholesky(symmetric_root(widest))[1]
        return matmul(anchors + chain(positions - anchors, inverse.T, inverse), self.loadings)

    @classmethod
    def fit(cls, key: PRNGKeyArray, paired: Paired) -> "GlobalRegression":
        earlier, forecast, analysis, prior = paired
        basis = _common_basis(forecast, analysis)
        identity = jnp.eye(basis.shape[1], dtype=basis.dtype)

        def covariance(rows: Array) -> Square:
            rows = matmul(rows, basis)
            return matmul(rows.T, rows)

        sample = covariance(forecast) + _floor(basis) * identity
        if prior is None:
            whitening = matmul(basis, cholesky(sample)[1].T)
            after = matmul(analysis, whitening)
            inflated = jnp.minimum(jnp.trace(_excess(matmul(after.T, after))), 1)
            return cls(None, whitening, chain(whitening.T, forecast.T, earlier), inflated)

        used = (
            prior.share * sample + covariance(prior.rows) + matmul(basis.T * prior.diagonal, basis)
        )
        widest = sample + _ADDED_SHARE * (_larger(sample, used) - sample)
        whitening = matmul(basis, cholesky(_larger(widest, covariance(analysis)))[1].T)
        white = matmul(forecast, whitening)
        loadings = matmul(white.T, earlier)
        # What B adds to the forecast's covariance is like noise of the model, which hides the past.
        hidden = matmul(symmetric_root(identity - matmul(white.T, white)), loadings)
        draws = anomalies(gaussian(key, white.shape, white.dtype))
        rows = matmul(draws, hidden)
        share = variance_ratio(jnp.sum(hidden**2, axis=0), jnp.sum(rows**2, axis=0))
        return cls(rows * safe_sqrt(share), whitening, loadings, jnp.zeros((), rows.dtype))


def _excess(covariance: Square) -> Square:
    """The positive part of `covariance - I`."""
    difference = covariance - jnp.eye(len(covariance), dtype=covariance.dtype)
    return (difference + symmetric_root(matmul(difference, difference))) / 2


def _floor(like: Array) -> float:
    """Smaller variances than this share of a component's own are lost in round-off."""
    return round_off(like) ** 0.65


def _inverse_scales(forecast: Anomalies, analysis: Anomalies) -> State:
    """One over each component's spread, so that units do not matter; 0 for a constant."""
    variances = jnp.sum(forecast**2 + analysis**2, axis=0)
    return safe_divide(1.0, safe_sqrt(variances), smallest_divisor(forecast))


def _common_basis(forecast: Anomalies, analysis: Anomalies) -> Float[Array, "state rank"]:
    """Unitless coordinates that span both ensembles: no more than there are members in the two."""
    inverse = _inverse_scales(forecast, analysis)
    if len(inverse) <= 2 * len(forecast):
        rows = jnp.vstack([forecast, analysis]) * inverse
        identity = jnp.eye(len(inverse), dtype=rows.dtype)
        if len(forecast) <= len(inverse):
            return inverse * identity
        # After a vague prior, the variances span more than one Cholesky factor can resolve. So
        # these coordinates are partly white, and the regression's own factor ends the job. They
        # magnify only as much as the analysis narrowed, since a direction may also be thin because
        # the model conserves it. It then holds round-off, which must not be taken for a signal.
        kept = safe_sqrt(jnp.sum((analysis * inverse) ** 2, axis=0))
        ridge = jnp.maximum(jnp.min(kept, where=inverse > 0, initial=1), _floor(rows))
        return inverse[:, None] * cholesky(matmul(rows.T, rows) + ridge * identity)[1].T
    rows = jnp.vstack([forecast, analysis]) * inverse
    gram = matmul(rows, rows.T)
    gram += _floor(gram) * (1 + jnp.trace(gram)) * jnp.eye(len(gram), dtype=gram.dtype)
    return matmul(cholesky(gram)[1], rows).T * inverse[:, None]


def _larger(one: Square, other: Square) -> Square:
    """The covariance that equals the larger of the two along each of their common axes."""
    total = one + other
    root, inverse = cholesky(total + _floor(total) * jnp.diag(jnp.diag(total)))
    difference = matmul(matmul(inverse, one - other), inverse.T)
    size = symmetric_root(matmul(difference, difference.T))
    return (total + matmul(matmul(root, size), root.T)) / 2 + _floor(total) * jnp.diag(
        jnp.diag(total)
    )


class LocalRegression(AbstractRegression):
    """Each variable on the forecast of its nearest neighbours, with tapered covariances."""

    neighbours: Int[Array, "state near"]
    gains: Float[Array, "state near"]

    def positions(self, deviations: Ensemble) -> Float[Array, "members rank"]:
        return deviations[:, :0]

    def __call__(self, deviations: Ensemble) -> Ensemble:
        return jnp.sum(deviations[:, self.neighbours] * self.gains, axis=2)

    @classmethod
    def fit(cls, key: PRNGKeyArray, paired: Paired, around: Neighbourhoods) -> "LocalRegression":
        earlier, forecast, analysis, prior = paired
        inverse = _inverse_scales(forecast, analysis)
        sample = jnp.sum(forecast**2, axis=0)
        added = jnp.maximum(jnp.sum(analysis**2, axis=0) - sample, 0)
        if prior is not None:  # Synthetic members are drawn for each variable afresh.
            added += _ADDED_SHARE * (prior.diagonal + jnp.sum(prior.rows**2, axis=0))
        # A variable without a place has few predictors, and a ridge would make a constant drift.
        share = jnp.where(
            jnp.isnan(around.geometry.variables[:, 0]), 0, _LOCAL_RIDGE / len(forecast)
        )
        ridge = (added + share.astype(sample.dtype) * sample) * inverse**2 + _floor(forecast)
        scaled = (forecast * inverse).T

        def regress(near: Array, taper: Square, own: Array) -> tuple[Array, Array]:
            covariance = taper * matmul(scaled[near], scaled[near].T) + jnp.diag(ridge[near])
            whitening = cholesky(covariance)[1]
            white = jnp.sum(whitening * taper[0] * jnp.sum(scaled[near] * own, axis=1), axis=1)
            return jnp.sum(whitening.T * white, axis=1) * inverse[near], jnp.sum(white**2)

        gains, explained = around.map(jax.vmap(regress), earlier.T)
        rows = earlier - cls(None, around.indices, gains)(forecast)
        shown = jnp.sum(rows**2, axis=0)
        hidden = jnp.maximum(jnp.sum(earlier**2, axis=0) - explained - shown, 0)
        share = variance_ratio(hidden, shown)
        return cls(jax.random.permutation(key, rows) * safe_sqrt(share), around.indices, gains)
