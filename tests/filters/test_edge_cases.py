import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FILTERS, P, default_precision, everything, first, key

import fetpf_jax as fj

every_filter = pytest.mark.parametrize("name", FILTERS)
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def cases(members, size):
    """Forecast, prior weights, observation and its variance."""
    forecast = np.random.default_rng(0).normal(size=(members, size))
    equal, y = np.ones(members), np.full(size, 0.3)
    cross = np.resize(np.vstack([np.eye(size), -np.eye(size)]), (members, size))
    return {
        "plain": (forecast, equal, y, 1),
        "small units": (1e-6 * forecast, equal, 1e-6 * y, 1e-12),
        "large units": (1e6 * forecast, equal, 1e6 * y, 1e12),
        "identical members": (np.ones_like(forecast), equal, y, 1),
        "duplicate members": (forecast[np.arange(members) // 2], equal, y, 1),
        "rank one": (forecast[:, :1] * np.ones(size), equal, y, 1),
        "repeated singular values": (cross, equal, 0 * y, 1),
        "zero weights": (forecast, np.arange(members) % 2.0, y, 1),
        "log-weights spread over 1000": (forecast, equal, y, 1e-3),
        "far observation": (forecast, equal, y + 1000, 1),
        "partly missing": (forecast, equal, np.where(np.arange(size) == 1, np.nan, y), 1),
        "missing": (forecast, equal, y * np.nan, 1),
        "nan": (forecast * np.nan, equal, y, 1),
    }


def analyse(filter, forecast, weights, y, variance):
    return filter.analyse(key(), forecast, fj.GaussianObservation(everything, variance), y, weights)


def batch(members, size, dtype):
    problems = cases(members, size)
    return list(problems), [np.array(x, dtype) for x in zip(*problems.values(), strict=True)]


@pytest.mark.slow
@every_filter
@pytest.mark.parametrize(
    ("members", "size", "dtype"),
    [
        (6, 3, np.float64),
        (6, 3, np.float32),
        (2, 4, np.float64),
        (2, 4, np.float32),
        (5, 1, np.float32),
    ],
)
def test_hard_inputs_give_a_right_answer_or_a_status(name, members, size, dtype):
    names, arrays = batch(members, size, dtype)
    with jax.enable_x64(dtype == np.float64):
        analyses, info = jax.device_get(
            jax.vmap(analyse, (None, 0, 0, 0, 0))(FILTERS[name](size), *arrays)
        )
    found = dict(zip(names, analyses, strict=True))
    tolerance = 1e-9 if dtype == np.float64 else 2e-3
    assert analyses.dtype == dtype
    assert info.status.tolist() == [0] * (len(names) - 1) + [fj.Status.NON_FINITE_STATE]
    assert np.isfinite(analyses[:-1]).all()
    assert np.isfinite(info.log_likelihood[:-1]).all()
    np.testing.assert_allclose(found["small units"] * 1e6, found["plain"], atol=tolerance)
    np.testing.assert_allclose(found["large units"] / 1e6, found["plain"], atol=tolerance)
    np.testing.assert_allclose(found["identical members"], 1, atol=tolerance)
    np.testing.assert_array_equal(found["missing"], arrays[0][0])
    if name in ("etpf", "etpf2"):
        nearest = arrays[0][0][arrays[0][0].sum(axis=1).argmax()]
        np.testing.assert_allclose(found["far observation"].mean(axis=0), nearest, atol=tolerance)


@pytest.mark.slow
@every_filter
def test_gradients_stay_finite_on_hard_inputs(name):
    names, arrays = batch(6, 3, np.float64)

    def loss(arguments, y):
        filter, forecast, weights, variance = arguments
        analysis, info = analyse(filter, forecast, weights, y, variance)
        return jnp.sum(jnp.sin(analysis)) + info.log_likelihood

    def gradient(forecast, weights, y, variance):
        return eqx.filter_grad(loss)((FILTERS[name](3), forecast, weights, variance), y)

    leaves = jax.tree.leaves(jax.jit(jax.vmap(gradient))(*arrays))
    broken = [
        case for row, case in enumerate(names) if not all(np.isfinite(x[row]).all() for x in leaves)
    ]
    assert broken == ["nan"]


@dtypes
def test_without_synthetic_members_the_fetpf_is_the_plain_etpf(reference, dtype):
    arguments = key(), reference["forecast"].astype(dtype), fj.GaussianObservation(first, 8), -2.5
    analysis, info = fj.FETPF(P, 0).analyse(*arguments)
    np.testing.assert_allclose(analysis, reference["etpf"]["analysis"], rtol=1e-5)
    assert (info.gamma, analysis.dtype) == (0, dtype)


def test_traced_settings_that_are_invalid_give_a_status(reference):
    @jax.jit
    def status(target, variance, gamma):
        filter = fj.FETPF(target, 10, shrinkage=fj.FixedGamma(gamma))
        return filter.analyse(
            key(), reference["forecast"], fj.GaussianObservation(first, variance), 0
        )[1].status

    assert status(P, 1.0, 0.5) == fj.Status.SUCCESS
    assert status(-P, 1.0, 0.5) == fj.Status.INVALID_SHRINKAGE
    assert status(P, 1.0, 1.5) == fj.Status.INVALID_SHRINKAGE
    assert status(P, -1.0, 0.5) == fj.Status.INVALID_LIKELIHOOD


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fj.FETPF(P, -1), "synthetic_size must be a whole number"),
        (lambda: fj.FETPF(P, inflation=0), "inflation must be positive"),
        (lambda: fj.FETPF(P, inflation=[1, 2]), "inflation must be a scalar"),
        (lambda: fj.FETPF(np.stack([P, -P])), r"target\[1\] must be positive definite"),
        (lambda: fj.ETPF(-0.1), "rejuvenation must be finite and not negative"),
        (lambda: fj.ETPF(transport="exact"), "transport must be an object such as"),
        (lambda: fj.FixedGamma(1.1), "gamma must be between 0 and 1"),
        (
            lambda: analyse(fj.FETPF(P), np.eye(2), None, [0, 0], 1),
            r"target must .*\(2, 2\), got \(3, 3\)",
        ),
        (lambda: analyse(fj.ETPF(), np.ones((1, 2)), None, [0, 0], 1), "at least 2 members"),
        (lambda: analyse(fj.ETPF(), np.eye(2), None, [0], 1), "shape that the operator gives"),
        (lambda: analyse(fj.ETPF(), np.eye(2), [1, -1], [0, 0], 1), "weights must be finite"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fetpf", "lfetpf", "local adaptive"])
def test_single_precision_takes_units_whose_variances_are_below_1e_19(name):
    forecast = np.random.default_rng(0).normal(size=(12, 3))

    def analysis(unit):
        seen = fj.GaussianObservation(everything, unit**2)
        return FILTERS[name](3).analyse(key(), unit * forecast, seen, unit * np.ones(3))[0] / unit

    with default_precision():
        np.testing.assert_allclose(analysis(2.0**-40), analysis(1.0), atol=1e-4)
