"""Domain localization: each variable's local observations, and their taper."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from .._jax.linalg import safe_divide
from .._jax.loops import map_blocks
from ..core.checks import as_real, check_instance, check_positive, concrete
from ..core.fields import Domain, Real, parameter
from ..core.status import Status, StatusCode, require
from ..localization.geometry import Geometry
from ..localization.likelihood import Predecessors
from ..models.observations import AbstractObservation, Observed

# DAPPER's convention: near its peak, the taper then matches a Gaussian of deviation `radius`.
_HALF_WIDTH_PER_RADIUS = 1.82

# Variables analysed at once. On a CPU, more would spill the LETKF's matrices from the first cache.
_BLOCK = {"cpu": 40}
_NEAREST = 17  # The variables on which a smoother regresses each variable.

POOLING_FLAW = (
    "its log-likelihood pools local weights, and does not peak at the model's parameters; "
    "use the LETKF or Adaptive(geometry) with a GaussianObservation, or a global filter"
)


def gaspari_cohn(r: Array) -> Array:
    """The taper of Gaspari and Cohn (1999), eq. 4.10: 1 at `r = 0`, and 0 from `r = 2` on."""
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = jnp.clip(r, 0.5, 2)
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return jnp.where(r <= 1, inner, outer)


def taper_at(distances: Array, radius: Real) -> Array:
    return gaspari_cohn(distances / (_HALF_WIDTH_PER_RADIUS * radius))


def taper_support(radius: float) -> float:
    """The distance at which the taper ends."""
    return 2 * _HALF_WIDTH_PER_RADIUS * radius


def block_length() -> int:
    return _BLOCK.get(jax.default_backend(), 4096)


def in_blocks(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """`function(*arrays)` for one block of their rows at a time, which bounds its memory."""
    size = len(arrays[0])
    blocks = -(-size // block_length())
    if blocks == 1:
        return function(*arrays)
    block = jax.checkpoint(lambda index: function(*(x[index] for x in arrays)))
    return map_blocks(block, size, blocks)


class Neighbourhoods(eqx.Module):
    """The variables nearest to each variable, starting with itself.

    Attributes:
        radius: That of the taper, unless an analysis gives its own.
    """

    geometry: Geometry
    indices: Int[Array, "state near"]
    radius: Real

    @classmethod
    def of(cls, geometry: Geometry, radius: Real) -> "Neighbourhoods":
        return cls(geometry, geometry.nearest_variables(_NEAREST), radius)

    def map(self, function: Callable[..., PyTree], *rows: Array) -> PyTree:
        """`function(indices, taper, *rows)` for blocks of variables; the taper is of each pair."""

        def block(indices: Array, *rows: Array) -> PyTree:
            points = jnp.asarray(self.geometry.variables)[indices]
            taper = taper_at(
                self.geometry.distance(points[:, :, None], points[:, None]), self.radius
            )
            return function(indices, taper.astype(rows[0].dtype), *rows)

        return in_blocks(block, self.indices, *rows)


class Localization(eqx.Module):
    """A Gaspari-Cohn taper whose half-width is 1.82 times `radius`.

    Args:
        geometry: The coordinates of variables and observations, such as `model.geometry`.
        radius: A leaf, which can be vmapped and differentiated.
        max_radius: The static bound on it, which fixes each variable's list of neighbours and so
            the cost. By default 1.5 times the radius.
    """

    geometry: Geometry
    max_radius: float = eqx.field(static=True)
    _neighbours: Int[Array, "state near"]
    _distances: Float[Array, "state near"]
    _predecessors: Predecessors
    radius: Real = parameter("radius", Domain.POSITIVE, bound="max_radius")
    # Each group of so many variables has the same neighbours and distances.
    _shared: int = eqx.field(static=True, default=1, repr=False, kw_only=True)

    def __init__(self, geometry: Geometry, radius: Real, max_radius: float | None = None) -> None:
        check_instance("geometry", geometry, Geometry, "Geometry(variables, observations)")
        known = concrete(as_real("radius", radius))
        if known is not None and known.ndim == 0:
            check_positive("radius", float(known))
            max_radius = 1.5 * float(known) if max_radius is None else max_radius
        if max_radius is None:
            raise ValueError("max_radius is needed when the radius is traced or not a scalar")
        check_positive("max_radius", max_radius)
        self.geometry, self.radius, self.max_radius = geometry, radius, float(max_radius)
        self._check_radius()
        neighbours, distances = geometry.neighbours(taper_support(self.max_radius))
        self._neighbours, self._distances = jnp.asarray(neighbours), jnp.asarray(distances)
        self._predecessors = Predecessors.of(geometry)

    def _in_bounds(self, radius: Real) -> Array | bool:
        return (radius > 0) & (radius <= self.max_radius * (1 + 1e-6))

    def _check_radius(self) -> None:
        known = concrete(self.radius)
        if known is not None and not self._in_bounds(float(known)):
            raise ValueError(f"radius must be in (0, max_radius={self.max_radius}], got {known}")

    def check(self, size: int, observation: AbstractObservation, seen: int) -> None:
        self._check_radius()
        observation.check_independent()
        self.geometry.check(size, seen)

    def block_size(self, size: int, members: int) -> int:
        """The numbers per member that the ensemble transforms of one block of variables hold."""
        return min(size, block_length()) * (members + self._neighbours.shape[1])

    def status(self) -> StatusCode:
        return require(self._in_bounds(self.radius), Status.INVALID_RADIUS)

    def taper(self) -> Float[Array, "state near"]:
        """Each variable's weight for each of its neighbouring observations."""
        return taper_at(self._distances, self.radius)

    def map(self, function: Callable[..., PyTree], *rows: Array) -> PyTree:
        """`function(neighbours, taper, *rows)` for blocks of variables, which are rows."""
        return in_blocks(function, self._neighbours, self.taper(), *rows)

    def _map_groups(self, function: Callable[..., PyTree], rows: Array) -> PyTree:
        """As `map`, once for each group of variables at one place. Its rows are a further axis."""
        neighbours, taper = (x[:: self._shared] for x in (self._neighbours, self.taper()))
        return in_blocks(function, neighbours, taper, rows.reshape(len(taper), self._shared, -1))

    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods.of(self.geometry, self.radius)

    def pool(self, log_likelihoods: Float[Array, " state"], y: Observed) -> Scalar:
        """A composite of local log-likelihoods, which counts an observation once on average.

        It is the global log-likelihood where the taper is 1. Elsewhere it is not a density, so it
        can compare a filter's settings but not a model's parameters.
        """
        seen = ~jnp.isnan(y)
        counted = jnp.sum(self.taper() * seen[self._neighbours])
        return log_likelihoods.sum() * safe_divide(seen.sum().astype(counted.dtype), counted)

    def is_global(self) -> Bool[Array, ""]:
        """Whether every variable gives every observation its full weight."""
        whole = self._neighbours.shape[1] == len(self.geometry.observations)
        return whole & jnp.allclose(self.taper(), 1)

    def pooling_flaw(self) -> str | None:
        """Why `pool` gives no likelihood, unless there is nothing to localize."""
        return None if concrete(self.is_global()) else POOLING_FLAW
