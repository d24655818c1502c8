"""The classical Runge-Kutta method as a model's dynamics."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

from .._jax.boundary import entry_point
from .._jax.loops import bounded_while_loop, vary_like
from .._jax.modes import checked
from ..core.checks import check_positive, check_shape, returned
from ..core.fields import Real, function
from ..spaces.structure import is_column

MAX_STEPS = 2**20

# A duration this share of a step above a whole number of steps gets no further one.
_SLACK = 1e-3


class RK4(eqx.Module):
    """Dynamics from an ordinary differential equation, by the classical Runge-Kutta method.

    Args:
        vector_field: `vector_field(t, state)` gives the rate of change, in the state's structure.
            It may take the state alone, as a network does. A module's weights can be tuned.
        dt: The longest step. A span is cut into the fewest equal steps that are no longer.

    Example:
        >>> decay = fj.RK4(lambda t, x: -x, dt=0.1)
        >>> round(float(decay(None, jnp.ones(1), 0.0, 1.0)[0]), 4)
        0.3679
    """

    vector_field: Callable[..., PyTree] = function("vector_field")
    dt: float = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]

    def __check_init__(self) -> None:
        check_positive("dt", self.dt)

    @entry_point
    def __call__(self, key: PRNGKeyArray | None, state: PyTree, t0: Real, t1: Real) -> PyTree:
        """Traced times cost only the steps that they need; past `MAX_STEPS` the result is NaN."""
        if jax.tree_util.all_leaves([state]) or is_column(state):
            state = jnp.asarray(state)
            state = state.astype(jnp.result_type(state, 0.0))
        if isinstance(t0, int | float) and isinstance(t1, int | float):
            return self.advance(state, t0, t1 - t0)
        start, end = jnp.asarray(t0), jnp.asarray(t1)
        blur = jnp.minimum(2 * jnp.finfo(jnp.result_type(end, 0.0)).eps * abs(end) / self.dt, 0.5)
        steps = jnp.maximum(jnp.ceil(abs(end - start) / self.dt - _SLACK - blur), 1)
        steps = jax.lax.stop_gradient(steps)
        feasible = steps <= MAX_STEPS
        size = ((end - start) / steps).astype(_precision(state))

        def step(carry: tuple[Scalar, PyTree]) -> tuple[Scalar, PyTree]:
            index, state = carry
            return index + 1, self._step(start + index * size, state, size)

        _, state = bounded_while_loop(
            lambda carry: feasible & (carry[0] < steps),
            step,
            vary_like((jnp.zeros((), jnp.int32), state), self, start, end),
            MAX_STEPS,
        )
        return _on_floats(lambda x: jnp.where(feasible, x, jnp.nan), state)

    @entry_point
    def advance(self, state: PyTree, start: Real, duration: float) -> PyTree:
        """Advance by a duration that is known when compiling, which is much faster."""
        steps = max(math.ceil(abs(duration) / self.dt - _SLACK), 1)
        size = duration / steps

        # Recomputing a step's stages in reverse mode is cheaper than storing them.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(state: PyTree, index: Scalar) -> tuple[PyTree, None]:
            return self._step(start + index * size, state, size), None

        return jax.lax.scan(
            step, vary_like(state, self, start), jnp.arange(steps, dtype=_precision(state))
        )[0]

    def _step(self, time: Scalar, state: PyTree, size: Real) -> PyTree:
        def slope(time: Scalar, state: PyTree) -> PyTree:
            arguments = (state,) if _is_autonomous(self.vector_field) else (time, state)
            with checked():
                value = self.vector_field(*arguments)
            return _on_floats(_checked_rate, state, value)

        def along(share: float, rates: PyTree) -> PyTree:
            return _on_floats(
                lambda x, rate: (x + size / share * rate).astype(x.dtype), state, rates
            )

        k1 = slope(time, state)
        k2 = slope(time + size / 2, along(2, k1))
        k3 = slope(time + size / 2, along(2, k2))
        k4 = slope(time + size, along(1, k3))
        return along(6, _on_floats(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4))


def _on_floats(function: Callable, state: PyTree, *others: PyTree) -> PyTree:
    """Leaves that are not floating-point stay as they are."""
    return jax.tree.map(
        lambda x, *rest: function(x, *rest) if eqx.is_inexact_array(x) else x, state, *others
    )


def _precision(state: PyTree) -> Any:
    floats = filter(eqx.is_inexact_array, jax.tree.leaves(state))
    return jnp.finfo(jnp.result_type(*floats)).dtype


def _checked_rate(state: Array, value: Any) -> Array:
    rate = returned("the value of vector_field", value, state.dtype)
    check_shape("the value of vector_field", rate.shape, *state.shape)
    return rate


def _is_autonomous(vector_field: Callable) -> bool:
    """Whether it needs one argument alone. A stack of layers may not say how many it takes."""
    try:
        parameters = inspect.signature(vector_field).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in parameters)
    return needed == 1 or (needed == 0 and hasattr(vector_field, "layers"))
