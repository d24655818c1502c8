import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fetpf_jax._jax.host import call_host, call_with_copies


@pytest.mark.parametrize("call", [call_host, call_with_copies])
def test_arrays_of_every_type_go_there_and_back_in_batches(call):
    def host(values, flags):
        return values + 2.0**-40, ~flags, flags.sum(axis=-1)

    def run(values, flags):
        results = [((), float), ((2,), bool), ((), np.int32)]
        return call(host, [jax.ShapeDtypeStruct(*each) for each in results], values, flags)

    values, flags, counts = jax.jit(jax.vmap(run, (0, None)))(jnp.ones(3), np.array([True, False]))
    assert values.tolist() == [1 + 2.0**-40] * 3
    assert (flags.tolist(), counts.tolist()) == ([[False, True]] * 3, [1] * 3)
