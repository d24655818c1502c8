import numpy as np
import pytest
from helpers import P
from scipy.linalg import sqrtm

import fetpf_jax as fj
from fetpf_jax.core.covariance import factorise
from fetpf_jax.shrinkage.targets import factorise_targets


@pytest.mark.parametrize(
    ("name", "target"), [("P", P), ("P1", fj.LORENZ63_CLUSTERS[0]), ("P2", fj.LORENZ63_CLUSTERS[1])]
)
def test_reference_values(reference, name, target):
    forecast, expected = reference["forecast"], reference["shrinkage"][name]
    found = fj.RBLW()(forecast, factorise_targets(target, 3))
    assert fj.sphericity(forecast, target)[0] == pytest.approx(expected["sphericity"], abs=1e-9)
    assert (found.mu, found.gamma) == pytest.approx((expected["mu"], expected["gamma"]), abs=1e-9)


@pytest.mark.parametrize(("rule", "index"), [("highest", 0), ("lowest", 1)])
def test_the_choice_among_targets(reference, rule, index):
    found = fj.FixedGamma(0.3, rule)(
        reference["forecast"], factorise_targets(fj.LORENZ63_CLUSTERS, 3)
    )
    assert (found.target_index, found.gamma) == (index, 0.3)
    assert found.mu == pytest.approx(reference["shrinkage"][f"P{index + 1}"]["mu"])


@pytest.mark.parametrize("members", [3, 20])
def test_every_form_of_target_agrees_with_the_printed_formula(members):
    rng = np.random.default_rng(0)
    forecast, factor, diagonal = (
        rng.normal(size=(members, 6)),
        rng.normal(size=(6, 2)),
        rng.random(6),
    )
    dense = factor @ factor.T + np.diag(diagonal)
    forms = [
        (dense, dense),
        (fj.LowRankCovariance(factor, diagonal), dense),
        (diagonal, np.diag(diagonal)),
        (2.0, 2 * np.eye(6)),
    ]
    for target, matrix in forms:
        whitener = np.linalg.inv(sqrtm(matrix))
        c = whitener @ np.cov(forecast.T) @ whitener
        expected = (6 * np.trace(c @ c) / np.trace(c) ** 2 - 1) / 5, np.trace(c) / 6
        np.testing.assert_allclose(fj.sphericity(forecast, target), expected)
        factorised = factorise(target, 6)
        root = factorised.colour(np.eye(factorised.white_size))
        np.testing.assert_allclose(root.T @ root, matrix, atol=1e-12)


@pytest.mark.parametrize(
    "forecast", [np.ones((4, 2)), np.arange(4.0)[:, None], np.vstack([np.eye(2), -np.eye(2)])]
)
def test_gamma_is_one_without_a_mismatch(forecast):
    assert fj.RBLW()(forecast, factorise_targets(1.0, forecast.shape[1])).gamma == 1
