"""Where tuning gets its cycles, a segment at a time: from simulations or from a series."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from ..assimilation.run import Observations
from ..core.ensemble import State
from ..models.clock import Times, tick
from ..models.driven import Inputs, Model, first_model, row_of
from ..models.simulation import first_state, simulate_cycles
from .objectives import Truth


class Segment(NamedTuple):
    observations: Observations
    truth: Truth | None
    times: Times | None
    scored: Bool[Array, " cycles"]
    start: Scalar  # The time before the first cycle.
    origin: Scalar | float  # The time before cycle 0.
    first: Array  # The number of the first cycle.
    lap: Array | int  # How often the series has been gone through.


class Simulated(eqx.Module):
    """Each run has an endless truth of its own. Cycles before `spinup` are not scored."""

    model: Model
    length: int = eqx.field(static=True)
    spinup: int = eqx.field(static=True, default=0)

    def begin(self, key: PRNGKeyArray, inputs: Inputs) -> State:
        return first_state(key, first_model(self.model, inputs))

    def segment(
        self, key: PRNGKeyArray, state: State | None, index: Array, inputs: Inputs
    ) -> tuple[State, Segment]:
        assert state is not None
        cycles = index * self.length + jnp.arange(self.length, dtype=jnp.int32)
        truth, observations = simulate_cycles(
            key, self.model, state, cycles, None, row_of(inputs, cycles)
        )
        start = tick(0.0, cycles[0], first_model(self.model, inputs).interval)
        segment = Segment(
            observations, truth, None, cycles >= self.spinup, start, 0.0, cycles[0], 0
        )
        return truth[-1], segment


class Recorded(eqx.Module):
    """All runs go through one series, again and again. Its arrays have a row per segment."""

    observations: Float[Array, "segments cycles observed"]
    truth: Float[Array, "segments cycles state"] | None
    times: Float[Array, "segments cycles"] | None
    scored: Bool[Array, "segments cycles"]
    starts: Float[Array, " segments"]

    @classmethod
    def cut(
        cls,
        series: tuple[Observations, Truth | None, Times | None],
        start: float,
        interval: float,
        scored: range,
        longest: int,
    ) -> "Recorded":
        """The series up to the end of its `scored` rows, in equal segments padded with NaN."""
        count = -(-scored.stop // longest)
        length = -(-scored.stop // count)
        rows = np.arange(count * length).reshape(count, length)
        kept = np.minimum(rows, scored.stop - 1)
        observations, truth, times = jax.tree.map(lambda x: np.asarray(x)[kept], series)
        observations[rows > kept] = np.nan
        if times is None:
            starts = tick(start, rows[:, 0], interval)
        else:
            times = times + (rows - kept) * interval
            starts = np.append(start, times[:-1, -1])
        arrays = observations, truth, times, (rows >= scored.start) & (rows == kept), starts
        return cls(*jax.tree.map(jnp.asarray, arrays))

    @property
    def length(self) -> int:
        return self.scored.shape[1]

    def begin(self, key: PRNGKeyArray, inputs: Inputs) -> None:
        return None

    def segment(
        self, key: PRNGKeyArray, state: State | None, index: Array, inputs: Inputs
    ) -> tuple[None, Segment]:
        count, length = self.scored.shape
        lap, position = jnp.divmod(index, count)
        arrays = self.observations, self.truth, self.times, self.scored, self.starts
        rows = jax.tree.map(lambda x: x[position], arrays)
        return None, Segment._make((*rows, self.starts[0], position * length, lap))


Source = Simulated | Recorded
