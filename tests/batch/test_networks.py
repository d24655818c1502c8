"""Networks as vector fields: their weights are found, or the user is told why not."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import everything, key

import fetpf_jax as fj

MEMBERS, YS = np.random.default_rng(0).normal(size=(2, 20, 2))


def model_with(field):
    seen = fj.GaussianObservation(everything, 1.0)
    return fj.StateSpaceModel(fj.RK4(field, 1.0), seen, initial=fj.Gaussian([0.0, 0.0], 1.0))


def equinox_layer():
    return eqx.nn.Linear(2, 2, key=key())


def flax_layer():
    nnx = pytest.importorskip("flax.nnx")
    return nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0))


@pytest.mark.slow
@pytest.mark.parametrize("layer", [equinox_layer, flax_layer])
def test_tune_trains_a_module_and_leaves_the_users_own(layer):
    field = layer()
    before = jax.tree.map(np.array, jax.tree.leaves(field))
    tuned = fj.tune(
        key(), fj.ETKF(), model_with(field), 8, "vector_field", observations=YS, steps=30, runs=2
    )
    trained = tuned.model.dynamics.vector_field
    assert type(trained) is type(field) and tuned.score < tuned.initial_score
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(field), before)
    assert not np.allclose(trained(YS[0]), field(YS[0]))


@pytest.mark.parametrize("layer", [equinox_layer, flax_layer])
def test_tune_says_when_a_closure_hides_the_weights(layer):
    field = layer()
    with pytest.raises(ValueError, match=r"closes over a module.*RK4\(module"):
        fj.tune(key(), fj.ETKF(), model_with(lambda t, x: field(x)), 8, "vector_field")


def test_a_long_gradient_through_transport_warns():
    def loss(members, filter, window=None):
        model = model_with(equinox_layer())
        return fj.assimilate(key(), filter, model, members, YS, gradient_window=window).mean.sum()

    with pytest.warns(UserWarning, match="20 cycles of optimal transport.*gradient_window"):
        jax.eval_shape(jax.grad(lambda x: loss(x, fj.ETPF())), MEMBERS)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda x: loss(x, fj.ETPF()), MEMBERS)
        jax.eval_shape(jax.grad(lambda x: loss(x, fj.ETPF(), 8) + loss(x, fj.ETKF())), MEMBERS)
