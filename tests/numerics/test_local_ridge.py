import jax
import numpy as np
import pytest
from helpers import check_derivatives

from fetpf_jax.numerics.local_ridge import solve_local_ridge


def stack(scale):
    rng = np.random.default_rng(0)
    designs = scale * rng.normal(size=(5, 30, 16)) * rng.random((5, 30, 1))
    designs[0] = 0
    return designs, rng.normal(size=(5, 30)), rng.normal(size=(5, 16))


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-11), ("f4", 1e-4)])
@pytest.mark.parametrize("scale", [0, 0.1, 2.5, 100])
def test_it_agrees_with_numpy_on_both_sides_of_the_series_limit(scale, dtype, tolerance):
    designs, data, lines = stack(scale)
    ridge = jax.jit(solve_local_ridge)(*(x.astype(dtype) for x in (designs, data, lines)))
    values, vectors = np.linalg.eigh(np.eye(16) + designs.mT @ designs)
    root = vectors * values[:, None] ** -0.5 @ vectors.mT
    coefficients = (root @ root @ designs.mT @ data[..., None])[..., 0]
    misfit = np.sum(data * (data - np.einsum("src,sc->sr", designs, coefficients)), axis=1)
    for found, expected in [
        (ridge.transformed, (root @ lines[..., None])[..., 0]),
        (ridge.factor.mT @ ridge.factor, root @ root),
        (ridge.coefficients, coefficients),
        (ridge.misfit, misfit),
        (ridge.log_determinant, np.log(values).sum(axis=1)),
    ]:
        np.testing.assert_allclose(found, expected, tolerance, tolerance)


def test_derivatives():
    def score(problem):
        ridge = solve_local_ridge(*problem)
        return np.sum(ridge.transformed**3) + np.sum(ridge.factor**2) + np.sum(ridge.coefficients)

    check_derivatives(score, stack(0.5))
