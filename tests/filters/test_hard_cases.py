"""Cases in which a filter can be wrong with confidence: it must be right, or say why it is not."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import default_precision, everything, key
from jax._src.dispatch import runtime_tokens
from judge import cases, fields

import fetpf_jax as fj
from fetpf_jax.models.emulation.polynomial import Polynomial, monomials


def run(case, filter, members, driver=fj.assimilate, seed=0):
    """The result, its distance in exact deviations, and the kinds of its findings."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", fj.FilterWarning)
        ensemble = case.model.sample_ensemble(key(seed + 1), members)
        result = driver(key(seed), filter, case.model, ensemble, case.observations)
    distance = np.mean(((np.asarray(result.mean, float) - case.mean) / case.deviation) ** 2) ** 0.5
    return result, distance, [x.message.kind for x in heard if x.category is fj.FilterWarning]


@pytest.mark.parametrize("offset", [2e6, 7e6])
def test_a_state_far_from_zero_is_filtered_as_well_as_by_the_etkf(offset):
    with default_precision():
        case = fields.far_from_zero(0, offset)
        ours, theirs = (run(case, x, 100) for x in (fj.Adaptive(), fj.ETKF()))
    # The two have their own Monte Carlo errors, of about one over the root of 100.
    assert ours[1] < theirs[1] + 0.1
    assert ours[2] == []


def test_a_spread_below_round_off_is_named():
    with default_precision():
        assert run(fields.far_from_zero(0, 1e8), fj.ETKF(), 100)[2][0] == "precision"


@pytest.mark.parametrize("filter", [fj.ETKF(), fj.Adaptive()], ids=["ETKF", "Adaptive"])
def test_the_first_rows_are_smoothed_rightly_after_a_vague_prior(filter):
    with default_precision():
        case = fields.vague_trend(0, 1e5)
        result, _, found = run(case, filter, 400, fj.smooth)
        assert found == []
        assert "precision" in run(fields.vague_trend(0, 1e9), filter, 400, fj.smooth)[2]
    # Monte Carlo error is a few times one over the root of 400.
    assert np.abs((result.mean - case.mean) / case.deviation)[:3].max() < 0.4
    np.testing.assert_allclose(result.spread[:3], case.deviation[:3], rtol=0.25)


@pytest.mark.parametrize("variance", [1e7, 1e8])
def test_a_smoothed_spread_that_round_off_has_widened_is_named_as_such(variance):
    with default_precision():
        case = fields.vague_trend(0, variance)
        for seed in range(4):
            assert run(case, fj.ETKF(), 400, fj.smooth, seed)[2] == ["precision"]


@pytest.mark.slow
def test_inflation_does_not_run_away_on_a_large_state_and_the_run_says_what_is_wrong():
    case = fields.mixing(2)
    (result, ours, found), (_, theirs, _) = (run(case, x, 20) for x in (fj.Adaptive(), fj.ETKF()))
    assert result.learnt["inflation"].max() < 1.1
    assert ours < 1.25 * theirs
    assert "too few members" in found


@pytest.mark.parametrize(("members", "expected"), [(100, ["too few members"]), (600, [])])
def test_a_likelihood_that_is_far_too_low_is_named(members, expected):
    case = fields.factors(0, rows=20)
    result, _, found = run(case, fj.ETKF(), members)
    assert found == expected
    assert (case.log_likelihood - result.log_likelihood > 0.5 * 20) == bool(expected)


@pytest.mark.parametrize("noise", [0.01, 0.3])
@pytest.mark.parametrize(("kind", "rows"), [("jumps", slice(30, None)), ("outliers", 30)])
def test_a_jump_is_told_from_an_outlier_at_a_low_gain_and_a_high_one(noise, kind, rows):
    model = fj.local_level(noise, 0.09, initial_mean=0, initial_variance=1)
    ys = np.array(fj.simulate(key(), model, 60).observations)
    ys[rows] += 14 * (noise + 0.09) ** 0.5
    result = jax.jit(fj.assimilate)(key(), fj.ETKF(), model, model.sample_ensemble(key(1), 50), ys)
    kinds = {x.kind for x in fj.diagnose(result)}
    assert kinds & {"jumps", "outliers"} == {kind}


@pytest.mark.parametrize(("kind", "rows"), [("jumps", slice(58, None)), ("outliers", 58)])
def test_they_are_told_apart_where_a_particle_filter_cannot_follow(kind, rows):
    model = fj.local_level(0.01, 0.09, initial_mean=0, initial_variance=1)
    ys = np.array(fj.simulate(key(), model, 60).observations)
    ys[rows] += 20
    result = jax.jit(fj.assimilate)(key(), fj.ETPF(), model, model.sample_ensemble(key(1), 50), ys)
    assert {x.kind for x in fj.diagnose(result)} & {"jumps", "outliers"} == {kind}


def test_an_angle_that_is_too_uncertain_for_a_kalman_filter_is_not_called_a_bias():
    model = fj.StateSpaceModel(
        lambda key, x, *_: x + fj.gaussian(key, (1,)),
        fj.GaussianObservation(jnp.cos, 0.01),
        initial=fj.Gaussian([0.0], 1.0),
        periods=2 * np.pi,
    )
    ys = fj.simulate(key(), model, 300).observations
    result = jax.jit(fj.assimilate)(key(), fj.ETKF(), model, model.sample_ensemble(key(1), 50), ys)
    assert [x.kind for x in fj.diagnose(result)] == ["uncertain angle"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fetpf_jax.FilterWarning")
def test_a_calibration_does_not_stop_while_its_spread_is_still_falling():
    # The truth is the prior's mean, so the first step is short. The sines blur a wide ensemble.
    seen = fj.GaussianObservation(lambda x: jnp.append(jnp.sin(3 * x), x / 4), 0.01**2)
    model = fj.StateSpaceModel(lambda key, x, *_: x, seen)
    members = 0.7 * fj.gaussian(key(), (25, 2))
    members = jnp.vstack([members, -members])
    result = fj.assimilate(key(), fj.Iterative(lag=None), model, members, np.zeros((1, 4)))
    np.testing.assert_allclose(result.spread[0], 0.01 / np.hypot(3, 0.25), rtol=0.1)


def test_a_calibration_runs_under_shard_map():
    model = fj.local_level()
    ys, members = np.full((3, 1), 1000.0), model.sample_ensemble(key(), 6)

    def mean(keys):
        return fj.assimilate(keys[0], fj.Iterative(lag=None), model, members, ys).mean[None]

    keys, each = jax.random.split(key(), 2), jax.sharding.PartitionSpec("runs")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("runs",))
    sharded = jax.jit(jax.shard_map(mean, mesh=mesh, in_specs=each, out_specs=each))(keys)
    np.testing.assert_allclose(sharded[1:], mean(keys[1:]), rtol=1e-6)
    model = dataclasses.replace(model, dynamics=lambda key, x, *_: x * jnp.nan)
    failing = jax.jit(jax.shard_map(lambda x: mean(x), mesh=mesh, in_specs=each, out_specs=each))
    with pytest.raises(Exception, match="NON_FINITE"):
        failing(keys).block_until_ready()
    runtime_tokens.clear()  # JAX would raise it again at the next barrier, in another test.


def test_iterative_forms_no_matrix_of_members_by_members():
    model = dataclasses.replace(fj.lorenz63(), observation=fj.GaussianObservation(everything, 1.0))
    problem = fj.Iterative(), model, jnp.ones((997, 3)), np.ones((2, 3))
    program = str(jax.make_jaxpr(lambda key: fj.assimilate(key, *problem).mean)(key()))
    assert "[997,3]" in program
    assert "996,996]" not in program


def test_a_regression_on_inputs_that_repeat_two_values_stays_finite():
    signs = np.sign(np.random.default_rng(0).normal(size=8192)).astype(np.float32)
    terms, inputs = monomials(tuple(1 + np.arange(9) / 9)), np.tile(signs, (9, 1))
    with default_precision():
        fitted = Polynomial.fit(
            terms, jnp.array(inputs), signs[None], jnp.ones(8192), jnp.zeros(())
        )
        np.testing.assert_allclose(fitted(terms, jnp.array(inputs))[0], signs, atol=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_spread_is_right_where_the_model_has_little_noise():
    with default_precision():
        case = cases.bearings_only(4, particles=1_000_000)
        runs = [run(case, fj.Adaptive(), 10_000, seed=seed) for seed in range(9)]
    # A run's spread scatters by 5%, so this is three standard errors of the mean of nine.
    assert np.mean([x[0].spread / case.deviation for x in runs]) == pytest.approx(1, abs=0.05)
    assert np.mean([x[1] for x in runs]) < 0.2  # The answer's own error is about 0.05.
