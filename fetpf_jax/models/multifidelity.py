"""Dynamics of which only a few members meet the costly model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..core.checks import check_count, is_traced
from ..core.fields import function, with_private
from ..localization.geometry import Geometry
from ..spaces.space import Space
from .host import HostDynamics

_PLACES, _WIDEST = 13, 40  # In a stencil: two steps each way on a plane; and variables at most.


class Stencils(NamedTuple):
    """Which variables a regression reads, and which it gives. Sites of one kind share one."""

    inputs: Int[Array | np.ndarray, "kinds sites near"]
    outputs: Int[Array | np.ndarray, "kinds sites given"]

    @classmethod
    def by_kind(cls, near: np.ndarray, kinds: np.ndarray) -> "Stencils":
        """A site for each row, which starts with its own variable. Rare kinds repeat theirs."""
        groups = [near[kinds == kind] for kind in np.unique(kinds)]
        shape = max(map(len, groups)), near.shape[1]
        inputs = np.stack([np.resize(group, shape) for group in groups]).astype(np.int32)
        return cls(inputs, inputs[..., :1])

    def by_site(self) -> tuple[Any, Any]:
        """Give the inputs and the outputs with the kinds laid end to end."""
        inputs, outputs = (x.reshape(-1, x.shape[2]) for x in self)
        return inputs, outputs


def leaf_numbers(space: Space, size: int) -> np.ndarray:
    sizes = [size] if space.structure is None else [x.size for x in space.structure.leaves]
    return np.repeat(np.arange(len(sizes)), sizes)


class Multifidelity(eqx.Module):
    """Dynamics for a large ensemble from a few runs of a costly model in each cycle.

    The other members get a cheap surrogate, a correction that is regressed on earlier costly runs,
    and noise as large as that correction's error. With the model's `geometry`, it is local.
    Simulations and burn-ins take the costly model alone.

    Args:
        dynamics: The costly ones. They may have noise of their own, which should be additive.
        surrogate: Cheap ones for the same state. Without them, the whole forecast is learnt.
        runs: How many members meet `dynamics` in a cycle.

    Example:
        >>> import dataclasses
        >>> costly = fj.lorenz63()
        >>> model = dataclasses.replace(costly, dynamics=fj.Multifidelity(costly.dynamics))
        >>> members = model.sample_ensemble(jax.random.key(0), 50)
        >>> fj.assimilate(jax.random.key(1), fj.ETKF(), model, members, [1.0]).model_runs.tolist()
        [5]
    """

    dynamics: Callable[[Any, Any, Any, Any], Any] = function("dynamics")
    surrogate: Callable[[Any, Any, Any, Any], Any] | None = function("surrogate", default=None)
    runs: int = eqx.field(static=True, default=5)
    _stencils: Stencils | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        check_count("runs", self.runs, least=3)
        for part in (self.dynamics, self.surrogate):
            if isinstance(part, Multifidelity):
                raise ValueError("the parts of a Multifidelity must be plain dynamics")
        if isinstance(self.dynamics, HostDynamics) and self.dynamics.on_failure == "drop":
            raise ValueError("Multifidelity needs all its few runs; give on_failure='raise'")

    def __call__(self, key: PRNGKeyArray, state: PyTree, t0: Any, t1: Any) -> PyTree:
        """The costly dynamics."""
        return self.dynamics(key, state, t0, t1)

    def placed(self, geometry: Geometry | None, space: Space) -> "Multifidelity":
        """Add the stencils of a geometry. A kind is a leaf's n-th variable at each place."""
        if is_traced(geometry):
            return self
        size = 0 if geometry is None else len(geometry.variables)
        own = np.flatnonzero(~space.discrete_mask(size)) if size else []
        if geometry is None or len(own) <= _PLACES:
            return with_private(self, _stencils=None)
        geometry = geometry.with_stand_ins()
        points = np.asarray(geometry.variables)[own]
        leaves = leaf_numbers(space, size)[own]
        places = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        groups = leaves * len(own) + places
        order = np.argsort(groups, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(own)) - np.searchsorted(groups[order], groups[order])
        width = min(_PLACES * int(np.median(np.bincount(places))), _WIDEST, len(own))
        near = np.asarray(own)[with_private(geometry, variables=points).stencil(width)]
        return with_private(self, _stencils=Stencils.by_kind(near, leaves * len(own) + ranks))
