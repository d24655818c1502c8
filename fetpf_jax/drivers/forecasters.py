"""The ways to forecast a cycle. A run chooses one of them at its start, by `forecaster_for`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from ..core.ensemble import Ensemble, Weights, equal_weights
from ..core.fields import with_private
from ..filters.base import AbstractFilter
from ..filters.info import AnalysisInfo, Paths, Rerun
from ..models.driven import Inputs, Model, model_at
from ..models.emulation.forecast import Correction, Emulation
from ..models.host import HostDynamics
from ..models.state_space import StateSpaceModel
from ..spaces.structure import path_name
from .rerunning import (
    Leg,
    Window,
    forecast_members,
    key_words,
    rerun_of,
    run_legs,
    with_other_noise,
)


class ModelMemory(NamedTuple):
    """What `Multifidelity` has learnt, and the window of a filter that runs the model again."""

    correction: Correction | None = None
    window: Window | None = None


class Passage(NamedTuple):
    """One cycle's key, model and inputs, and the time that it spans.

    Attributes:
        end: The same as `time`, or None where the model should take one interval.
    """

    key: PRNGKeyArray
    model: StateSpaceModel
    inputs: Inputs
    start: Scalar
    end: Scalar | None
    time: Scalar

    @property
    def moves(self) -> Array | bool:
        return self.end is None or self.end > self.start

    def advance(self, members: Ensemble, noise: int | None = None) -> Ensemble:
        key = with_other_noise(self.key, noise)
        return forecast_members(key, self.model, members, self.start, self.end)


class Forecasted(NamedTuple):
    """A cycle's forecast, and what came with it.

    Attributes:
        runs: How often the model, or its costly part, advanced one member.
        failed: Which members a host model could not run, if it may drop them.
        rerun: The window for a filter that runs the model again.
        learnt: What an emulator reports of itself.
    """

    members: Ensemble
    weights: Weights | None
    runs: Array
    memory: ModelMemory | None = None
    failed: Array | None = None
    rerun: Rerun | None = None
    learnt: dict[str, Scalar] | None = None


class Analysed(NamedTuple):
    """A forecast with its analysis."""

    forecast: Forecasted
    members: Ensemble
    info: AnalysisInfo


class Forecaster:
    """The usual forecast: the model advances each member once."""

    varies_its_runs = False

    def blank_memory(self, model: StateSpaceModel, inputs: Inputs, members: Ensemble) -> Any:
        """Give the `ModelMemory` with which a run starts, or None if it needs none."""
        return None

    def forecast(
        self, passage: Passage, members: Ensemble, weights: Weights | None, memory: Any
    ) -> Forecasted:
        runs = jnp.asarray(len(members) * passage.moves, jnp.int32)
        return Forecasted(passage.advance(members), weights, runs)

    def finish(self, passage: Passage, weights: Weights | None, done: Analysed) -> Analysed:
        """Do what must wait for the analysis. The weights are those of the cycle's start."""
        return done


class _Dropping(Forecaster):
    """Members that a host model fails on get no weight, and the analysis rebuilds them."""

    def forecast(
        self, passage: Passage, members: Ensemble, weights: Weights | None, memory: Any
    ) -> Forecasted:
        plain = super().forecast(passage, members, weights, memory)
        failed = ~jnp.isfinite(plain.members).all(axis=1)
        # With fewer than two survivors nothing is dropped, so the cycle fails.
        dropped = failed & (jnp.sum(~failed) >= 2)
        weights = jnp.where(dropped, 0, equal_weights(members) if weights is None else weights)
        members = jnp.where(dropped[:, None], plain.members[jnp.argmin(failed)], plain.members)
        return plain._replace(members=members, weights=weights / weights.sum(), failed=failed)

    def finish(self, passage: Passage, weights: Weights | None, done: Analysed) -> Analysed:
        if weights is not None:
            return done
        # Where nothing was observed, the uneven weights are still there.
        members = passage.model.space.equally_weighted(done.members, done.info.weights)
        return done._replace(members=members, info=with_private(done.info, weights=None))


class _Emulating(Forecaster):
    """`Multifidelity`: a few members meet the costly model, and an emulator takes the others."""

    varies_its_runs = True

    def blank_memory(self, model: StateSpaceModel, inputs: Inputs, members: Ensemble) -> Any:
        emulation = Emulation(model, members.shape[1], jnp.zeros(()), None, inputs)
        emulation.check(members)
        return ModelMemory(correction=emulation.blank(members.dtype))

    def forecast(
        self, passage: Passage, members: Ensemble, weights: Weights | None, memory: Any
    ) -> Forecasted:
        key, model, inputs, start, end, _ = passage
        emulation = Emulation(model, members.shape[1], start, end, inputs)
        members, correction = jax.tree.map(
            functools.partial(jnp.where, passage.moves),
            emulation.forecast(key, memory.correction, members, weights),
            (members, memory.correction),
        )
        runs = jnp.asarray(emulation.parts.runs * passage.moves, jnp.int32)
        learnt = emulation.report(correction)
        return Forecasted(members, weights, runs, ModelMemory(correction), learnt=learnt)


@dataclasses.dataclass
class _Rerunning(Forecaster):
    """The filter also gets the last `lag` cycles as a window, over which it can run the model."""

    source: Model
    lag: int

    varies_its_runs = True

    def blank_memory(self, model: StateSpaceModel, inputs: Inputs, members: Ensemble) -> Any:
        return ModelMemory(window=Window.blank(self.lag, members, inputs)) if self.lag > 1 else None

    def forecast(
        self, passage: Passage, members: Ensemble, weights: Weights | None, memory: Any
    ) -> Forecasted:
        plain = super().forecast(passage, members, weights, memory)
        window = memory and memory.window
        paths = jnp.stack([members, plain.members])
        if window is not None:
            paths = jnp.concatenate([window.members, paths])

        def runner(members: Ensemble, noise: int | None) -> Paths:
            if window is None:
                return passage.advance(members, noise)[None]
            earlier = run_legs(self.source, passage.key, window.legs, members, noise)
            return jnp.concatenate([earlier, passage.advance(earlier[-1], noise)[None]])

        rerun, probes = rerun_of(passage.model, paths, runner, consistent=window is None)
        runs = plain.runs + _moving_legs(passage, window) * probes
        return plain._replace(runs=runs, memory=memory, rerun=rerun)

    def finish(self, passage: Passage, weights: Weights | None, done: Analysed) -> Analysed:
        """Count the filter's own runs of the model, and move the window on by this cycle."""
        forecast, analysis, info = done
        window = forecast.memory and forecast.memory.window
        runs = forecast.runs + _moving_legs(passage, window) * info.reruns * len(analysis)
        forecast = forecast._replace(runs=runs.astype(jnp.int32))
        if window is not None and forecast.rerun is not None:
            space, earlier = passage.model.space, forecast.rerun.paths[:-1]
            if info.earlier is not None and info.earlier.shape == earlier.shape:
                earlier = jax.vmap(lambda members: space.confine(members))(info.earlier)
            leg = Leg(key_words(passage.key), passage.start, passage.time, passage.inputs)
            window = window.slid(leg, space.wrap(earlier), analysis)
            forecast = forecast._replace(memory=ModelMemory(window=window))
        return done._replace(forecast=forecast)


def _moving_legs(passage: Passage, window: Window | None) -> Array:
    """Count the window's cycles in which time passes. Only those cost runs of the model."""
    earlier = 0 if window is None else jnp.sum(window.legs.end > window.legs.start)
    return jnp.asarray(earlier + passage.moves, jnp.int32)


def forecaster_for(filter: AbstractFilter, model: Model, inputs: Inputs) -> Forecaster:
    """Choose for this filter and model. The inputs are those of any one cycle."""
    flat, lag = model_at(model, inputs), filter.cycles_rerun()
    if flat._multifidelity is not None:
        return _Emulating()  # It has no runs to spare for a filter.
    if isinstance(flat.dynamics, HostDynamics) and flat.dynamics.on_failure == "drop":
        if lag:
            raise ValueError("a filter that runs the model again needs on_failure='raise'")
        return _Dropping()
    return _Rerunning(model, lag) if lag else Forecaster()


def restored(blank: ModelMemory | None, given: PyTree) -> ModelMemory | None:
    """Fill a blank memory with a state's own arrays, in those parts for which it has any."""
    found = {path_name(path): x for path, x in jax.tree.leaves_with_path(given)}
    parts = {name.partition(".")[0] for name in found}

    def leaf(path: tuple, blank: Array) -> Array:
        if path[0].name not in parts:
            return blank
        if path_name(path) not in found or jnp.size(found[path_name(path)]) != blank.size:
            raise ValueError(
                f"the state's {path[0].name} is not one of this model and filter; to go on without "
                "it, start from FilterState(state.ensemble, time=state.time)"
            )
        return jnp.asarray(found[path_name(path)], blank.dtype).reshape(blank.shape)

    return jax.tree.map_with_path(leaf, blank)
