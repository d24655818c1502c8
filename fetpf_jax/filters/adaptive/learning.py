"""Adaptive inflation, shrinkage and radius, by online Fisher scoring of the marginal likelihood.

With a cycle's score S and the mean information J, a setting's logarithm becomes
`(1 - DECAY) * theta + rate * S / (J + 1)`.

Each setting is what the ensemble suggests, times `exp(theta)`. The inflation is never learnt below
its start. A target's odds start at its rows over the number of members.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ...core.fields import Real
from . import constants

# Guards against outliers, which should teach little: 5 standard deviations of an innovation, and 3
# of a step. A setting stays within a factor of exp(3) of its start.
MAX_SQUARED_INNOVATION, _LONGEST_STEP, RANGE = 25, 3.0, 3.0


class Evidence(NamedTuple):
    """The derivative of a cycle's log-likelihood by one setting, and that derivative's variance."""

    score: Scalar
    information: Scalar


class Setting(NamedTuple):
    """A setting's departure from its start, in logarithms, and a cycle's mean information on it."""

    value: Scalar
    information: Scalar

    def learn(self, evidence: Evidence, rate: Real, lowest: Real = -RANGE) -> "Setting":
        """Decay the setting toward 0, and take the share `rate` of a step of Fisher scoring."""
        information = self.information
        information += constants.RUNNING_MEAN_RATE * (evidence.information - information)
        step = evidence.score / (jnp.maximum(information, evidence.information / 2) + 1)
        step = rate * jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        value = (1 - constants.DECAY) * self.value + step
        # One that was set outside the range may stay there.
        limits = jnp.minimum(lowest, self.value), jnp.maximum(RANGE, self.value)
        return Setting(jnp.clip(value, *limits), information)


def learning_rate(members: int) -> float:
    """The rate falls with N, so that chance cannot move a large ensemble from the exact filter."""
    return constants.LEARNING_RATE / members**0.5


class InUse(NamedTuple):
    """The settings of one analysis. The inflation is a factor on the anomalies."""

    inflation: Scalar
    shrinkage: Scalar
    radius: Scalar


class Memory(NamedTuple):
    """What an adaptive filter has learnt. Stored states hold its leaves, in this order.

    Attributes:
        inflation, shrinkage, radius: How far each has moved from what the ensemble suggests.
        average: The running mean of the forecast's non-Gaussianity or, in a localized analysis, of
            the effective number of observations per variable.
        analyses: How many analyses it has made.
        used: The latest `InUse`, as one leaf.
    """

    inflation: Setting
    shrinkage: Setting
    radius: Setting
    average: Scalar
    analyses: Scalar
    used: Float[Array, "3"]

    @classmethod
    def blank(cls, dtype: Any) -> "Memory":
        zero = jnp.zeros((), dtype)
        untouched = Setting(zero, zero)
        return cls(untouched, untouched, untouched, zero, zero, jnp.stack([zero + 1, zero, zero]))

    @property
    def in_use(self) -> InUse:
        return InUse(*self.used)

    def using(self, settings: InUse) -> "Memory":
        return self._replace(used=jnp.stack(settings))

    def averaged(self, latest: Scalar) -> "Memory":
        """Count one more analysis, and take its value into the running mean."""
        analyses = self.analyses + 1
        weight = jnp.maximum(1 / analyses, constants.RUNNING_MEAN_RATE)
        average = self.average + weight * (latest - self.average)
        return self._replace(average=average, analyses=analyses)


class Target(NamedTuple):
    """Rows whose inner product is the target at the forecast's size, and its share of the prior.

    Attributes:
        offsets: Errors that all members may share. A localized analysis adds them to its prior.
    """

    rows: Float[Array, "rows state"]
    gamma: Scalar
    mu: Scalar
    chosen: Array | int
    offsets: Float[Array, "offsets state"] | None = None


def target_share(rows: int, members: int, memory: Memory) -> Scalar:
    """Give the target's share. It starts as if its rows were pooled with the members."""
    odds = rows / members * jnp.exp(memory.shrinkage.value)
    return odds / (1 + odds)
