"""A cycle's forecast, with what a run keeps of the model from one cycle to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, Scalar

from ..core.ensemble import Ensemble, Weights
from ..filters.base import AbstractFilter
from ..filters.info import AnalysisInfo, Paths, Rerun
from ..models.driven import Inputs, Model, model_at
from ..models.emulation.forecast import Correction, Emulation
from ..models.state_space import StateSpaceModel
from ..spaces.structure import path_name
from .rerunning import Leg, Window, forecast_members, key_like, key_words, rerun_of, salted


class ModelMemory(NamedTuple):
    """What `Multifidelity` has learnt, and the window of a filter that runs the model again."""

    correction: Correction | None
    window: Window | None


def as_model_memory(
    filter: AbstractFilter, model: StateSpaceModel, inputs: Inputs, members: Ensemble, given: object
) -> ModelMemory | None:
    """That which this run needs, with the arrays of `given` in the parts for which it has any."""
    correction = window = None
    if model._multifidelity is not None:
        emulation = Emulation(model, members.shape[1], jnp.zeros(()), None, inputs)
        emulation.check(members)
        correction = emulation.blank(members.dtype)
    elif (lag := filter.cycles_rerun() or 0) > 1:
        window = Window.blank(lag, members, inputs)
    if correction is None and window is None:
        return None
    found = {path_name(path): x for path, x in jax.tree.leaves_with_path(given)}
    parts = {name.partition(".")[0] for name in found}

    def restored(path: tuple, blank: Array) -> Array:
        if path[0].name not in parts:
            return blank
        if path_name(path) not in found or jnp.size(found[path_name(path)]) != blank.size:
            raise ValueError(
                f"the state's {path[0].name} is not one of this model and filter; to go on without "
                "it, start from FilterState(state.ensemble, time=state.time)"
            )
        return jnp.asarray(found[path_name(path)], blank.dtype).reshape(blank.shape)

    return jax.tree.map_with_path(restored, ModelMemory(correction, window))


class Propagation(NamedTuple):
    """One cycle of a model. `end` is None if it lasts one interval, until `time`."""

    key: PRNGKeyArray
    source: Model
    model: StateSpaceModel
    inputs: Inputs
    start: Scalar
    end: Scalar | None
    time: Scalar

    def _emulation(self, size: int) -> Emulation:
        return Emulation(self.model, size, self.start, self.end, self.inputs)

    def _moves(self) -> Array | bool:
        return self.end is None or self.end > self.start

    def forecast(
        self, members: Ensemble, weights: Weights | None, memory: ModelMemory | None
    ) -> tuple[Ensemble, ModelMemory | None, Int[Array, ""]]:
        """The members at the cycle's end, the memory after it, and the runs of the costly model."""
        if memory is None or memory.correction is None:
            moved = forecast_members(self.key, self.model, members, self.start, self.end)
            return moved, memory, jnp.asarray(len(members) * self._moves(), jnp.int32)
        emulation, before = self._emulation(members.shape[1]), (members, memory.correction)
        after = emulation.forecast(self.key, memory.correction, members, weights)
        moved, correction = jax.tree.map(lambda x, y: jnp.where(self._moves(), x, y), after, before)
        runs = jnp.asarray(emulation.parts.runs * self._moves(), jnp.int32)
        return moved, memory._replace(correction=correction), runs

    def report(self, memory: ModelMemory | None, size: int) -> dict[str, Scalar]:
        if memory is None or memory.correction is None:
            return {}
        return self._emulation(size).report(memory.correction)

    def _again(self, members: Ensemble, salt: int | None) -> Ensemble:
        return forecast_members(salted(self.key, salt), self.model, members, self.start, self.end)

    def along(self, legs: Leg, members: Ensemble, salt: int | None) -> Paths:
        """The members after each of these other cycles of the same run."""

        def advance(members: Ensemble, leg: Leg) -> tuple[Ensemble, Ensemble]:
            model, key = (
                model_at(self.source, leg.inputs, members.dtype),
                key_like(leg.key, self.key),
            )
            other = Propagation(key, self.source, model, leg.inputs, leg.start, leg.end, leg.end)
            moved = other._again(members, salt)
            return moved, moved

        return jax.lax.scan(advance, members, legs)[1]

    def rerun(
        self, members: Ensemble, forecast: Ensemble, memory: ModelMemory | None
    ) -> tuple[Rerun, Array]:
        """The window that ends with this cycle, and the members' runs that it took to set up."""
        window = None if memory is None else memory.window
        paths = jnp.stack([members, forecast])
        if window is not None:
            paths = jnp.concatenate([window.members, paths])

        def runner(members: Ensemble, salt: int | None) -> Paths:
            if window is None:
                return self._again(members, salt)[None]
            earlier = self.along(window.legs, members, salt)
            return jnp.concatenate([earlier, self._again(earlier[-1], salt)[None]])

        return rerun_of(self.model, paths, runner, consistent=window is None)

    def after(
        self,
        memory: ModelMemory | None,
        rerun: Rerun,
        extra: Array,
        analysis: Ensemble,
        info: AnalysisInfo,
    ) -> tuple[ModelMemory | None, Array]:
        """The memory with its window moved on, and the runs of the model that were added."""
        legs = jnp.asarray(self._moves(), jnp.int32)
        if memory is not None and (window := memory.window) is not None:
            legs += jnp.sum(window.legs.end > window.legs.start, dtype=jnp.int32)
            earlier = rerun.paths[:-1]
            if info.earlier is not None and info.earlier.shape == earlier.shape:
                earlier = jax.vmap(lambda x: self.model.space.confine(x))(info.earlier)
            leg = Leg(key_words(self.key), self.start, self.time, self.inputs)
            memory = memory._replace(
                window=window.slid(leg, self.model.space.wrap(earlier), analysis)
            )
        return memory, legs * (extra + info.reruns * rerun.paths.shape[1])
