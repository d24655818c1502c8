"""A model that depends on each row's inputs: forcing, controls, error bars, a moving sensor."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, Shaped

from .._jax.boundary import entry_point
from ..core.checks import check_instance, concrete
from ..core.fields import cast, function
from ..io.dates import by_date
from ..io.labels import dates_of, find_names, labelled_columns, listing, plain_missing
from ..localization.geometry import Geometry
from ..spaces.structure import Structure
from .state_space import StateSpaceModel

Inputs = dict[str, Shaped[Array, "..."]]
"""Arrays by name: those of one cycle, or with a first axis of cycles. Empty if a model has none."""


class Driven(eqx.Module):
    """A model that is built anew in every cycle, from that row's inputs.

    It goes wherever a `StateSpaceModel` does, with `inputs=`. A row's inputs hold for the forecast
    that ends at that row, and for its observation. The initial distribution is the first row's.

    Args:
        build: Takes a dictionary of one row's inputs, and returns a `StateSpaceModel`. It is traced
            by JAX, so the model's sizes, names, interval and geometry cannot depend on the inputs.
            If it is an Equinox module, its leaves can be tuned.
        names: Those of the inputs that it reads.

    Example:
        >>> def heated(inputs):
        ...     flow = fj.RK4(lambda t, x: inputs["power"] - x, dt=0.1)
        ...     sensor = fj.GaussianObservation(lambda x: x, inputs["error"] ** 2)
        ...     return fj.StateSpaceModel(flow, sensor, initial=fj.Gaussian([0.0], 1.0))
        >>> model = fj.Driven(heated, ["power", "error"])
        >>> inputs = {"power": [1.0, 0.0, 2.0], "error": 0.1}
        >>> fj.simulate(jax.random.key(0), model, 3, inputs=inputs).states.shape
        (3, 1)
    """

    build: Callable[[Inputs], StateSpaceModel] = function("build")
    input_names: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, build: Callable[[Inputs], StateSpaceModel], names: Sequence[str]) -> None:
        names = [names] if isinstance(names, str) else list(names)
        if not names or len(set(names)) < len(names) or not all(isinstance(x, str) for x in names):
            raise ValueError(f"names must be the different names of the inputs, got {names!r:.60}")
        self.build, self.input_names = build, tuple(names)

    def at(self, inputs: Mapping[str, Any]) -> StateSpaceModel:
        """The model of a row with these inputs."""
        try:
            model = self.build({name: inputs[name] for name in self.input_names})
        except KeyError as error:
            if error.args and isinstance(error.args[0], str) and error.args[0] not in inputs:
                error.add_note(f"The names given to Driven are {listing(self.input_names)}.")
            raise
        check_instance("the value of build", model, StateSpaceModel, "StateSpaceModel(...)")
        return model

    @entry_point
    def sample_ensemble(
        self, key: PRNGKeyArray, members: int, truth: PyTree = None, *, inputs: Any = None
    ) -> PyTree:
        """As for a `StateSpaceModel`. `inputs` are needed only if the start depends on them."""
        if inputs is not None:
            return self.at(row_of(as_inputs(self, inputs), 0)).sample_ensemble(key, members, truth)
        ensemble = jax.jit(lambda row: self._unknown(row).sample_ensemble(key, members, truth))(
            np.nan
        )
        floats = map(concrete, filter(eqx.is_inexact_array, jax.tree.leaves(ensemble)))
        if any(known is not None and np.isnan(known).any() for known in floats):
            raise ValueError("this model's initial state depends on its inputs; give inputs=")
        return ensemble

    def _unknown(self, placeholder: Array) -> StateSpaceModel:
        """The model for a traced placeholder, whose value no check can object to."""
        try:
            return self.at(dict.fromkeys(self.input_names, placeholder))
        except (IndexError, TypeError, ValueError) as error:
            error.add_note("Inputs were not given, so each was taken to be one real number.")
            raise

    def _fixed(self, name: str) -> Any:
        found = []
        jax.eval_shape(lambda row: found.append(getattr(self._unknown(row), name)), np.nan)
        return found[0]

    def state_shape(self) -> jax.ShapeDtypeStruct:
        """The shape and precision of a state, found without computing one."""
        return jax.eval_shape(lambda row: jnp.zeros_like(self._unknown(row).state_shape()), np.nan)

    @property
    def names(self) -> Sequence[str] | None:
        """Those of the state's components."""
        return self._fixed("names")

    @property
    def observed_names(self) -> Sequence[str] | None:
        return self._fixed("observed_names")

    @property
    def interval(self) -> float:
        return self._fixed("interval")

    @property
    def geometry(self) -> Geometry | None:
        return self._fixed("geometry")

    @property
    def like(self) -> Structure | None:
        return self._fixed("like")


Model = StateSpaceModel | Driven


def check_model(model: Any, name: str = "model") -> None:
    check_instance(name, model, Model, "lorenz63()")


def input_names(model: Model) -> tuple[str, ...]:
    return model.input_names if isinstance(model, Driven) else ()


def as_inputs(
    model: Model,
    inputs: Any,
    cycles: int | None = None,
    *,
    dates: np.ndarray | None = None,
    one_row: bool = False,
) -> Inputs:
    """The columns that the model reads, each with a row per cycle.

    Args:
        inputs: A mapping, DataFrame or Dataset. A scalar holds for every row.
        cycles: How many rows there must be; by default as many as there are.
        dates: Those of the run, at which rows with dates are taken; by default the inputs' own.
        one_row: `inputs` are those of a single cycle, such as a row of a DataFrame.
    """
    check_model(model)
    if not isinstance(model, Driven):
        if inputs is not None:
            raise ValueError("inputs were given, but this model has none; build it with fj.Driven")
        return {}
    names = model.input_names
    if inputs is None:
        raise ValueError(f"this model needs the inputs {listing(names)}; give them as inputs=")
    columns = labelled_columns(inputs, axes=1 if one_row else 2)
    if columns is None:
        raise TypeError(f"inputs must be a mapping, DataFrame or Dataset, got {inputs!r:.60}")
    labels = [label for label, _ in columns]
    if dates is None and not one_row:
        dates = dates_of(inputs)
    found = {}
    for name, index in zip(names, find_names("inputs", labels, names), strict=True):
        if index is None:
            raise ValueError(f"inputs has no column {name!r}; it has {listing(labels)}")
        column = by_date(f"the input {name!r}", columns[index][1], dates)
        column = _as_column(name, column, one_row)
        found[name] = column[None] if one_row else column
    cycles = cycles or max((len(column) for column in found.values() if column.ndim), default=1)
    for name, column in found.items():
        if column.ndim and len(column) != cycles:
            raise ValueError(f"the input {name!r} must have {cycles} rows, got {len(column)}")
    return {name: jnp.broadcast_to(x, (cycles, *x.shape[1:])) for name, x in found.items()}


def _as_column(name: str, value: Any, one_row: bool) -> Array:
    """Whole numbers stay so, to serve as indices."""
    known = concrete(plain_missing(value))
    if known is None:
        return jnp.asarray(value)
    if known.dtype.kind not in "biuf":
        raise ValueError(f"the input {name!r} must be numbers, got {known.dtype}")
    if not np.isfinite(known).all():
        place = (
            "" if one_row or not known.ndim else f" in row {np.argwhere(~np.isfinite(known))[0, 0]}"
        )
        raise ValueError(f"the input {name!r} is missing or infinite{place}; fill it in")
    with jax.ensure_compile_time_eval():
        array = jnp.asarray(known)
        overflows = known.dtype.kind in "iu" and np.any(np.asarray(array) != known)
        return jnp.asarray(known.astype(float)) if overflows else array


def model_at(model: Model, inputs: Inputs, dtype: Any = None) -> StateSpaceModel:
    """The flat model of a cycle with these inputs, in the given precision."""
    built = (model.at(inputs) if isinstance(model, Driven) else model).flat
    return built if dtype is None else cast(built, dtype)


def row_of(inputs: Inputs, row: Any) -> Inputs:
    """The inputs of a row, or of several. Past their end they start again."""
    return {name: jnp.asarray(column)[row % len(column)] for name, column in inputs.items()}


def first_model(model: Model, inputs: Inputs) -> StateSpaceModel:
    """The model of the first row, which stands for all in checks of shapes and names."""
    return model_at(model, row_of(inputs, 0))
