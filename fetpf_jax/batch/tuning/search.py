"""The search for a few settings by the losses of long runs.

A gradient that is cut every few cycles cannot see a lost track, so it leads toward too little
spread. Here it only proposes a start. Two evolution strategies follow, and each of their
generations is one batch, whose candidates share a truth that no other generation has.

CMA-ES (Hansen, 2016) finds the way on short runs, since it learns the directions of valleys. But
it follows the best ranks, and so favours settings that are sometimes lucky and sometimes lost.
Therefore the search ends by descending the mean loss of whole runs.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._jax.draws import subkey
from .scoring import Scorer
from .vector import Point, Vector

# These steps in a free coordinate span an inflation's few percent, and a radius's factors.
_RUNGS = 0.02 * 4.0 ** np.arange(5)
_WIDEST = 1.0  # A coordinate that is level over so long a step may lie on a plateau.
_STRIDES = np.array([-4.0, -2.0, 2.0, 4.0])  # These look beyond one.
_MOST_CLIMBS = 4
_SHORTENING = 4
_FEWEST_CANDIDATES = 12
_MOST_ROUNDS = 10  # For each stage.
_OUTLIER = 3  # A loss counts up to so many interquartile ranges above the upper quartile.

Race = Callable[[Sequence[Point]], Float[np.ndarray, " candidates"]]


class Judged(NamedTuple):
    """A point, and its losses on the runs that judge all points."""

    point: Point
    losses: Float[np.ndarray, " replicates"]

    def rank(self) -> tuple[int, float]:
        """Fewer failures come first, and then the lower loss."""
        failed = np.isnan(self.losses)
        return int(failed.sum()), float(self.losses[~failed].sum())

    def clearly_beats(self, other: "Judged") -> bool:
        """Whether the gain is more than the standard error of a score, and than round-off."""
        (failures, loss), (other_failures, other_loss) = self.rank(), other.rank()
        margin = max(_deviation(self.losses) * len(self.losses) ** 0.5, 1e-3 * abs(loss))
        return (failures, loss + margin) < (other_failures, other_loss)


class Found(NamedTuple):
    """The best point, whether the search was still gaining, and the coordinates of no effect."""

    point: Point
    gaining: bool
    idle: np.ndarray


def search(scorer: Scorer, vector: Vector, proposal: Point, generations: int) -> Found:
    """Search from the start or the proposal, whichever is better.

    Args:
        scorer: Its runs judge the start, the gradient's proposal, and the end of each round.
        generations: The most that each of its three stages may take.
    """
    numbers = itertools.count()

    def judged(point: Point, runs: Scorer = scorer) -> Judged:
        return Judged(point, runs.totals(vector.unpack(point))[0])

    def race_on(runs: Scorer) -> Race:
        def race(points: Sequence[Point]) -> np.ndarray:
            fresh = dataclasses.replace(runs, key=subkey(runs.key, -1 - next(numbers)))
            return fresh.race([vector.unpack(x) for x in points])

        return race

    def noise_at(point: Point) -> float:
        return _deviation(judged(point, short).losses)

    def improved(best: Judged, means: Iterator[Point]) -> tuple[Judged, bool]:
        """Take rounds of generations while they gain. Say whether the last one still did."""
        # More settings need more generations to show a gain.
        length = min(3 + len(proposal) // 2, generations)
        for _ in range(min(generations // length, _MOST_ROUNDS)):
            # The last means scatter around the optimum, so their average is nearer to it.
            latest = judged(np.mean(list(itertools.islice(means, length))[length // 2 :], axis=0))
            gaining = latest.clearly_beats(best)
            best = min(best, latest, key=Judged.rank)
            if not gaining:
                return best, False
        return best, True

    def descended(best: Judged) -> tuple[Judged, bool, Point]:
        """Go through the three stages. Give the last ladder's widths too."""
        centre, widths = _climb(race_on(short), noise_at, best.point)
        best, gaining = improved(
            best, _by_ranks(race_on(short), centre, widths / 2, population, rng)
        )
        centre, widths = _climb(race_on(short), noise_at, best.point)
        # Wide steps keep a distance from settings that lose track, and narrow ones then go nearer.
        for share in (1 / 2, 1 / 4):
            best, gaining = improved(
                best, _by_means(race_on(scorer), centre, share * widths, population, rng)
            )
            centre = best.point
        return best, gaining, widths

    def beyond_plateau(best: Judged, widths: Point) -> Judged:
        """Try long strides in each coordinate that seemed level, and give the best of them.

        A ladder has one truth, whose noise can hide a gain that the mean of many runs shows.
        """
        level = np.eye(len(widths))[widths == _WIDEST]
        tried = [judged(best.point + stride * axis, short) for axis in level for stride in _STRIDES]
        return judged(min(tried, key=Judged.rank).point) if tried else best

    short = scorer.shortened(_SHORTENING)
    population = scorer.replicates * -(-_FEWEST_CANDIDATES // scorer.replicates)
    rng = np.random.default_rng(int(jax.random.randint(scorer.key, (), 0, 2**30)))
    best, gaining, widths = descended(min(judged(0 * proposal), judged(proposal), key=Judged.rank))
    for _ in range(_MOST_CLIMBS):
        further = beyond_plateau(best, widths)
        if not further.clearly_beats(best):
            return Found(best.point, gaining, widths == 0)
        best, gaining, widths = descended(further)
    return Found(best.point, True, widths == 0)


def _deviation(losses: np.ndarray) -> float:
    finite = losses[np.isfinite(losses)]
    return float(finite.std()) if finite.size else 0.0


def _climb(race: Race, noise_at: Callable[[Point], float], centre: Point) -> tuple[Point, Point]:
    """Try a ladder of steps in each coordinate, and take the best while it is plainly better.

    That leaves a plateau, where every track is lost. Return the last centre, and for each
    coordinate the longest step that does not plainly raise the loss; or 0 if it has no effect.
    """
    steps = np.multiply.outer([_RUNGS, -_RUNGS], np.eye(len(centre)))
    climb = 0
    while True:
        climb += 1
        points = centre + steps.reshape(-1, len(centre))
        losses, plain = race([*points, centre]), 2 * noise_at(centre)
        # The shortest steps change little, so their median has less noise than the centre alone.
        at_centre, losses = losses[-1], losses[:-1].reshape(steps.shape[:-1])
        here = np.median([at_centre, *losses[:, 0].ravel()])
        if climb == _MOST_CLIMBS or not losses.min() < here - plain:
            break
        centre = points[np.argmin(losses)]
    level = losses.min(axis=0) <= here + plain
    widths = np.clip(np.max(_RUNGS[:, None] * level, axis=0), _RUNGS[0], _WIDEST)
    return centre, widths * (losses != at_centre).any(axis=(0, 1))


def _by_ranks(
    race: Race, centre: Point, widths: Point, population: int, rng: np.random.Generator
) -> Iterator[Point]:
    """Yield the mean of CMA-ES after each generation."""
    import cmaes

    strategy = cmaes.CMA(0 * centre, 1.0, seed=int(rng.integers(2**30)), population_size=population)
    while True:
        draws = [strategy.ask() for _ in range(population)]
        losses = race([centre + widths * x for x in draws])
        strategy.tell(list(zip(draws, losses.tolist(), strict=True)))
        yield centre + widths * strategy.mean


def _by_means(
    race: Race, centre: Point, widths: Point, population: int, rng: np.random.Generator
) -> Iterator[Point]:
    """Yield the centre after each step against the draws' correlation with their losses."""
    while True:
        draws = rng.normal(size=(-(-population // 2), len(centre)))
        draws = np.vstack([draws, -draws])[:population]  # Mirrored pairs cancel the curvature.
        losses = race(list(centre + widths * draws))
        if np.isfinite(losses).any():
            lower, upper = np.quantile(losses[np.isfinite(losses)], [0.25, 0.75])
            losses = np.minimum(losses, upper + _OUTLIER * (upper - lower))
            scores = (losses - losses.mean()) / (losses.std() or 1)
            centre = centre - widths * (scores @ draws) / population
        yield centre
