"""What a user's model can do, found by tracing it. Nothing is run.

These are the only places where an error of the user's code is taken for an answer. That is safe,
since a call that the work really needs raises the same error in its turn.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._jax.draws import subkeys
from ..core.ensemble import State

if TYPE_CHECKING:
    from .state_space import StateSpaceModel


def shapes_if_traceable(function: Callable, *arguments: Any) -> PyTree:
    """The shapes of the function's value, or None if it cannot take these arguments."""
    try:
        return jax.eval_shape(function, *arguments)
    except Exception:
        return None


def drawn_size(model: "StateSpaceModel", state: Any) -> int | None:
    """The size of a simulated observation, or None if the model has no `sample` that JAX traces."""
    drawn = shapes_if_traceable(lambda x: model.likelihood(x).sample(jax.random.key(0), x), state)
    return None if drawn is None else sum(leaf.size for leaf in jax.tree.leaves(drawn))


def draws_noise(model: "StateSpaceModel", state: State) -> bool:
    """Whether the dynamics use their key. If they do, `vmap` cannot give one value for all keys."""
    advance = jax.vmap(model.advance, (0, None, None, None), out_axes=None)
    keys = subkeys(jax.random.key(0), 2)
    return shapes_if_traceable(advance, keys, state, jnp.zeros(()), jnp.ones(())) is None
