"""From flags to a model."""

import functools
import importlib.util
import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..batch.tuning.parameters import ModelFunction
from ..core.fields import with_private
from ..io.labels import listing
from ..models.driven import Driven, Inputs, Model, input_names, model_at
from ..models.multifidelity import Multifidelity
from ..models.observations import GaussianObservation
from ..models.state_space import StateSpaceModel
from ..models.systems import local_level, lorenz63, lorenz96
from .flags import USER_MODULE, ModelFlags, parse_value, split_assignment

_BUILT_IN = {"lorenz63": lorenz63, "lorenz96": lorenz96, "local-level": local_level}


@functools.cache
def _import(path: Path, modified: int) -> Any:
    specification = importlib.util.spec_from_file_location(USER_MODULE, path)
    if specification is None or specification.loader is None:
        raise ValueError(f"--model {path} is not a Python file")
    module = sys.modules[USER_MODULE] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.parent))  # It may import its neighbours, as a script can.
    specification.loader.exec_module(module)
    return module


def import_model_file(path: Path) -> Any:
    module = sys.modules[USER_MODULE] = _import(path.resolve(), path.stat().st_mtime_ns)
    return module


def _find(name: str) -> Any:
    if name.replace("_", "-") in _BUILT_IN:
        return _BUILT_IN[name.replace("_", "-")]
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"--model must be {', '.join(_BUILT_IN)} or FILE.py:NAME, got {name!r}")
    module = import_model_file(Path(file))
    if not hasattr(module, attribute):
        raise ValueError(f"{file} defines no {attribute!r}")
    return getattr(module, attribute)


def model_function(flags: ModelFlags, default: str = "lorenz63", **more: Any) -> ModelFunction:
    """What --model names, with the arguments of --set and `more` as its defaults."""
    name = flags.model or default
    pairs = (split_assignment("--set", text) for text in flags.set or ())
    arguments = {key: parse_value(value) for key, value in pairs} | more
    found = _find(name)
    accepted = inspect.signature(found).parameters if callable(found) else {}
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for key in arguments.keys() - accepted.keys():
            known = ", ".join(accepted) or "none, as it is not a function"
            raise ValueError(f"the model {name} has no argument {key!r}; it has {known}")
    function: Any = functools.partial(found, **arguments) if callable(found) else lambda: found
    if (runs := flags.model_runs) is None:
        return function
    return functools.wraps(function)(lambda **changes: with_runs(function(**changes), runs))


class _WithRuns(eqx.Module):
    model: Driven
    runs: int = eqx.field(static=True)

    def __call__(self, inputs: Inputs) -> StateSpaceModel:
        return with_runs(self.model.at(inputs), self.runs)


def with_runs(model: Any, runs: int) -> Any:
    """The model as --model-runs makes it. One that has a surrogate keeps it."""
    if isinstance(model, Driven):
        return Driven(_WithRuns(model, runs), model.input_names)
    if not isinstance(model, StateSpaceModel):
        return model
    own = model.dynamics
    parts = (own.dynamics, own.surrogate) if isinstance(own, Multifidelity) else (own, None)
    dynamics = Multifidelity(*parts, runs=runs).placed(model.geometry, model.space)
    return with_private(model, dynamics=dynamics)


def build_model(flags: ModelFlags, default: str = "lorenz63", **more: Any) -> Model:
    name = flags.model or default
    model = model_function(flags, default, **more)()
    if not isinstance(model, Model):
        raise TypeError(
            f"--model {name} must give a StateSpaceModel or Driven, got {type(model).__name__}"
        )
    return model


def undriven_model(flags: ModelFlags, where: str, **more: Any) -> StateSpaceModel:
    """The model of a command that has no inputs to give it. `where` says how to go on."""
    model = build_model(flags, **more)
    if isinstance(model, Driven):
        raise ValueError(
            f"the model {flags.model} needs the inputs {listing(model.input_names)}, "
            f"and this command has none; {where}"
        )
    return model


class WithErrors(eqx.Module):
    """Builds a model whose Gaussian observation has each row's standard deviations."""

    model: Model
    columns: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, inputs: Inputs) -> StateSpaceModel:
        model = model_at(self.model, inputs)
        if not isinstance(model.observation, GaussianObservation):
            kind = type(model.observation).__name__
            raise ValueError(f"--error needs a GaussianObservation, and this model has a {kind}")
        errors = jnp.stack([inputs[column] for column in self.columns]).squeeze()
        covariance = jnp.asarray(model.observation.covariance)
        if covariance.ndim == 2:  # The correlations stay.
            ratios = errors / jnp.sqrt(jnp.diag(covariance))
            covariance = covariance * ratios * ratios[:, None]
        else:
            covariance = errors**2
        return eqx.tree_at(lambda each: each.observation.covariance, model, covariance)


def with_errors(model: Model, columns: Sequence[str]) -> Model:
    """The model as --error makes it."""
    if not columns:
        return model
    names = dict.fromkeys([*input_names(model), *columns])
    return Driven(WithErrors(model, tuple(columns)), list(names))
