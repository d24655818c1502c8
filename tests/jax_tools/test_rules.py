import jax
import pytest

from fetpf_jax._jax.rules import CustomJVP


def second_derivative_in_a_scan(decorator):
    """Of the cube of x, whose code hides its derivative and whose rule gives it."""
    cube = decorator(lambda x: jax.lax.stop_gradient(x) ** 3)
    cube.defjvp(lambda x, dx: (cube(*x), 3 * cube(*x) / x[0] * dx[0]))

    def scanned(x):
        return jax.lax.scan(lambda x, _: (cube(x), None), x, length=1)[0]

    return [float(outer(jax.grad(scanned))(2.0)) for outer in (jax.jacfwd, jax.grad)]


def test_a_rule_lasts_through_a_second_differentiation():
    assert second_derivative_in_a_scan(CustomJVP) == pytest.approx([12, 12])


def test_that_of_jax_does_not():
    """When this fails for the oldest JAX that is supported, `CustomJVP` can go."""
    if jax.__version__ != "0.10.2":
        pytest.skip("only the oldest JAX decides")
    assert second_derivative_in_a_scan(jax.custom_jvp) != pytest.approx([12, 12])
