"""The factorisations of an accelerator, run on the CPU against NumPy."""

import numpy as np
import pytest

from fetpf_jax._jax import stacked

precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def hard_matrices(rows, columns, dtype):
    """Plain, of rank 2, zero, triangular, with repeated values, graded, tiny and huge."""
    rng = np.random.default_rng(rows)
    plain = rng.normal(size=(rows, columns))
    low = plain[:, :2] @ plain[:2]
    graded = plain * np.geomspace(1, 1e-6, rows)[:, None]
    kinds = plain, low, 0 * plain, np.triu(plain), np.eye(rows, columns), graded
    return np.array([*kinds, 1e-12 * plain, 1e12 * plain], dtype)


def assert_close(ours, wanted, dtype):
    for each, exact in zip(np.asarray(ours), wanted, strict=True):
        np.testing.assert_allclose(each, exact, atol=300 * np.finfo(dtype).eps * abs(exact).max())


def assert_orthonormal(columns, dtype):
    products = np.asarray(columns).mT @ np.asarray(columns)
    assert_close(products, np.broadcast_to(np.eye(products.shape[1]), products.shape), dtype)


@precisions
@pytest.mark.parametrize("shape", [(480, 3), (19, 43), (60, 39), (34, 34)])
def test_singular_values_and_vectors(shape, dtype):
    matrices = hard_matrices(*shape, dtype)
    left, values, right = map(np.asarray, stacked.svd(matrices))
    assert_close(values, np.linalg.svd(matrices.astype(float), compute_uv=False), dtype)
    assert_close(left * values[:, None] @ right, matrices, dtype)
    assert_orthonormal(left, dtype)
    assert_orthonormal(right.mT, dtype)


@precisions
def test_qr_has_lapacks_signs(dtype):
    """A random rotation is drawn through it, so a key must give the same one everywhere."""
    matrices = hard_matrices(9, 9, dtype)[[0, 2, 3, 4, 6, 7]]
    for ours, theirs in zip(stacked.qr(matrices), np.linalg.qr(matrices), strict=True):
        assert_close(ours, theirs, dtype)


@precisions
def test_eigenvalues_and_vectors(dtype):
    roots = hard_matrices(35, 35, dtype)
    matrices = roots @ roots.mT
    values, vectors = map(np.asarray, stacked.eigh(matrices))
    assert_close(values, np.linalg.eigvalsh(matrices.astype(float)), dtype)
    assert_close(vectors * values[:, None] @ vectors.mT, matrices, dtype)
    assert_orthonormal(vectors, dtype)


def test_precise_rows_leave_the_small_values_their_digits():
    """A Kalman analysis with sensors of unlike precision relies on that."""
    plain = np.random.default_rng(0).normal(size=(2, 50, 36))
    matrices = plain * np.r_[np.full(3, 1e6), np.ones(47)][:, None]
    values = stacked.svd(matrices.astype(np.float32))[1]
    np.testing.assert_allclose(values, np.linalg.svd(matrices, compute_uv=False), rtol=1e-4)
