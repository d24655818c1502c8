import jax
import numpy as np
import pytest
from helpers import P, key, ring

import fetpf_jax as fj
from fetpf_jax.batch.setup import run_keys


@pytest.mark.slow
def test_a_shortened_run_agrees_with_the_reference_score():
    scores = fj.twin_experiment(key(), fj.FETPF(P), fj.lorenz63(), 5, cycles=3000, spinup=300)
    error = np.hypot(0.077, scores.rmse.std(ddof=1) / 20**0.5)
    assert scores.rmse.mean() == pytest.approx(4.424, abs=3 * error)


@pytest.mark.slow
def test_the_scores_are_those_of_simulate_and_assimilate():
    model, filter, heard = fj.local_level(), fj.FETPF(1.0, 10), []
    scores = fj.twin_experiment(
        key(),
        filter,
        model,
        5,
        runs=35,
        cycles=600,
        spinup=7,
        progress=lambda *counts: heard.append(counts),
    )
    assert heard[-1] == (35 * 600, 35 * 600)
    for run in (0, 34):
        truth_key, ensemble_key, filter_key = run_keys(key(), run)
        twin = fj.simulate(truth_key, model, 600)
        result = fj.assimilate(
            filter_key, filter, model, model.sample_ensemble(ensemble_key, 5), twin.observations
        )
        assert scores.rmse[run] == pytest.approx(fj.rmse(result.mean[7:], twin.states[7:]))
        assert scores.rmse_time_mean[run] == pytest.approx(
            fj.rmse_time_mean(result.mean[7:], twin.states[7:])
        )
        assert scores.mean_log_likelihood[run] == pytest.approx(result.log_likelihoods[7:].mean())


class Zero(fj.AbstractFilter):
    """Its error is the truth itself."""

    def update(self, key, forecast, weights, observation, y):
        return 0 * forecast, fj.AnalysisInfo(y[0], 1.0)


@pytest.mark.slow
def test_chaotic_truths_and_observations_do_not_depend_on_the_batch_or_the_ensemble():
    one, many = (
        fj.twin_experiment(key(), Zero(), fj.lorenz63(), members, runs=runs, cycles=1500)
        for members, runs in ((2, 1), (9, 19))
    )
    assert one.rmse[0] == pytest.approx(many.rmse[0], rel=1e-12)
    assert one.mean_log_likelihood[0] == pytest.approx(many.mean_log_likelihood[0], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "model", "members", "published", "slack"),
    [
        (fj.ETKF(1.02, True), "sakov2012", 10, 0.60, 0.06),
        (fj.Bootstrap(0.9, 0.2), "sakov2012", 800, 0.28, 0.03),
        (fj.LETKF(ring(40, 4, 4), 1.04, True), "lorenz96", 7, 0.22, 0.02),
        (fj.LFETPF(ring(40, 2, 2), 1.0, 100, 1.1), "lorenz96", 10, 0.42, 0.04),
    ],
)
def test_short_runs_reach_the_known_scores(filter, model, members, published, slack):
    sakov2012 = fj.lorenz63(observed=(0, 1, 2), observation_variance=2, interval=0.25)
    model = sakov2012 if model == "sakov2012" else fj.lorenz96()
    scores = fj.twin_experiment(key(), filter, model, members, runs=6, cycles=600, spinup=100)
    assert np.median(scores.rmse_time_mean) == pytest.approx(published, abs=slack)


def test_failed_runs_raise_or_are_marked():
    arguments = key(), fj.ETKF(), fj.lorenz63(dt=0.5, interval=0.5), 3
    with pytest.raises(fj.FilterError, match="2 of 2 runs failed: 2 with NON_FINITE_TRUTH"):
        fj.twin_experiment(*arguments, runs=2, cycles=5, spinup=0)
    assert np.isnan(
        fj.twin_experiment(*arguments, runs=2, cycles=5, spinup=0, throw=False).rmse
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.ETKF(1.02), fj.ETPF(0.1, second_order=True)])
def test_batches_of_large_factorisations_on_every_core_do_not_hang(filter):
    scores = fj.twin_experiment(key(), filter, fj.lorenz63(), 50, runs=8, cycles=150, spinup=0)
    assert np.median(scores.rmse) < 4


@pytest.mark.slow
def test_float32_tracks_too():
    with jax.enable_x64(False):
        scores = fj.twin_experiment(
            key(), fj.FETPF(P, inflation=1.45), fj.lorenz63(), 5, runs=4, cycles=1500, spinup=100
        )
    assert scores.rmse.mean() == pytest.approx(3.35, abs=0.4)
