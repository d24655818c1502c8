"""Distributions of NumPyro and distrax as parts of a model. Neither library is imported."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from .._jax.boundary import from_shapes
from .._jax.draws import subkeys
from .._jax.modes import checked
from ..core.fields import function
from ..spaces.structure import Structure
from .observations import AbstractIndependentObservation, AbstractObservation, GaussianObservation

_NORMALS = {"Normal", "MultivariateNormalDiag"}
_CORRELATED = {"MultivariateNormal", "LowRankMultivariateNormal", "MultivariateNormalFromBijector"}
_AROUND_A_CENTRE = {"Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel", "SoftLaplace"}
_AROUND_A_CENTRE |= {"AsymmetricLaplace", "MultivariateStudentT", "MultivariateNormal"}
_WRAPPERS = {"Independent", "ExpandedDistribution"}
# Their means and variances are not those of a number with an error.
_WITHOUT_MOMENTS = ("Categorical", "Cauchy", "HalfCauchy", "Softmax", "OrderedLogistic", "VonMises")


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


def _each(function: Callable, distributions: PyTree, *rest: PyTree) -> PyTree:
    return jax.tree.map(function, distributions, *rest, is_leaf=is_distribution)


def _listed(distributions: PyTree) -> list[Any]:
    return jax.tree.leaves(distributions, is_leaf=is_distribution)


def _is_numpyros(distribution: Any) -> bool:
    return any(kind.__module__.startswith("numpyro") for kind in type(distribution).__mro__)


def _unwrapped(distribution: Any) -> Any:
    """The distribution of the entries, where a wrapper only repeats or sums them."""
    while type(distribution).__name__ in _WRAPPERS:
        inner = "base_dist" if _is_numpyros(distribution) else "distribution"
        distribution = getattr(distribution, inner)
    return distribution


def _shape(distribution: Any) -> tuple[int, ...]:
    return (*distribution.batch_shape, *distribution.event_shape)


def _statistic(name: str, distribution: Any) -> Array:
    """NumPyro has properties, and distrax methods."""
    value = getattr(distribution, name)
    return jnp.broadcast_to(value() if callable(value) else value, _shape(distribution))  # pyright: ignore[reportArgumentType]


def sample(key: PRNGKeyArray, distributions: PyTree) -> PyTree:
    listed, tree = jax.tree.flatten(distributions, is_leaf=is_distribution)
    keys = [key] if len(listed) == 1 else subkeys(key, len(listed))
    pairs = zip(listed, keys, strict=True)
    return tree.unflatten([x.sample(k) if _is_numpyros(x) else x.sample(seed=k) for x, k in pairs])


class Draws(eqx.Module):
    """A distribution, or a pytree of them, as a model's `initial`."""

    distribution: Any

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        return sample(key, self.distribution)


def as_initial(value: Any) -> Any:
    listed = _listed(value)
    return Draws(value) if listed and all(map(is_distribution, listed)) else value


class DistributionObservation(AbstractObservation):
    """A function from a state to the observation's distribution, or to a dict of several."""

    function: Callable[[PyTree], Any] = function("observation")

    def distributions(self, state: PyTree) -> PyTree:
        with checked():
            found = self.function(state)
        if not all(map(is_distribution, _listed(found) or [None])):
            raise TypeError(
                "observation must be an object such as GaussianObservation(operator, variance), "
                "or a function that returns a distribution of NumPyro or distrax"
            )
        return found

    def log_likelihood(self, state: PyTree, y: PyTree, missing: PyTree = None) -> Scalar:
        """A missing event is left out. One that is partly missing gives NaN.

        Whole numbers cannot be NaN, so `missing` may mark the entries instead.
        """

        def total(distribution: Any, y: Array, gaps: Array) -> Scalar:
            inner = _unwrapped(distribution)
            event = tuple(range(-len(inner.event_shape), 0))
            stand_in = jax.lax.stop_gradient(sample(jax.random.key(0), distribution))
            terms = inner.log_prob(jnp.where(gaps.any(axis=event, keepdims=True), stand_in, y))
            terms = jnp.where(gaps.any(axis=event), jnp.nan, terms)
            return jnp.where(gaps.all(axis=event), 0, terms).sum()

        missing = jax.tree.map(jnp.isnan, y) if missing is None else missing
        return jnp.stack(jax.tree.leaves(_each(total, self.distributions(state), y, missing))).sum()

    def locations(self, state: PyTree) -> PyTree:
        """Give the centres of the distributions that are errors around one, and 0 for the rest."""

        def location(distribution: Any) -> Array:
            inner = _unwrapped(distribution)
            is_error = any(kind.__name__ in _AROUND_A_CENTRE for kind in type(inner).__mro__)
            return jnp.broadcast_to(inner.loc if is_error else 0.0, _shape(distribution))

        return _each(location, self.distributions(state))

    def sample(self, key: PRNGKeyArray, state: PyTree) -> PyTree:
        return sample(key, self.distributions(state))

    def moments(self, state: PyTree) -> tuple[PyTree, PyTree] | None:
        found = self.distributions(state)
        if any(type(_unwrapped(x)).__name__.startswith(_WITHOUT_MOMENTS) for x in _listed(found)):
            return None
        try:
            means = _each(lambda x: _statistic("mean", x), found)
            return means, _each(lambda x: _statistic("variance", x), found)
        except NotImplementedError:
            return None


class _Entrywise(DistributionObservation, AbstractIndependentObservation):
    def log_densities(self, state: PyTree, y: PyTree) -> PyTree:
        return _each(lambda x, y: _unwrapped(x).log_prob(y), self.distributions(state), y)


class _Mean(eqx.Module):
    observation: DistributionObservation

    def __call__(self, state: PyTree) -> PyTree:
        return _each(lambda x: _statistic("mean", x), self.observation.distributions(state))


def _covariance(observation: DistributionObservation, state: PyTree) -> Array | None:
    """Give the covariance of all entries, as a diagonal or a matrix, if they are Gaussian."""
    blocks = []
    for distribution in _listed(observation.distributions(state)):
        inner = _unwrapped(distribution)
        kinds = {kind.__name__ for kind in type(inner).__mro__}
        owner = next(kind for kind in type(inner).__mro__ if "log_prob" in vars(kind))
        if not owner.__module__.startswith(("numpyro.", "distrax.")):
            return None  # A subclass with a density of its own need not be Gaussian.
        if kinds & _NORMALS:
            blocks.append(_statistic("variance", distribution).ravel())
        elif kinds & _CORRELATED:
            matrix = inner.covariance_matrix if _is_numpyros(inner) else inner.covariance()
            size = matrix.shape[-1]
            blocks += [
                *jnp.broadcast_to(matrix, (*_shape(distribution), size)).reshape(-1, size, size)
            ]
        else:
            return None
    if all(block.ndim == 1 for block in blocks):
        return jnp.concatenate(blocks)
    return jax.scipy.linalg.block_diag(*(jnp.diag(x) if x.ndim == 1 else x for x in blocks))


def _fixed_covariance(
    observation: DistributionObservation, state: Any, like: Structure | None
) -> Array | None:
    """`vmap` raises a `ValueError` if the covariance depends on the state."""

    def at(state: Array) -> Array | None:
        return _covariance(observation, state if like is None else like.unflatten(state))

    return jax.vmap(at, out_axes=None)(jnp.ones((1, *state.shape), state.dtype))


@from_shapes
def _kind(observation: DistributionObservation, state: Any, like: Structure | None) -> str:
    def is_entrywise(state: Array) -> None:
        found = observation.distributions(state if like is None else like.unflatten(state))
        entrywise.append(not any(_unwrapped(x).event_shape for x in _listed(found)))

    entrywise: list[bool] = []
    jax.eval_shape(is_entrywise, state)
    try:
        if jax.eval_shape(lambda: _fixed_covariance(observation, state, like)) is not None:
            return "gaussian"
    except ValueError:
        pass
    return "entrywise" if entrywise[0] else "joint"


def specialised(
    observation: DistributionObservation, state: jax.ShapeDtypeStruct, like: Structure | None
) -> AbstractObservation:
    """Convert a distribution to a Gaussian or an independent observation model, if it is one."""
    kind = _kind(observation, state, like)
    if kind == "gaussian":
        return GaussianObservation(_Mean(observation), _fixed_covariance(observation, state, like))  # pyright: ignore[reportArgumentType]
    return _Entrywise(observation.function) if kind == "entrywise" else observation


def as_observation(value: Any) -> Any:
    ours = issubclass(value if isinstance(value, type) else type(value), AbstractObservation)
    if callable(value) and not ours:
        return DistributionObservation(value)
    return value
