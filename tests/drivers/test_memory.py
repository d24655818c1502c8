import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import key, lorenz_problem

import fetpf_jax as fj


class Tally(NamedTuple):
    total: jax.Array
    count: jax.Array


class Counting(fj.AbstractFilter):
    """An ETKF that sums what it sees, and gives its count as gamma and as its likelihood."""

    inner: fj.ETKF

    def initial_memory(self, ensemble):
        return Tally(0.0, 0)

    def report(self, memory):
        return {"total": memory.total}

    def update(self, key, forecast, weights, observation, y, memory):
        analysis, info = self.inner.update(key, forecast, weights, observation, y)
        memory = Tally(memory.total + y[0], memory.count + 1)
        return analysis, dataclasses.replace(info, memory=memory, log_likelihood=1.0 * memory.count)


FILTER = Counting(fj.ETKF())


@pytest.mark.slow
def test_memory_is_carried_reported_saved_and_left_alone_by_missing_rows(folder):
    model, _, ensemble = lorenz_problem(1)
    observations = np.array([1, 2, np.nan, 4, 8])
    first = fj.assimilate(key(), FILTER, model, ensemble, observations[:3])
    fj.save_state("state.json", first.state)
    rest = fj.assimilate(key(), FILTER, model, fj.load_state("state.json"), observations[3:])
    assert [*first.learnt["total"], *fj.to_xarray(rest)["learnt_total"]] == [1, 3, 3, 7, 15]
    assert rest.state.memory == Tally(15, 4)

    start = fj.FilterState(ensemble, memory=FILTER.initial_memory(ensemble))
    state, _ = jax.lax.scan(lambda x, y: fj.step(key(), FILTER, model, x, y), start, observations)
    assert state.memory == Tally(15, 4)
    _, info = FILTER.analyse(key(), ensemble, model.observation, 1.0, memory=state.memory)
    assert info.memory == Tally(16, 5)

    assert fj.assimilate(key(), fj.ETKF(), model, state, observations).state.memory is None
    with pytest.raises(ValueError, match="not one of this Counting"):
        FILTER.analyse(key(), ensemble, model.observation, 1.0, memory=jnp.ones(3))


@pytest.mark.slow
def test_twin_experiments_and_tuning_carry_it_too():
    model = fj.local_level()
    scores = fj.twin_experiment(key(), FILTER, model, 4, runs=2, cycles=601, spinup=0)
    np.testing.assert_allclose(scores.mean_log_likelihood, 301)
    options = {"objective": "log_likelihood", "steps": 3, "runs": 2, "score_cycles": 8}
    assert fj.tune(key(), FILTER, model, 4, **options).history.loss.tolist() == [-4.5, -12.5, -20.5]
