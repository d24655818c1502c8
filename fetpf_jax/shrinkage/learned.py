"""A shrinkage estimator that is a small neural network.

Its inputs and outputs are relative to the climatological mean and standard deviation, so units do
not matter. It inflates a forecast to twice the climatological spread at most: training seldom sees
a wide forecast, and inflating one can run away.

A skewed network also gives two vectors, a and b. Each of the sampler's draws z becomes `(I + b
b')^(-1/2) (z + h b)`, where h is `sqrt((a'z)^2 + 0.3)`, standardised over the draws. As h is even
in z, symmetric draws keep their unit covariance, and only their higher moments change.

With a memory, the network also sees the first four moments of the last cycle's weighted sources. In
Bayes' rule that posterior is all that matters of the past, and five members hold little of it. The
network then also shifts the synthetic members, folds them three times, and gives the folded draws
exactly the unit covariance.
"""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from .._jax.lapack import cholesky
from .._jax.linalg import Square, apply, matmul, round_off, safe_divide, safe_sqrt
from ..core.checks import check_count, check_shape
from ..core.ensemble import Ensemble, State, Weights, as_ensemble, equal_weights, mean
from ..core.fields import Domain, parameter
from .estimators import Shrinkage
from .samplers import Bend, Folds
from .targets import TargetFactors, as_targets

_MAX_STATE_SIZE = 100
_SCALAR_OUTPUTS = 3
_FOLDS = 3
# Training seldom sees a wide forecast, and inflating one can run away. So the network inflates no
# further than this many climatological standard deviations.
_WIDEST = 2.0
# The best shrinkage changes quickly along an attractor; a steep start learns that sooner.
_POSITION_GAIN = 3.0


Layer = tuple[Float[Array, "outputs inputs"], Float[Array, " outputs"]]
"""A weight and a bias."""


class LearnedShrinkage(eqx.Module):
    """Gives gamma, an inflation and a target from the forecast's mean, size and shape.

    The target is a mixture of the forecast's covariance and a deformation of the filter's first
    target. Make one with `create`, and train it with `tune(..., "shrinkage.layers")`.

    Attributes:
        layers: The weights and biases of a multilayer perceptron.
        centre, scale: The climatological mean and standard deviation, which make inputs unitless.
        skewed: Also bend the synthetic members, keeping their covariance, so that they can follow
            a curved attractor.
        memory: Also see the moments of the last posterior, which a few members cannot hold. The
            network may then shift the synthetic members, and bends them in several places.
    """

    layers: tuple[Layer, ...]
    centre: State = parameter("centre", Domain.REAL, scalar=False)
    scale: State = parameter("scale", Domain.POSITIVE, scalar=False)
    skewed: bool = eqx.field(static=True, default=False)
    memory: bool = eqx.field(static=True, default=False, kw_only=True)

    @classmethod
    def create(
        cls,
        key: PRNGKeyArray,
        states: ArrayLike,
        *,
        width: int = 32,
        depth: int = 2,
        skewed: bool = False,
        memory: bool = False,
    ) -> "LearnedShrinkage":
        """An untrained estimator.

        Args:
            key: Draws the first weights.
            states: Typical states of the system, as rows, such as those of `free_run`.
            width, depth: The size and the number of the hidden layers.
            skewed, memory: As the attributes.

        Returns:
            An estimator, for `FETPF(..., shrinkage=...)`.
        """
        check_count("width", width)
        check_count("depth", depth)
        states = as_ensemble("states", states)
        size = states.shape[1]
        if size > _MAX_STATE_SIZE:
            raise ValueError(
                f"LearnedShrinkage predicts a dense target, of at most {_MAX_STATE_SIZE} "
                f"components, got {size}; use LocalLearnedShrinkage, or tune a low-rank target"
            )
        triangle = size * (size + 1) // 2
        inputs = (3 * size + 1 + triangle) * (1 + memory) + size * memory
        layers = random_layers(key, list(itertools.pairwise([inputs, *[width] * depth])))
        layers[0] = layers[0][0].at[:, :size].multiply(_POSITION_GAIN), layers[0][1]
        bending = _FOLDS * (2 * size + 1) if memory else 2 * size
        layers.append(
            zero_layer(width, _SCALAR_OUTPUTS + triangle + size * memory + bending * skewed)
        )
        options = {"memory": True} if memory else {}
        return cls(tuple(layers), states.mean(axis=0), states.std(axis=0), skewed, **options)

    def initial_memory(self, ensemble: Ensemble) -> Float[Array, " features"] | None:
        self._check(ensemble)
        ensemble = jnp.asarray(ensemble)
        return self.remember(ensemble, equal_weights(ensemble)) if self.memory else None

    def remember(self, sources: Ensemble, weights: Weights) -> Float[Array, " features"]:
        """What the next cycle is told of this posterior."""
        weights = weights.reshape(-1, len(sources)).mean(axis=0)
        cloud = _SampleMoments.of(
            ((sources - self.centre) / self.scale).astype(sources.dtype), weights
        )
        return jnp.concatenate([cloud.features(), jnp.log(cloud.kurtosis + 0.1)])

    def _check(self, forecast: Ensemble) -> None:
        check_shape("the forecast of this LearnedShrinkage", forecast.shape, "N", len(self.centre))

    def __call__(
        self,
        forecast: Ensemble,
        targets: TargetFactors,
        memory: Float[Array, " features"] | None = None,
    ) -> Shrinkage:
        self._check(forecast)
        size = forecast.shape[1]
        cloud = _SampleMoments.of((forecast - self.centre) / self.scale, None)
        signal = cloud.features()
        if self.memory:
            signal = jnp.append(signal, self.initial_memory(forecast) if memory is None else memory)  # pyright: ignore[reportArgumentType]
        for weight, bias in self.layers[:-1]:
            signal = jax.nn.silu(apply(weight, signal) + bias)
        outputs = bounded(apply(self.layers[-1][0], signal) + self.layers[-1][1])

        ends = np.cumsum([_SCALAR_OUTPUTS, size * (size + 1) // 2, size * self.memory])
        scalars, entries, shift, bending = jnp.split(outputs, ends)
        gamma = jax.nn.sigmoid(scalars[0] + 1)
        mixture = jax.nn.sigmoid(scalars[1] - 1)
        room = jnp.maximum(math.log(_WIDEST) - cloud.log_spread, 0)
        inflation = jnp.exp(jnp.minimum(scalars[2] / 2, room))
        target = (1 - mixture) * self._deformed(
            as_targets(targets, forecast), entries
        ) + mixture * cloud.shape
        target += round_off(forecast) ** 0.5 * jnp.eye(size, dtype=forecast.dtype)
        return Shrinkage(
            gamma,
            cloud.variance,
            target * self.scale * self.scale[:, None],
            inflation,
            warp=self._warp(bending, size),
            shift=shift * safe_sqrt(cloud.variance) * self.scale / 4 if self.memory else None,
        )

    def _deformed(self, targets: TargetFactors, entries: Float[Array, " triangle"]) -> Square:
        """The first target, unitless, with its root times a triangular matrix and trace n."""
        size = len(self.centre)
        identity = jnp.eye(size, dtype=entries.dtype)
        deformation = jnp.zeros_like(identity).at[np.tril_indices(size)].set(entries)
        deformation = jnp.where(identity == 1, jnp.exp(deformation / 2), deformation)
        root = targets[0].colour(jnp.eye(targets[0].white_size, dtype=entries.dtype)) / self.scale
        root = matmul(root, deformation.T)
        deformed = matmul(root.T, root)
        return deformed * (size / jnp.trace(deformed))

    def _warp(self, outputs: Float[Array, " outputs"], size: int) -> Bend | Folds | None:
        if not self.skewed:
            return None
        first = jnp.eye(size, dtype=outputs.dtype)[0]
        if not self.memory:
            return Bend(outputs[:size] + first, outputs[size:])
        axes, offsets, places = jnp.split(outputs.reshape(_FOLDS, -1), [size, 2 * size], axis=1)
        apart = jnp.linspace(-1, 1, _FOLDS, dtype=outputs.dtype)
        return Folds(axes + first, offsets, places[:, 0] + apart)


class _SampleMoments(eqx.Module):
    """The moments of unitless members.

    Attributes:
        variance: The mean of the components' variances.
        shape: The covariance over that.
    """

    position: State
    variance: Scalar
    shape: Square
    skewness: State
    kurtosis: State

    @classmethod
    def of(cls, members: Ensemble, weights: Weights | None) -> "_SampleMoments":
        count, size = members.shape
        position = mean(members, weights)
        centred = members - position
        weighted = centred / (count - 1) if weights is None else centred * weights[:, None]
        covariance = matmul(weighted.T, centred)
        variance, tiny = jnp.trace(covariance) / size, round_off(members)
        unit = centred * safe_divide(1.0, safe_sqrt(variance), tiny)
        squares = jnp.mean(unit**2, axis=1, keepdims=True)
        shape = safe_divide(covariance, variance, tiny**2)
        return cls(
            position,
            variance,
            shape,
            mean(unit * squares, weights),
            mean(unit**2 * squares, weights),
        )

    @property
    def log_spread(self) -> Scalar:
        return jnp.log(self.variance + round_off(self.variance)) / 2

    def features(self) -> Float[Array, " features"]:
        """Each is of about unit size."""
        size = len(self.position)
        # The entries of the shape say little about its thin directions; these logarithms do.
        root, _ = cholesky(self.shape + 1e-4 * jnp.eye(size, dtype=self.shape.dtype))
        widths = jnp.log(jnp.diag(root)) + 1
        entries = self.shape[np.tril_indices(size)]
        return jnp.concatenate(
            [self.position, self.log_spread[None] + 2, entries, widths, self.skewness]
        )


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
