"""The adaptive filter's settings for one analysis of fields.

It learns as it does in `assimilate`, from the predicted values, but in longer steps at first, as a
costly model has few cycles. There may be only one, so the first settings are cross-validated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from .._jax.compiler import compiled_quickly
from ..core.ensemble import mean, variance
from ..filters.adaptive.learning import Memory, learning_rate, target_share
from ..filters.adaptive.local import analyse_locally, learn_locally, responses_of, settings_at
from ..localization.neighbours import Neighbours
from ..localization.radius import true_squares
from ..models.observations import Observed
from ..spaces.space import PLAIN
from .search import Surface, columns_of
from .tiles import Tile, TilePlan, tape, target_of, target_scale

Predicted = Callable[[float], tuple[Tile, Neighbours]]
"""For a radius, the predicted values as a tile, and each one's observations at other places."""

_FIRST_RATE, _FEW = 0.25, 10  # That of learning; it is halved for this many observed places.
_INFLATION_STEPS = 4  # Steps of learning the inflation on the first cycle's observations.
_LONGEST_STEP = np.log(1.25)  # Of the radius, from one cycle to the next.
_SHRINKAGES, _OFFSETS = (0.0, -3.0, -1.5, 1.5, 3.0), (0.0, 0.25, 0.5, 1.0, 2.0)
_PAIRS, _BIN = 300, 2**0.5
_HALF_TAPER = 1.23  # The distance at which the taper is a half, in radii.
_RADIUS_SHARE = 0.5  # What is best for one analysis uses up the members' rank in a few.


def suggested_radius(
    surface: Surface, members: np.ndarray, places: np.ndarray, spacing: float
) -> float:
    """Estimate the localization radius, from pairs of one variable's values at growing distances.

    Sample correlations lose half of their best weight at some distance, and the taper is matched to
    that. Only a share of that radius is taken, since it must serve for many cycles.
    """
    count, rng = len(members), np.random.default_rng(0)
    unit_anomalies = members - members.mean(axis=0, dtype=float)
    lengths = np.linalg.norm(unit_anomalies, axis=0)
    unit_anomalies = (unit_anomalies / np.where(lengths > 0, lengths, 1))[:, lengths > 0]
    places = places[lengths > 0]
    if len(columns_of(places)[0]) < 2:
        return spacing
    tree, distance = surface.search(places).tree, spacing
    centres = rng.integers(len(places), size=_PAIRS)
    while True:
        near, far = (
            tree.query_ball_point(tree.data[centres], x * distance) for x in (_BIN**-0.5, _BIN**0.5)
        )
        rings = [
            np.setdiff1d(outer, inner).astype(int) for inner, outer in zip(near, far, strict=True)
        ]
        pairs = np.array(
            [
                (k, x)
                for k, ring in zip(centres, rings, strict=True)
                if len(ring)
                for x in rng.choice(ring, 4)
            ]
        )
        if len(pairs):
            sampled = np.mean(
                np.sum(unit_anomalies[:, pairs[:, 0]] * unit_anomalies[:, pairs[:, 1]], axis=0) ** 2
            )
            if true_squares(sampled, count) < sampled / 2:
                break
        if min(map(len, far)) == len(places):
            break
        distance *= _BIN
    return _RADIUS_SHARE * distance / _BIN**0.5 / _HALF_TAPER


def _analyse(
    plan: TilePlan,
    predicted: Tile,
    nearby: Neighbours,
    memory: Memory,
    radius: Scalar,
    rate: Scalar,
) -> tuple[TilePlan, Memory, Observed]:
    """Analyse the predicted values. Return the tiles' plan, the next memory and the scores."""
    members = predicted.members
    plan = plan._replace(
        gamma=target_share(len(predicted.target), len(members), memory),
        mu=target_scale(members, predicted.target, plan.variances),
    )
    entries: list = []
    observation = tape(plan.variances, entries, replaying=False)
    target = target_of(plan, predicted)
    responses = responses_of(PLAIN, members, observation, plan.y, nearby)
    settings, memory = settings_at(
        radius, memory, responses, len(members), target, plan.filter.inflation
    )
    settings = settings._replace(mixes=False)
    done = analyse_locally(
        plan.key, PLAIN, members, observation, plan.y, responses, nearby, settings, target
    )
    plan = plan._replace(settings=settings, residuals=tuple(entries))
    # The logarithmic score, since a squared error would not mind a spread that is too small.
    expected = variance(done.members) + plan.variances
    scores = (mean(done.members) - plan.y) ** 2 / expected + jnp.log(expected)
    return plan, learn_locally(memory, done, rate), scores


class _Trial(NamedTuple):
    """One choice of the settings."""

    plan: TilePlan
    predicted: Predicted
    memory: Memory
    radius: float

    def run(self, rate: float, *, left_out: bool = False) -> tuple[TilePlan, Memory, Observed]:
        tile, others = self.predicted(self.radius)
        numbers = (jnp.asarray(x, float) for x in (self.radius, rate))
        nearby = others if left_out else tile.nearby
        return compiled_quickly(_analyse, self.plan, tile, nearby, self.memory, *numbers)

    def with_setting(self, name: str, value: float) -> "_Trial":
        setting = getattr(self.memory, name)._replace(value=jnp.asarray(value, float))
        return self._replace(memory=self.memory._replace(**{name: setting}))

    def with_inflation(self, rate: float) -> "_Trial":
        trial = self.with_setting("inflation", 0.0)
        for _ in range(_INFLATION_STEPS):
            trial = trial.with_setting("inflation", float(trial.run(rate)[1].inflation.value))
        return trial


def _one_standard_error(trials: Sequence[_Trial]) -> _Trial:
    """The one-standard-error rule, on how well observations predict those at other places."""
    scores = np.array([trial.run(0, left_out=True)[2] for trial in trials])
    scores = scores[:, ~np.isnan(trials[0].plan.y)]
    excess, count = scores - min(scores, key=np.mean), scores.shape[1]
    chance = (0.5 + 20 / count) * excess.std(axis=1) / count**0.5  # It is much for few data.
    return trials[int(np.argmax(excess.mean(axis=1) <= chance))]


def _cross_validated(trial: _Trial, limits: tuple[float, float], rate: float) -> _Trial:
    """Choose the settings in turn. The suggested radius is preferred, and then the shortest."""
    steps = np.arange(np.log(max(limits[0], trial.radius / 50)), np.log(4 * trial.radius), 0.5)
    radii = dict.fromkeys(np.clip([trial.radius, *np.exp(steps)], *limits).tolist())
    trial = trial.with_inflation(rate)
    trial = _one_standard_error([trial._replace(radius=x) for x in radii])
    # An error that all members share comes next, or the shrinkage would be chosen to hide it.
    plans = [trial.plan._replace(offset=jnp.asarray(x)) for x in _OFFSETS]
    trial = _one_standard_error([trial._replace(plan=x) for x in plans]).with_inflation(rate)
    trial = _one_standard_error([trial.with_setting("shrinkage", x) for x in _SHRINKAGES])
    return _one_standard_error([trial._replace(radius=x) for x in radii])


def plan_adaptive(
    plan: TilePlan,
    predicted: Predicted,
    memory: Memory | None,
    suggest: Callable[[], float],
    limits: tuple[float, float],
    places: int,
) -> tuple[TilePlan, Memory]:
    """The plan of the adaptive filter, and its next memory.

    Args:
        limits: The least and the most that the radius may be.
        places: How many different ones are observed.
    """
    plan = plan._replace(offset=jnp.asarray(0.0))
    memory = memory or Memory.blank(float)
    analyses = float(memory.analyses)
    rate = _FIRST_RATE * places / (places + _FEW) / (1 + analyses / _INFLATION_STEPS)
    # What was learnt of the radius is a step that is still to be taken.
    step = np.clip(float(memory.radius.value), -_LONGEST_STEP, _LONGEST_STEP)
    radius = float(memory.in_use.radius) * np.exp(step) or suggest()
    trial = _Trial(plan, predicted, memory, float(np.clip(radius, *limits)))
    if not memory.in_use.radius:
        trial = _cross_validated(trial, limits, rate)
    rate = max(rate, learning_rate(len(predicted(trial.radius)[0].members)))
    plan, memory, _ = trial.with_setting("radius", 0.0).run(rate)
    return plan, memory._replace(analyses=jnp.asarray(analyses + 1, float))
