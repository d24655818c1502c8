"""A loop of steps must notice every change."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import everything, key

import fetpf_jax as fj

MEMBERS = np.random.default_rng(0).normal(size=(6, 2))
DRIFT = {"rate": 1.0}
MODEL = fj.StateSpaceModel(
    lambda key, x, t0, t1: x + DRIFT["rate"] * (t1 - t0), fj.GaussianObservation(everything, 1.0)
)
FILTER, NOTHING = fj.ETKF(), np.full(2, np.nan)


def after_steps(count=2):
    state = fj.FilterState(MEMBERS)
    for _ in range(count):
        state, _ = fj.step(key(), FILTER, MODEL, state, np.ones(2))
    return state


def test_a_step_reaches_the_solver_through_few_frames_and_one_jit():
    class Noting(fj.Exact):
        def solve(self, *problem):
            frames[:] = [x for x in inspect.stack(0) if "fetpf_jax" in Path(x.filename).parts]
            return super().solve(*problem)

    frames, filter = [], fj.FETPF(1.0, 5, transport=Noting())
    fj.step(key(), filter, MODEL, fj.FilterState(MEMBERS), np.ones(2))
    assert 10 < len(frames) <= 18
    assert [(Path(x.filename).stem, x.function) for x in frames].count(("boundary", "run")) == 1


@pytest.mark.parametrize(
    "y",
    [np.float32([3, 1]), [3, 1], np.ma.masked_equal([3.0, 9], 9), jax.numpy.array([3.0, np.nan])],
)
@pytest.mark.parametrize(("filter", "time"), [(FILTER, None), (fj.ETKF(2.0), None), (FILTER, 2.5)])
def test_a_later_step_is_that_of_a_fresh_state(y, filter, time):
    state = after_steps()
    copy = jax.tree.map(lambda x: x, state)
    ours, fresh = (fj.step(key(), filter, MODEL, x, y, time=time)[0] for x in (state, copy))
    np.testing.assert_array_equal(ours.ensemble, fresh.ensemble)
    assert ours.time == (time or 3)


def test_a_value_that_changes_within_the_loop_is_used(monkeypatch):
    state = after_steps()
    monkeypatch.setitem(DRIFT, "rate", 7.0)
    after, _ = fj.step(key(), FILTER, MODEL, state, NOTHING)
    np.testing.assert_allclose(after.ensemble, state.ensemble + 7)


def test_bad_input_within_the_loop_is_refused():
    with pytest.raises(ValueError, match="shape that the operator gives"):
        fj.step(key(), FILTER, MODEL, after_steps(), np.ones(3))
    with pytest.raises(ValueError, match="time"):
        fj.step(key(), FILTER, MODEL, after_steps(), np.ones(2), time=1.0)
