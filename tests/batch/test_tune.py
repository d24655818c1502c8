import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import P, everything, kalman_nile, key, ring
from hypothesis import given
from hypothesis import strategies as st

import fetpf_jax as fj
from fetpf_jax.batch.tuning.parameters import coordinates

SHORT = {"runs": 4, "score_cycles": 40}


class Decay(eqx.Module):
    rate: jax.Array
    fails: float = eqx.field(static=True, default=0.0)

    def __call__(self, key, state, t0, t1):
        noise_key, fate_key = jax.random.split(key)
        state = self.rate * state + jax.random.normal(noise_key, state.shape)
        return jnp.where(jax.random.uniform(fate_key) < self.fails, jnp.nan, state)


def decay(rate, fails=0.0):
    observation = fj.GaussianObservation(everything, 0.5)
    return fj.StateSpaceModel(
        Decay(jnp.array(rate), fails), observation, initial=fj.Gaussian([0.0], 1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["squared_error", "crps", "log_likelihood"])
def test_inflation_finds_its_way_from_a_filter_that_diverges(objective):
    tuned = fj.tune(
        key(),
        fj.FETPF(P, inflation=1.0),
        fj.lorenz63(),
        5,
        objective=objective,
        steps=120,
        runs=12,
        score_cycles=400,
    )
    assert 1.25 < tuned.filter.inflation < 1.6
    assert tuned.score < 0.8 * tuned.initial_score
    assert 1.25 < tuned.history.values["filter.inflation"][-1] < 1.6  # The gradient's proposal.
    assert tuned.filter_cycles > 12 * (120 * 8 + 4 * 400)  # Two scores, and two points judged.
    np.testing.assert_array_equal(tuned.filter.target, P)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_niles_variances_reach_the_kalman_maximum():
    flows, best = kalman_nile()
    model, names = (
        fj.local_level(3 * 1469.1, 15099 / 3),
        ["level_variance", "observation.covariance"],
    )
    tuned = fj.tune(
        key(),
        fj.ETPF(0),
        model,
        100,
        names,
        observations=flows,
        times=np.arange(100),
        steps=100,
        runs=4,
        gradient_window=20,
    )
    assert kalman_nile(*tuned.values.values())[1].llf > best.llf - 0.5


@pytest.mark.slow
def test_a_users_leaf_is_learned_from_another_models_truths_despite_failed_runs():
    tuned = fj.tune(
        key(),
        fj.ETKF(),
        decay(0.3, fails=3e-4),
        30,
        "rate",
        objective="log_likelihood",
        true_model=decay(0.8),
        constraints={"rate": "fraction"},
        steps=200,
        runs=7,
        score_cycles=8,
    )
    assert tuned.model.dynamics.rate == pytest.approx(0.8, abs=0.05)
    assert 30 < tuned.history.failed_runs.sum() < 200


@pytest.mark.slow
def test_tuning_in_which_every_run_fails_is_an_error():
    with pytest.raises(fj.FilterError, match="NON_FINITE_STATE"):
        fj.tune(key(), fj.ETKF(), decay(0.3, fails=1), 5, steps=2, **SHORT)


@pytest.mark.slow
def test_the_holdout_is_scored_but_not_trained_on():
    series = np.asarray(fj.simulate(key(), decay(0.8), 300).observations)
    changed = np.vstack([series[:225], 3 * series[225:]])
    one, other = (
        fj.tune(
            key(), fj.ETKF(), decay(0.5), 10, "rate", observations=x, holdout=0.25, steps=4, runs=2
        )
        for x in (series, changed)
    )
    assert one.model.dynamics.rate == other.model.dynamics.rate != 0.5
    assert other.score > 2 * one.score


@pytest.mark.slow
def test_an_optimiser_with_a_line_search_and_a_users_objective():
    def spread_of_two(result, truth):
        return (result.spread[:, 0] - 2) ** 2

    tuned = fj.tune(
        key(),
        fj.ETKF(),
        decay(0.5),
        10,
        objective=spread_of_two,
        optimiser=optax.lbfgs(),
        clip=None,
        steps=6,
        **SHORT,
    )
    assert tuned.score < 0.05 * tuned.initial_score


@given(st.lists(st.floats(-6, 6), min_size=9, max_size=9))
def test_constraints_hold_for_any_free_values(numbers):
    filter = fj.LFETPF(ring(3, 1, 2), P, shrinkage=fj.FixedGamma(0.3))
    chosen = coordinates(filter, ["inflation", "gamma", "radius", "target"], {})
    free = jnp.array(numbers)
    assert chosen["inflation"](free[0]) > 0
    assert 0 < chosen["shrinkage.gamma"](free[0]) < 1
    assert 0 < chosen["localization.radius"](free[0]) < 2
    assert np.isfinite(np.linalg.cholesky(chosen["target"](free.reshape(3, 3)))).all()
    for coordinate in chosen.values():
        np.testing.assert_allclose(coordinate(0 * coordinate.origin), coordinate.origin)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": "alpha"}, "no parameter 'alpha'; there are filter.rejuvenation"),
        ({"parameters": "covariance"}, "could be model.observation.covariance or model.initial"),
        ({"filter": fj.ETPF(0)}, "must start above 0"),
        ({"observations": np.ones(5), "objective": "crps"}, "needs a truth"),
        ({"observations": np.ones(5), "holdout": 1.0}, "holdout must be"),
        ({"holdout": 0.5}, "give observations"),
        ({"constraints": {"rho": "big"}}, "a constraint must be one of"),
    ],
)
def test_refusals(changes, message):
    arguments = {
        "filter": fj.ETPF(),
        "model": fj.lorenz63(),
        "members": 5,
        "parameters": "rejuvenation",
    }
    with pytest.raises(ValueError, match=message):
        fj.tune(key(), **arguments | changes)
