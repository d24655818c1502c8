"""The settings of domain localization, for filters and for the smoother."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from .._jax.linalg import safe_divide
from ..core.checks import as_real, check_instance, check_positive, concrete
from ..core.fields import Domain, Real, parameter, with_private
from ..core.status import Status, StatusCode, require
from ..localization.geometry import Geometry, check_places
from ..localization.likelihood import predecessors_of
from ..localization.neighbours import Neighbours, block_length, in_blocks, taper_at, taper_support
from ..models.observations import AbstractObservation, Observed

_NEAREST = 17  # The variables on which a smoother regresses each variable.

POOLING_FLAW = (
    "its log-likelihood pools local weights, and does not peak at the model's parameters; "
    "use the LETKF or Adaptive(geometry) with a GaussianObservation, or a global filter"
)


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
    _nearby: Neighbours
    _predecessors: Neighbours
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
        self.geometry = geometry
        self.radius = radius
        self.max_radius = float(max_radius)
        self._check_radius()
        self._nearby = Neighbours.on_device(*geometry.neighbours(taper_support(self.max_radius)))
        self._predecessors = predecessors_of(geometry)

    def _in_bounds(self, radius: Real) -> Array | bool:
        return (radius > 0) & (radius <= self.max_radius * (1 + 1e-6))

    def _check_radius(self) -> None:
        known = concrete(self.radius)
        if known is not None and not self._in_bounds(float(known)):
            raise ValueError(f"radius must be in (0, max_radius={self.max_radius}], got {known}")

    def check(self, size: int, observation: AbstractObservation, seen: int) -> None:
        self._check_radius()
        observation.check_independent()
        check_places(len(self._nearby.indices), len(self._predecessors.indices), size, seen)

    def _for_tile(self, nearby: Neighbours, seen: int, shared: int) -> "Localization":
        """This taper for other variables, of which each group of `shared` has the same row."""
        # A tile's log-likelihood is not used, so its observations need no predecessors.
        none = Neighbours(jnp.zeros((seen, 0), int), jnp.zeros((seen, 0)))
        geometry = with_private(self.geometry, _placeless=((), ()))  # The tile has its own places.
        own = {"_nearby": nearby, "_predecessors": none, "_shared": shared}
        return with_private(self, geometry=geometry, **own)

    def block_size(self, size: int, members: int) -> int:
        """The numbers per member that the ensemble transforms of one block of variables hold."""
        return min(size, block_length()) * (members + self._nearby.width)

    def status(self) -> StatusCode:
        return require(self._in_bounds(self.radius), Status.INVALID_RADIUS)

    def taper(self) -> Float[Array, "state near"]:
        """Each variable's weight for each of its neighbouring observations."""
        return self._nearby.taper(self.radius)

    def map(self, function: Callable[..., PyTree], *rows: Array) -> PyTree:
        """`function(neighbours, taper, *rows)` for blocks of variables, which are rows."""
        return in_blocks(function, self._nearby.indices, self.taper(), *rows)

    def _map_groups(self, function: Callable[..., PyTree], rows: Array) -> PyTree:
        """Call `map` once for each group of variables at one place. The group is a middle axis."""
        if self._shared == 1:
            return self.map(function, rows)
        neighbours, taper = (x[:: self._shared] for x in (self._nearby.indices, self.taper()))
        return in_blocks(function, neighbours, taper, rows.reshape(len(taper), self._shared, -1))

    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods.of(self.geometry, self.radius)

    def pool(self, log_likelihoods: Float[Array, " state"], y: Observed) -> Scalar:
        """A composite of local log-likelihoods, which counts an observation once on average.

        It is the global log-likelihood where the taper is 1. Elsewhere it is not a density, so it
        can compare a filter's settings but not a model's parameters.
        """
        seen = ~jnp.isnan(y)
        counted = jnp.sum(self.taper() * seen[self._nearby.indices])
        return log_likelihoods.sum() * safe_divide(seen.sum().astype(counted.dtype), counted)

    def is_global(self) -> Bool[Array, ""]:
        """Whether every variable gives every observation its full weight."""
        whole = self._nearby.width == len(self.geometry.observations)
        return whole & jnp.allclose(self.taper(), 1)

    def pooling_flaw(self) -> str | None:
        """Why `pool` gives no likelihood, unless there is nothing to localize."""
        return None if concrete(self.is_global()) else POOLING_FLAW
