"""A state-space model."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from .._jax.boundary import entry_point
from .._jax.draws import subkey, subkeys
from .._jax.loops import vary_like, while_loop
from .._jax.modes import checked
from ..core.checks import (
    check_count,
    check_instance,
    check_positive,
    check_shape,
    concrete,
    returned,
)
from ..core.covariance import Covariance, check_fits, draw
from ..core.ensemble import Ensemble, State
from ..core.fields import Domain, cast, function, parameter, with_private
from ..io.labels import component_names
from ..localization.geometry import Geometry
from ..spaces.space import PLAIN, Space, as_bounds, as_mask, as_periods
from ..spaces.structure import LazyNames, Structure, is_structured
from .by_leaf import as_vectors, by_component
from .clock import tick
from .distributions import as_initial, as_observation
from .flat_observations import flattened, labels_of, observed_form
from .host import HostDynamics, pointing_to_host
from .multifidelity import Multifidelity
from .observations import AbstractObservation, Observed, on_space
from .rk4 import MAX_STEPS, RK4

_MAX_REJECTIONS = 200


class Gaussian(eqx.Module):
    """A normal distribution of the initial state. A variance of 0 fixes its component.

    Args:
        mean: Of shape `(state,)`.
        covariance: A scalar, a diagonal, a matrix or a `LowRankCovariance`.
    """

    mean: State = parameter("mean", Domain.REAL, scalar=False)
    covariance: Covariance = parameter("covariance", Domain.SEMI_DEFINITE, scalar=False)

    if TYPE_CHECKING:  # Its fields' converters take lists too.

        def __init__(self, mean: Any, covariance: Any) -> None: ...

    def __check_init__(self) -> None:
        check_fits("covariance", self.covariance, self.mean.size)

    @entry_point
    def __call__(self, key: PRNGKeyArray) -> State:
        return _scatter(key, jnp.atleast_1d(self.mean), self.covariance, 1)[0]


def _scatter(key: PRNGKeyArray, centre: State, covariance: Covariance, count: int) -> Ensemble:
    return centre + draw(key, covariance, count, len(centre), centre.dtype)


def _names(names: Sequence[str] | None) -> Sequence[str] | None:
    if names is None or isinstance(names, LazyNames):
        return names
    if isinstance(names, str) or len(set(names)) < len(names):
        raise ValueError(f"names must be a list of different strings, got {names!r:.60}")
    return tuple(map(str, names))


class StateSpaceModel(eqx.Module):
    """Dynamics, and how they are observed.

    Args:
        dynamics: `dynamics(key, state, t0, t1)`, any JAX callable that advances one state.
        observation: An observation model, or a function from a state to a distribution of NumPyro
            or distrax.
        interval: The time between observations, when no times are given.
        initial: `initial(key)` draws a state, as `Gaussian` does; or it is a distribution.
            Simulations need it.
        burn_in: The number of intervals for which such a draw is advanced before time 0.
        initial_error: In a twin experiment, members start as the truth plus noise of this
            covariance. Without it, they are draws of their own.
        names, observed_names: Labels of the components of a state and of an observation.
        geometry: Their coordinates, for localization.
        bounds: `(lower, upper)`, each a scalar, one value per component, or None. Initial draws are
            cut off there, and a state that the dynamics carry across is mirrored back.
        periods: The length after which a component repeats, such as 360: a scalar, or one value per
            component with None or 0 for the others. Its range starts at its lower bound, or at 0.
        discrete: Which components are never averaged, such as a regime: True for all, or a truth
            value each. An analysis member takes them whole from one forecast member. A particle
            filter chooses it by the weights; a Kalman filter leaves each member its own.
        like: An example state, if that is not a real vector: any pytree of arrays. Your functions,
            ensembles and results then have its structure. `initial_error`, `names`, `bounds`,
            `periods` and `discrete` may be given by leaf. Leaves that are not floats are discrete.
        spectral: The shape of a grid, if complex leaves of `like` are the `rfftn` of real fields on
            it. They are then analysed on the grid, where they can be localized.

    Example:
        >>> swing = fj.RK4(lambda t, x: jnp.stack([x[1], -jnp.sin(x[0])]), dt=0.1)
        >>> angle = fj.GaussianObservation(lambda x: x[:1], 0.05)
        >>> model = fj.StateSpaceModel(swing, angle, 0.5, initial=fj.Gaussian([1.0, 0.0], 0.2))
        >>> model.sample_ensemble(jax.random.key(0), 10).shape
        (10, 2)
    """

    dynamics: Callable[[Any, Any, Any, Any], Any] = function("dynamics")
    observation: Any = eqx.field(converter=as_observation)  # pyright: ignore[reportGeneralTypeIssues]
    interval: float = eqx.field(static=True, default=1.0)
    initial: Any = function("initial", as_initial, default=None, kw_only=True)
    burn_in: int = eqx.field(static=True, default=0, kw_only=True)
    initial_error: Any = parameter(
        "initial_error", Domain.SEMI_DEFINITE, scalar=False, default=None, kw_only=True
    )
    names: Any = eqx.field(static=True, converter=_names, default=None, kw_only=True)
    observed_names: Sequence[str] | None = eqx.field(
        static=True, converter=_names, default=None, kw_only=True
    )
    geometry: Geometry | None = eqx.field(default=None, kw_only=True)
    bounds: Any = eqx.field(converter=as_bounds, default=None, kw_only=True)
    periods: Any = eqx.field(static=True, converter=as_periods, default=None, kw_only=True)
    discrete: Any = eqx.field(static=True, converter=as_mask, default=None, kw_only=True)
    like: Any = eqx.field(static=True, default=None, kw_only=True)
    spectral: Any = eqx.field(static=True, default=None, kw_only=True)
    # `flat` has its structure here, in place of `like`.
    _structure: Structure | None = eqx.field(static=True, default=None, init=False, repr=False)

    # `flat` has the costly part of such dynamics in their place, and the rest of them here.
    _multifidelity: Multifidelity | None = eqx.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.like is not None:
            for name, value in by_component(vars(self)).items():
                setattr(self, name, value)
        elif self.spectral is not None:
            raise ValueError("spectral describes the complex leaves of like; give like=")
        if isinstance(self.dynamics, Multifidelity) and isinstance(self.geometry, Geometry | None):
            # Equinox converts the fields only after this.
            self.periods, self.discrete = as_periods(self.periods), as_mask(self.discrete)
            self.dynamics = self.dynamics.placed(self.geometry, self.space)

    def __check_init__(self) -> None:
        check_instance("observation", self.observation, AbstractObservation, "GaussianObservation")
        check_positive("interval", self.interval)
        check_count("burn_in", self.burn_in, least=0)
        # So `filter.analyse(key, forecast, model.observation, y)` keeps to the bounds too.
        object.__setattr__(self, "observation", on_space(self.observation, self.space))

    @property
    def space(self) -> Space:
        """The bounds, periods, discrete components and structure together."""
        structure, discrete = self.like or self._structure, self.discrete
        if not (any(discrete) if isinstance(discrete, tuple) else discrete):
            discrete = False if structure and any(x.is_discrete for x in structure.leaves) else None
        parts = {"bounds": self.bounds, "periods": self.periods, "discrete": discrete}
        return with_private(PLAIN, **parts, structure=structure)  # A constructor takes far longer.

    @property
    def flat(self) -> "StateSpaceModel":
        """The model whose methods take and give states as vectors, as filters see them."""
        model, parts = self, self.dynamics
        if isinstance(parts, Multifidelity):
            rest = with_private(parts, dynamics=None)
            model = with_private(model, dynamics=parts.dynamics, _multifidelity=rest)
        return model if self.like is None else with_private(model, like=None, _structure=self.like)

    def vectors(
        self, what: str, states: Any, axes: int = 0, dates: np.ndarray | None = None
    ) -> Array:
        """A user's states behind `axes` leading axes, flat and with their columns in order."""
        return as_vectors(what, states, self.space.structure, self.names, axes, dates)

    def structured(self, states: Array) -> PyTree:
        """Flat states in the structure of `like`."""
        structure = self.space.structure
        return states if structure is None else structure.unflatten(states)

    def likelihood(
        self, state: Any, form: Structure | None = None, size: int | None = None
    ) -> AbstractObservation:
        """The observation model for flat states like this one; see `flattened`."""
        return flattened(on_space(self.observation, self.space), state, form, size)

    @property
    def runs_on_host(self) -> bool:
        """Whether each run of the dynamics is costly, so that no driver may pad its work."""
        return isinstance(self.flat.dynamics, HostDynamics)

    def check_inside(self, what: str, states: Ensemble) -> None:
        """Refuse states outside the bounds, if they are known before the run."""
        if self.bounds is None:
            return
        self.space.check(states.shape[1])
        outside = concrete(self.space.outside(states))
        if outside is not None and outside.any():
            row, component = np.argwhere(outside)[0]
            name = component_names(self.names, "x", states.shape[1])[component]
            raise ValueError(
                f"row {row} of {what} has {name} = {states[row, component]:g}, outside the "
                "model's bounds; model.sample_ensemble draws members within them"
            )

    def gap_problem(self, gap: float) -> str | None:
        """Why the dynamics cannot cross this much time in one cycle, if they cannot."""
        if not isinstance(self.dynamics, RK4) or not gap > MAX_STEPS * self.dynamics.dt:
            return None
        return (
            f"a gap of {gap:g} needs {gap / self.dynamics.dt:,.0f} steps of RK4, and the limit is "
            f"{MAX_STEPS:,}; check the times and their unit, or split the gap with empty rows"
        )

    def span(self, origin: Scalar | float, cycle: Array) -> tuple[Scalar, Scalar | None]:
        """The start and end of a regular cycle, for `advance`.

        An `RK4` gets no end, since it is much faster when it knows the duration while compiling.
        """
        start = tick(origin, cycle, self.interval)
        end = tick(origin, cycle + 1, self.interval)
        return start, None if isinstance(self.dynamics, RK4) else end

    def advance(
        self, key: PRNGKeyArray, state: PyTree, start: Scalar, end: Scalar | None
    ) -> PyTree:
        """The state at `end`, or one interval on. Where no time passes, it stays as it is."""
        if self.like is not None:
            return self.structured(self.flat.advance(key, self.vectors("state", state), start, end))
        dynamics = self.dynamics
        if end is None and isinstance(dynamics, RK4):
            return self._moved(
                "the vector field", lambda x: dynamics.advance(x, start, self.interval), state
            )
        if isinstance(dynamics, HostDynamics):  # It skips a span of no time by itself.
            end = start + self.interval if end is None else end
            return self.space.reflect(dynamics.advance(key, state, start, end, self._structure))
        moves, later = end is None or end > start, start + self.interval
        later = later if end is None else jnp.where(moves, end, later)
        moved = self._moved("the dynamics", lambda x: dynamics(key, x, start, later), state)
        return moved if end is None else jnp.where(moves, moved, state)

    def _moved(self, what: str, move: Callable, state: State) -> State:
        given = self.structured(state)
        with pointing_to_host(what), checked():
            moved = move(given)
        name = "the state that dynamics returns"
        if self._structure is not None or is_structured(moved, 0):
            moved = self.vectors(name, moved)
        moved = returned(name, moved, state.dtype)
        check_shape(name, moved.shape, *state.shape)
        return self.space.reflect(moved)

    def draw_initial(self, key: PRNGKeyArray) -> State:
        """A checked, flat draw from `initial`, before the burn-in."""
        if self.initial is None:
            raise ValueError(
                "the model has no initial distribution; give it one, such as "
                "StateSpaceModel(..., initial=fj.Gaussian(mean, covariance))"
            )
        with checked():
            state = self.initial(key)
        state = jnp.atleast_1d(self.vectors("the initial state", state))
        check_shape("the initial state", state.shape, len(self.names) if self.names else "state")
        self.space.check(len(state))
        return state

    def _inside(self, draw: Callable[[PRNGKeyArray], State], key: PRNGKeyArray) -> State:
        """The first of some draws that is within the bounds, or else the last one, mirrored."""
        if self.bounds is None:
            return self.space.wrap(draw(key))

        def attempt(number: Array) -> State:
            return draw(jnp.where(number == 0, key, subkey(key, ~number)))

        def rejected(number: Array) -> Array:
            outside = self.space.outside(jax.lax.stop_gradient(attempt(number))).any()
            return outside & (number < _MAX_REJECTIONS)

        number = while_loop(rejected, lambda number: number + 1, jnp.zeros((), int), key, self)
        return self.space.reflect(attempt(number))

    @entry_point
    def sample_state(self, key: PRNGKeyArray) -> PyTree:
        """A draw of the state at time 0."""
        if self.like is not None:
            return self.structured(self.flat.sample_state(key))
        state = self._inside(self.draw_initial, subkey(key, 0))

        def burn(state: State, index: Array) -> tuple[State, None]:
            span = self.span(0.0, index - 1 - self.burn_in)
            return self.advance(subkey(key, index), state, *span), None

        return jax.lax.scan(burn, vary_like(state, key, self), jnp.arange(1, self.burn_in + 1))[0]

    @entry_point
    def sample_ensemble(self, key: PRNGKeyArray, members: int, truth: PyTree = None) -> PyTree:
        """Members at time 0.

        Args:
            key: Fixes the draws.
            members: How many.
            truth: If the model has an `initial_error`, they are drawn around this state.

        Returns:
            An array of shape `(members, state)`, or `like` with a first axis of members.
        """
        if self.like is not None:
            truth = None if truth is None else self.vectors("truth", truth)
            return self.structured(self.flat.sample_ensemble(key, members, truth))
        check_count("members", members, least=2)
        if truth is None or self.initial_error is None:
            return jax.vmap(self.sample_state)(subkeys(key, members))
        check_fits("initial_error", self.initial_error, len(truth))
        error = cast(self.initial_error, truth.dtype)

        def around_truth(key: PRNGKeyArray, count: int) -> Ensemble:
            members = self.space.inherited(_scatter(key, truth, error, count), truth[None])
            return self.space.with_new_keys(subkey(key, -1), members)

        if self.bounds is None:
            return self.space.wrap(around_truth(key, members))
        one = functools.partial(self._inside, lambda key: around_truth(key, 1)[0])
        return jax.vmap(one)(subkeys(key, members))

    def state_shape(self) -> jax.ShapeDtypeStruct:
        """The shape and precision of a flat state, found without computing one."""
        if (structure := self.space.structure) is not None:
            return jax.ShapeDtypeStruct((structure.size,), structure.dtype)
        return jax.eval_shape(lambda: self.draw_initial(jax.random.key(0)))

    def observed_labels(self) -> Sequence[str] | None:
        """Name the components of a flat observation: by `observed_names`, or by a dict's keys."""
        if self.initial is None and self.space.structure is None:
            return self.observed_names
        return labels_of(observed_form(self.observation, self.state_shape()), self.observed_names)

    def observed_size(self, state: State | None = None) -> int:
        """The number of components of a simulated observation of this or an initial state."""

        def observe(state: State) -> Observed:
            return jnp.ravel(self.likelihood(state).sample(jax.random.key(0), state))

        return jax.eval_shape(observe, self.state_shape() if state is None else state).size
