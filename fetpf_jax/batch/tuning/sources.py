"""Where tuning gets its cycles, a segment at a time: from simulations, a series or many."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...core.ensemble import State
from ...models.clock import tick
from ...models.driven import Inputs, Model, first_model, row_of
from ...models.simulation import first_state, simulate_cycles
from ...spaces.structure import Structure


class Segment(NamedTuple):
    """Some cycles of one run, as arrays of NumPy or JAX.

    Attributes:
        scored: Which of them count.
        start, origin: The time before the first of them, and that before cycle 0.
        first: The number of the first.
        lap: Tells apart the times that a run goes through a series.
        series: Which of several they belong to.
    """

    observations: Any
    truth: Any
    times: Any
    scored: Any
    start: Any
    origin: Any
    first: Any
    lap: Any
    inputs: Any
    series: Any = 0


class Simulated(eqx.Module):
    """Each run has an endless truth of its own. Cycles before `spinup` are not scored."""

    model: Model
    length: int = eqx.field(static=True)
    spinup: int | np.int32 = 0
    form: ClassVar[None] = None

    def lane(self, run: Array) -> None:
        return None

    def begin(self, key: PRNGKeyArray, inputs: Inputs) -> State:
        return first_state(key, first_model(self.model, inputs))

    def segment(
        self, key: PRNGKeyArray, state: State | None, index: Array, inputs: Inputs, lane: None
    ) -> tuple[State, Segment]:
        assert state is not None
        cycles = index * self.length + jnp.arange(self.length, dtype=jnp.int32)
        own = row_of(inputs, cycles)
        truth, observations = simulate_cycles(key, self.model, state, cycles, None, own)
        start = tick(0.0, cycles[0], first_model(self.model, inputs).interval)
        segment = Segment(
            observations, truth, None, cycles >= self.spinup, start, 0.0, cycles[0], 0, own
        )
        return truth[-1], segment


class Recorded(eqx.Module):
    """All runs go through one series, again and again. Its arrays have a row per segment."""

    observations: Float[Array, "segments cycles observed"]
    truth: Float[Array, "segments cycles state"] | None
    times: Float[Array, "segments cycles"] | None
    scored: Bool[Array, "segments cycles"]
    starts: Float[Array, " segments"]
    form: Structure | None = eqx.field(static=True, default=None)
    staggered: bool = eqx.field(static=True, default=False)

    @property
    def length(self) -> int:
        return self.scored.shape[1]

    @property
    def lap(self) -> int:
        """The segments in which a run goes through its data once."""
        return len(self.starts)

    def lane(self, run: Array) -> Array | None:
        """If `staggered`, the steps by which a run sets out late, so that a step sees all parts."""
        return run % self.lap if self.staggered else None

    def begin(self, key: PRNGKeyArray, inputs: Inputs) -> None:
        return None

    def segment(
        self, key: PRNGKeyArray, state: State | None, index: Array, inputs: Inputs, lane: Any
    ) -> tuple[None, Segment]:
        count, length = self.scored.shape
        lap, position = jnp.divmod(index if lane is None else jnp.maximum(index - lane, 0), count)
        arrays = self.observations, self.truth, self.times, self.scored, self.starts
        rows = jax.tree.map(lambda x: x[position], arrays)
        own = row_of(inputs, position * length + jnp.arange(length))
        return None, Segment._make((*rows, self.starts[0], position * length, lap, own, 0))


class Panel(eqx.Module):
    """Many series, laid end to end in lanes. Each run goes along one lane, again and again.

    So a step sees a mini-batch: one segment from each lane.

    Attributes:
        segments: With leading axes of lanes and of segments.
        count: The number of series.
    """

    segments: Segment
    count: int = eqx.field(static=True)
    form: Structure | None = eqx.field(static=True)

    @property
    def scored(self) -> Bool[Array, "lanes segments cycles"]:
        return self.segments.scored

    @property
    def length(self) -> int:
        return self.scored.shape[2]

    @property
    def lap(self) -> int:
        return self.scored.shape[1]

    def lane(self, run: Array) -> Array:
        return run % len(self.scored)

    def begin(self, key: PRNGKeyArray, inputs: Inputs) -> None:
        return None

    def segment(
        self, key: PRNGKeyArray, state: State | None, index: Array, inputs: Inputs, lane: Array
    ) -> tuple[None, Segment]:
        segment = jax.tree.map(lambda x: x[lane, index % self.lap], self.segments)
        return None, segment._replace(lap=index - segment.first // self.length)


Source = Simulated | Recorded | Panel
