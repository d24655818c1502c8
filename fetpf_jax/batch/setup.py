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
from ..models.driven import Driven, Inputs, Model, as_inputs, check_model, first_model, row_of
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


def checked_truths(
    setup: Setup, true_model: Model, inputs: Any, cycles: int | None = None
) -> Inputs:
    """Check that the set-up can filter this model's truths. Return the inputs of both models."""
    check_model(true_model)
    driven = [x for x in (setup.model, true_model) if isinstance(x, Driven)] or [setup.model]
    inputs = {name: x for model in driven for name, x in as_inputs(model, inputs, cycles).items()}
    ours, theirs = (first_model(x, inputs) for x in (setup.model, true_model))
    if true_model is setup.model:
        setup.check(inputs)
        return inputs
    if ours.interval != theirs.interval:
        raise ValueError(
            f"true_model must have the model's interval, {ours.interval}, got {theirs.interval}"
        )
    states = [(x.state_shape().size, x.space.structure) for x in (ours, theirs)]
    if states[0] != states[1]:
        raise ValueError(
            "true_model must have the same states as the model, to be scored against; they have "
            f"{states[1][0]} and {states[0][0]} components, or differ in their structure"
        )
    for kind in ("names", "observed_names"):
        names = [getattr(x, kind) for x in (theirs, ours)]
        if all(names) and names[0] != names[1] and set(names[0]) & set(names[1]):
            raise ValueError(f"true_model must have the model's {kind}, in the same order")
    setup.check(inputs, theirs.observed_size())
    return inputs
