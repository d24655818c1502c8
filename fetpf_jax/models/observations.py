"""Observation models. In an observation `y`, NaN means missing."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._jax.boundary import from_shapes
from .._jax.draws import gaussian
from .._jax.modes import checked
from ..core.checks import check_shape, concrete, returned
from ..core.covariance import check_fits, factorise, variances_of, whitened
from ..core.ensemble import Ensemble, State
from ..core.fields import Domain, function, parameter, with_private
from ..spaces.angles import shortest
from ..spaces.space import PLAIN, Space, as_periods

Observed = Float[Array, " observed"]
PerMember = Float[Array, "members observed"]

# Stands in for what is missing. It lies in the support of nearly every distribution, so the
# discarded term has a finite derivative.
_PLACEHOLDER = 1
_PROBES = (0.0, 0.23, 0.61)  # Shares of a turn, at which no sine has the same slope thrice.


class AbstractObservation(eqx.Module):
    """The base of all observation models: how likely an observation is, given a state.

    One of your own defines `log_likelihood`. It needs `sample` only to simulate, and `moments` only
    for innovations. States have the structure of the model's `like`, and `y` has that of `sample`,
    or else of the data.
    """

    # The likelihood's domain: its model's bounds and periods. A user's filter hands only the
    # likelihood on to a built-in one, so they must travel with it. Read them by `space_of`.
    _space: Space | None = eqx.field(default=None, init=False, repr=False)

    @abc.abstractmethod
    def log_likelihood(self, state: State, y: Observed) -> Scalar:
        """The log density of `y`, which has NaN where some but not all components are missing."""

    def sample(self, key: PRNGKeyArray, state: State) -> Observed:
        """An observation of this state."""
        raise TypeError(f"{type(self).__name__} needs a method sample(key, state) to simulate")

    def moments(self, state: State) -> tuple[Observed, Observed] | None:
        """The mean and variance of each component, if known. Innovations need them."""
        return None

    def check(self, state: State, size: int) -> None:
        """Refuse observations of `size` components, if they do not fit this model."""

    def log_likelihoods(self, ensemble: Ensemble, y: Observed) -> Float[Array, " members"]:
        """The log-likelihood of each member; zero when nothing is observed."""
        nothing = jnp.isnan(y).all()
        values = jax.vmap(self.log_likelihood, (0, None))(
            space_of(self).wrap(ensemble), jnp.where(nothing, _PLACEHOLDER, y)
        )
        what = f"the value of {type(self).__name__}.log_likelihood"
        check_shape(what, values.shape[1:])
        return returned(what, jnp.where(nothing, 0, values), ensemble.dtype)

    def check_independent(self) -> None:
        """Refuse a likelihood that does not factor over the components."""
        raise ValueError(
            f"localization needs a likelihood that factors over observations, and "
            f"{type(self).__name__} does not; subclass AbstractIndependentObservation"
        )

    def log_likelihood_terms(self, ensemble: Ensemble, y: Observed) -> PerMember:
        """Each member's log-likelihood of each component; zero where it is missing."""
        raise NotImplementedError

    def _can_sample(self) -> bool:
        return type(self).sample is not AbstractObservation.sample


def can_sample(observation: AbstractObservation) -> bool:
    return observation._can_sample()


def space_of(observation: AbstractObservation) -> Space:
    """The states on which a likelihood is defined."""
    return observation._space or PLAIN


def on_space(observation: AbstractObservation, space: Space) -> AbstractObservation:
    """The observation model, told of its model's bounds and periods."""
    plain = all(part is None for part in vars(space).values())
    if plain and observation._space is None:
        return observation
    return with_private(observation, _space=None if plain else space)


def observed_periods(observation: AbstractObservation, state: State) -> Observed | Scalar | None:
    """The period of each observed component or of all, or 0; None if none has one.

    Unless they are given, a component has one if its mean grows in proportion to an angle.
    """
    if isinstance(observation, GaussianObservation) and observation.periods is not None:
        return jnp.asarray(observation.periods, state.dtype)
    periods = space_of(observation).lengths
    if periods is None or jax.eval_shape(lambda x: observation.moments(x), state) is None:
        return None
    periods = np.broadcast_to(periods, state.shape)

    def expected(state: State) -> Observed:
        moments = observation.moments(state)
        assert moments is not None
        return jnp.ravel(moments[0]).astype(state.dtype)

    def growth_per_turn(component: Array) -> Observed:
        turn = jnp.where(jnp.arange(len(state)) == component, periods, 0).astype(state.dtype)
        slopes = jnp.stack([jax.jvp(expected, (state + x * turn,), (turn,))[1] for x in _PROBES])
        steady = jnp.all(abs(slopes - slopes[0]) <= 1e-4 * abs(slopes[0]), axis=0)
        return jnp.where(steady, abs(slopes[0]), 0)

    return jax.lax.stop_gradient(
        jax.vmap(growth_per_turn)(jnp.asarray(np.flatnonzero(periods))).max(axis=0)
    )


class AbstractIndependentObservation(AbstractObservation):
    """A likelihood that factors over components: define `log_densities`.

    Missing components and localization then work without more code.
    """

    @abc.abstractmethod
    def log_densities(self, state: State, y: Observed) -> Observed:
        """The log density of each component of `y`, which has no NaN."""

    def log_likelihood(self, state: State, y: Observed) -> Scalar:
        return self.log_likelihood_terms(state[None], y).sum()

    def check_independent(self) -> None:
        pass

    def _filled(self, ensemble: Ensemble, y: Observed) -> Observed:
        return jnp.where(jnp.isnan(y), _PLACEHOLDER, y)

    def log_likelihood_terms(self, ensemble: Ensemble, y: Observed) -> PerMember:
        filled = self._filled(ensemble, y)
        terms = jax.vmap(lambda state: jnp.atleast_1d(self.log_densities(state, filled)))(
            space_of(self).wrap(ensemble)
        )
        what = f"the value of {type(self).__name__}.log_densities"
        check_shape(what, terms.shape[1:], len(y))
        return returned(what, jnp.where(jnp.isnan(y), 0, terms), ensemble.dtype)


class GaussianObservation(AbstractObservation):
    """`y = operator(state) + noise`, with Gaussian noise.

    Args:
        operator: Any JAX function from a state to a vector, an image, or a dict of arrays.
        covariance: That of the noise, R: a scalar, a diagonal or a matrix. These are variances.
            Their order is that of the raveled arrays. For a dict, it may be a dict of variances.
        periods: Those of the observed components, whose errors are then taken the short way round.
            They are found unasked where the operator is linear in an angle of the state.

    Example:
        >>> first_two = fj.GaussianObservation(lambda x: x[:2], covariance=[0.25, 4.0])
    """

    operator: Callable[[Any], Any] = function("operator")
    covariance: Any = parameter(
        "the observation covariance R", Domain.COVARIANCE, scalar=False, by_leaf=True
    )
    periods: Any = eqx.field(static=True, converter=as_periods, default=None, kw_only=True)

    def predict(self, state: State) -> Observed:
        with checked():
            value = self.operator(state)
        return jnp.atleast_1d(returned("the operator's value", value, state.dtype))

    def check(self, state: State, size: int) -> None:
        shape = _predicted_shape(self, state)
        if shape != (size,):
            raise ValueError(
                f"each observation must have the shape that the operator gives, {shape}, "
                f"got ({size},)"
            )
        check_fits("the observation covariance R", self.covariance, size)
        Space(periods=self.periods).check(size)

    def moments(self, state: State) -> tuple[Observed, Observed]:
        predicted = self.predict(state)
        return predicted, self.variances(len(predicted))

    def variances(self, size: int) -> Observed:
        return variances_of(jnp.asarray(self.covariance), size)

    def sample(self, key: PRNGKeyArray, state: State) -> Observed:
        predicted = self.predict(state)
        check_fits("the observation covariance R", self.covariance, len(predicted))
        noise = gaussian(key, (1, len(predicted)), state.dtype)
        return predicted + factorise(self.covariance, len(predicted)).colour(noise)[0]

    def log_likelihood(self, state: State, y: Observed) -> Scalar:
        return self.log_likelihoods(state[None], y)[0]

    def log_likelihoods(self, ensemble: Ensemble, y: Observed) -> Float[Array, " members"]:
        residuals, constants = self.whitened_residuals(ensemble, y)
        return jnp.sum(constants - residuals**2 / 2, axis=1)

    def check_independent(self) -> None:
        known = concrete(self.covariance)
        if known is not None and known.ndim == 2 and np.count_nonzero(known) > len(known):
            raise ValueError(
                "localization needs a likelihood that factors over observations, and a "
                "GaussianObservation with a correlated covariance R does not; use a diagonal R"
            )

    def log_likelihood_terms(self, ensemble: Ensemble, y: Observed) -> PerMember:
        residuals, constants = self.whitened_residuals(ensemble, y, independent=True)
        return constants - residuals**2 / 2

    def whitened_residuals(
        self, ensemble: Ensemble, y: Observed, *, independent: bool = False
    ) -> tuple[PerMember, Observed]:
        """`R^(-1/2) (y - operator(member))`, and each component's share of the density's constant.

        Both are zero where `y` is missing. With `independent`, a correlated R gives NaN.
        """
        seen = ~jnp.isnan(y)
        ensemble = space_of(self).wrap(ensemble)
        residuals = jnp.where(seen, y, 0) - jax.vmap(self.predict)(ensemble)
        residuals = shortest(residuals, observed_periods(self, ensemble[0]))
        covariance = jnp.asarray(self.covariance)
        if covariance.ndim < 2:  # A subclass may have its own variances.
            covariance = self.variances(len(y))
        return whitened(residuals, seen, covariance, independent)


@from_shapes
def _predicted_shape(observation: GaussianObservation, state: Any) -> tuple[int, ...]:
    return jax.eval_shape(lambda state: observation.predict(state), state).shape
