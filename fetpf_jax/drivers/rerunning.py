"""The window of cycles over which a filter may run the model again."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._jax.draws import subkey, subkeys
from .._jax.loops import changed_if
from ..core.ensemble import Ensemble, anomalies, mean
from ..filters.info import Paths, Rerun
from ..models.driven import Inputs, Model, model_at
from ..models.probes import draws_noise
from ..models.state_space import StateSpaceModel


class Leg(NamedTuple):
    """What fixes a cycle's forecast, but for the members; or stacks of that."""

    key: UInt32[Array, "*legs words"]
    start: Float[Array, " *legs"]
    end: Float[Array, " *legs"]
    inputs: Inputs


class Window(NamedTuple):
    """The cycles before this one, oldest first, and the members at the start of each."""

    legs: Leg
    members: Float[Array, "legs members state"]

    @classmethod
    def blank(cls, lag: int, members: Ensemble, inputs: Inputs) -> "Window":
        """Make a window whose legs take no time, for the start of a run."""
        leg = Leg(key_words(jax.random.key(0)), jnp.zeros(()), jnp.zeros(()), inputs)
        stacked = jax.tree.map(lambda x: jnp.stack([jnp.asarray(x)] * (lag - 1)), (leg, members))
        return cls(*stacked)

    def slid(self, leg: Leg, earlier: Paths, analysis: Ensemble) -> "Window":
        """Drop the oldest cycle, add this one, and take the members that the filter gave."""
        legs = jax.tree.map(
            lambda old, new: jnp.concatenate([old[1:], jnp.asarray(new, old.dtype)[None]]),
            self.legs,
            leg,
        )
        kept = jnp.isfinite(earlier).all()
        legs = legs._replace(end=jnp.where(kept, legs.end, legs.start))
        return Window(legs, jnp.where(kept, earlier[1:], analysis))


def key_words(key: PRNGKeyArray) -> UInt32[Array, "4"]:
    """A key of any kind, in a form that can be stored."""
    return jnp.resize(jax.random.key_data(key), (4,))


def forecast_members(
    key: PRNGKeyArray, model: StateSpaceModel, ensemble: Ensemble, start: Array, end: Array | None
) -> Ensemble:
    """Each member advanced with a key of its own, to `end` or else by one interval."""
    advance = jax.vmap(model.advance, (0, 0, None, None))
    return advance(subkeys(key, len(ensemble)), ensemble, start, end)


Runner = Callable[[Ensemble, int | None], Paths]
"""The members after each leg, from those before the first. A number asks for other noise."""


def with_other_noise(key: PRNGKeyArray, number: int | None) -> PRNGKeyArray:
    return key if number is None else subkey(key, -1 - number)


def run_legs(
    model: Model, example: PRNGKeyArray, legs: Leg, members: Ensemble, noise: int | None
) -> Paths:
    """Advance the members through these cycles of a run, whose keys are like the example."""

    def advance(members: Ensemble, leg: Leg) -> tuple[Ensemble, Ensemble]:
        data = leg.key[: jax.random.key_data(example).size]
        key = jax.random.wrap_key_data(data, impl=jax.random.key_impl(example))
        current = model_at(model, leg.inputs, members.dtype)
        moved = forecast_members(with_other_noise(key, noise), current, members, leg.start, leg.end)
        return moved, moved

    return jax.lax.scan(advance, members, legs)[1]


def rerun_of(
    model: StateSpaceModel, paths: Paths, runner: Runner, consistent: bool
) -> tuple[Rerun, Array]:
    """A `Rerun`, and how many members' runs of the window it took to find the model's noise.

    Each member keeps its noise. That is measured by running all from their mean. It is then taken
    out of each run and handed to the filter, which treats it as a part of the start.

    Args:
        paths: The prior members, from the window's start to its end.
        consistent: Whether those are the model's own run from their start, noise included.
    """
    space, (count, size) = model.space, paths.shape[1:]
    paths = jax.vmap(lambda members: space.unwrap(members))(paths)
    start, centres = paths[0], paths[1:].mean(axis=1, keepdims=True)
    discrete = space.discrete_mask(size)

    def run(members: Ensemble, active: Bool[Array, ""] | bool) -> Paths:
        members = space.reflect(members)
        if model.runs_on_host:  # In a batch, it then skips the runs that are done.
            members = jnp.where(active, members, jnp.nan)
        later = runner(members, None)
        if space.periods is None:
            return later
        later = jax.vmap(lambda members: space.unwrap(members))(later)
        centre = later.mean(axis=1, keepdims=True)
        return later - centre + centres + space.shortest(centre - centres)

    noisy, probes = _is_noisy(model, start, runner, discrete)
    if noisy is False:
        return Rerun(paths, run, None, discrete), jnp.zeros((), jnp.int32)

    def measure(_: tuple[Paths, Paths]) -> tuple[Paths, Paths]:
        own = jax.vmap(anomalies)(run(jnp.where(discrete, start, mean(start)), noisy))
        gap = paths[1:] - run(start, noisy) if not consistent else 0
        return jnp.where(discrete, 0, own), jnp.where(discrete, 0, own + gap)

    nothing = jnp.zeros_like(paths[1:])
    own, noise = changed_if(jnp.asarray(noisy), measure, (nothing, nothing), paths)
    rerun = Rerun(paths, lambda members, active: run(members, active) - own, noise, discrete)
    return rerun, jnp.asarray(probes + noisy * count * (2 - consistent), jnp.int32)


def _is_noisy(
    model: StateSpaceModel, start: Ensemble, runner: Runner, discrete: np.ndarray
) -> tuple[Array | bool, int]:
    """Tell whether members with one continuous state would part, and how many runs that took."""
    differ = bool(discrete.any()) and ((start != start[0]) & discrete).any()
    if model.runs_on_host:
        return differ | (runner(start[:1], 0) != runner(start[:1], 1)).any(), 2

    return draws_noise(model, start[0]) or differ, 0
