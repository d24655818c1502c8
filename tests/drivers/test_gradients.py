import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import P, check_derivatives, key, lorenz_problem, ring

import fetpf_jax as fj
from fetpf_jax.batch.tuning.parameters import named_leaves, replace_leaves

TIGHT = fj.Sinkhorn(0.2, tolerance=1e-13)
LOW_RANK = fj.LowRankCovariance(np.random.default_rng(0).normal(size=(6, 2)), np.ones(6))
FILTERS = {
    "etpf": fj.ETPF(0.1),
    "etpf2": fj.ETPF(0.1, True),
    "etpf2 sinkhorn": fj.ETPF(0.1, True, TIGHT),
    "fetpf": fj.FETPF(fj.LORENZ63_CLUSTERS, 10, sampler=fj.laplace),
    "fetpf device": fj.FETPF(P, 10, transport=fj.Exact(solver="device")),
    "fetpf callback": fj.FETPF(P, 10, transport=fj.Exact(native=False)),
    "fetpf sinkhorn": fj.FETPF(P, 10, transport=TIGHT, shrinkage=fj.FixedGamma(0.4)),
    "fetpf2": fj.FETPF(P, 10, second_order=True, rejuvenation=0.1),
    "etkf": fj.ETKF(1.1, True),
    "bootstrap": fj.Bootstrap(threshold=0.95),
    "letpf": fj.LETPF(ring(6, 0.9)),
    "lfetpf": fj.LFETPF(ring(6, 0.9), LOW_RANK, 10),
    "letkf": fj.LETKF(ring(6, 0.9), 1.1),
}

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", FILTERS)
def test_derivatives_reach_every_leaf(name):
    model = fj.lorenz96(6) if name.startswith("l") else fj.lorenz63()
    model, twin, ensemble = lorenz_problem(4, 14 if name == "bootstrap" else 5, model)
    observations = twin.observations.at[1, 0].set(np.nan)
    tree = {"filter": FILTERS[name], "model": model, "ensemble": ensemble}

    def loss(leaves):
        result = fj.assimilate(
            key(), **replace_leaves(tree, leaves), observations=observations, throw=False
        )
        return fj.rmse(result.mean, twin.states) + result.spread.sum() + result.log_likelihood

    leaves = {path: x for path, x in named_leaves(tree).items() if "initial" not in path}
    check_derivatives(loss, leaves, step=1e-7, tolerance=2e-5)


def test_the_window_cuts_the_gradient_and_changes_no_value():
    model, twin, ensemble = lorenz_problem(6)

    def means(observations, window):
        return fj.assimilate(
            key(), fj.FETPF(P, 10), model, ensemble, observations, gradient_window=window
        ).mean[:, 0]

    np.testing.assert_array_equal(means(twin.observations, 3), means(twin.observations, None))
    whole, cut = (jax.jacrev(means)(twin.observations, window)[..., 0] for window in (None, 3))
    assert np.all(whole[3:, :3] != 0)
    np.testing.assert_allclose(cut, whole * np.kron(np.eye(2), np.ones((3, 3))), atol=1e-12)


def test_reverse_mode_over_ten_thousand_cycles_is_finite_and_small():
    model, twin, ensemble = lorenz_problem(10_000)

    def loss(filter):
        result = fj.assimilate(
            key(), filter, model, ensemble, twin.observations, gradient_window=8, throw=False
        )
        return jnp.mean((result.mean - twin.states) ** 2)

    filter = fj.FETPF(P)
    program = jax.jit(jax.grad(loss)).lower(filter).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60e6
    assert -100 < program(filter).inflation < -5
