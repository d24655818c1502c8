"""A learned estimator for fields, whose weights are shared over space.

The network sees each variable's moments, now and after the last analysis, its correlations with its
neighbours, and its distance from an observation. For each variable it gives gamma, a shift, an
inflation, and the weights with which the variable mixes an independent noise at each neighbour.
Those weights are a banded root of the target. Noises that are far apart share a row, so the target
has few rows however large the grid is. The LETKF analyses the members and those rows together, and
gives the members the variance that both are left with.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._jax.linalg import matmul
from ..core.checks import check_count, check_instance, check_shape
from ..core.covariance import RowsFactor
from ..core.ensemble import Ensemble, as_ensemble, equal_weights
from ..core.fields import Domain, Real, parameter
from ..localization.geometry import Geometry
from .estimators import Shrinkage
from .learned import Layer, bounded, random_layers, zero_layer
from .targets import TargetFactors

Features = Float[Array, "state features"]

_SCALAR_OUTPUTS = 3  # Gamma, the shift and the inflation.
_MOMENTS = 3  # The mean, the spread and the skewness.
_KERNEL_SIZE = 5  # That of the convolutions.
_WIDEST = 1.5  # The network inflates no further than this many climatological deviations.


class LocalLearnedShrinkage(eqx.Module):
    """A convolutional network that gives each variable a target, gamma, a shift and an inflation.

    It sees the forecast and the last posterior around each variable. Its weights are the same
    everywhere, so a network trained on a small grid serves a large one. It suits one field on a
    regular grid, and is the `shrinkage` of an `LETKF` or an `LFETPF`. Make one with `create`, and
    train it with `tune(..., "shrinkage.layers")`.

    Attributes:
        layers: The weights and biases.
        geometry: The grid that it now serves. `on` gives it another.
        centre, scale: The field's climatological mean and standard deviation.
        neighbours: How many variables, itself included, each variable is correlated with directly.
        rank: That of the target. Variables this far apart on a line share a row of it.
    """

    layers: tuple[Layer, ...]
    geometry: Geometry
    centre: Real = parameter("centre", Domain.REAL)
    scale: Real = parameter("scale", Domain.POSITIVE)
    neighbours: int = eqx.field(static=True, default=7)
    rank: int = eqx.field(static=True, default=14)
    _stencil: Int[Array, "state near"] = eqx.field(default=None, init=False, repr=False)
    _rows: Int[Array, "state near"] = eqx.field(default=None, init=False, repr=False)
    _exposure: Float[Array, " state"] = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        check_instance("geometry", self.geometry, Geometry, "model.geometry")
        check_count("rank", self.rank)
        size = len(self.geometry.variables)
        stencil = self.geometry.stencil(self.neighbours)
        rows = _far_apart(self.geometry.stencil(min(2 * self.rank + 1, size)), self.rank)
        distances = self.geometry.nearest_observations(1)[1][:, 0] / self.geometry.spacing()
        object.__setattr__(self, "_stencil", jnp.asarray(stencil))
        object.__setattr__(self, "_rows", jnp.asarray(rows[stencil]))
        object.__setattr__(self, "_exposure", jnp.asarray(2 * np.exp(-distances) - 1))

    @classmethod
    def create(
        cls,
        key: PRNGKeyArray,
        states: ArrayLike,
        geometry: Geometry,
        *,
        width: int = 32,
        depth: int = 3,
        neighbours: int = 7,
        rank: int = 14,
    ) -> "LocalLearnedShrinkage":
        """An untrained estimator.

        Args:
            key: Draws the first weights.
            states: Typical states of the system, as rows, such as those of `free_run`.
            geometry: The grid to train on, such as `model.geometry`.
            width, depth: The size and the number of the hidden layers.
            neighbours, rank: As the attributes. In two dimensions, both should be larger.

        Returns:
            An estimator, for `LETKF(..., shrinkage=...)`.
        """
        for name, count in [("width", width), ("depth", depth), ("neighbours", neighbours)]:
            check_count(name, count)
        states = as_ensemble("states", states)
        inputs = 2 * _MOMENTS + 1 + 2 * (neighbours - 1)
        shapes = [(inputs, width), *[(min(_KERNEL_SIZE, neighbours) * width, width)] * (depth - 1)]
        layers = *random_layers(key, shapes), zero_layer(width, _SCALAR_OUTPUTS + neighbours)
        return cls(layers, geometry, states.mean(), states.std(), neighbours, rank)

    def on(self, geometry: Geometry) -> "LocalLearnedShrinkage":
        """The same network, for another grid of the same spacing."""
        return dataclasses.replace(self, geometry=geometry)

    def initial_memory(self, ensemble: Ensemble) -> Features:
        return self.remember(jnp.asarray(ensemble), equal_weights(ensemble))

    def remember(self, sources: Ensemble, weights: Float[Array, "*rows members"]) -> Features:
        """What the next cycle is told of this posterior."""
        return self._moments(sources, weights)[0]

    def _moments(self, sources: Ensemble, weights: Array) -> tuple[Features, Array]:
        """Each variable's mean, log spread and skewness; and its members, standardised."""
        name = "the ensemble of this LocalLearnedShrinkage (see its method on)"
        check_shape(name, sources.shape, "N", len(self._stencil))
        lines = ((sources - self.centre) / self.scale).astype(sources.dtype).T
        position = jnp.sum(weights * lines, axis=1, keepdims=True)
        spread = jnp.sqrt(jnp.sum(weights * (lines - position) ** 2, axis=1, keepdims=True) + 1e-6)
        unit = (lines - position) / spread
        skewness = jnp.sum(weights * unit**3, axis=1, keepdims=True)
        return jnp.hstack([position, jnp.log(spread) + 1, jnp.tanh(skewness)]), unit

    def _network(self, signal: Features) -> Float[Array, "state outputs"]:
        (weight, bias), *hidden, last = self.layers
        signal = jax.nn.silu(matmul(signal, weight.T) + bias)
        for weight, bias in hidden:
            mixing = signal[self._stencil[:, :_KERNEL_SIZE]].reshape(len(signal), -1)
            signal += jax.nn.silu(matmul(mixing, weight.T) + bias)
        return bounded(matmul(signal, last[0].T) + last[1])

    def __call__(
        self, forecast: Ensemble, targets: TargetFactors, memory: Features | None = None
    ) -> Shrinkage:
        now, unit = self._moments(forecast, equal_weights(forecast))
        others = self._stencil[:, 1:]
        exposure = self._exposure.astype(forecast.dtype)[:, None]
        correlations = jnp.mean(unit[:, None] * unit[others], axis=2)
        before = now if memory is None else memory
        outputs = self._network(
            jnp.hstack([now, before, exposure, 2 * correlations, now[others, 0]])
        )
        odds, shift, inflation = outputs[:, :_SCALAR_OUTPUTS].T

        # Each variable has a source of noise, and mixes in its neighbours' by these weights.
        spread = jnp.exp(now[:, 1] - 1)
        mixing = outputs[:, _SCALAR_OUTPUTS:].at[:, 0].add(1) * jnp.minimum(spread, 1)[:, None]
        rows = jnp.sum(
            jnp.where(self._rows == jnp.arange(self.rank)[:, None, None], mixing, 0), axis=2
        )
        room = jnp.maximum(jnp.log(_WIDEST / spread), 0)
        return Shrinkage(
            jax.nn.sigmoid(odds - 1),
            1.0,
            RowsFactor(self.scale * rows),
            jnp.exp(jnp.minimum(inflation / 4, room)),
            shift=self.scale * spread * shift / 2,
        )


def _far_apart(nearest: Int[np.ndarray, "state near"], count: int) -> Int[np.ndarray, " state"]:
    """One of `count` labels for each variable in turn: that whose nearest use is farthest."""
    labels = np.full(len(nearest), -1)
    for variable, near in enumerate(nearest):
        used = [label for label in dict.fromkeys(labels[near].tolist()) if label >= 0]
        labels[variable] = min(set(range(count)) - set(used), default=used[-1] if used else 0)
    return labels
