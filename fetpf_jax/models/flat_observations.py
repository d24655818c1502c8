"""An observation model of a user's own states and data, as the one of vectors that filters take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from .._jax.boundary import from_shapes
from ..core.checks import as_real, concrete
from ..core.ensemble import Ensemble, State
from ..core.fields import with_private
from ..io.labels import at_dates, by_name
from ..spaces.angles import shortest
from ..spaces.structure import Structure, is_structured
from .distributions import DistributionObservation, specialised
from .observations import (
    AbstractIndependentObservation,
    AbstractObservation,
    GaussianObservation,
    Observed,
    can_sample,
    observed_periods,
    on_space,
    space_of,
)
from .probes import shapes_if_traceable


def _as_arrays(value: PyTree) -> PyTree:
    """A number, or a sequence of numbers, is a vector."""
    scalars = isinstance(value, list | tuple) and all(np.ndim(x) == 0 for x in value)
    is_vector = (scalars and not hasattr(value, "_fields")) or jax.tree_util.all_leaves([value])
    return jnp.atleast_1d(jnp.asarray(value)) if is_vector else value


def _form_of(example: PyTree, axes: int = 0) -> Structure:
    return Structure.of(example, exact=False, axes=axes)


def _given(like: Structure | None, state: State) -> PyTree:
    return state if like is None else like.unflatten(state)


def _vector(form: Structure, what: str, value: PyTree, state: State) -> Observed:
    return form.flatten(what, _as_arrays(value)).astype(state.dtype)


class _Operator(eqx.Module):
    operator: Callable
    like: Structure | None
    form: Structure

    def __call__(self, state: State) -> Observed:
        value = self.operator(_given(self.like, state))
        return _vector(self.form, "the operator's value", value, state)


class _Flat(AbstractObservation):
    """`form` is that in which `inner` takes an observation; None for a vector of floats."""

    inner: Any
    like: Structure | None
    form: Structure | None

    def _observed(self, state: State, y: Observed) -> PyTree:
        if isinstance(self.inner, DistributionObservation) and space_of(self).periods is not None:
            # The error of an observed angle goes the short way round, as a Gaussian one does.
            assert self.form is not None  # A distribution can always be sampled.
            locations = _Operator(self.inner.locations, self.like, self.form)
            centres = GaussianObservation(locations, 1.0)
            periods = observed_periods(on_space(centres, space_of(self)), state)
            error = jax.lax.stop_gradient(jnp.nan_to_num(y - centres.operator(state)))
            y = y + jnp.where(jnp.asarray(periods) > 0, shortest(error, periods) - error, 0)
        return y if self.form is None else self.form.unflatten(y)

    def _flat(self, what: str, value: PyTree, state: State) -> Observed:
        form = self.form or _form_of(_as_arrays(value))
        return _vector(form, f"the value of {type(self.inner).__name__}.{what}", value, state)

    def log_likelihood(self, state: State, y: Observed) -> Scalar:
        given, observed = _given(self.like, state), self._observed(state, y)
        if isinstance(self.inner, DistributionObservation) and self.form is not None:
            missing = jax.tree.map(jnp.isnan, self.form.averages(y))
            return self.inner.log_likelihood(given, observed, missing)
        value = self.inner.log_likelihood(given, observed)
        whole = False if self.form is None else self.form.mask("whole")
        return jnp.where(jnp.any(jnp.isnan(y) & whole), jnp.nan, value)  # They cannot show a gap.

    def sample(self, key: PRNGKeyArray, state: State) -> Observed:
        return self._flat("sample", self.inner.sample(key, _given(self.like, state)), state)

    def moments(self, state: State) -> tuple[Observed, Observed] | None:
        moments = self.inner.moments(_given(self.like, state))
        return moments and (
            self._flat("moments", moments[0], state),
            self._flat("moments", moments[1], state),
        )

    def check(self, state: State, size: int) -> None:
        _check_size(self.form, size)
        self.inner.check(jax.eval_shape(lambda x: _given(self.like, x), state), size)

    def check_independent(self) -> None:
        AbstractObservation.check_independent(self.inner)

    def _can_sample(self) -> bool:
        return can_sample(self.inner)


class _FlatIndependent(AbstractIndependentObservation, _Flat):
    def log_densities(self, state: State, y: Observed) -> Observed:
        terms = self.inner.log_densities(_given(self.like, state), self._observed(state, y))
        return self._flat("log_densities", terms, state)

    def _filled(self, ensemble: Ensemble, y: Observed) -> Observed:
        if not isinstance(self.inner, DistributionObservation):
            return super()._filled(ensemble, y)
        possible = self.sample(jax.random.key(0), ensemble[0])
        return jnp.where(jnp.isnan(y), jax.lax.stop_gradient(possible), y)


def _check_size(form: Structure | None, size: int) -> None:
    if form is not None and form.size != size:
        raise ValueError(f"each observation must have {form.size} values, got {size}")


@from_shapes
def _declared(observation: AbstractObservation, state: Any) -> Structure | None:
    """The form of what the model predicts or draws, if it does."""
    like = space_of(observation).structure

    def example(state: State) -> PyTree:
        if isinstance(observation, GaussianObservation):
            return _as_arrays(observation.operator(_given(like, state)))
        return _as_arrays(observation.sample(jax.random.key(0), _given(like, state)))

    if isinstance(observation, GaussianObservation | DistributionObservation):
        return _form_of(jax.eval_shape(example, state))
    drawn = shapes_if_traceable(example, state)  # Filtering needs no `sample`.
    return None if drawn is None else _form_of(drawn)


@from_shapes
def _takes(observation: AbstractObservation, state: Any, form: Structure) -> bool:
    """Whether the likelihood can be computed for an observation of this form."""
    independent = isinstance(observation, AbstractIndependentObservation)
    density = observation.log_densities if independent else observation.log_likelihood
    like = space_of(observation).structure
    y = jax.ShapeDtypeStruct((form.size,), state.dtype)
    value = shapes_if_traceable(lambda x, y: density(_given(like, x), form.unflatten(y)), state, y)
    return value is not None


def _vector_form(size: int, dtype: Any) -> Structure:
    return _form_of(jax.ShapeDtypeStruct((size,), dtype))


def _shape_of(state: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(state.shape[-1:], state.dtype)


def observed_form(
    observation: AbstractObservation, state: Any, size: int | None = None
) -> Structure | None:
    """The form that the model itself gives an observation; None for a vector of floats.

    A vector of `size` components has whole numbers only if the likelihood cannot do without.
    """
    state = _shape_of(state)
    form = _declared(observation, state)
    if isinstance(observation, GaussianObservation):
        if form is not None and form.mask("complex").any():
            raise ValueError(
                "the operator's value must be real; observe its real and imaginary parts apart"
            )
        return None if form is None or form.is_vector else form
    if isinstance(observation, DistributionObservation) or (form and not form.is_vector):
        return form
    if size is None or _takes(observation, state, _vector_form(size, state.dtype)):
        return None
    whole = _vector_form(size, int)
    return whole if _takes(observation, state, whole) else None


def flattened(
    observation: AbstractObservation,
    state: Any,
    form: Structure | None = None,
    size: int | None = None,
) -> AbstractObservation:
    """The observation model for flat states like this one, and observations of `size` components.

    `form` is that of the data, for a model that does not give one.
    """
    space, state = space_of(observation), _shape_of(state)
    like = space.structure
    if isinstance(observation, DistributionObservation):
        observation = on_space(specialised(observation, state, like), space)
    form = observed_form(observation, state, size) or form
    if isinstance(observation, GaussianObservation):
        if like is None and form is None and not isinstance(observation.covariance, Mapping):
            return observation
        form = _declared(observation, state)
        assert form is not None
        covariance = observation.covariance
        if isinstance(covariance, Mapping):
            if any(x is None for x in form.per_leaf("covariance", covariance)):
                raise ValueError(f"covariance must give a variance for each of {form.names}")
            covariance = form.per_component("covariance", covariance, None, discrete=True)
        operator = _Operator(observation.operator, like, form)
        return with_private(observation, operator=operator, covariance=covariance)
    if like is None and form is None:
        return observation
    independent = isinstance(observation, AbstractIndependentObservation)
    return on_space((_FlatIndependent if independent else _Flat)(observation, like, form), space)


def labels_of(form: Structure | None, names: Sequence[str] | None) -> Sequence[str] | None:
    """Name an observation's components. A dict's keys do, unless other names are given."""
    if form is None or form.names == [""]:
        return names
    return form.component_names(list(names) if names and len(names) == form.size else None)


def flat_data(
    what: str,
    value: Any,
    observation: AbstractObservation,
    state: Any,
    names: Sequence[str] | None = None,
    dates: np.ndarray | None = None,
    axes: int = 1,
) -> tuple[Float[Array, "*cycles observed"], Structure | None]:
    """Observations as vectors behind `axes` axes, and the form in which the model takes them."""
    form, state = observed_form(observation, state), _shape_of(state)
    if form is None and not isinstance(observation, GaussianObservation):
        form = _shown(value, observation, state, names, axes)
    if form is not None and not form.is_vector and _has_leaves_of(form, value):
        flat = form.flatten(what, at_dates(what, value, dates), axes)
    else:
        if form is None or form.names == [""]:
            flat = as_real(what, by_name(what, value, names, axes + 1, dates))
        else:
            flat = as_real(
                what, form.in_order(what, value, labels_of(form, names) or (), axes, dates)
            )
        flat = flat[..., None] if flat.ndim == axes else flat
        if form is not None and flat.ndim == axes + 1:
            _check_size(form, flat.shape[-1])
        elif flat.ndim == axes + 1 and not isinstance(observation, GaussianObservation):
            form = observed_form(observation, state, flat.shape[-1])
    known = None if form is None else concrete(flat)
    if form is not None and known is not None and known.ndim == axes + 1:
        for place in np.argwhere(form.mask("whole") & (known % 1 > 0))[:1]:
            raise ValueError(f"{what} must be whole numbers for this model, got {known[*place]:g}")
    return flat, form


def _has_leaves_of(form: Structure, value: Any) -> bool:
    """Otherwise it is a table, with a column for each component."""
    if form.names == [""]:
        return not isinstance(value, Mapping) and not hasattr(value, "columns")
    return not hasattr(value, "shape") or set(form.names) <= set(getattr(value, "columns", ()))


def _shown(
    value: Any, observation: AbstractObservation, state: Any, names: Sequence[str] | None, axes: int
) -> Structure | None:
    """The data's own form, unless they are vectors, or columns that the model takes as such."""
    if is_structured(value, axes):
        return _form_of(np.asarray(value) if isinstance(value, list) else value, axes)
    if not isinstance(value, Mapping) or not value:
        return None
    as_vector = _takes(observation, state, _vector_form(len(names or value), state.dtype))
    form = None if as_vector else _form_of(dict(value), axes)
    return form if form is not None and _takes(observation, state, form) else None
