"""The convolutional estimator."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from helpers import key

import fetpf_jax as fj

STATES = np.random.default_rng(0).normal(2, 3, size=(10, 28))


def ring_of(size):
    return fj.Geometry(np.arange(size), np.arange(0, size, 2), period=size)


def random_network(states=STATES):
    network = fj.LocalLearnedShrinkage.create(key(), states, ring_of(28), width=4)
    rng = np.random.default_rng(1)
    layers = jax.tree.map(lambda x: 0.2 * rng.normal(size=x.shape), network.layers)
    return dataclasses.replace(network, layers=layers)


def test_a_stencil_has_the_same_steps_everywhere():
    grid = np.indices((5, 6)).reshape(2, -1).T
    stencil = fj.Geometry(0.1 * grid, 0.1 * grid, period=[0.5, 0.6]).stencil(7)
    steps = (grid[stencil] - grid[:, None]) % [5, 6]
    assert (steps == steps[0]).all()
    assert steps[0, 0].tolist() == [0, 0]
    assert sorted(steps[0, 1:5].tolist()) == [[0, 1], [0, 5], [1, 0], [4, 0]]


@pytest.mark.slow
def test_a_turned_repeated_and_rescaled_field_gets_the_same_shrinkage():
    def changed(field):
        return np.roll(np.tile(field, 3), 2, axis=-1)

    small = random_network()(STATES, ())
    large = random_network(1e3 * STATES + 7).on(ring_of(84))(changed(1e3 * STATES + 7), ())
    np.testing.assert_allclose(large.gamma, changed(small.gamma))
    np.testing.assert_allclose(large.shift, 1e3 * changed(small.shift))

    def with_next(rows):
        return np.sum(rows * np.roll(rows, 1, axis=1), axis=0)

    np.testing.assert_allclose(
        with_next(large.target.rows), 1e6 * changed(with_next(small.target.rows))
    )


@pytest.mark.slow
def test_the_letkf_is_the_kalman_filter_of_the_shrunk_covariance():
    network, y = random_network(), np.arange(14.0) / 4
    filter = fj.LETKF(fj.Localization(ring_of(28), 1e6), shrinkage=network)
    analysis, _ = filter.analyse(key(), STATES, fj.GaussianObservation(lambda x: x[::2], 2.0), y)

    shrinkage = network(STATES, ())
    own, rows = np.sqrt(1 - shrinkage.gamma), np.sqrt(shrinkage.gamma) * shrinkage.target.rows
    prior, mean = np.cov((STATES * own).T) + rows.T @ rows, STATES.mean(axis=0) + shrinkage.shift
    gain = prior[:, ::2] @ np.linalg.inv(prior[::2, ::2] + 2 * np.eye(14))
    np.testing.assert_allclose(analysis.mean(axis=0), mean + gain @ (y - mean[::2]), atol=1e-7)
    variances = np.diag(prior - gain @ prior[::2]) * shrinkage.inflation**2
    np.testing.assert_allclose(analysis.var(axis=0, ddof=1), variances, rtol=1e-7)


def test_it_serves_the_lfetpf_and_refuses_another_grid():
    filter = fj.LFETPF(fj.Localization(ring_of(28), 1), 1.0, 20, shrinkage=random_network())
    seen = fj.GaussianObservation(lambda x: x[::2], 0.5)
    analysis, info = filter.analyse(key(), STATES, seen, np.zeros(14))
    assert info.status == 0
    position = info.memory[:, 0] * filter.shrinkage.scale + filter.shrinkage.centre
    np.testing.assert_allclose(position, analysis.mean(axis=0), atol=1e-9)
    with pytest.raises(ValueError, match="see its method on"):
        filter.shrinkage(STATES[:, :20], ())


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_network_trained_on_a_small_ring_helps_on_a_larger_one(fetpf):
    def model(size):
        observed = ",".join(map(str, range(0, size, 4)))
        return f"--model lorenz96 --set size={size} --set observed={observed} --set interval=0.15"

    training = "--learn --width 12 --steps 150 --runs 2 --score-cycles 8 --learning-rate 0.01"
    fetpf(f"tune {model(16)} --filter letkf --radius 3 --rotate {training}")

    def score(filter):  # The plain filter loses track now and then, so its mean needs many runs.
        line = f"run {model(80)} --filter {filter} --runs 24 --cycles 150 --json"
        return json.loads(fetpf(line).out)["rmse"]

    assert score("filter.json") < 0.95 * score("letkf --radius 2 --inflation 1.05 --rotate")
