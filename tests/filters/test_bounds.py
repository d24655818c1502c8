import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FILTERS, check_derivatives, everything, key, ring
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fetpf_jax as fj
from fetpf_jax.spaces.bounds import anamorphosis, confine, truncated_moments
from fetpf_jax.spaces.space import Space, as_bounds

PARTICLE_FILTERS = {
    "etpf": (fj.ETPF(0.2), 20_000),
    "etpf2": (fj.ETPF(0.2, True), 150),
    "sinkhorn": (fj.ETPF(transport=fj.Sinkhorn()), 150),
    "fetpf": (fj.FETPF(1.0, 20_000, 1.0), 2000),
    "fetpf2": (fj.FETPF(1.0, 2000, 1.0, True), 150),
    "bootstrap": (fj.Bootstrap(3.0, 1.0), 20_000),
    "adaptive": (fj.Adaptive(), 2000),
    "letpf": (fj.LETPF(ring(1), 0.2), 20_000),
    "lfetpf": (fj.LFETPF(ring(1), 1.0, 20_000, 1.0), 2000),
}


def still(key, state, t0, t1):
    return state


def grid(distribution, members):
    return distribution.ppf((np.arange(members) + 0.5) / members)[:, None]


class Poisson(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return y * jnp.log(state) - state  # NaN for a negative member.


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTICLE_FILTERS)
def test_a_gamma_prior_and_a_poisson_count(name):
    filter, members = PARTICLE_FILTERS[name]
    model = fj.StateSpaceModel(still, Poisson(), bounds=(0, None))
    result = fj.assimilate(key(), filter, model, grid(stats.gamma(2), members), [3.0])
    assert result.state.ensemble.min() > 0
    assert result.mean[0, 0] == pytest.approx(2.5, abs=0.05)
    jitter = 0.4 if name in ("etpf", "etpf2", "letpf") else 0.15
    assert result.spread[0, 0] ** 2 == pytest.approx(1.25 + jitter, abs=0.2)


def watched_model(seen):
    """A noisy walk in a half-line, an interval and the plane, which notes what it is handed."""

    @jax.custom_batching.custom_vmap
    def note(state):
        jax.debug.callback(lambda x: seen.extend(np.array(x).reshape(-1, 3)), state)
        return state

    note.def_vmap(lambda size, batched, states: (note(states), batched[0]))  # One call for all.

    def walk(key, state, t0, t1):
        return note(state) + 0.3 * jax.random.normal(key, (3,))

    return fj.StateSpaceModel(
        walk,
        fj.GaussianObservation(note, 0.5),
        initial=fj.Gaussian([0.1, 0.9, 0], 1.0),
        bounds=([0, 0, None], [None, 1, None]),
    )


class Wild(fj.AbstractFilter):
    def update(self, key, forecast, weights, observation, y):
        return 5 * forecast - 4, fj.AnalysisInfo(0.0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FILTERS, "a user's"])
def test_no_member_outside_is_handed_on_or_returned(name):
    seen = []
    model, filter = watched_model(seen), FILTERS.get(name, lambda size: Wild())(3)
    observations = np.tile([[-3, 4, 0], [0, 1, 0], [np.nan] * 3, [-30, -30, 0]], (3, 1))
    ensemble = model.sample_ensemble(key(), 6)
    result = fj.assimilate(key(), filter, model, ensemble, observations, keep_ensembles=True)
    jax.effects_barrier()
    states = np.vstack([*seen, *result.ensembles, result.mean])
    assert len(seen) >= 6 * 12
    assert (states[:, :2].min(), states[:, 1].max()) == (pytest.approx(0.5, abs=0.5),) * 2
    assert states[:, 2].min() < 0


@pytest.mark.slow
def test_initial_draws_are_cut_off_and_a_walk_is_reflected():
    model = fj.StateSpaceModel(
        fj.local_level(1.0).dynamics,
        fj.GaussianObservation(everything, 1.0),
        initial=fj.Gaussian([0.5], 1.0),
        initial_error=1.0,
        bounds=(0, 2),
    )
    expected = stats.truncnorm(-0.5, 1.5, loc=0.5)
    for truth in (None, jnp.array([0.5])):
        assert (
            stats.kstest(model.sample_ensemble(key(), 5000, truth)[:, 0], expected.cdf).pvalue
            > 0.01
        )
    states = fj.simulate(key(), model, 20_000).states[::5, 0]
    assert stats.kstest(states, stats.uniform(0, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize("y", [2.0, 0.0, -3.0])
def test_a_kalman_analysis_near_a_bound_is_near_the_exact_posterior(y):
    model = fj.StateSpaceModel(still, fj.GaussianObservation(everything, 1.0), bounds=(0, None))
    analysis, _ = fj.ETKF(1.01).analyse(key(), grid(stats.halfnorm, 200), model.observation, y)
    exact = stats.truncnorm(-y / 2**0.5, np.inf, y / 2, 0.5**0.5)
    assert analysis.min() > 0
    assert analysis.mean() == pytest.approx(exact.mean(), abs=0.08)
    # A Kalman step's spread does not depend on y, while the exact one goes from 0.61 to 0.23.
    assert analysis.std() == pytest.approx(exact.std(), abs=0.12)


@pytest.mark.parametrize(
    ("bounds", "distribution"),
    [
        ((0, None), stats.gamma(1)),
        ((3, None), stats.gamma(20, loc=3)),
        ((0, 1), stats.beta(2, 5)),
        ((-1, 1), stats.beta(9, 2, loc=-1, scale=2)),
        ((0, 1), stats.beta(1, 1)),
    ],
)
def test_bent_draws_follow_the_gamma_or_beta_distribution(bounds, distribution):
    bent = Space(as_bounds(bounds)).anamorphosis(
        grid(stats.norm(distribution.mean(), distribution.std()), 2000)
    )
    assert stats.kstest(bent[:, 0], distribution.cdf).statistic < 0.04
    assert bent.std() == pytest.approx(distribution.std(), rel=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("keep", [jax.jit(anamorphosis), jax.jit(confine)])
@given(seed=st.integers(0, 2**31))
def test_the_mean_is_kept_and_far_bounds_change_nothing(keep, dtype, seed):
    rng = np.random.default_rng(seed)
    centre, noise = rng.random(4) ** 4 * [1, -1, seed % 3 > 0, 1], rng.normal(size=(9, 4))
    members = (centre + 10 ** rng.uniform(-3, 1) * (noise - noise.mean(axis=0))).astype(dtype)
    space = Space(as_bounds(([0, None, 0, -1e9], [None, 0, 1, None])))
    inside = keep(space, members)
    assert np.isfinite(inside).all() and not space.outside(inside).any()
    # Round-off can put a mean that is on a bound beyond it, where it cannot be kept.
    tolerance = 100 * np.finfo(dtype).eps
    kept = abs(centre) > tolerance
    np.testing.assert_allclose(inside.mean(axis=0)[kept], centre[kept], atol=tolerance)
    np.testing.assert_array_equal(inside[:, 3], members[:, 3])


@pytest.mark.parametrize("centre", [1.0, -1.0, -4.9, -5.1, -300.0])
def test_truncated_moments_are_scipys(centre):
    found = truncated_moments(
        Space(as_bounds((0, None))), *np.array([[[centre], [1]], [[9.0], [1]]])
    )
    exact = stats.truncnorm(-centre, np.inf, centre)
    np.testing.assert_allclose(np.ravel(found), [exact.mean(), exact.std()], rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fetpf2", "etkf", "letpf"])
def test_derivatives(name):
    def loss(arguments):
        forecast, y, upper = arguments
        bounds = [0, 0, None], jnp.array([np.inf, upper, np.inf])
        model = fj.StateSpaceModel(still, fj.GaussianObservation(everything, 0.1), bounds=bounds)
        return jnp.sin(3 * FILTERS[name](3).analyse(key(), forecast, model.observation, y)[0]).sum()

    check_derivatives(
        loss, (np.random.default_rng(0).random((6, 3)), np.array([-0.3, 1.2, 0.5]), 1.0)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0}, "a pair"),
        ({"bounds": (1, 0)}, "lower < upper"),
        ({"bounds": ([0, 0, 0], None)}, "bounds must have one value, or 2"),
        ({"bounds": ([0, 0.5], None), "names": ["a", "b"]}, "row 0 of the ensemble has b = 0"),
        ({"periods": -1}, "none negative"),
        ({"periods": 360, "bounds": (0, 90)}, "a whole period apart"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        model = fj.StateSpaceModel(still, Poisson(), **options)
        fj.assimilate(key(), fj.ETPF(), model, np.eye(2), np.ones((1, 2)))
