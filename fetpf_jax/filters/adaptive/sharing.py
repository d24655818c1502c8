"""The localized filter's first half: each observation's share for transport, and that step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ...core.angles import shortest
from ...core.bounds import confine
from ...core.discrete import inherited
from ...core.ensemble import (
    Ensemble,
    State,
    anomalies,
    effective_size,
    equal_weights,
    mean,
    reweigh,
    variance,
)
from ...models.observations import (
    AbstractObservation,
    GaussianObservation,
    Observed,
    PerMember,
    observed_periods,
    space_of,
)
from ...numerics.draws import gaussian, subkey
from ...numerics.linalg import safe_divide, safe_sqrt, smallest_divisor, variance_ratio
from ...numerics.loops import bounded_while_loop, vary_like
from ...transport.exact.sorted import sorted_move
from ..localization import in_blocks, taper_at
from ..tempering import largest_power, raised
from . import constants
from .learning import LARGEST_SQUARE
from .nearby import Nearby
from .sampler import SIZE_KEPT

_MOST_STAGES = 16


class Gaussianised(NamedTuple):
    """The Gaussian likelihood that a Kalman step takes in place of the true one.

    Attributes:
        scales: The standard deviations of the errors; None where the true one is Gaussian.
    """

    observation: AbstractObservation
    y: Observed
    scales: Observed | None

    @classmethod
    def around(
        cls, observation: AbstractObservation, forecast: Ensemble, y: Observed
    ) -> "Gaussianised | None":
        """None for a likelihood that has no `moments`."""
        if isinstance(observation, GaussianObservation):
            return cls(observation, y, None)
        moments = jax.vmap(observation.moments)(space_of(observation).wrap(forecast))
        if moments is None:
            return None
        noise = mean(moments[1].reshape(len(forecast), -1)).astype(y.dtype)
        noise = jnp.where(jnp.isfinite(noise), noise, 0)  # A heavy tail is for transport alone.
        plain = cls(observation, y, safe_sqrt(noise)).residuals(forecast)
        # An outlier may be one of a heavy tail, which only transport can tell.
        surprise = mean(plain) ** 2 / (1 + variance(plain))
        return cls(observation, y, safe_sqrt(noise * jnp.maximum(surprise / LARGEST_SQUARE, 1)))

    def constants(self, states: Ensemble) -> Observed:
        """Each component's part of the logarithm of the density's constant."""
        if isinstance(self.observation, GaussianObservation):
            return self.observation.whitened_residuals(states[:1], self.y, independent=True)[1]
        assert self.scales is not None
        usable = ~jnp.isnan(self.y) & (self.scales > 0)
        return jnp.where(
            usable, -jnp.log(jnp.where(usable, self.scales, 1) * (2 * jnp.pi) ** 0.5), 0
        )

    def residuals(self, states: Ensemble) -> PerMember:
        """The observation less each state's mean of it, in standard deviations; 0 where missing."""
        if isinstance(self.observation, GaussianObservation):
            return self.observation.whitened_residuals(states, self.y, independent=True)[0]
        assert self.scales is not None
        states = space_of(self.observation).wrap(states)
        moments = jax.vmap(self.observation.moments)(states)
        assert moments is not None
        means = jnp.nan_to_num(moments[0].reshape(len(states), -1), posinf=0, neginf=0)
        errors = shortest(
            jnp.nan_to_num(self.y) - means, observed_periods(self.observation, states[0])
        )
        return jnp.where(jnp.isnan(self.y), 0, safe_divide(errors, self.scales)).astype(
            states.dtype
        )


class Shares(NamedTuple):
    """The power of each likelihood that goes to transport, and the part that a line cannot take."""

    total: Observed
    curved: Observed


def shares_of(gaussianised: Gaussianised | None, forecast: Ensemble, y: Observed) -> Shares:
    """A little of every informative observation, and all of one far from linear and Gaussian."""
    if gaussianised is None:
        return Shares(jnp.ones_like(y), jnp.ones_like(y))
    members, centre = len(forecast), mean(forecast)[None]
    centre = inherited(space_of(gaussianised.observation), centre, forecast)
    ends, middle = gaussianised.residuals(forecast), gaussianised.residuals((forecast + centre) / 2)
    bending = mean((4 * middle - 2 * (ends + gaussianised.residuals(centre))) ** 2)
    gain = variance(ends) / (variance(ends) + 1)
    base = members / (members + constants.TRANSPORT_MEMBERS) * safe_sqrt(gain)
    unfit = bending / (bending + constants.BENDING)
    if gaussianised.scales is not None:
        true = gaussianised.observation.log_likelihood_terms(forecast, y)
        unfit = jnp.maximum(unfit, _unexplained(true, ends**2))
    curved = (1 - base) * unfit
    return Shares(base + curved, curved)


def _unexplained(true: PerMember, squares: PerMember) -> Observed:
    """The share of a log-likelihood's variance over the members that a Gaussian one misses."""
    possible = jnp.isfinite(true).all(axis=0)
    true, squares = anomalies(jnp.where(possible, true, 0)), anomalies(squares)
    lengths = safe_sqrt(mean(true**2) * mean(squares**2))
    correlation = safe_divide(-mean(true * squares), lengths, smallest_divisor(true))
    return jnp.where(possible, 1 - jnp.maximum(correlation, 0) ** 2, 1) ** 2


class MovedLines(NamedTuple):
    """The members after the transport, and for each variable what is left of its likelihood."""

    members: Ensemble
    left: State
    log_likelihoods: State
    effective_sizes: State
    number: Array

    @classmethod
    def unmoved(cls, members: Ensemble) -> "MovedLines":
        ones = jnp.ones_like(members[0])
        return cls(members, ones, 0 * ones, ones, jnp.zeros((), jnp.int32))


def transport_shares(
    key: PRNGKeyArray,
    prior: Ensemble,
    observation: AbstractObservation,
    y: Observed,
    shares: Shares,
    nearby: Nearby,
    radius: Scalar,
) -> MovedLines:
    """Each variable on its own line, by as high a power as leaves enough synthetic members.

    What is left of a Gaussian likelihood falls to the Kalman step. Any other takes more stages.
    """
    space, members, nearby = (
        space_of(observation),
        len(prior),
        nearby.first(constants.MOST_WEIGHING),
    )
    tapers = taper_at(nearby.distances, radius)
    # Silverman's bandwidth on a line, where transport takes the whole of an observation.
    kernel = (4 / (3 * members)) ** 0.4 * (shares.curved[nearby.indices] * tapers).max(axis=1)

    def advance(stage: MovedLines) -> MovedLines:
        sources = confine(space, _synthetic(subkey(key, stage.number), stage.members, kernel))
        sources = inherited(space, sources, jnp.tile(prior, (len(sources) // members, 1)))
        terms = raised(observation.log_likelihood_terms(sources, y), shares.total)

        def move(near: Array, taper: Array, left: Array, line: Array, targets: Array) -> tuple:
            return _move_line(
                raised(terms.T[near], left * taper[:, None]).sum(axis=0), line, targets
            )

        rows = nearby.indices, tapers, stage.left, sources.T, stage.members.T
        moved, power, gained, sizes = in_blocks(jax.vmap(move), *rows)
        moved = confine(space, jnp.where(stage.left > 0, moved.T, stage.members))
        moved = inherited(space, moved, prior)
        left = jnp.where(power < 0.999, stage.left * (1 - power), 0)
        sizes = jnp.where(stage.number == 0, sizes, stage.effective_sizes)
        return MovedLines(moved, left, stage.log_likelihoods + gained, sizes, stage.number + 1)

    start = MovedLines.unmoved(prior)
    if isinstance(observation, GaussianObservation):
        return advance(start)
    start = vary_like(start, key, observation, y, radius)
    return bounded_while_loop(lambda stage: jnp.any(stage.left > 0), advance, start, _MOST_STAGES)


def _synthetic(
    key: PRNGKeyArray, ensemble: Ensemble, kernel: State
) -> Float[Array, "sources state"]:
    """Pairs of draws around each member, which hold the share `kernel` of each variance."""
    members, size = ensemble.shape
    pairs = -(-constants.LOCAL_SYNTHETIC_MEMBERS // (2 * members))
    noise = gaussian(key, (pairs * members, size), ensemble.dtype)
    noise *= safe_sqrt(kernel * mean(anomalies(ensemble) ** 2) / mean(noise**2))
    centres = mean(ensemble) + jnp.sqrt(1 - kernel) * anomalies(ensemble)
    return jnp.tile(centres, (2 * pairs, 1)) + jnp.vstack([noise, -noise])


def _move_line(log_likelihoods: Array, line: Array, targets: Array) -> tuple[Array, ...]:
    """One variable's members with the weighted variance, the power taken, its fit, and the size."""
    even, members = equal_weights(line), len(targets)
    power = largest_power(even, log_likelihoods, SIZE_KEPT)
    weights, gained = reweigh(even, raised(log_likelihoods, power))
    centre = jnp.sum(weights * line)
    moved = sorted_move(line, weights, targets)[0] - centre
    # Uneven weights on the members underestimate a variance, as few members do.
    unevenness = jnp.sum(weights.reshape(-1, members).sum(axis=0) ** 2)
    wanted = (
        jnp.sum(weights * (line - centre) ** 2)
        * (1 - 1 / members)
        / jnp.maximum(1 - unevenness, 0.25)
    )
    scale = safe_sqrt(variance_ratio(wanted, jnp.mean(moved**2)))
    return centre + scale * moved, power, gained, effective_size(weights)
