"""The built-in models."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, Scalar

from .._jax.draws import gaussian
from .._jax.linalg import safe_sqrt
from ..core.checks import check_count, check_positive
from ..core.ensemble import State
from ..core.fields import Domain, Real, parameter
from ..localization.geometry import Geometry
from .observations import GaussianObservation, Observed
from .rk4 import RK4
from .state_space import Gaussian, StateSpaceModel


class Select(eqx.Module):
    """Observes some components of a state of `size` components."""

    indices: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(self, observed: int | Sequence[int] | Int[ArrayLike, " m"], size: int) -> None:
        indices = np.atleast_1d(observed)
        if indices.dtype.kind not in "iu" or not np.all((indices >= 0) & (indices < size)):
            raise ValueError(f"observed must be indices from 0 to {size - 1}, got {observed!r:.60}")
        self.indices, self.size = tuple(indices.tolist()), size

    def __call__(self, state: State) -> Observed:
        if state.shape != (self.size,):
            raise ValueError(f"this model's states have shape ({self.size},), got {state.shape}")
        first, count = self.indices[0], len(self.indices)
        consecutive = self.indices == tuple(range(first, first + count))
        return state[first : first + count] if consecutive else state[np.array(self.indices)]


class Lorenz63(eqx.Module):
    sigma: Real = parameter("sigma", Domain.POSITIVE)
    rho: Real = parameter("rho", Domain.REAL)
    beta: Real = parameter("beta", Domain.POSITIVE)

    def __call__(self, time: Scalar, state: State) -> State:
        x, y, z = jnp.unstack(state)
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])


class Lorenz96(eqx.Module):
    forcing: Real = parameter("forcing", Domain.REAL)

    def __call__(self, time: Scalar, state: State) -> State:
        ring = jnp.concatenate([state[-2:], state, state[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - state + self.forcing


class RandomWalk(eqx.Module):
    level_variance: Real = parameter("level_variance", Domain.NON_NEGATIVE)

    def __call__(self, key: PRNGKeyArray, state: State, t0: Array, t1: Array) -> State:
        spread = safe_sqrt(jnp.asarray(self.level_variance * (t1 - t0), state.dtype))
        return state + spread * gaussian(key, state.shape, state.dtype)


def _intervals_in(duration: float, interval: float) -> int:
    check_positive("interval", interval)
    return int(np.ceil(duration / interval))


def lorenz63(
    *,
    sigma: Real = 10.0,
    rho: Real = 28.0,
    beta: Real = 8 / 3,
    observed: int | Sequence[int] = 0,
    observation_variance: Real = 8.0,
    interval: float = 0.12,
    dt: float = 0.01,
    initial_error: Real = 2.0,
) -> StateSpaceModel:
    """Lorenz '63, by default as in the FETPF paper: x alone is observed.

    DAPPER's `sakov2012` is `observed=(0, 1, 2), observation_variance=2, interval=0.25`. Its
    published time-mean RMSE is 0.60 for `ETKF(1.02, rotate=True)` with 10 members, and 0.28 for
    `Bootstrap(0.9, 0.2)` with 800.

    Args:
        sigma, rho, beta: The constants of the equations.
        observed: The indices of the observed components.
        observation_variance: That of their errors.
        interval, dt: The time between observations, and the longest step of `RK4`.
        initial_error: The variance of the first members around the truth, in a twin experiment.

    Returns:
        A `StateSpaceModel` of three components.
    """
    operator, names = Select(observed, 3), ("x", "y", "z")
    return StateSpaceModel(
        RK4(Lorenz63(sigma, rho, beta), dt),
        GaussianObservation(operator, observation_variance),
        interval,
        initial=Gaussian(np.array([1.5, -1.5, 25.0]), 2.0),
        burn_in=_intervals_in(20, interval),
        initial_error=initial_error,
        names=names,
        observed_names=[names[index] for index in operator.indices],
    )


def lorenz96(
    size: int = 40,
    *,
    forcing: Real = 8.0,
    observed: int | Sequence[int] | None = None,
    observation_variance: Real = 1.0,
    interval: float = 0.05,
    dt: float = 0.05,
    initial_error: Real = 1.0,
) -> StateSpaceModel:
    """Lorenz '96 on a ring of `size` variables, all observed by default.

    These are the constants of DAPPER's `sakov2008`. Its published time-mean RMSE is 0.22 for the
    LETKF with 7 members, radius 4, inflation 1.04 and rotation.

    Args:
        size: The number of variables, at least 4.
        forcing: The constant F. The system is chaotic at 8.
        observed: The indices of the observed components; by default all.
        observation_variance: That of their errors.
        interval, dt: The time between observations, and the longest step of `RK4`.
        initial_error: The variance of the first members around the truth, in a twin experiment.

    Returns:
        A `StateSpaceModel` with a `geometry`.
    """
    check_count("size", size, least=4)
    operator = Select(range(size) if observed is None else observed, size)
    return StateSpaceModel(
        RK4(Lorenz96(forcing), dt),
        GaussianObservation(operator, observation_variance),
        interval,
        initial=Gaussian(np.full(size, 2.0), 1.0),
        burn_in=_intervals_in(10, interval),
        initial_error=initial_error,
        names=[f"x{index}" for index in range(size)],
        observed_names=[f"x{index}" for index in operator.indices],
        geometry=Geometry(np.arange(size), np.array(operator.indices), period=size),
    )


def local_level(
    level_variance: Real = 1469.1,
    observation_variance: Real = 15099.0,
    *,
    initial_mean: Real = 1000.0,
    initial_variance: Real = 1e5,
    interval: float = 1.0,
) -> StateSpaceModel:
    """A random walk seen through noise, by default that of the Nile's yearly flows.

    Args:
        level_variance: By how much the level's variance grows per unit of time.
        observation_variance: That of the noise.
        initial_mean, initial_variance: Those of the level at the start.
        interval: The time between observations.

    Returns:
        A `StateSpaceModel` of one component.
    """
    return StateSpaceModel(
        RandomWalk(level_variance),
        GaussianObservation(Select(0, 1), observation_variance),
        interval,
        initial=Gaussian(initial_mean, initial_variance),
        names=("level",),
    )
