"""`is_affine` knows the usual ways to write a linear function, and takes no other for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fetpf_jax._jax.affine import is_affine

MATRIX = np.arange(12.0).reshape(3, 4)


@jax.custom_jvp
def straight_through(x):
    return x


straight_through.defjvp(lambda x, t: (x[0], 2 * t[0]))

AFFINE = {
    "slice": lambda x: x[1:3],
    "indices": lambda x: x[np.array([3, 0])],
    "matrix": lambda x: MATRIX @ x + 1,
    "mean": lambda x: x.reshape(2, 2).mean(axis=0) / 3,
    "differences": lambda x: jnp.diff(jnp.roll(x, 1)[::-1]),
    "stack": lambda x: jnp.stack([x[0] - 2 * x[1], jnp.cumsum(x)[2]]),
    "mask": lambda x: jnp.where(MATRIX[0] > 1, x, 7.0),
    "set": lambda x: x.at[0].set(1.0).at[np.array([1, 1])].add(x[2:]),
    "convolution": lambda x: jnp.convolve(x, MATRIX[1, :2]),
    "curved in a constant": lambda x: x * jnp.exp(jnp.asarray(MATRIX[0])),
    "constant": lambda x: jnp.ones(2),
}
CURVED = {
    "square": lambda x: x * x,
    "product under jit": jax.jit(lambda x: x[0] * x[1]),
    "inner product": lambda x: x @ x,
    "quotient": lambda x: 1 / x,
    "abs": abs,
    "relu": jax.nn.relu,
    "floor": lambda x: x + jnp.floor(x),
    "clip": lambda x: jnp.clip(x, -1e9, 1e9),
    "branch": lambda x: jnp.where(x > 1e9, 0, x),
    "through integers": lambda x: x.astype(int).astype(float),
    "through few digits": lambda x: x.astype(jnp.bfloat16).astype(float),
    "its own index": lambda x: x[jnp.argmax(x)],
    "sort": jnp.sort,
    "scattered product": lambda x: x.at[np.array([0])].multiply(x[1]),
    "applied in place": lambda x: x.at[0].apply(jnp.exp),
    "scattered maximum": lambda x: x.at[np.array([0, 1])].max(x[2:]),
    "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * x, x),
    "callback": lambda x: jax.pure_callback(np.sin, x, x),
    "no derivative": jax.lax.stop_gradient,
    "its own derivative": straight_through,
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_functions_are_known(name):
    function, (a, b) = AFFINE[name], jnp.asarray(np.random.default_rng(0).normal(size=(2, 4)))
    np.testing.assert_allclose(function(3 * a - 2 * b), 3 * function(a) - 2 * function(b))
    assert is_affine(function, a)
    assert is_affine(jax.vmap(function), jnp.stack([a, b]))


@pytest.mark.parametrize("name", CURVED)
def test_others_are_not_taken_for_affine(name):
    assert not is_affine(CURVED[name], jnp.ones(4))


def test_coefficients_may_be_traced():
    def check(slope):
        assert is_affine(lambda x: jnp.sin(slope) * x / slope, jnp.ones(4))
        return slope

    jax.jit(jax.vmap(jax.grad(check)))(jnp.ones(2))
