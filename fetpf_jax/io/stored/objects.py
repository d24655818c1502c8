"""Filters, states and targets as JSON. Loading calls known constructors, and runs nothing else."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.boundary import warn_caller
from ..._jax.draws import gaussian
from ...batch.tuning.outcome import Tuned
from ...batch.tuning.parameters import (
    ARGUMENTS,
    built,
    named_leaves,
    numeric_arguments,
    replace_leaves,
)
from ...core.checks import check_instance
from ...core.covariance import Covariance, LowRankCovariance
from ...core.fields import with_private
from ...drivers.state import FilterState
from ...filters.base import AbstractFilter
from ...filters.localization import Localization
from ...filters.registry import CLASSES
from ...localization.geometry import Geometry
from ...models.driven import Model
from ...shrinkage.estimators import RBLW, FixedGamma, MultiTarget
from ...shrinkage.learned import LearnedShrinkage
from ...shrinkage.local import LocalLearnedShrinkage
from ...shrinkage.samplers import laplace
from ...spaces.leaves import is_key
from ...spaces.structure import path_name
from ...transport.exact.choice import Exact
from ...transport.sinkhorn import Sinkhorn
from ..files import PathLike, atomic, check_header, check_output, header, versions
from ..labels import listing
from ..tables.files import reading

_KNOWN = (
    *CLASSES,
    *(Localization, Geometry, Exact, Sinkhorn, MultiTarget, LocalLearnedShrinkage),
    *(RBLW, FixedGamma, LearnedShrinkage, gaussian, laplace, LowRankCovariance, FilterState),
)
AnyModel = TypeVar("AnyModel", bound=Model)
_OTHER_FORMATS = (".csv", ".tsv", ".xlsx", ".nc", ".npy", ".npz", ".png")


def _name(known: Any) -> str:
    """The name of a user's class or function is marked, so that it cannot pass for one of ours."""
    name = getattr(known, "__name__", "<")
    if not name.isidentifier():
        raise ValueError(f"{known!r:.60} has no name to be saved under; use a def or a module")
    return name if known in _KNOWN else f"custom.{name}"


def _encode(value: Any) -> Any:
    if eqx.is_array(value):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": _encode(np.real(array)), "imaginary": _encode(np.imag(array))}
        data = np.where(np.isfinite(array), array.astype(object), array.astype(str))
        return {"array": data.tolist(), "dtype": array.dtype.name}
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        fields = {name: _encode(getattr(value, name)) for name in names}
        return {"class": _name(type(value)), "fields": fields}
    if isinstance(value, dict):
        return {"mapping": {name: _encode(item) for name, item in value.items()}}
    if isinstance(value, functools.partial) and not (value.args or value.keywords):
        return _encode(value.func)
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return {"function": _name(value)}


def _decode(data: Any, known: Mapping[str, Any]) -> Any:
    if isinstance(data, list):
        return tuple(_decode(item, known) for item in data)
    if not isinstance(data, dict):
        return data
    if "mapping" in data:
        return {name: _decode(item, known) for name, item in data["mapping"].items()}
    if "imaginary" in data:
        return _decode(data["real"], known) + 1j * _decode(data["imaginary"], known)
    if "array" in data:
        array = np.array(data["array"], dtype=data["dtype"])
        return array.item() if array.dtype.kind == "i" and array.ndim == 0 else array
    name = data.get("class") or data["function"]
    if name not in known:
        raise ValueError(f"it uses {name.removeprefix('custom.')}; pass that in custom=[...]")
    if "function" in data:
        return known[name]
    return known[name](**{key: _decode(item, known) for key, item in data["fields"].items()})


def check_json_output(path: PathLike) -> None:
    check_output(path)
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"cannot write {path}: the file is JSON, so let its name end in .json")


def _write(path: PathLike, kind: str, value: Any, **notes: Any) -> None:
    check_json_output(path)
    document = {**header(kind), "versions": versions(), **notes, kind: _encode(value)}
    with atomic(path) as draft:
        draft.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def _parse(path: PathLike, kind: str) -> dict[str, Any]:
    with reading(path, f"a saved {kind}"):
        document = dict(json.loads(Path(path).read_bytes()))
    check_header(path, document, kind)
    return document


def read_document(path: PathLike, kind: str, custom: Sequence[Any] = ()) -> dict[str, Any]:
    """The whole file, with the object under the key `kind` rebuilt."""
    document = _parse(path, kind)
    with reading(path, f"a saved {kind}"):
        known = {_name(each): each for each in (*_KNOWN, *custom)}
        return document | {kind: _decode(document[kind], known)}


def save_filter(path: PathLike, filter: AbstractFilter | Tuned) -> None:
    """Store a filter as JSON.

    Args:
        path: The file, which is replaced atomically.
        filter: Of a `Tuned`, the ensemble's size and the model's tuned values are kept too.
    """
    notes = {}
    if isinstance(filter, Tuned):
        values = {name: x for name, x in filter.values.items() if name.startswith("model.")}
        notes = {"members": filter.members, "model": {k: _encode(x) for k, x in values.items()}}
        if filter.per_series:
            notes |= {"series": list(map(str, filter.series)), "per_series": filter.per_series}
        if lost := [name for name in filter.per_series if name not in values]:
            warn_caller(f"{path} gets one typical value of {listing(lost)}, and not each series'")
        filter = filter.filter
    check_instance("filter", filter, AbstractFilter, "ETPF()")
    _write(path, "filter", filter, **notes)


def load_filter(path: PathLike, custom: Sequence[Any] = ()) -> AbstractFilter:
    """Open a stored filter. No code in the file is run.

    Args:
        path: A file of `save_filter` or `fetpf tune`.
        custom: The classes and functions of your own that the filter uses.

    Returns:
        The filter.
    """
    return read_document(path, "filter", custom)["filter"]


def tuned_values(path: PathLike, series: Any = None) -> dict[str, Array]:
    """Read the model's values that were tuned along with the filter in this file, by path."""
    document = _parse(path, "filter")
    with reading(path, "a saved filter"):
        values = {k: jnp.asarray(_decode(x, {})) for k, x in document.get("model", {}).items()}
        labels = list(document.get("series", ()))
        own = [name for name in document.get("per_series", ()) if name in values]
    if own and (series is None or str(series) not in labels):
        raise ValueError(
            f"{path} has a value of {listing(own)} for each of the series {listing(labels)}; "
            + ("choose by series= or --by" if series is None else f"{series!r} is not among them")
        )
    return values | {name: values[name][labels.index(str(series))] for name in own}


def load_model(
    path: PathLike, model: AnyModel | Callable[..., AnyModel], series: Any = None
) -> AnyModel:
    """A model with the values that were tuned along with a saved filter.

    Args:
        path: The file of `save_filter` or `fetpf tune`.
        model: The model that was tuned. If arguments of its function were tuned, that function.
        series: The label of the series whose values to take, after a tuning with `per_series`.

    Returns:
        The model, with those values in place of its own.
    """
    values = tuned_values(path, series)
    known = named_leaves({"model": built(model)}) | numeric_arguments(model)
    for name, value in values.items():
        if name not in known or known[name].shape != value.shape:
            remedy = (
                "; give the function that makes the model" if name.startswith(ARGUMENTS) else ""
            )
            raise ValueError(
                f"{path} sets {name}, of shape {value.shape}, which this model lacks{remedy}"
            )
    return replace_leaves({"model": built(model, values)}, values)["model"]


def save_state(path: PathLike, state: FilterState, notes: Mapping[str, Any] | None = None) -> None:
    """Store where a run stands, as JSON.

    Args:
        path: The file, which is replaced atomically.
        state: A result's `state`, or that of `step`.
        notes: Anything more that JSON can hold.
    """
    check_instance("state", state, FilterState, "result.state")
    if not isinstance(state.memory, dict) or not all(map(eqx.is_array, state.memory.values())):
        # Only the leaves are kept. The filter that resumes gives them their structure again.
        state = with_private(state, memory=tuple(jax.tree.leaves(state.memory)) or None)
    if not eqx.is_array(state.ensemble) or is_key(state.ensemble.dtype):
        leaves = jax.tree.leaves_with_path(state.ensemble)
        plain = {path_name(k): jax.random.key_data(x) if is_key(x.dtype) else x for k, x in leaves}
        state = with_private(state, ensemble=plain)
    of_model = {path_name(k): x for k, x in jax.tree.leaves_with_path(state.model_memory)}
    state = with_private(state, model_memory=of_model or None)
    _write(path, "state", state, notes=dict(notes or {}))


def load_state(path: PathLike, model: Model | None = None) -> FilterState:
    """Open a stored state.

    Args:
        path: A file of `save_state` or `--save-state`.
        model: One with `like`, whose structure the members then get. Without it, a pytree comes
            back as a dict by path, from which a run goes on just as well.

    Returns:
        A `FilterState`, to pass to `assimilate` in place of an ensemble.
    """
    state = read_document(path, "state")["state"]
    like = None if model is None else model.like
    if like is None:
        return state
    return with_private(state, ensemble=like.unflatten(like.flatten(f"{path}", state.ensemble, 1)))


def save_target(path: PathLike, target: Covariance, names: Sequence[str] | None = None) -> None:
    """Store a target as JSON.

    Args:
        path: The file, which is replaced atomically.
        target: A covariance in any form, or a stack of matrices.
        names: Those of its components, by which it is later matched to a model.
    """
    value = target if isinstance(target, LowRankCovariance) else np.asarray(target, float)
    _write(path, "target", value, names=None if names is None else list(names))
