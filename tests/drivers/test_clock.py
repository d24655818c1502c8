import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import first, key

import fetpf_jax as fj

precisions = pytest.mark.parametrize("x64", [False, True])


def stopwatch(key, state, t0, t1):
    return jnp.stack([t0, t1])


def model(interval=0.1):
    observation = fj.GaussianObservation(first, 1e-4)
    return fj.StateSpaceModel(stopwatch, observation, interval, initial=fj.Gaussian([0, 0], 1))


def spans(start, cycles, interval=0.1, **options):
    """A run with nothing observed, whose means are the times that the dynamics were given."""
    return fj.assimilate(
        key(), fj.ETKF(), model(interval), start, np.full(cycles, np.nan), **options
    )


@pytest.mark.slow
@precisions
def test_every_driver_hands_the_dynamics_multiples_of_the_interval(x64):
    with jax.enable_x64(x64):
        ticks = np.asarray(jnp.arange(10_001) * 0.1)
        expected, ensemble = np.c_[ticks[:-1], ticks[1:]], np.eye(2)
        result = spans(ensemble, 10_000)
        for found in (
            result.mean,
            fj.simulate(key(), model(), 10_000).states,
            fj.free_run(key(), model(), 10_000),
        ):
            np.testing.assert_array_equal(found, expected)
        np.testing.assert_array_equal(result.time, ticks[1:])
        _, stepped = jax.lax.scan(
            lambda state, y: fj.step(key(), fj.ETKF(), model(), state, y),
            fj.FilterState(ensemble),
            np.full(10_000, np.nan),
        )
        np.testing.assert_array_equal(stepped.mean, expected)


@pytest.mark.slow
def test_twin_experiments_and_tuning_share_the_truths_clock():
    def row(key, state, t0, t1):
        return jnp.searchsorted(jnp.arange(400) * 0.1, jnp.stack([t0, t1])) * 1.0

    system = fj.StateSpaceModel(row, fj.GaussianObservation(first, 1), 0.1, initial=model().initial)
    scores = fj.twin_experiment(key(), fj.ETKF(), system, 2, runs=1, cycles=300, spinup=0)
    tuned = fj.tune(key(), fj.ETKF(), system, 2, steps=1, runs=1, score_cycles=300)
    assert (scores.rmse[0], tuned.score) == (0, 0)


@pytest.mark.slow
@precisions
def test_the_clock_survives_a_saved_state(folder, x64):
    with jax.enable_x64(x64):
        start = fj.FilterState(np.eye(2), time=600.3)
        fj.save_state("state.json", spans(start, 5001).state)
        resumed, whole = spans(fj.load_state("state.json"), 999), spans(start, 6000)
        np.testing.assert_array_equal(resumed.mean, whole.mean[5001:])
        assert whole.time[-1] == pytest.approx(1200.3, rel=2e-7)


def test_regular_cycles_go_on_from_any_time():
    state = spans(np.eye(2), 2, times=[0.5, 7.25]).state
    np.testing.assert_allclose(spans(state, 2).mean, [[7.25, 7.35], [7.35, 7.45]])
    np.testing.assert_allclose(spans(spans(np.eye(2), 3).state, 1, interval=2.0).mean, [[0.3, 2.3]])


def test_times_that_the_precision_cannot_resolve_are_refused_with_a_remedy():
    times, remedy = 1_700_000_000 + 300 * np.arange(1, 4), "count time from the start"
    with jax.enable_x64(False):
        start = fj.FilterState(np.eye(2), time=1_700_000_000)
        for attempt in (
            lambda: spans(start, 3, times=times),
            lambda: spans(start, 3, times=times.astype(np.float32)),
            lambda: spans(start, 3, times=times // 100 * 1.0 + 1_700_000_000),
            lambda: spans(start, 3, interval=300.0),
            lambda: fj.step(key(), fj.ETKF(), model(), start, 0.0, time=times[0]),
            lambda: fj.simulate(key(), model(), times=times),
            lambda: fj.tune(key(), fj.ETKF(), model(), 2, observations=times, times=times),
        ):
            with pytest.raises(ValueError, match=remedy):
                attempt()
        traced = jax.jit(lambda times: spans(start, 3, times=times, throw=False).status)(times)
        assert traced[0] == fj.Status.INVALID_TIME
        with pytest.warns(UserWarning, match="cannot resolve times 0.1 apart"):
            spans(fj.FilterState(np.eye(2), time=1e5, cycle=10**6), 3)

        gaps = np.diff(spans(np.eye(2), 3, times=times - 1_700_000_000).mean)
        np.testing.assert_array_equal(gaps, 300)
        counted = np.float32(10**7 + np.arange(3))  # Whole numbers of this size are exact.
        np.testing.assert_array_equal(spans(np.eye(2), 3, times=counted).time, counted)
    start = fj.FilterState(np.eye(2), time=1_700_000_000)
    np.testing.assert_array_equal(np.diff(spans(start, 3, times=times).mean), 300)


DATES = pd.to_datetime(["2024-02-28 00:00", "2024-02-28 12:00", "2024-03-02 00:00"])


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.to_numpy(),
        pd.Series(DATES.tz_localize("UTC").tz_convert("+02:00")),
        list(DATES.to_pydatetime()),
        list(DATES.astype(str)),
    ],
)
def test_dates_count_in_days_from_the_first(times):
    result = spans(np.eye(2), 3, times=times)
    assert (
        result.time.tolist()
        == fj.simulate(key(), model(), times=times).times.tolist()
        == [0, 0.5, 3]
    )
    np.testing.assert_array_equal(fj.to_xarray(result)["time"], DATES)


@pytest.mark.parametrize("driver", [fj.assimilate, fj.smooth])
@pytest.mark.parametrize("start", [jnp.asarray, fj.FilterState])
def test_a_run_that_starts_inside_jit_takes_dates(driver, start):
    def run(members):
        return driver(key(), fj.ETKF(), model(), start(members), np.full(3, np.nan), times=DATES)

    result = jax.jit(run)(np.eye(2))
    assert result.mean[1:].tolist() == [[0, 0.5], [0.5, 3]]
    np.testing.assert_array_equal(fj.to_xarray(result)["time"], DATES)


def test_a_start_too_late_for_float32_is_refused_inside_jit():
    late = jax.jit(lambda members: spans(fj.FilterState(members, time=1.7e9), 3))
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32 cannot resolve times"):
        late(np.eye(2))


def test_a_state_remembers_its_date_and_unit(folder):
    start = fj.FilterState(np.eye(2), time=datetime.date(2023, 12, 1), time_unit="month")
    fj.save_state("state.json", spans(start, 1, times=["2024-01-01"]).state)
    state, estimate = fj.step(
        key(), fj.ETKF(), model(), fj.load_state("state.json"), np.nan, time="2024-03-01"
    )
    assert estimate.mean.tolist() == [1, 3]
    assert fj.to_xarray(spans(state, 1, interval=1.0))["time"] == np.datetime64("2024-04-01")
    with pytest.raises(ValueError, match="does not know its own"):
        spans(fj.FilterState(np.eye(2), time=3), 3, times=DATES)
