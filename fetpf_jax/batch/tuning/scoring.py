"""The losses of whole runs, without gradients."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._jax.compiler import compiled_quickly
from .problem import Free, Problem, Run, first_runs, segment_loss
from .sources import Panel, Simulated


@dataclasses.dataclass
class Tally:
    """What all the scorers of one tuning share.

    Attributes:
        counted: Which of the series count.
        cycles: How many have been filtered so far.
    """

    counted: np.ndarray
    cycles: int = 0


@dataclasses.dataclass(frozen=True)
class Scorer:
    """The losses of the same runs, with the same draws, at any free coordinates.

    Of many series, one replicate is several runs, whose lanes hold them all.
    """

    key: PRNGKeyArray
    problem: Problem
    segments: int
    runs: int
    tally: Tally

    @property
    def _lanes(self) -> int:
        source = self.problem.source
        return len(source.scored) if isinstance(source, Panel) else 1

    @property
    def replicates(self) -> int:
        return self.runs // self._lanes

    def shortened(self, factor: int) -> "Scorer":
        """Make simulated runs shorter by this factor. A series stays whole."""
        source = self.problem.source
        if not isinstance(source, Simulated):
            return self
        source = dataclasses.replace(source, spinup=np.int32(source.spinup // factor))
        problem = dataclasses.replace(self.problem, source=source)
        return dataclasses.replace(self, problem=problem, segments=-(-self.segments // factor))

    def by_series(
        self, candidates: Sequence[Free], common: bool = False
    ) -> tuple[Float[np.ndarray, "replicates series"], Int[np.ndarray, " series"]]:
        """Give summed losses, NaN after a failure; and the cycles that each series' sums hold.

        Args:
            candidates: One for each replicate. The last serves any replicates that are left.
            common: Give all replicates the same truth and draws.
        """
        layout, runs = self.problem.layout, self.replicates * self._lanes
        key, problem = layout.share((self.key, self.problem))
        batch = first_runs(key, problem, self._lanes if common else None)
        rows = np.arange(layout.size) // self._lanes
        chosen = np.minimum(rows, len(candidates) - 1)
        free = layout.split(jax.tree.map(lambda *x: np.stack(x)[chosen], *candidates))
        totals = np.zeros((self.replicates, len(self.tally.counted)))
        counts = np.zeros(len(self.tally.counted), int)
        for index in range(self.segments):
            losses, (batch, *rest) = compiled_quickly(
                _advance, problem, free, batch, np.int32(index)
            )
            losses, scored, status, series = (x[:runs] for x in layout.gather((losses, *rest)))
            losses = np.where((status == 0) & np.isfinite(losses), losses, np.nan)
            np.add.at(totals, (rows[:runs], series), losses)
            np.add.at(counts, series, scored)
        self.tally.cycles += runs * self.segments * problem.source.length
        return totals, counts

    def totals(self, free: Free) -> tuple[Float[np.ndarray, " replicates"], int]:
        """Give each replicate's summed loss, or NaN; and the cycles that all those sums hold."""
        totals, counts = self.by_series([free])
        return totals[:, self.tally.counted].sum(axis=1), int(counts[self.tally.counted].sum())

    def race(self, candidates: Sequence[Free]) -> Float[np.ndarray, " candidates"]:
        """Give each candidate's summed loss on a common truth. A failure's is infinite."""
        starts = range(0, len(candidates), self.replicates)
        batches = [self.by_series(candidates[k : k + self.replicates], True)[0] for k in starts]
        totals = np.vstack(batches)[: len(candidates), self.tally.counted].sum(axis=1)
        return np.where(np.isnan(totals), np.inf, totals)


def _advance(problem: Problem, free: Free, runs: Run, index: Array) -> tuple:
    """Filter the next segment of every run, each at its own coordinates."""
    return problem.layout.map(
        lambda shared, own: segment_loss(own[0], shared[0], own[1], shared[1]),
        (problem, index),
        (free, runs),
    )
