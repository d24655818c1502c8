"""The algorithms as functions, against the classes, a separate implementation, and formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import P, check_derivatives, default_precision, first, key, weighted_moments
from scipy import special, stats

import fetpf_jax as fj
from fetpf_jax import functional
from fetpf_jax.core.covariance import factorise

FORECAST = np.random.default_rng(0).normal(size=(6, 3)) * [3, 2, 1] + 1
SEEN = fj.GaussianObservation(first, 8.0)


def log_likelihood(x):
    return jax.scipy.stats.norm.logpdf(-2.5, x[0], 8**0.5)


def skewed(forecast, targets):
    return fj.Shrinkage(0.4, 2.0, targets[0], 1.1, warp=jnp.flip, shift=jnp.ones(3))


SETTINGS = {
    "the paper's": (fj.FETPF, functional.fetpf, {"target": P}),
    "second order": (fj.FETPF, functional.fetpf, {"target": 1.0, "second_order": True}),
    "no synthetic members": (fj.FETPF, functional.fetpf, {"target": P, "synthetic_size": 0}),
    "every other setting": (
        fj.FETPF,
        functional.fetpf,
        {"target": fj.LORENZ63_CLUSTERS, "synthetic_size": 9, "inflation": 1.5, "shrinkage": skewed}
        | {"sampler": fj.laplace, "rejuvenation": 0.1, "transport": fj.Exact([1.0, 4.0, 9.0])},
    ),
    "etpf": (fj.ETPF, functional.etpf, {}),
    "etpf2": (fj.ETPF, functional.etpf, {"rejuvenation": 0.2, "second_order": True}),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_key_gives_the_numbers_of_the_class(name):
    kind, function, settings = SETTINGS[name]
    expected, theirs = kind(**settings).analyse(key(3), FORECAST, SEEN, -2.5)
    found, ours = jax.jit(lambda x: function(key(3), x, log_likelihood, **settings))(FORECAST)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    for field in ("log_likelihood", "effective_size", "status", "gamma", "mu"):
        assert getattr(ours, field) == pytest.approx(getattr(theirs, field)), field


def test_the_steps_make_the_separate_implementations_analysis(reference):
    forecast, expected = reference["forecast"], reference["fetpf"]
    gamma, mu = functional.rblw(forecast, P)
    assert [gamma, mu] == pytest.approx([reference["shrinkage"]["P"][x] for x in ("gamma", "mu")])
    white = np.linalg.solve(np.linalg.cholesky(P), expected["synthetic_anomalies"].T).T
    synthetic = functional.synthetic_members(
        key(), forecast.mean(axis=0), P, 1, 8, 1, lambda *_: white
    )
    sources, prior = functional.augment(forecast, synthetic, gamma)
    logs = jax.vmap(log_likelihood)(sources)
    weights, log_evidence = functional.importance_weights(logs, prior)
    np.testing.assert_allclose(weights, expected["weights"], atol=1e-12)
    assert log_evidence == pytest.approx(special.logsumexp(logs, b=prior))
    analysis, _ = fj.Exact().move(sources, weights, forecast)
    np.testing.assert_allclose(analysis, expected["analysis"], atol=1e-9)
    matched = functional.match_moments(analysis, sources, weights)
    np.testing.assert_allclose(np.cov(matched.T, ddof=0), weighted_moments(sources, weights)[1])


@pytest.mark.parametrize("estimator", [fj.RBLW(), fj.FixedGamma(0.3), fj.MultiTarget()])
@pytest.mark.parametrize(
    "target", [P, P.tolist(), [P], (P,), P[None]], ids=lambda x: type(x).__name__
)
def test_an_estimator_takes_a_plain_matrix(estimator, target):
    expected = np.trace(np.linalg.solve(P, np.cov(FORECAST.T))) / 3
    found = estimator(FORECAST, target)
    rows, diagonal = factorise(found.target, 3).parts()
    np.testing.assert_allclose(
        found.mu * (rows.T @ rows + np.diag(diagonal)), expected * P, rtol=1e-5
    )


def test_the_etkf_is_the_kalman_filter_with_correlated_errors_and_a_gap():
    operator = np.array([[1.0, 0, 1], [0, 2, 0], [1, 1, 1]])
    covariance, y = np.eye(3) + 0.5, np.array([1.0, np.nan, -2])
    analysis, info = functional.etkf(
        FORECAST, FORECAST @ operator.T, y, covariance, 1.1, True, key=key()
    )
    seen = fj.GaussianObservation(lambda x: operator @ x, covariance)
    np.testing.assert_allclose(analysis, fj.ETKF(1.1, True).analyse(key(), FORECAST, seen, y)[0])

    centre, prior, rows = FORECAST.mean(axis=0), np.cov(FORECAST.T), operator[::2]
    predicted = rows @ prior @ rows.T + covariance[::2, ::2]
    gain = prior @ rows.T @ np.linalg.inv(predicted)
    np.testing.assert_allclose(analysis.mean(axis=0), centre + gain @ (y[::2] - rows @ centre))
    np.testing.assert_allclose(np.cov(analysis.T), 1.1**2 * (prior - gain @ rows @ prior))
    exact = stats.multivariate_normal(rows @ centre, predicted).logpdf(y[::2])
    assert info.log_likelihood == pytest.approx(exact)


@pytest.mark.slow
def test_the_fetpf_has_the_derivatives_of_its_values():
    def loss(arguments):
        forecast, y, inflation = arguments
        analysis, info = functional.fetpf(
            key(), forecast, lambda x: -((x[0] - y) ** 2), P, 9, inflation
        )
        return info.log_likelihood + jnp.sum(analysis**3)

    check_derivatives(loss, (FORECAST, 0.5, 1.2))


def test_a_batch_in_float32_marks_the_run_that_fails():
    forecasts = np.stack([FORECAST, FORECAST * np.nan, FORECAST + 1e30]).astype("f4")
    with default_precision(), jax.numpy_rank_promotion("raise"):
        analyses, info = jax.jit(jax.vmap(lambda x: functional.fetpf(key(), x, log_likelihood, P)))(
            forecasts
        )
    assert analyses.dtype == "f4" and np.isfinite(analyses[0]).all()
    assert info.status[0] == 0 and info.status[1] == fj.Status.NON_FINITE_STATE and info.status[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: functional.fetpf(key(), FORECAST, lambda x: x, P),
            "log_likelihood must have shape",
        ),
        (lambda: functional.fetpf(key(), FORECAST, log_likelihood, -P), "positive definite"),
        (lambda: functional.fetpf(key(), FORECAST, log_likelihood, np.eye(2)), r"shape \(3,\)"),
        (lambda: functional.fetpf(key(), FORECAST, log_likelihood, P, 9, -1), "inflation"),
        (lambda: functional.etpf(key(), FORECAST[0], log_likelihood), "forecast must have shape"),
        (lambda: functional.etkf(FORECAST, FORECAST.T, np.ones(3), 1.0), "predicted must have"),
        (lambda: functional.etkf(FORECAST, FORECAST, np.ones(3), 1.0, rotate=True), "needs key"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
