"""What a run of a batch is made of, and how it starts."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray

from .._jax.arguments import holds_users_code
from .._jax.boundary import from_shapes, warn_of_frozen_draws
from .._jax.draws import subkey, subkeys
from ..core.checks import check_count
from ..core.ensemble import State
from ..drivers.cycle import Row
from ..drivers.preparing import run_parts
from ..drivers.state import FilterState, with_initial_memory
from ..filters.base import AbstractFilter, check_problem
from ..models.driven import Inputs, Model, first_model, row_of
from ..models.rehearsal import model_parts
from ..spaces.structure import Structure


class Setup(NamedTuple):
    filter: AbstractFilter
    model: Model
    members: int

    def check(self, inputs: Inputs, seen: int | None = None, form: Structure | None = None) -> None:
        """Check the set-up for observations of `seen` components, or else for simulated ones."""
        check_count("members", self.members, least=2)
        model = first_model(self.model, inputs)
        state = model.state_shape()
        seen = model.observed_size() if seen is None else seen
        ensemble = jax.ShapeDtypeStruct((self.members, *state.shape), state.dtype)
        check_problem(self.filter, ensemble, model.likelihood(state, form, seen), seen)
        y: Any = jax.ShapeDtypeStruct((seen,), state.dtype)
        _warn_of_frozen_draws(self, ensemble, Row(y, None, row_of(inputs, 0), form))

    def start(self, key: PRNGKeyArray, truth: State | None, inputs: Inputs) -> FilterState:
        ensemble = first_model(self.model, inputs).sample_ensemble(key, self.members, truth)
        return with_initial_memory(
            FilterState(ensemble), self.filter, self.model, row_of(inputs, 0)
        )


@from_shapes
def _warn_of_frozen_draws(setup: Setup, ensemble: Any, row: Row) -> None:
    if holds_users_code(setup):
        parts = run_parts(setup.filter, setup.model, jax.eval_shape(FilterState, ensemble), row)
        of_start = model_parts(setup.model, row.inputs, ensemble, starts=True)
        warn_of_frozen_draws({**of_start, **(parts or {})})


def run_keys(key: PRNGKeyArray, run: Array) -> PRNGKeyArray:
    """A run's keys for its truth, its ensemble and its filter."""
    return subkeys(subkey(key, run), 3)
