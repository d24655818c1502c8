"""A shrinkage estimator that is a small neural network."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..core.checks import check_count, check_shape
from ..core.ensemble import Ensemble, State, anomalies, as_ensemble
from ..core.fields import Domain, parameter
from ..numerics.lapack import cholesky
from ..numerics.linalg import matmul, round_off, safe_divide, safe_sqrt
from .estimators import Shrinkage
from .skew import Bend
from .targets import Targets

Layer = tuple[Float[Array, "outputs inputs"], Float[Array, " outputs"]]

_MAX_STATE_SIZE = 100
_SCALAR_OUTPUTS = 3
# Training seldom sees a wide forecast, and inflating one can run away. So the network inflates no
# further than this many climatological standard deviations.
_WIDEST = 2.0
# The best shrinkage changes quickly along an attractor; a steep start learns that sooner.
_POSITION_GAIN = 3.0


class LearnedShrinkage(eqx.Module):
    """Gives gamma, an inflation and a target from the forecast's mean, size and shape.

    The target is a mixture of the forecast's covariance and a deformation of the filter's first
    target. Make one with `create`, and train it with `tune(..., "shrinkage.layers")`.

    Attributes:
        layers: The weights and biases of a multilayer perceptron.
        centre, scale: The climatological mean and standard deviation, which make inputs unitless.
        skewed: Also bend the synthetic members into a V of the same covariance, so that they can
            follow a curved attractor.
    """

    layers: tuple[Layer, ...]
    centre: State = parameter("centre", Domain.REAL, scalar=False)
    scale: State = parameter("scale", Domain.POSITIVE, scalar=False)
    skewed: bool = eqx.field(static=True, default=False)

    @classmethod
    def create(
        cls,
        key: PRNGKeyArray,
        states: ArrayLike,
        *,
        width: int = 32,
        depth: int = 2,
        skewed: bool = False,
    ) -> "LearnedShrinkage":
        """An untrained estimator, for a system of which `states` are typical rows."""
        check_count("width", width)
        check_count("depth", depth)
        states = as_ensemble("states", states)
        size = states.shape[1]
        if size > _MAX_STATE_SIZE:
            raise ValueError(
                f"LearnedShrinkage predicts a dense target, of at most {_MAX_STATE_SIZE} "
                f"components, got {size}; tune a low-rank or diagonal target instead"
            )
        triangle = size * (size + 1) // 2
        sizes = [3 * size + 1 + triangle, *[width] * depth]
        layers = []
        for index, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
            linear = eqx.nn.Linear(inputs, outputs, key=jax.random.fold_in(key, index))
            layers.append((3**0.5 * linear.weight, linear.bias))
        layers[0] = layers[0][0].at[:, :size].multiply(_POSITION_GAIN), layers[0][1]
        outputs = _SCALAR_OUTPUTS + triangle + 2 * size * skewed
        layers.append((jnp.zeros((outputs, width)), jnp.zeros(outputs)))
        return cls(tuple(layers), states.mean(axis=0), states.std(axis=0), skewed)

    def _outputs(self, inputs: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        """The perceptron's, each between -4 and 4."""
        for weight, bias in self.layers[:-1]:
            inputs = jax.nn.silu(jnp.sum(weight * inputs, axis=1) + bias)
        weight, bias = self.layers[-1]
        return 4 * jnp.tanh((jnp.sum(weight * inputs, axis=1) + bias) / 4)

    def __call__(self, forecast: Ensemble, targets: Targets) -> Shrinkage:
        members, size = forecast.shape
        check_shape("the forecast of this LearnedShrinkage", forecast.shape, "N", len(self.centre))
        lower = np.tril_indices(size)
        scaled = anomalies(forecast) / self.scale
        covariance = matmul(scaled.T, scaled) / (members - 1)
        variance = jnp.trace(covariance) / size
        shape = safe_divide(covariance, variance, round_off(forecast) ** 2)
        position = (forecast.mean(axis=0) - self.centre) / self.scale
        log_spread = jnp.log(variance + round_off(forecast)) / 2

        identity = jnp.eye(size, dtype=forecast.dtype)
        unit = scaled * safe_divide(1.0, safe_sqrt(variance), round_off(forecast))
        skewness = jnp.mean(unit * jnp.mean(unit**2, axis=1, keepdims=True), axis=0)
        # The entries of the shape say little about its thin directions; these logarithms do.
        widths = jnp.log(jnp.diag(cholesky(shape + 1e-4 * identity)[0])) + 1

        inputs = [position, log_spread[None] + 2, shape[lower], widths, skewness]
        outputs = self._outputs(jnp.concatenate(inputs))
        gamma, mixture = jax.nn.sigmoid(outputs[0] + 1), jax.nn.sigmoid(outputs[1] - 1)

        entries, bend = jnp.split(outputs[_SCALAR_OUTPUTS:], [len(lower[0])])
        deformation = jnp.zeros_like(identity).at[lower].set(entries)
        deformation = jnp.where(identity == 1, jnp.exp(deformation / 2), deformation)
        root = targets[0].colour(jnp.eye(targets[0].white_size, dtype=forecast.dtype)) / self.scale
        root = matmul(root, deformation.T)
        prior = matmul(root.T, root)
        prior *= size / jnp.trace(prior)
        target = (1 - mixture) * prior + mixture * shape + round_off(forecast) ** 0.5 * identity
        target = target * self.scale * self.scale[:, None]
        room = jnp.maximum(math.log(_WIDEST) - log_spread, 0)
        inflation = jnp.exp(jnp.minimum(outputs[2] / 2, room))
        warp = Bend(bend[:size] + identity[0], bend[size:]) if self.skewed else None
        return Shrinkage(gamma, variance, target, inflation, warp=warp)
