"""What the adaptive filter learns: one small step per cycle up the observations' likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Scalar

from ...numerics.linalg import safe_sqrt

LARGEST_SQUARE = 25  # Of a normalised innovation, so that one outlier teaches little.
_AVERAGING = 0.05  # The weight of the latest cycle in the mean information.
_LONGEST_STEP = 3.0


class Evidence(NamedTuple):
    """The derivative of a cycle's log-likelihood by one setting, and that derivative's variance."""

    score: Scalar
    information: Scalar


class Rule(NamedTuple):
    """How a setting is learnt.

    Attributes:
        lowest, highest: The range of the setting.
        floor: Added to the information, so that a cycle with little of it takes a short step.
        pull: The share of its value that the setting loses in each cycle.
        scepticism: How many of its standard deviations the score must exceed, to raise the setting.
        rate: The share of a full step that one cycle takes.
    """

    lowest: float
    highest: float
    floor: float = 1.0
    pull: float = 0.005
    scepticism: float = 0.0
    rate: float = 0.02


class Setting(NamedTuple):
    """A setting's departure from its start, in logarithms, and a cycle's mean information on it."""

    value: Scalar
    information: Scalar

    def learn(self, evidence: Evidence, rule: Rule) -> "Setting":
        """A short step of Fisher scoring, pulled back toward 0."""
        information = self.information + _AVERAGING * (evidence.information - self.information)
        score = evidence.score - rule.scepticism * safe_sqrt(information)
        step = score / (jnp.maximum(information, evidence.information / 2) + rule.floor)
        value = (1 - rule.pull) * self.value + rule.rate * jnp.clip(
            step, -_LONGEST_STEP, _LONGEST_STEP
        )
        return Setting(jnp.clip(value, rule.lowest, rule.highest), information)
