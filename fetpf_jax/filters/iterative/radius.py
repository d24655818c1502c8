"""A localization radius from the ensemble's own correlations (after Ménétrier et al., 2015)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ...core.ensemble import Ensemble, anomalies
from ...core.fields import with_private
from ...localization.geometry import Geometry
from ..localization import taper_at
from .gauss_newton import Sites

CANDIDATES = 16
_NEAREST = 64  # Observations of each variable.
_SAMPLED = 1024  # Variables whose correlations are scored.


class RadiusSearch(NamedTuple):
    """Each variable's nearest observations, each observation's nearest variable, and the radii."""

    near: Int[Array, "state near"]
    distances: Float[Array, "state near"]
    homes: Int[Array, " observed"]
    radii: Float[Array, " candidates"]

    @classmethod
    def of(cls, geometry: Geometry) -> "RadiusSearch":
        near, distances = geometry.nearest_observations(_NEAREST)
        swapped = with_private(
            geometry, variables=geometry.observations, observations=geometry.variables
        )
        widest = np.median(distances[:, -1]) * (2 if near.shape[1] < _NEAREST else 0.4)
        radii = np.geomspace(geometry.spacing() / 2, max(widest, geometry.spacing()), CANDIDATES)
        arrays = near, distances, swapped.nearest_observations(1)[0][:, 0], radii
        return cls._make(map(jnp.asarray, arrays))

    def losses(
        self, members: Ensemble, predicted: Float[Array, "members observed"]
    ) -> Float[Array, " candidates"]:
        """For each radius, the expected squared error of the tapered correlations, less a constant.

        A sample correlation r has `E[r²] ≈ c² + (1 - c²) / (N - 1)`, which gives the true one, c.
        """
        some, count = slice(None, None, -(-members.shape[1] // _SAMPLED)), len(members)
        ours, theirs = _unit(members[:, some]), _unit(predicted)[:, self.near[some]]
        squares = jnp.sum(ours[..., None] * theirs, axis=0) ** 2
        true = jnp.where(squares > 0, ((count - 1) * squares - 1) / max(count - 2, 1), 0)
        tapers = taper_at(self.distances[some], self.radii[:, None, None]).astype(members.dtype)
        return jnp.mean(tapers**2 * squares - 2 * tapers * true, axis=(1, 2))

    def sites(self, radius: Scalar) -> Sites:
        return Sites(self.near, taper_at(self.distances, radius).astype(radius.dtype), self.homes)


def _unit(columns: Array) -> Array:
    centred = anomalies(columns)
    lengths = safe_sqrt(jnp.sum(centred**2, axis=0))
    return centred * safe_divide(1.0, lengths, smallest_divisor(columns))
