"""The small multilayer perceptrons of the learned estimators."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Layer = tuple[Float[Array, "outputs inputs"], Float[Array, " outputs"]]
"""A weight and a bias."""


def random_layers(key: PRNGKeyArray, shapes: Sequence[tuple[int, int]]) -> list[Layer]:
    """A layer for each number of inputs and outputs, scaled to keep its signal's variance."""
    layers = []
    for index, (inputs, outputs) in enumerate(shapes):
        linear = eqx.nn.Linear(inputs, outputs, key=jax.random.fold_in(key, index))
        layers.append((3**0.5 * linear.weight, linear.bias))
    return layers


def zero_layer(inputs: int, outputs: int) -> Layer:
    """A last layer, with which an untrained network gives zeros."""
    return jnp.zeros((outputs, inputs)), jnp.zeros(outputs)


def bounded(outputs: Array) -> Array:
    """Between -4 and 4, so that an input unlike any in training cannot give wild settings."""
    return 4 * jnp.tanh(outputs / 4)
