import jax
import numpy as np
import pytest

from fetpf_jax._jax.loops import bounded_while_loop, redone_if


def test_the_bounded_loop_stops_each_run_in_time_and_has_a_reverse_derivative():
    def doubled(x):
        return bounded_while_loop(lambda x: x < 10, lambda x: 2 * x, x, 32)

    values, slopes = jax.vmap(jax.value_and_grad(doubled))(np.array([1.5, 11, 2.0**-40]))
    assert values.tolist() == [12, 11, 2**-8]
    assert slopes.tolist() == [8, 1, 2**32]


@pytest.mark.parametrize("shape", [(), (5,), (40,), (3, 20)])
@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_only_the_runs_that_need_it_are_redone(shape, share):
    rng, seen = np.random.default_rng(0), set()
    values, needed = rng.normal(size=shape), rng.random(shape) < share

    def halved(x):
        seen.update(np.ravel(x).tolist())
        return x / 2

    def one_run(needed, x):
        return redone_if(
            needed, x, lambda: jax.pure_callback(halved, x, x, vmap_method="expand_dims")
        )

    for _ in shape:
        one_run = jax.vmap(one_run)
    np.testing.assert_array_equal(one_run(needed, values), np.where(needed, values / 2, values))
    assert seen == set(values[needed].tolist())
