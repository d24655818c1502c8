import resource
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import ot
import pytest
from helpers import check_derivatives
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from transport_problems import cost_error, marginal_error, problem

import fetpf_jax as fj
from fetpf_jax.transport.exact import choice, kernel

SOLVERS = {name: fj.Exact(solver=name) for name in ("native", "cuda", "device", "callback")}
solvers = pytest.mark.parametrize("transport", SOLVERS.values(), ids=SOLVERS)


def test_the_kernel_is_in_use():
    assert kernel.load_error() is None
    program = jax.jit(lambda *x: fj.Exact()(*x)).lower(*problem(0, 6, 3, 2)).as_text()
    assert "fetpf_transport" in program
    assert "callback" not in program


@pytest.mark.slow
@solvers
@pytest.mark.parametrize(
    ("shape", "count"),
    [
        *[(shape, 96) for shape in [(2, 2, 2), (1, 4, 2), (9, 1, 3), (7, 19, 5), (30, 6, 1)]],
        *[(shape, 48) for shape in [(105, 5, 3), (120, 20, 3), (1000, 5, 3), (2000, 40, 1)]],
        ((500, 500, 2), 4),
    ],
)
def test_the_cost_is_that_of_pot(transport, shape, count):
    if transport.solver == "device" and shape[1] > 100:  # It would take minutes on a CPU.
        shape = (150, 70, 2)
    for seed in range(count):
        sources, weights, targets = problem(seed, *shape)
        plan, status = jax.device_get(transport(sources, weights, targets))
        assert status == 0
        assert marginal_error(plan, weights) < 1e-12
        assert cost_error(plan, sources, weights, targets) < 1e-10


@solvers
@given(seed=st.integers(0, 2**31), size=st.sampled_from([1, 3]))
def test_the_cost_is_that_of_scipy_and_the_mean_is_kept(transport, seed, size):
    sources, weights, targets = problem(seed, 9, 4, size)
    plan, _ = transport(sources, weights, targets)
    cost = cdist(sources, targets, "sqeuclidean")
    cost /= cost.max() or 1
    marginals = np.vstack([np.kron(np.eye(9), np.ones(4)), np.kron(np.ones(9), np.eye(4))])
    best = linprog(cost.ravel(), A_eq=marginals, b_eq=np.r_[4 * weights, np.ones(4)]).fun
    assert np.sum(plan * cost) == pytest.approx(best, abs=1e-6)
    moved, scale = transport.move(sources, weights, targets)[0], np.abs(sources).max()
    np.testing.assert_allclose(moved, plan.T @ sources, atol=1e-12 * scale)
    np.testing.assert_allclose(moved.mean(axis=0), weights @ sources, atol=1e-12 * scale)


@solvers
@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e9, 1e200])
def test_units_do_not_matter(transport, scale):
    sources, weights, targets = problem(0, 20, 5, 3)
    expected = transport(sources, weights, targets)[0]
    np.testing.assert_allclose(
        transport(scale * sources, weights, scale * targets)[0], expected, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "transport", [*SOLVERS.values(), fj.Sinkhorn()], ids=[*SOLVERS, "sinkhorn"]
)
@pytest.mark.parametrize("size", [1, 2])
def test_bad_problems_get_a_status_and_spare_their_neighbours(transport, size):
    sources, weights, targets = (np.stack([x] * 7) for x in problem(0, 6, 3, size))
    sources[1, 2], targets[2, 0] = np.nan, np.inf
    weights[3, 0], weights[4], weights[5, 1], weights[6, 1] = -0.01, 0, np.nan, np.inf
    plans, statuses = jax.vmap(transport)(sources, weights, targets)
    assert statuses.tolist() == [
        0,
        *[fj.Status.NON_FINITE_STATE] * 2,
        *[fj.Status.INVALID_WEIGHTS] * 4,
    ]
    assert np.isnan(plans[1:]).all()
    np.testing.assert_allclose(
        plans[0], transport(sources[0], weights[0], targets[0])[0], atol=1e-12
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_pivot_cap_gives_a_status(solver):
    _, status = fj.Exact(solver=solver, max_pivots=1)(*problem(0, 60, 20, 3))
    assert status == fj.Status.PIVOT_LIMIT


@solvers
def test_nested_vmap_with_unbatched_arguments(transport):
    rng = np.random.default_rng(0)
    sources, weights, targets = (
        rng.normal(size=(2, 7, 2)),
        rng.random((3, 7)),
        rng.normal(size=(4, 2)),
    )
    plans, _ = jax.vmap(jax.vmap(transport, (None, 0, None)), (0, None, None))(
        sources, weights, targets
    )
    for i, j in np.ndindex(2, 3):
        np.testing.assert_array_equal(plans[i, j], transport(sources[i], weights[j], targets)[0])


@pytest.mark.slow
@solvers
@pytest.mark.parametrize("size", [1, 3])
def test_derivatives(transport, size):
    rng = np.random.default_rng(1)
    arguments = rng.normal(size=(11, size)), rng.random(11), rng.normal(size=(4, size))
    mix = rng.normal(size=(11, 4))
    check_derivatives(
        lambda x: np.sum(transport(*x)[0] * mix) + np.sum(transport.move(*x)[0] ** 3), arguments
    )


@solvers
def test_the_derivative_at_a_zero_weight_is_the_one_sided_one(transport):
    rng = np.random.default_rng(2)
    sources, weights, targets = rng.normal(size=(8, 2)), rng.random(8), rng.normal(size=(3, 2))
    weights[5], direction = 0, np.eye(8)[5]

    def plan(weights):
        return transport(sources, weights, targets)[0]

    expected = (plan(weights + 1e-7 * direction) - plan(weights)) / 1e-7
    np.testing.assert_allclose(jax.jvp(plan, (weights,), (direction,))[1], expected, atol=1e-5)


def test_a_metric_is_a_change_of_coordinates():
    sources, weights, targets = problem(0, 15, 4, 2)
    plan, _ = fj.Exact(np.diag([1e8, 1e-6]))(sources * [1e4, 1e-3], weights, targets * [1e4, 1e-3])
    np.testing.assert_allclose(plan, fj.Exact()(sources, weights, targets)[0], atol=1e-12)
    units = np.array([[2.0, 5.0], [0.0, 0.5]])
    np.testing.assert_allclose(
        fj.Exact(units.T @ units)(sources @ units, weights, targets @ units)[0], plan, atol=1e-12
    )


def test_a_missing_kernel_warns_once_and_falls_back(monkeypatch):
    monkeypatch.setattr(kernel, "load_error", lambda *_: "it is missing")
    choice._warn_once.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for shape, calls_back in [((13, 3, 2), False), ((14, 70, 2), True)]:
            arrays = problem(0, *shape)
            assert cost_error(np.asarray(fj.Exact()(*arrays)[0]), *arrays) < 1e-10
            program = jax.jit(lambda *x: fj.Exact()(*x)).lower(*arrays).as_text()
            assert ("callback" in program) == calls_back
    assert ["it is missing" in str(each.message) for each in caught] == [True]
    with pytest.raises(ValueError, match="no native solver: it is missing"):
        fj.Exact(solver="native")(*problem(0, 15, 3, 2))


@pytest.mark.parametrize("options", [{"solver": "gpu"}, {"solver": "device", "native": False}])
def test_a_solver_that_cannot_be_is_refused(options):
    with pytest.raises(ValueError, match="solver"):
        fj.Exact(**options)


@solvers
@pytest.mark.parametrize("shape", [(105, 5, 3), (120, 20, 3)])
def test_a_batch_in_float32(transport, shape):
    problems = [[x.astype("f4") for x in problem(seed, *shape)] for seed in range(48)]
    with jax.enable_x64(False):
        plans, statuses = jax.vmap(transport)(*map(np.stack, zip(*problems, strict=True)))
    assert plans.dtype == "f4" and not statuses.any()
    for plan, arrays in zip(np.asarray(plans), problems, strict=True):
        sources, weights, targets = (x.astype(float) for x in arrays)
        assert marginal_error(plan, weights) < 2e-6
        assert cost_error(plan.astype(float), sources, weights / weights.sum(), targets) < 1e-4


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"weights must have shape \(4,\), got \(3,\)"):
        fj.Exact()(np.ones((4, 2)), np.ones(3), np.ones((2, 2)))
    with pytest.raises(ValueError, match="GiB"):
        fj.Exact()(np.ones((10**5, 2)), np.ones(10**5), np.ones((10**5, 2)))


@solvers
@pytest.mark.parametrize("distance", [1e4, 1e8, 1e12])
@pytest.mark.parametrize(("far", "weight"), [(1, 0), (1, 1e-9), (1, 1), (7, 1)])
def test_far_members_do_not_spoil_the_plan_among_the_others(transport, distance, far, weight):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        points, weights = rng.normal(size=(20, 3)), rng.random(20)
        apart = rng.permutation(20) < far
        points[apart] += distance * rng.normal(size=3)
        weights[apart] *= weight
        plan, status = jax.device_get(transport(points, weights, points))
        assert status == 0
        for group in (apart, ~apart):
            part, cost = plan[group][:, group], cdist(points[group], points[group], "sqeuclidean")
            best = ot.emd2(part.sum(axis=1), part.sum(axis=0), cost) if part.any() else 0
            assert np.sum(part * cost) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("thickness", [1e-3, 0.03, 1])
@pytest.mark.parametrize("blur", [0, 1e-15, 1e-12])
def test_thin_clouds_of_near_copies_have_pots_cost(thickness, blur):
    rng = np.random.default_rng(0)
    points = (20 + rng.normal(size=(60, 3)) * [1, thickness, thickness])[rng.integers(60, size=150)]
    points, weights = points * (1 + blur * rng.normal(size=(150, 3))), rng.dirichlet(np.ones(150))
    plan, status = jax.device_get(fj.Exact()(points, weights, points))
    assert status == 0 and marginal_error(plan, weights) < 1e-12
    assert cost_error(plan, points, weights, points) < 1e-10


@pytest.mark.parametrize("clusters", [3, 14, 20, 90])
@pytest.mark.parametrize("blur", [1e-15, 1e-8, 1e-3])
def test_an_ensemble_that_has_collapsed_into_clusters_has_pots_cost(clusters, blur):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(clusters, 3))[rng.integers(clusters, size=150)]
    points, weights = points + blur * rng.normal(size=(150, 3)), rng.dirichlet(np.ones(150))
    plan, status = jax.device_get(fj.Exact()(points, weights, points))
    assert status == 0 and marginal_error(plan, weights) < 1e-12
    assert cost_error(plan, points, weights, points) < 1e-10


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_kernel_gives_back_the_memory_of_a_large_problem():
    def megabytes():
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6

    line = np.linspace([0, 0], [1, 1], 4000)
    move = jax.jit(lambda x: fj.Exact().move(x, np.ones(4000), x)[1]).lower(line).compile()
    before = megabytes()
    assert move(line) == 0
    assert megabytes() - before < 60  # Its costs alone take 128.


@pytest.mark.slow
@pytest.mark.parametrize("transport", [*SOLVERS.values(), fj.Sinkhorn(tolerance=1e-5)])
@pytest.mark.parametrize("types", ["f4 f8 f8", "f8 f4 f8", "f4 f8 f4", "i4 i8 f8", "f2 f2 f2"])
def test_solve_takes_any_mix_of_types(transport, types):
    rng = np.random.default_rng(0)
    arrays = [rng.integers(1, 1000, shape) * 1.0 for shape in [(9, 2), 9, (4, 2)]]
    mixed = [array.astype(kind) for array, kind in zip(arrays, types.split(), strict=True)]
    plan, status = jax.jit(lambda *problem: transport.solve(*problem))(*mixed)
    assert status == 0
    np.testing.assert_allclose(plan, transport(*arrays)[0], atol=1e-4)
