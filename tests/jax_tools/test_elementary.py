import jax
import numpy as np
import pytest

from fetpf_jax._jax.elementary import cosine, logarithm, sine


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_and_two_derivatives_are_numpys(dtype):
    angles = np.r_[np.random.default_rng(0).uniform(-60, 60, 500), np.arange(-8, 9) * np.pi / 2]
    angles = angles.astype(dtype)
    pairs = [
        (cosine, np.cos(angles)),
        (sine, np.sin(angles)),
        (jax.grad(sine), np.cos(angles)),
        (jax.grad(jax.grad(cosine)), -np.cos(angles)),
    ]
    for function, expected in pairs:
        found = jax.vmap(function)(angles)
        assert found.dtype == dtype
        assert np.all(abs(found - expected) < 4 * np.finfo(dtype).eps * (2 + abs(angles)))


def test_the_logarithm_is_numpys():
    rng = np.random.default_rng(0)
    near_one = 1 + rng.normal(size=500) * 10.0 ** rng.integers(-15, -1, 500)
    x = np.r_[np.exp(rng.uniform(-700, 700, 500)), near_one, 2 ** (np.arange(-70, 9) / 2)]
    np.testing.assert_allclose(jax.jit(logarithm)(x), np.log(x), rtol=6e-16)
