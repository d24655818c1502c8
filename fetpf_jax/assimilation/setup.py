"""What a run of a batch is made of, and how it starts."""

from typing import NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray

from ..core.checks import check_count, check_instance
from ..core.ensemble import State
from ..filters.base import AbstractFilter, check_problem
from ..models import StateSpaceModel
from ..numerics.draws import subkey, subkeys
from .cycle import completed
from .state import FilterState


class Setup(NamedTuple):
    filter: AbstractFilter
    model: StateSpaceModel
    members: int

    def check(self, seen: int | None = None) -> None:
        """For observations of `seen` components; by default, for simulated ones."""
        check_count("members", self.members, least=2)
        check_instance("model", self.model, StateSpaceModel, "lorenz63()")
        state = self.model.state_shape()
        seen = self.model.observed_size() if seen is None else seen
        ensemble = jax.ShapeDtypeStruct((self.members, *state.shape), state.dtype)
        check_problem(self.filter, ensemble, self.model.observation, seen)

    def start(self, key: PRNGKeyArray, truth: State | None) -> FilterState:
        ensemble = self.model.sample_ensemble(key, self.members, truth)
        return completed(FilterState(ensemble), self.filter)


def run_keys(key: PRNGKeyArray, run: Array) -> PRNGKeyArray:
    """A run's keys for its truth, its ensemble and its filter."""
    return subkeys(subkey(key, run), 3)
