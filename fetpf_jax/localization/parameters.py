"""The Kalman update of variables that have no place, such as global parameters.

Every observation concerns such a variable, so nothing can be tapered. But each sample slope of an
observation on it has an error. Over many observations those errors would take its whole spread,
and move it at random. So the slopes G are shrunk as James and Stein (1961) would, and the error
that is left in them goes into the spread.

In coordinates in which the parameters have unit covariance, the whitened innovation is
`d = G θ + e`. The covariance of e is localized, by the approximation of `likelihood.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.lapack import cholesky
from .._jax.linalg import (
    apply,
    chain,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    smallest_divisor,
    variance_ratio,
)
from .._jax.spectral import symmetric_root
from ..core.ensemble import Ensemble, anomalies
from .kalman import Linearised
from .likelihood import decorrelated
from .neighbours import Neighbours

_MEMBERS_PER_PARAMETER = 3  # More parameters are updated in groups, each on its own.


class ParameterStep(NamedTuple):
    """The shift of each group's mean, and the map of its deviations from that."""

    shifts: Float[Array, "groups size"]
    maps: Float[Array, "groups size size"]

    def __call__(self, members: Float[Array, "members count"]) -> Float[Array, "members count"]:
        count, centre = members.shape[1], members.mean(axis=0)
        grouped = _in_groups((members - centre).T, self.shifts.shape[1])
        moved = self.shifts[..., None] + jax.vmap(matmul)(self.maps, grouped)
        return centre + jax.lax.collapse(moved, 0, 2)[:count].T


def parameter_step(prior: Linearised, predecessors: Neighbours) -> ParameterStep:
    """Find the update of the parameters whose rows are `prior.roots`."""
    size = min(len(prior.roots), max(prior.roots.shape[1] // _MEMBERS_PER_PARAMETER, 1))
    each = jax.vmap(_one_group, (0, None, None))
    return ParameterStep(*each(_in_groups(prior.roots, size), prior, predecessors))


def _in_groups(rows: Array, size: int) -> Array:
    return jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, rows.shape[1])


def _one_group(roots: Array, prior: Linearised, predecessors: Neighbours) -> tuple[Array, Array]:
    size, contrasts = roots.shape
    identity = jnp.eye(size, dtype=roots.dtype)
    colouring, whitening = _square_roots(roots)
    axes = matmul(whitening, roots)

    # Regress the observations on the parameters, and whiten all by the covariance of the rest.
    slopes = matmul(prior.responses, axes.T)
    rest = prior.responses - matmul(slopes, axes)
    sizes = safe_sqrt(jnp.sum(prior.responses**2, axis=1, keepdims=True))
    columns = jnp.hstack([prior.innovation[:, None], sizes, slopes, rest])
    white, optimism = decorrelated(rest, columns, predecessors, contrasts + 1)
    innovation, even, slopes, rest = jnp.split(white, [1, 2, 2 + size], axis=1)

    # Many parameters act alike on all observations, so that part of a slope is judged apart.
    even *= safe_divide(1.0, safe_sqrt(jnp.sum(even**2)), smallest_divisor(even))
    alike = [even * matmul(even.T, x) for x in (slopes, rest)]
    freedom = max(contrasts - size, 1) / optimism
    others = jnp.maximum(jnp.sum(sizes > 0) - 1, 1)
    common = _shrunk(alike[0], jnp.sum(alike[1] ** 2) / freedom, 1)
    own = _shrunk(slopes - alike[0], jnp.sum((rest - alike[1]) ** 2) / freedom, others)
    slopes, misjudged = jax.tree.map(jnp.add, common, own)

    half = cholesky(identity + matmul(slopes.T, slopes))[1]
    covariance = matmul(half.T, half)
    shift = apply(matmul(covariance, slopes.T), innovation[:, 0])
    # For independent cycles, twice this would be added. But the states carry a slope's error on,
    # and later cycles undo some of it. Once is calibrated on the even seeds of `benchmarks/judge`.
    covariance += matmul(covariance * misjudged, covariance)
    return apply(colouring, shift), chain(colouring, symmetric_root(covariance), whitening)


def _square_roots(roots: Array) -> tuple[Array, Array]:
    """Give a square root of `roots @ roots.T`, and its inverse. A constant has zeros in both."""
    spreads = safe_sqrt(jnp.sum(roots**2, axis=1, keepdims=True))
    inverse_spreads = safe_divide(1.0, spreads, smallest_divisor(roots))
    unit, jitter = roots * inverse_spreads, 100 * len(roots) * round_off(roots)
    root, inverse = cholesky(matmul(unit, unit.T) + jitter * jnp.eye(len(roots), dtype=roots.dtype))
    return spreads * root, inverse * inverse_spreads.T


def with_parameters(
    forecast: Ensemble, local: Ensemble, numbers: np.ndarray, step: ParameterStep
) -> Ensemble:
    """Update the parameters of a local analysis that left them out, and move the states with them.

    Given the parameters, an analysis with the gain K multiplies the states' slopes on them by
    `I - K H`. But it has multiplied all anomalies by only the root of that. For a root m, the right
    change is `m^2 - 1`, which is `1 + m` times the one that was made.
    """
    updated = step(local[:, numbers])
    if len(step.shifts) > 1:  # So many parameters would explain all of the states by chance.
        return local.at[:, numbers].set(updated)
    before, after = (anomalies(x) / (len(x) - 1) ** 0.5 for x in (forecast, local))
    whitenings = [_square_roots(x[:, numbers].T)[1] for x in (before, after)]
    old, new = (
        chain(w, x[:, numbers].T, x) for w, x in zip(whitenings, (before, after), strict=True)
    )
    narrowed = safe_sqrt(variance_ratio(jnp.sum(after**2, axis=0), jnp.sum(before**2, axis=0)))
    inflation = jnp.maximum(narrowed[numbers].max(), 1)  # The parameters show the filter's own.
    missing = jnp.minimum(narrowed / inflation, 1) * (new - inflation * old)
    moves = chain(anomalies(local[:, numbers]), whitenings[1].T, missing)
    moves += chain(updated - local[:, numbers], whitenings[1].T, new + missing)
    return (local + moves).at[:, numbers].set(updated)


def _shrunk(slopes: Array, noise: Array, count: Array | int) -> tuple[Array, Array]:
    """Shrink each column by the share of its square that is noise, which has `count` equal parts.

    Also estimate the product of the shrunk column with its own error, by Stein's lemma.
    """
    chance = jnp.minimum(
        safe_divide(noise, jnp.sum(slopes**2, axis=0), smallest_divisor(slopes)), 1
    )
    return (1 - chance) * slopes, jnp.where(chance < 1, 2 * chance * noise / count, 0)
