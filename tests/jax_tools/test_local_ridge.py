import jax
import numpy as np
import pytest
from helpers import check_derivatives

from fetpf_jax._jax.local_ridge import solve_local_ridge


def stack(scale, count=5):
    rng = np.random.default_rng(0)
    designs = scale * rng.normal(size=(count, 30, 16)) * rng.random((count, 30, 1))
    designs[0] = 0
    return designs, rng.normal(size=(count, 30)), rng.normal(size=(count, 16))


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-11), ("f4", 1e-4)])
@pytest.mark.parametrize(("scale", "count"), [(0, 5), (0.1, 5), (2.5, 5), (100, 5), (100, 1030)])
def test_it_agrees_with_numpy_on_both_sides_of_the_series_limit(scale, count, dtype, tolerance):
    designs, data, lines = stack(scale, count)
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
