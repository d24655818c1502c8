"""Fits of a model's parameters to a series."""

import dataclasses
import functools
import math

import jax
import numpy as np
import pytest
from fitting import exact_nile
from helpers import everything, kalman_nile, key

import fetpf_jax as fj
from fetpf_jax.batch import checkpoint
from fetpf_jax.batch.tuning.parameters import named_leaves, numeric_arguments, resolve

FLOWS = kalman_nile()[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "members"), [(fj.ETKF(), 100), (fj.ETPF(0), 400)], ids=["etkf", "etpf"]
)
@pytest.mark.usefixtures("optimised")
def test_the_niles_variances_and_standard_errors_are_the_kalman_filters_in_float32(filter, members):
    """With 100 members, the ETPF's standard error of the level's variance is a fifth too small."""
    with jax.enable_x64(False):
        guess, exact = functools.partial(fj.local_level, initial_mean=1000), exact_nile()
        guess = functools.partial(guess, level_variance=4500, observation_variance=5000)
        series = {"observations": FLOWS, "times": np.arange(100)}
        tuned = fj.tune(key(), filter, guess, members, list(exact), runs=12, **series)
    assert len(tuned.history.loss) < 150
    for name, (value, error) in exact.items():
        (path,) = (path for path in tuned.values if path.endswith(name))
        assert tuned.values[path] == pytest.approx(value, abs=0.4 * error)
        assert tuned.standard_errors[path] == pytest.approx(error, rel=0.2)


def walk(noise=1.0, unused=2.0, steps=1, label="a"):
    def dynamics(key, state, t0, t1):
        return state + math.sqrt(steps) * fj.gaussian(key, state.shape)

    seen = fj.GaussianObservation(everything, noise)
    return fj.StateSpaceModel(dynamics, seen, initial=fj.Gaussian([0.0], 1.0))


def short_fit(names, **options):
    series = np.random.default_rng(0).normal(size=20).cumsum() + 2 * (-1.0) ** np.arange(20)
    return fj.tune(key(), fj.ETKF(), walk, 10, names, observations=series, runs=3, **options)


@pytest.mark.slow
def test_a_value_that_the_series_does_not_determine_is_named():
    with pytest.warns(UserWarning, match=r"does not determine model.arguments.unused;"):
        tuned = short_fit(["noise", "unused"])
    assert np.isinf(tuned.standard_errors["model.arguments.unused"])
    assert (
        0 < tuned.standard_errors["model.arguments.noise"] < tuned.values["model.arguments.noise"]
    )
    assert tuned.model.observation.covariance == tuned.values["model.arguments.noise"]


def test_an_argument_that_is_needed_while_compiling_is_refused():
    with pytest.raises(ValueError, match="cannot be differentiated by one of steps"):
        short_fit("steps")


class Killed(Exception):
    pass


@pytest.mark.slow
def test_a_killed_tuning_resumes_to_the_same_numbers(folder, monkeypatch):
    monkeypatch.setitem(checkpoint.SECONDS_BETWEEN_SAVES, "tuning", 0)

    def tune(seed=0, **options):
        problem = key(seed), fj.ETKF(), walk(), 5
        return fj.tune(*problem, steps=6, runs=3, score_cycles=8, **options)

    def kill(done, total):
        if done == 4:
            raise Killed

    whole = tune()
    for seed, expected in [(0, [4, 5, 6]), (1, [1, 2, 3, 4, 5, 6])]:
        with pytest.raises(Killed):
            tune(seed, checkpoint="partial", progress=kill)
        heard = []
        resumed = tune(
            checkpoint="partial", progress=lambda done, _, heard=heard: heard.append(done)
        )
        assert heard == expected
        np.testing.assert_equal(
            dataclasses.asdict(resumed.history), dataclasses.asdict(whole.history)
        )
        assert (resumed.score, list(folder.iterdir())) == (whole.score, [])


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("rho", "model.dynamics.vector_field.rho"),
        ("model.rho", "model.dynamics.vector_field.rho"),
        ("arguments.rho", "model.arguments.rho"),
        ("observation_variance", "model.arguments.observation_variance"),
        ("filter.gamma", "filter.shrinkage.gamma"),
    ],
)
def test_names(name, path):
    filter = fj.FETPF(1.0, shrinkage=fj.FixedGamma(0.5))
    values = named_leaves({"filter": filter, "model": fj.lorenz63()})
    assert resolve(name, values | numeric_arguments(fj.lorenz63)) == [path]


@pytest.mark.slow
def test_an_offset_that_is_held_positive_is_named_with_its_remedy():
    def model(offset=1.0):
        sensor = fj.GaussianObservation(lambda x: x + offset, 1.0)
        return fj.StateSpaceModel(lambda key, x, t0, t1: x / 2, sensor, initial=fj.Gaussian([0], 1))

    ys = np.random.default_rng(0).normal(-2, 1, 50)
    with pytest.warns(UserWarning) as caught:
        fj.tune(key(), fj.ETKF(), model, 10, "offset", observations=ys, runs=2)
    assert any("--constraints offset=real" in str(x.message) for x in caught)


@pytest.mark.slow
def test_a_variance_that_peaks_at_zero_is_zero_and_the_other_keeps_its_error():
    ys = 1000 + 100 * np.random.default_rng(0).normal(size=80)
    ys, names = (
        ys - np.convolve(ys - 1000, np.ones(9) / 18, "same"),
        ["level_variance", "observation.covariance"],
    )
    with pytest.warns(UserWarning) as caught:
        tuned = fj.tune(key(), fj.ETKF(), fj.local_level(100), 40, names, observations=ys, runs=4)
    assert ["peaks where" in str(x.message) for x in caught] == [True]
    (level, noise), (_, error) = tuned.values.values(), tuned.standard_errors.values()
    assert level == 0
    assert (noise, error) == pytest.approx(ys.var(ddof=1) * np.array([1, (2 / 79) ** 0.5]), rel=0.1)
