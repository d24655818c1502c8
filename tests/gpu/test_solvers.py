"""The exact solvers against POT, and their derivatives against the CPU's."""

import jax
import numpy as np
import pytest
from transport_problems import cost_error, marginal_error, problem

import fetpf_jax as fj

pytestmark = pytest.mark.slow
solvers = pytest.mark.parametrize("solver", ["cuda", "device", "callback"])


def stacked(seeds, shape, precision):
    problems = (problem(seed, *shape) for seed in seeds)
    return [np.stack(arrays).astype(precision) for arrays in zip(*problems, strict=True)]


# The kernel gives these one warp or several, and the last does not fit in shared memory.
SHAPES = [(105, 5, 3), (7, 19, 5), (120, 20, 3), (1000, 5, 3), (200, 100, 3)]


@pytest.mark.parametrize(
    ("solver", "shape"),
    [*(("cuda", x) for x in SHAPES), ("device", SHAPES[0]), ("callback", SHAPES[0])],
    ids=str,
)
def test_hard_problems_have_pots_cost(on_gpu, precision, solver, shape):
    batch = stacked(range(48), shape, precision)
    plans, statuses = jax.device_get(jax.vmap(fj.Exact(solver=solver))(*batch))
    assert plans.dtype == precision and not statuses.any()
    # These are the bounds that tests/transport sets on the CPU.
    marginals, cost = (2e-6, 1e-4) if precision == "float32" else (1e-12, 1e-10)
    for arrays in zip(plans, *batch, strict=True):
        plan, sources, weights, targets = (x.astype(float) for x in arrays)
        assert marginal_error(plan, weights) < marginals
        assert cost_error(plan, sources, weights / weights.sum(), targets) < cost


@solvers
def test_bad_problems_get_a_status_and_spare_their_neighbours(on_gpu, precision, solver):
    sources, weights, targets = stacked([0] * 48, (105, 5, 3), precision)
    sources[1, 104], targets[2, 0], weights[3, 70], weights[4] = np.nan, np.inf, -0.01, 0
    plans, statuses = jax.device_get(jax.vmap(fj.Exact(solver=solver))(sources, weights, targets))
    assert statuses.tolist() == [0, 1, 1, 2, 2] + [0] * 43
    assert np.isnan(plans[1:5]).all()
    assert (plans[5:] == plans[0]).all()


@solvers
def test_the_gradient_through_a_scan_is_the_cpus(on, precision, solver):
    rng = np.random.default_rng(0)
    sources, weights = rng.normal(size=(3, 40, 2)), rng.random((5, 40))

    def gradients(transport):
        def advance(weights, targets, sources):
            return transport.move(sources, weights, targets)[0], None

        def loss(weights):
            end, _ = jax.lax.scan(lambda *x: advance(weights, *x), sources[0, :6], sources)
            return (end**3).sum()

        return np.asarray(jax.jit(jax.vmap(jax.grad(loss)))(weights))

    with on("cpu", "float64"):
        expected = gradients(fj.Exact())
    with on("gpu", precision):
        found = gradients(fj.Exact(solver=solver))
    tolerance = 1000 * np.finfo(precision).eps * abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_the_native_solver_is_refused_in_words(real_gpu):
    solve = jax.jit(lambda *x: fj.Exact(solver="native")(*x)).trace(*problem(0, 6, 3, 2))
    with pytest.raises(ValueError, match=r"only on the CPU.*Exact\(\)"):
        solve.lower(lowering_platforms=None if real_gpu else ("cuda",))
