"""The consistent gradient, against the exact filter's."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import key

import fetpf_jax as fj

TURN = np.array([[0.8, 0.3], [-0.3, 0.7]])
LOGS = jnp.log(jnp.array([1.0, 0.5, 0.7]))  # Of a factor on TURN, the noise and the error.
FILTERS = {
    "Bootstrap": (fj.Bootstrap(0), 2000),
    "ETPF": (fj.ETPF(0), 200),
    # Inflation, or few synthetic members, would move the FETPF's values away from the exact ones.
    "FETPF": (fj.FETPF(jnp.eye(2), 400, inflation=1), 100),
    "Adaptive": (fj.Adaptive(), 200),
    "Hybrid": (fj.Hybrid(fj.ETPF(0), fj.ETKF()), 200),
}


def model_of(logs):
    factor, noise, error = jnp.exp(logs)
    return fj.StateSpaceModel(
        lambda key, x, *_: factor * TURN @ x + noise * jax.random.normal(key, (2,)),
        fj.GaussianObservation(lambda x: x[:1], error**2),
    )


def series(cycles):
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(cycles):
        x = TURN @ x + 0.6 * rng.normal(size=2)
        rows.append(x[:1] + 0.6 * rng.normal(size=1))
    rows[3] = [np.nan]
    return np.array(rows)


def kalman(logs, ys):
    """Each row's log-likelihood, and the means and spreads, from a standard normal start."""
    factor, noise, error = jnp.exp(logs)
    mean, covariance, rows = jnp.zeros(2), jnp.eye(2), []
    for (y,) in ys:
        mean, fit = factor * TURN @ mean, 0.0
        covariance = factor**2 * TURN @ covariance @ TURN.T + noise**2 * jnp.eye(2)
        if np.isfinite(y):
            variance = covariance[0, 0] + error**2
            fit = jax.scipy.stats.norm.logpdf(y, mean[0], jnp.sqrt(variance))
            gain = covariance[0] / variance
            mean = mean + gain * (y - mean[0])
            covariance = covariance - variance * jnp.outer(gain, gain)
        rows.append((fit, mean, jnp.sqrt(jnp.diag(covariance))))
    return tuple(jnp.array(x) for x in zip(*rows, strict=True))


def run(logs, filter, ys, members=20, seed=None, **options):
    first, second = jax.random.split(key() if seed is None else seed)
    start = jax.random.normal(first, (members, 2))
    result = fj.assimilate(second, filter, model_of(logs), start, ys, **options)
    return result.log_likelihoods, result.mean, result.spread


def fit(*arguments, **options):
    return run(*arguments, **options)[0].sum()


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", FILTERS)
def test_the_gradient_is_the_kalman_filters_and_no_value_changes(name):
    """The log-likelihood's unit is the root of the information: one standard error of a fit."""
    filter, members = FILTERS[name]
    ys, seeds = series(25), jax.random.split(key(), 12)

    def twice(logs, seed):
        values = run(logs, filter, ys, members, seed, gradient="consistent")
        return values, values

    slopes, values = jax.vmap(jax.jacfwd(twice, has_aux=True), (None, 0))(LOGS, seeds)
    exact = jax.jacfwd(kalman)(LOGS, ys)
    errors = (slopes[0].sum(axis=1) - exact[0].sum(axis=0)) / np.linalg.norm(exact[0], axis=0)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.3)
    assert errors.std(axis=0).max() < 0.3
    for found, wanted in zip(slopes[1:], exact[1:], strict=True):
        assert np.linalg.norm(found.mean(axis=0) - wanted) < 0.2 * np.linalg.norm(wanted)
    for found, plain in zip(values, run(LOGS, filter, ys, members, seeds[0]), strict=True):
        np.testing.assert_allclose(found[0], plain, atol=1e-9)


def test_a_scan_of_step_has_the_gradient_of_assimilate():
    ys, filter, start = series(6), fj.ETPF(0), jax.random.normal(key(), (10, 2))

    def whole(logs):
        problem = key(), filter, model_of(logs), start, ys
        return fj.assimilate(*problem, gradient="consistent").log_likelihood

    def stepped(logs):
        model = model_of(logs)
        state = fj.FilterState.start(filter, model, start, gradient="consistent")
        _, estimates = jax.lax.scan(lambda x, y: fj.step(key(), filter, model, x, y), state, ys)
        return estimates.log_likelihood.sum()

    np.testing.assert_allclose(jax.grad(stepped)(LOGS), jax.jacfwd(whole)(LOGS), rtol=1e-8)


@pytest.mark.parametrize(
    ("filter", "gradient", "message"),
    [
        (fj.Bootstrap(), "pathwise", 'biased however many.*gradient="consistent"'),
        (fj.ETPF(0), "pathwise", 'can explode; give gradient="consistent"'),
        (fj.Bootstrap(), "consistent", None),
        (fj.Bootstrap(threshold=0), "pathwise", None),
        (fj.ETKF(), "pathwise", None),
    ],
)
def test_only_a_misleading_derivative_warns(filter, gradient, message):
    slope = jax.grad(lambda logs: fit(logs, filter, series(20), gradient=gradient))
    if message is None:
        with warnings.catch_warnings(action="error"):
            assert jax.eval_shape(slope, LOGS).shape == (3,)
    else:
        with pytest.warns(UserWarning, match=message):
            jax.eval_shape(slope, LOGS)


def test_what_has_no_consistent_gradient_is_refused():
    ys, model = series(5), fj.lorenz96(size=8)
    with pytest.raises(ValueError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda x: fit(x, fj.ETPF(0), ys, gradient="consistent")), LOGS)
    with pytest.raises(ValueError, match="gradient must be one of"):
        fit(LOGS, fj.ETPF(0), ys, gradient="exact")
    local, start = fj.Adaptive(model.geometry), model.sample_ensemble(key(), 5)
    with pytest.raises(ValueError, match="a localized filter does not tend"):
        fj.assimilate(key(), local, model, start, np.zeros((2, 8)), gradient="consistent")
    state = fj.FilterState.start(fj.ETPF(0), model, start, gradient="consistent")
    with pytest.raises(ValueError, match="smooth has no"):
        fj.smooth(key(), fj.ETPF(0), model, state, np.zeros((2, 8)))


@pytest.mark.parametrize("driver", ["assimilate", "step"])
def test_a_failed_run_leaves_the_gradient_of_its_batch_alone(driver):
    ys, filter, start = series(5), fj.ETKF(), jax.random.normal(key(), (8, 2))

    def one(logs, growth):
        model = model_of(logs)
        grown = eqx.tree_at(
            lambda x: x.dynamics, model, lambda key, x, *_: growth * jnp.exp(logs[0]) * x
        )
        if driver == "assimilate":
            return fj.assimilate(key(), filter, grown, start, ys, throw=False).log_likelihood
        state = fj.FilterState.start(filter, grown, start)
        _, estimates = jax.lax.scan(lambda x, y: fj.step(key(), filter, grown, x, y), state, ys)
        return estimates.log_likelihood.sum()

    def batch(logs):
        fits = jax.vmap(one, (None, 0))(logs, jnp.array([0.9, 1e200]))
        return jnp.where(jnp.isfinite(fits), fits, 0).sum(), fits

    slope, fits = jax.grad(batch, has_aux=True)(LOGS)
    assert np.isnan(fits[1])
    np.testing.assert_allclose(slope, jax.grad(one)(LOGS, 0.9))


@pytest.mark.slow
def test_the_gradient_does_not_explode_where_a_few_sources_hold_all_the_weight():
    def model(gain):
        return fj.StateSpaceModel(
            lambda key, x, *_: 0.9 * jnp.roll(x, 1) + 0.5 * fj.gaussian(key, (3,)),
            fj.GaussianObservation(lambda x: gain * x[:2], 0.01),
            initial=fj.Gaussian(np.zeros(3), 1.0),
        )

    ys = fj.simulate(key(), model(4.0), 100).observations

    def log_likelihood(gain, key):
        problem = fj.FETPF(1.0), model(gain), model(gain).sample_ensemble(key, 10), ys
        return fj.assimilate(key, *problem, gradient="consistent").log_likelihood

    values, slopes = jax.vmap(jax.value_and_grad(log_likelihood), (None, 0))(
        2.0, jax.random.split(key(1), 8)
    )
    # The loss is a sum of squares, whose slope by a gain near 1 is of its own order.
    assert np.all(abs(slopes) < 10 * abs(values))
