"""The adaptive filter against exact answers: a share of `benchmarks/convergence.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import default_precision, everything, key
from judge import cases, references
from judge.problems import generate
from judge.scores import judge, judge_plain
from scipy import stats

import fetpf_jax as fj

pytestmark = pytest.mark.slow

# The odd seeds are held out for the manual's figures, so no test may look at them.
SEEN = [problem for problem in map(generate, range(0, 120, 2)) if problem.system.noise.any()]
# These have a quick reference: a grid, or the Kalman filter. Seed 54 is too sharp for the grid.
ON_A_LINE = [problem for problem in SEEN if len(problem.system.start) == 1 and problem.seed != 54][
    :6
]
LINEAR = [problem for problem in SEEN if problem.is_linear_gaussian and problem not in ON_A_LINE][
    :1
]


def test_the_three_references_agree():
    line = next(
        x
        for x in map(generate, range(0, 800, 2))
        if x.is_linear_gaussian and x.feature == "plain" and len(x.system.start) == 1
    )
    exact, rng = references.kalman(line), np.random.default_rng(0)
    for other, tolerance in [
        (references.on_grid(line), 0.02),
        (references.particle_filter(line, 50_000, rng), 0.3),
    ]:
        assert other.log_likelihood == pytest.approx(exact.log_likelihood, abs=2 * tolerance)
        for found, known in zip(other[:2], exact[:2], strict=True):
            np.testing.assert_allclose(
                (found.mean - known.mean) / known.deviation, 0, atol=tolerance
            )
            np.testing.assert_allclose(found.deviation, known.deviation, rtol=tolerance)


@pytest.mark.parametrize("problem", ON_A_LINE + LINEAR, ids=lambda x: x.describe())
def test_a_generated_problem(problem, optimised):
    answer = references.solve(problem)
    verdict = judge(fj.Adaptive(), problem, answer, 1000)
    plain = judge_plain(problem, answer, 1000)
    assert verdict.filtered.distance < max(0.15, plain.filtered.distance)
    assert verdict.filtered.deviation == pytest.approx(1, abs=0.1)
    assert verdict.filtered.coverage == pytest.approx(0.9, abs=0.03)
    assert abs(verdict.log_likelihood) < 1.5


@pytest.mark.parametrize(
    ("make", "members", "distance", "log_likelihood"),
    [
        (cases.exponential_once, 20, 0.3, 4),
        (cases.growth, 2000, 0.2, 1.5),
        (cases.range_and_bearing, 100, 0.3, 2),
    ],
)
def test_a_named_problem_in_default_precision(make, members, distance, log_likelihood, optimised):
    with default_precision():
        case = make()
        ensemble = case.model.sample_ensemble(key(1), members)
        result = fj.assimilate(key(), fj.Adaptive(), case.model, ensemble, case.observations)
    assert np.mean(((result.mean - case.mean) / case.deviation) ** 2) ** 0.5 < distance
    np.testing.assert_allclose(np.mean(result.spread / case.deviation, axis=0), 1, atol=0.15)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, abs=log_likelihood)


def test_constants_keep_their_spread_over_many_cycles(optimised):
    case = cases.parameters_in_the_state(rows=200)
    ensemble = case.model.sample_ensemble(key(1), 2000)
    result = fj.assimilate(key(), fj.Adaptive(), case.model, ensemble, case.observations)
    np.testing.assert_allclose(np.mean(result.spread / case.deviation, axis=0), 1, atol=0.25)
    np.testing.assert_allclose((result.mean - case.mean)[-1] / case.deviation[-1], 0, atol=1)


class Laplace(fj.AbstractIndependentObservation):
    def log_densities(self, state, y):
        return jax.scipy.stats.laplace.logpdf(y, state, 1e-3)


def test_the_derivatives_of_a_tempered_analysis_are_the_exact_likelihoods():
    """The observation is so sharp that the likelihood is the prior's density at it."""
    scores = stats.norm.ppf((np.arange(500) + 0.5) / 500)[:, None]

    def log_likelihood(prior):
        forecast = prior[0] + prior[1] * scores / scores.std(ddof=1)
        return fj.Adaptive().analyse(key(), forecast, Laplace(), 1.5)[1].log_likelihood

    def exact(prior):
        return jax.scipy.stats.norm.logpdf(1.5, *prior)

    at = jnp.array([0.3, 0.8])
    np.testing.assert_allclose(jax.grad(log_likelihood)(at), jax.grad(exact)(at), rtol=0.1)


def test_an_observation_that_tempering_cannot_reach_sets_a_status():
    class Far(fj.AbstractIndependentObservation):
        def log_densities(self, state, y):
            return -((y - state) ** 2) / 2

    forecast = np.random.default_rng(0).normal(size=(30, 1))
    assert (
        fj.Adaptive().analyse(key(), forecast, Far(), 1e5)[1].status
        == fj.Status.TEMPERING_NOT_CONVERGED
    )


def test_only_the_bootstrap_filter_without_jitter_has_an_unbiased_likelihood():
    def decay(key, x, t0, t1):
        return 0.9 * x + 0.1 * fj.gaussian(key, (1,))

    model = fj.StateSpaceModel(
        decay, fj.GaussianObservation(everything, 0.25), initial=fj.Gaussian([0], 1)
    )
    ys = np.array([0.5, 0.3, 0.6, 0.2, 0.4, 0.1])
    start, dynamics = (np.zeros(1), np.eye(1)), (0.9 * np.eye(1), 0.01 * np.eye(1))
    exact = cases.kalman_filter(
        *start, *dynamics, ys, lambda m, y: (y - m, np.eye(1), np.eye(1) / 4)
    )[2]

    def mean_ratio(filter):
        def one(key):
            ensemble = model.sample_ensemble(jax.random.fold_in(key, 99), 5)
            return fj.assimilate(key, filter, model, ensemble, ys, throw=False).log_likelihood

        ratios = np.exp(jax.vmap(one)(jax.random.split(key(), 40_000)) - exact)
        return (ratios.mean() - 1) / (ratios.std() / 200)

    assert abs(mean_ratio(fj.Bootstrap(0))) < 3
    assert abs(mean_ratio(fj.Bootstrap(0, 1))) < 3
    assert abs(mean_ratio(fj.Bootstrap(threshold=0.5))) > 5
