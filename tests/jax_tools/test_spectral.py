"""First and second derivatives, in every mode, against differences."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from fetpf_jax._jax.ridge import solve_ridge
from fetpf_jax._jax.spectral import leading_basis, polar_factor, symmetric_root


def projector(rank):
    def function(matrix):
        basis = leading_basis(matrix, rank)
        return basis @ basis.T

    return function


def ridge(matrix):
    return solve_ridge(matrix[None, :, 1:], matrix[None, :, 0])[:4]


RANDOM = np.random.default_rng(0).normal(size=(6, 6))
REPEATED = np.eye(5, 3) * [2, 2, 1]
CASES = {
    "root": (lambda x: symmetric_root(x.T @ x), REPEATED),
    "polar": (polar_factor, RANDOM[:5, :3]),
    "polar, repeated": (polar_factor, REPEATED),
    "subspace": (projector(2), RANDOM[:5, :4]),
    "subspace, repeated": (projector(2), REPEATED),
    "range": (projector(3), RANDOM[:5, :3]),
    "tall ridge": (ridge, RANDOM[:, :4]),
    "wide ridge": (ridge, RANDOM[:2]),
    "one row": (ridge, RANDOM[:1]),
    "ridge, repeated": (ridge, np.c_[np.ones(5), REPEATED]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_two_orders(name):
    function, matrix = CASES[name]
    check_grads(jax.jit(function), (matrix,), order=2, atol=1e-5, rtol=1e-5, eps=1e-5)
