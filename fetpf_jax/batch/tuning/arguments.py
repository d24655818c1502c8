"""The arguments of a function that returns a model, as parameters."""

import contextlib
import inspect
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...models.driven import Model, check_model

ModelFunction = Callable[..., Model]

ARGUMENTS = "model.arguments."
"""What the path of an argument starts with."""


def is_function(model: Model | ModelFunction) -> bool:
    return callable(model) and not isinstance(model, Model)


def numeric_arguments(model: Model | ModelFunction) -> dict[str, Array]:
    """The defaults that are numbers, by path. Those of a `functools.partial` are its keywords."""

    def is_number(value: Any) -> bool:
        if eqx.is_array(value):
            return value.dtype.kind in "iuf"
        if isinstance(value, tuple | list):
            return bool(value) and all(map(is_number, value))
        return isinstance(value, numbers.Real) and not isinstance(value, bool)

    if not is_function(model):
        return {}
    defaults = {name: x.default for name, x in inspect.signature(model).parameters.items()}  # pyright: ignore[reportArgumentType]
    # Keywords that go to **kwargs are not in a partial's signature.
    defaults |= getattr(inspect.unwrap(model), "keywords", {})  # pyright: ignore[reportArgumentType]
    return {ARGUMENTS + name: jnp.asarray(x, float) for name, x in defaults.items() if is_number(x)}


def built(model: Model | ModelFunction, values: Mapping[str, Any] | None = None) -> Model:
    """The model itself, or what the function gives for those of `values` that are arguments."""
    arguments = {
        path.removeprefix(ARGUMENTS): x
        for path, x in (values or {}).items()
        if path.startswith(ARGUMENTS)
    }
    model = model(**arguments) if is_function(model) else model  # pyright: ignore[reportCallIssue]
    check_model(model)
    return model  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def naming_static_arguments(paths: Iterable[str]) -> Iterator[None]:
    """The model was checked with numbers. If it fails with tracers, an argument is the cause."""
    names = [path.removeprefix(ARGUMENTS) for path in paths if path.startswith(ARGUMENTS)]
    try:
        yield
    except (TypeError, ValueError, jax.errors.JAXIndexError) as error:
        if not names:
            raise
        raise ValueError(
            f"the model cannot be differentiated by one of {', '.join(names)}; compute with "
            f"jax.numpy, and leave out sizes, steps and intervals. {str(error).splitlines()[0]}"
        ) from error
