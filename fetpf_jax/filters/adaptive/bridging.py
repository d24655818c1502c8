"""The particle half of the localized filter, by likelihood splitting (Frei and Künsch, 2013).

Transport takes `p(y_j | x) ** alpha_j`, one variable's marginal at a time, and leaves the rest to a
Kalman step. The bridging power `alpha_j` rises to 1 where the observation operator is curved.

Where the operator is linear, the power grows with the observation's Kalman gain and with the number
of members. A likelihood with `moments` also gives transport what a Gaussian misses of it, and one
without them gives transport everything.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax.draws import gaussian, subkey
from ..._jax.linalg import safe_divide, safe_sqrt, smallest_divisor, variance_ratio
from ..._jax.loops import bounded_while_loop, vary_like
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
from ...localization.neighbours import Neighbours, in_blocks
from ...models.observations import (
    AbstractObservation,
    GaussianObservation,
    Observed,
    PerMember,
    observed_periods,
)
from ...spaces.angles import shortest
from ...spaces.space import Space
from ...transport.exact.sorted import sorted_move
from ..tempering import tempering_power, to_power
from . import constants
from .learning import MAX_SQUARED_INNOVATION
from .posterior import STAGE_ESS_RATIO

_MAX_STAGES = 16


class GaussianApproximation(NamedTuple):
    """The Gaussian likelihood that a Kalman step takes in place of the true one.

    Attributes:
        scales: The standard deviations of the errors; None where the true one is Gaussian.
    """

    space: Space
    observation: AbstractObservation
    y: Observed
    scales: Observed | None

    @classmethod
    def around(
        cls, space: Space, observation: AbstractObservation, forecast: Ensemble, y: Observed
    ) -> "GaussianApproximation | None":
        """Fit it around the forecast. Return None if the likelihood has no `moments`."""
        if isinstance(observation, GaussianObservation):
            return cls(space, observation, y, None)
        moments = jax.vmap(observation.moments)(space.wrap(forecast))
        if moments is None:
            return None
        noise = mean(moments[1].reshape(len(forecast), -1)).astype(y.dtype)
        noise = jnp.where(jnp.isfinite(noise), noise, 0)  # A heavy tail is for transport alone.
        plain = cls(space, observation, y, safe_sqrt(noise)).residuals(forecast)
        # An outlier may be one of a heavy tail, which only transport can tell.
        surprise = mean(plain) ** 2 / (1 + variance(plain))
        return cls(
            space,
            observation,
            y,
            safe_sqrt(noise * jnp.maximum(surprise / MAX_SQUARED_INNOVATION, 1)),
        )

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
        states = self.space.wrap(states)
        moments = jax.vmap(self.observation.moments)(states)
        assert moments is not None
        means = jnp.nan_to_num(moments[0].reshape(len(states), -1), posinf=0, neginf=0)
        errors = shortest(
            jnp.nan_to_num(self.y) - means, observed_periods(self.observation, states[0])
        )
        return jnp.where(jnp.isnan(self.y), 0, safe_divide(errors, self.scales)).astype(
            states.dtype
        )


class BridgingPowers(NamedTuple):
    """The power of each likelihood that goes to transport, and the part of it due to curvature."""

    total: Observed
    curved: Observed


def bridging_powers(
    approximation: GaussianApproximation | None, forecast: Ensemble, y: Observed
) -> BridgingPowers:
    """Give transport a little of each sharp observation, and all of one that is far from linear."""
    if approximation is None:
        return BridgingPowers(jnp.ones_like(y), jnp.ones_like(y))
    members, centre = len(forecast), mean(forecast)[None]
    centre = approximation.space.inherited(centre, forecast)
    ends = approximation.residuals(forecast)
    middle = approximation.residuals((forecast + centre) / 2)
    curvature = mean((4 * middle - 2 * (ends + approximation.residuals(centre))) ** 2)
    gain = variance(ends) / (variance(ends) + 1)
    base = members / (members + constants.TRANSPORT_MEMBERS) * safe_sqrt(gain)
    unfit = curvature / (curvature + constants.CURVATURE_SCALE)
    if approximation.scales is not None:
        true = approximation.observation.log_likelihood_terms(forecast, y)
        unfit = jnp.maximum(unfit, _unexplained(true, ends**2))
    curved = (1 - base) * unfit
    return BridgingPowers(base + curved, curved)


def _unexplained(true: PerMember, squares: PerMember) -> Observed:
    """The share of a log-likelihood's variance over the members that a Gaussian one misses."""
    possible = jnp.isfinite(true).all(axis=0)
    true = anomalies(jnp.where(possible, true, 0))
    squares = anomalies(squares)
    lengths = safe_sqrt(mean(true**2) * mean(squares**2))
    correlation = safe_divide(-mean(true * squares), lengths, smallest_divisor(true))
    return jnp.where(possible, 1 - jnp.maximum(correlation, 0) ** 2, 1) ** 2


class MarginalTransport(NamedTuple):
    """The members after the transport, and for each variable what is left of its likelihood."""

    members: Ensemble
    left: State
    log_likelihoods: State
    effective_sizes: State
    number: Array

    @classmethod
    def unmoved(cls, members: Ensemble) -> "MarginalTransport":
        ones = jnp.ones_like(members[0])
        return cls(members, ones, 0 * ones, ones, jnp.zeros((), jnp.int32))


def transport_marginals(
    key: PRNGKeyArray,
    space: Space,
    prior: Ensemble,
    observation: AbstractObservation,
    y: Observed,
    powers: BridgingPowers,
    nearby: Neighbours,
    radius: Scalar,
) -> MarginalTransport:
    """Transport each variable on its own, by the highest power that keeps enough members.

    What is left of a Gaussian likelihood falls to the Kalman step. Any other takes more stages.
    """
    members = len(prior)
    nearby = nearby.first(constants.MAX_WEIGHT_OBSERVATIONS)
    tapers = nearby.taper(radius)
    # Silverman's bandwidth in one dimension, where transport takes the whole of an observation.
    kernel = (4 / (3 * members)) ** 0.4 * (powers.curved[nearby.indices] * tapers).max(axis=1)

    def advance(stage: MarginalTransport) -> MarginalTransport:
        sources = space.confine(_synthetic(subkey(key, stage.number), stage.members, kernel))
        sources = space.inherited(sources, jnp.tile(prior, (len(sources) // members, 1)))
        terms = to_power(observation.log_likelihood_terms(sources, y), powers.total)

        def move(
            near: Array, taper: Array, left: Array, marginal: Array, destinations: Array
        ) -> tuple:
            return _transport_marginal(
                to_power(terms.T[near], left * taper[:, None]).sum(axis=0), marginal, destinations
            )

        rows = nearby.indices, tapers, stage.left, sources.T, stage.members.T
        moved, power, gained, sizes = in_blocks(jax.vmap(move), *rows)
        moved = space.confine(jnp.where(stage.left > 0, moved.T, stage.members))
        moved = space.inherited(moved, prior)
        left = jnp.where(power < 0.999, stage.left * (1 - power), 0)
        sizes = jnp.where(stage.number == 0, sizes, stage.effective_sizes)
        return MarginalTransport(
            moved, left, stage.log_likelihoods + gained, sizes, stage.number + 1
        )

    start = MarginalTransport.unmoved(prior)
    if isinstance(observation, GaussianObservation):
        return advance(start)
    start = vary_like(start, key, observation, y, radius)
    return bounded_while_loop(lambda stage: jnp.any(stage.left > 0), advance, start, _MAX_STAGES)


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


def _transport_marginal(
    log_likelihoods: Array, marginal: Array, destinations: Array
) -> tuple[Array, ...]:
    """Move one variable. Return its members, the power taken, its fit and its effective size."""
    even, members = equal_weights(marginal), len(destinations)
    power = tempering_power(even, log_likelihoods, STAGE_ESS_RATIO)
    weights, gained = reweigh(even, to_power(log_likelihoods, power))
    centre = jnp.sum(weights * marginal)
    moved = sorted_move(marginal, weights, destinations)[0] - centre
    # Uneven weights on the members underestimate a variance, as few members do.
    unevenness = jnp.sum(weights.reshape(-1, members).sum(axis=0) ** 2)
    wanted = (
        jnp.sum(weights * (marginal - centre) ** 2)
        * (1 - 1 / members)
        / jnp.maximum(1 - unevenness, 0.25)
    )
    scale = safe_sqrt(variance_ratio(wanted, jnp.mean(moved**2)))
    return centre + scale * moved, power, gained, effective_size(weights)
