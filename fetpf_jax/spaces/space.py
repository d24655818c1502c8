"""Where states live: between bounds, on circles, and in discrete sets."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.linalg import safe_sqrt
from ..core.checks import as_real, concrete
from ..core.ensemble import Ensemble, State, Weights, anomalies, mean, variance
from . import angles
from . import bounds as bounded
from . import discrete as categorical
from .discrete import Ancestors
from .structure import Structure

Bound = Float[Array, "*state"]
Bounds = tuple[Bound, Bound]
StaticMask = tuple[bool, ...] | bool | None
StaticPeriods = tuple[float, ...] | float | None


def _filled(name: str, value: Any, default: float) -> Array:
    """A scalar or one value per component, with `default` for None."""
    if isinstance(value, tuple | list):
        value = [default if each is None else each for each in value]
    array = as_real(name, default if value is None else value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a scalar or one value per component, got {array.shape}")
    return array


def as_bounds(value: Any) -> Bounds | None:
    """Lower and upper bounds, infinite where there is none."""
    if value is None:
        return None
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {value!r:.60}")
    lower = _filled("bounds", value[0], -np.inf)
    upper = _filled("bounds", value[1], np.inf)
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(f"bounds has {len(lower)} lower values and {len(upper)} upper ones")
    low, high = concrete(lower), concrete(upper)
    if low is not None and high is not None and not np.all(low < high):
        raise ValueError(f"bounds must be (lower, upper) with lower < upper, got {value!r:.60}")
    return lower, upper


def as_periods(value: Any) -> StaticPeriods:
    """Plain numbers, 0 where a component does not repeat; or None if none does."""
    listed = isinstance(value, tuple | list)
    periods = concrete([each or 0 for each in value] if listed else 0 if value is None else value)
    if (
        periods is None
        or periods.ndim > 1
        or periods.dtype.kind not in "iuf"
        or not np.all(periods >= 0)
    ):
        raise ValueError(
            f"periods must be a number or one per component, none negative, got {value!r:.60}"
        )
    periods = np.where(np.isinf(periods), 0.0, periods)
    if not periods.any():
        return None
    return tuple(periods.tolist()) if periods.ndim else float(periods)


def as_mask(value: Any) -> StaticMask:
    """Plain truth values: one for all components, or one for each."""
    if value is None:
        return None
    mask = concrete(value)
    if mask is None or mask.ndim > 1 or mask.dtype.kind != "b":
        raise ValueError(
            f"discrete must be True, False, or one of those per component, got {value!r:.60}"
        )
    return tuple(mask.tolist()) if mask.ndim else bool(mask)


class Space(eqx.Module):
    """A model's bounds, periods and discrete components, and the structure of its states.

    Every operation does nothing on a plain space, so a filter calls them without asking.

    A periodic component has no walls. Its bounds only say where its range starts, which by default
    is 0. Within a cycle, `unchanged` marks the components that the dynamics left as they were.
    """

    bounds: Bounds | None = None
    periods: StaticPeriods = eqx.field(static=True, default=None)
    discrete: StaticMask = eqx.field(static=True, default=None)
    unchanged: Bool[Array, " state"] | None = None
    structure: Structure | None = eqx.field(static=True, default=None)

    # The longer operations are written in the module of their subject.
    confine = bounded.confine
    within_bounds = bounded.within_bounds
    anamorphosis = bounded.anamorphosis
    truncate = bounded.truncate
    inherited = categorical.inherited
    classes = categorical.classes
    class_offsets = categorical.class_offsets
    with_new_keys = categorical.with_new_keys
    nearest_ancestors = categorical.nearest_ancestors

    def discrete_mask(self, size: int) -> Bool[np.ndarray, " state"]:
        marked = np.broadcast_to(self.discrete or False, size)
        return marked if self.structure is None else marked | self.structure.mask("whole", "key")

    def key_mask(self, size: int) -> Bool[np.ndarray, " state"]:
        """The components of random keys. No score counts them, and each member keeps its own."""
        return np.zeros(size, bool) if self.structure is None else self.structure.mask("key")

    def without_keys(self, states: Array) -> Array:
        keys = self.key_mask(states.shape[-1])
        return states[..., np.flatnonzero(~keys)] if keys.any() else states

    def errors(self, states: Array, truth: Array) -> Array:
        """The differences that a score counts."""
        return self.without_keys(self.shortest(states - truth))

    def check(self, size: int) -> None:
        """Refuse bounds, periods or a mask that are not those of `size` components."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        marks = [("periods", self.periods), ("discrete", self.discrete)]
        for name, value in [("bounds", lower), ("bounds", upper), *marks]:
            if np.shape(value) not in [(), (size,)]:  # pyright: ignore[reportArgumentType]
                raise ValueError(f"{name} must have one value, or {size}: one per component")
        low, high = concrete(lower), concrete(upper)
        width = np.inf if low is None or high is None else high - low
        if np.any(width < (1 - 1e-6) * np.array(self.periods or 0)):
            raise ValueError("the bounds of a periodic component must be a whole period apart")

    def walls(self, like: Array) -> Bounds:
        """The bounds that a member cannot pass, one per component, in the precision of `like`."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        repeats = np.broadcast_to(np.array(self.periods or 0) > 0, like.shape[-1:])
        lower = jnp.where(repeats, -np.inf, lower)
        upper = jnp.where(repeats, np.inf, upper)
        return lower.astype(like.dtype), upper.astype(like.dtype)

    @property
    def lengths(self) -> np.ndarray | None:
        """The periods, as the functions of `angles` take them."""
        return None if self.periods is None else np.array(self.periods)

    def shortest(self, differences: Array) -> Array:
        """Take the differences of periodic components the short way round."""
        return angles.shortest(differences, self.lengths)

    def unwrap(self, ensemble: Ensemble, weights: Weights | None = None) -> Ensemble:
        """Cut each circle open opposite the members' mean, so that plain moments are right."""
        return angles.unwrap(ensemble, self.lengths, weights)

    def around_posterior(
        self, sources: Array, weights: Array, destinations: Ensemble
    ) -> tuple[Array, Ensemble]:
        """Unwrap both sets around the sources' mean, so that transport takes the short way."""
        if self.periods is None:
            return sources, destinations
        sources = self.unwrap(sources, weights)
        centre = mean(sources, weights)
        return sources, centre + self.shortest(destinations - centre)

    def own_ancestors(self, ensemble: Ensemble) -> Ancestors | None:
        """The ancestors for a filter that leaves each member its own discrete components."""
        return None if self.discrete is None else jnp.arange(len(ensemble), dtype=jnp.int32)

    def equally_weighted(self, ensemble: Ensemble, weights: Weights | None) -> Ensemble:
        """Equally weighted members with the weighted mean and covariance, and their own classes."""
        unwrapped = self.unwrap(ensemble, weights)
        even = self.confine(mean(unwrapped, weights) + anomalies(unwrapped, weights))
        return self.inherited(self.wrap(even), ensemble)

    def outside(self, states: Array) -> Bool[Array, "..."]:
        lower, upper = self.walls(states)
        return (states < lower) | (states > upper)

    def wrap(self, states: Array) -> Array:
        """Periodic components in their range."""
        if self.lengths is None:
            return states
        lower, upper = self.bounds or (-np.inf, np.inf)
        start = jnp.where(jnp.isfinite(upper), upper - self.lengths, 0)
        start = jnp.where(jnp.isfinite(lower), lower, start).astype(states.dtype)
        return angles.wrap(states, self.lengths, start)

    def moments(self, ensemble: Ensemble, weights: Weights | None) -> tuple[State, State]:
        """The mean and the standard deviation of each component."""
        unwrapped = self.unwrap(ensemble, weights)
        centre = self.reflect(mean(unwrapped, weights))  # Round-off can put it past a bound.
        return centre, safe_sqrt(variance(unwrapped, weights))

    def reflect(self, states: Array) -> Array:
        """What crossed a bound, mirrored back inside; and periodic components in their range."""
        if self.bounds is None:
            return self.wrap(states)
        lower, upper = self.walls(states)
        # Infinities would turn into NaN in derivatives, even where they are not selected.
        low, high = (jnp.where(jnp.isfinite(wall), wall, 0) for wall in (lower, upper))
        boxed = jnp.isfinite(lower) & jnp.isfinite(upper)
        near = angles.wrap(states, jnp.where(boxed, 2 * (high - low), 0), low)
        mirrored = jnp.where(
            near < lower, 2 * low - near, jnp.where(near > upper, 2 * high - near, near)
        )
        inside = jnp.where(jnp.isfinite(states), jnp.clip(mirrored, lower, upper), jnp.nan)
        return self.wrap(jnp.where(self.outside(states), inside, states))


PLAIN = Space()
"""That of real vectors, on which every operation does nothing."""
