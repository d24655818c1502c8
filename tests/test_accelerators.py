"""What an accelerator would run, checked by export and with a mocked backend."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from gpu_programs import (
    PROBLEMS,
    gradient_of,
    largest_array,
    one_at_a_time,
    run_of,
    smoother_of,
)
from helpers import P, everything, key, lorenz_problem, ring, traced_programs
from setups import curved

import fetpf_jax as fj
from fetpf_jax._jax import lapack, platforms
from fetpf_jax._jax.draws import subkeys
from fetpf_jax.batch.setup import Setup
from fetpf_jax.batch.tuning.parameters import Coordinate
from fetpf_jax.core.fields import Domain
from fetpf_jax.transport.exact import kernel

SIZE, MODEL = 1234, fj.lorenz63()
GLOBAL = {
    "adaptive": fj.Adaptive(),
    "weighing adaptive": fj.Adaptive(),
    "fetpf": fj.FETPF(P),
    "fetpf2": fj.FETPF(P, second_order=True),
    "sinkhorn": fj.FETPF(P, transport=fj.Sinkhorn()),
    "etpf": fj.ETPF(),
    "etpf2": fj.ETPF(second_order=True),
    "etkf": fj.ETKF(),
    "bootstrap": fj.Bootstrap(),
}
LOCAL = {
    "adaptive": lambda: fj.Adaptive(ring(SIZE).geometry),
    "letpf": lambda: fj.LETPF(ring(SIZE)),
    "lfetpf": lambda: fj.LFETPF(
        ring(SIZE), fj.LowRankCovariance(np.ones((SIZE, 3)), np.ones(SIZE))
    ),
    "letkf": lambda: fj.LETKF(ring(SIZE, 4), 1.04, True),
}


@pytest.fixture(scope="module", autouse=True)
def on_a_gpu():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


def exported(function, *arguments):
    """The program for CUDA, which must stay on the device, in batches and in full precision."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|fetpf|lapack)", text)
    assert one_at_a_time(text) == []
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
    return text


def with_gradient(filter, model, ensemble, observations):
    def loss(ensemble, key):
        result = fj.assimilate(key, filter, model, ensemble, observations, throw=False)
        return result.log_likelihood + result.mean.sum()

    batched = jax.vmap(jax.value_and_grad(loss), (None, 0))
    return exported(batched, np.asarray(ensemble, np.float32), subkeys(key(), 64))


@pytest.mark.slow
@pytest.mark.parametrize("name", GLOBAL)
def test_a_global_filter_exports_with_its_gradient(name):
    model, twin, ensemble = lorenz_problem(2, members=20)
    model = curved(model) if name == "weighing adaptive" else model
    assert "stablehlo.while" in with_gradient(GLOBAL[name], model, ensemble, twin.observations)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOCAL)
def test_a_localized_filter_exports_as_one_block_and_forms_no_square_matrix(name):
    text = with_gradient(LOCAL[name](), fj.lorenz96(SIZE), np.ones((16, SIZE)), np.ones((2, SIZE)))
    assert f"{SIZE}x{SIZE}" not in text
    assert "31x40" not in text  # The blocks of a CPU.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "program_of"),
    [
        ("ETKF, N = 40, n = 1000", gradient_of),
        ("The same, with Multifidelity", run_of),
        ("Iterative, N = 10", smoother_of),
        ("Adaptive, nonlinear operator", smoother_of),
    ],
)
def test_no_branch_holds_a_square_matrix_of_the_longest_side(name, program_of):
    """A thin SVD by cuSOLVER would, for observations or for synthetic members."""
    filter, model, members, runs = problem = PROBLEMS[name]()
    function, shapes = program_of(*problem, 7)
    size, text = model.state_shape().size, exported(function, *shapes)
    assert largest_array(text) <= 8 * runs * max(filter.working_size(members, size), 40 * members)


@pytest.mark.slow
def test_an_accelerators_factorisations_give_the_kalman_update_and_its_slope(monkeypatch):
    """40 members and precise sensors, so that the fallback's SVD is too large for cuSOLVER."""
    monkeypatch.setattr(lapack, "by_platform", lambda _, elsewhere, *x: elsewhere(*x))
    rng = np.random.default_rng(0)
    members, ys = rng.normal(size=(2, 40, 60)), rng.normal(size=(2, 60))
    variances = np.where(np.arange(60) < 3, 1e-8, 1.0)

    def analysed(members, y):
        seen = fj.GaussianObservation(everything, variances)
        analysis, info = fj.ETKF(rotate=True).analyse(key(), members, seen, y)
        return info.log_likelihood, analysis

    slopes, analyses = jax.jit(jax.vmap(jax.grad(analysed, 1, has_aux=True)))(members, ys)
    for forecast, y, slope, analysis in zip(members, ys, slopes, analyses, strict=True):
        prior, centre = np.cov(forecast.T), forecast.mean(axis=0)
        inverse = np.linalg.inv(prior + np.diag(variances))
        np.testing.assert_allclose(slope, inverse @ (centre - y), atol=1e-6)
        np.testing.assert_allclose(analysis.mean(axis=0), centre - prior @ slope, atol=1e-6)
        np.testing.assert_allclose(np.cov(analysis.T), prior - prior @ inverse @ prior, atol=1e-6)


def test_the_check_of_factorisations_knows_a_serial_one():
    def serial(shape):
        tall = jax.ShapeDtypeStruct(shape, np.float32)
        program = jax.export.export(jax.jit(jax.numpy.linalg.svd), platforms=["cuda"])(tall)
        return one_at_a_time(program.mlir_module())

    assert (serial((9, 43, 19)), serial((9, 32, 19))) == (["gesvdj 9x43x19"], [])


def test_a_tuned_covariance_is_multiplied_in_full_precision():
    coordinate = Coordinate(np.eye(9), Domain.COVARIANCE, None)
    assert "dot_general" in exported(jax.grad(lambda x: coordinate(x).sum()), np.zeros((9, 9)))


def test_a_large_problem_goes_to_the_callback_with_a_warning():
    points = np.ones((300, 2))
    with pytest.warns(UserWarning, match="POT on the host"):
        jax.eval_shape(lambda: fj.Exact()(points, points[:, 0], points))


def test_a_users_products_are_in_full_precision_unless_the_user_chooses():
    mixing = np.eye(3, dtype=np.float32)
    seen = fj.GaussianObservation(lambda x: mixing[:1] @ x, 1.0)
    start = fj.Gaussian(np.zeros(3), 1.0)
    model = fj.StateSpaceModel(lambda key, x, t0, t1: mixing @ x, seen, initial=start, burn_in=1)

    def run(key):
        twin, members = fj.simulate(key, model, 2), model.sample_ensemble(key, 4)
        result = fj.assimilate(key, fj.ETKF(), model, members, twin.observations, throw=False)
        return result.mean + model.observation.log_likelihood(members[0], twin.observations[0])

    assert exported(run, key()).count("dot_general") >= 4
    with jax.default_matmul_precision("tensorfloat32"):
        assert "[HIGH, HIGH]" in jax.jit(run).lower(key()).as_text()


@pytest.mark.parametrize("filter", [fj.FETPF(P), fj.ETPF()], ids=["fetpf", "etpf"])
def test_with_the_kernel_no_loop_of_an_experiment_waits_for_the_host(filter, monkeypatch):
    """A GPU waits to learn whether a `while` goes on, or which branch of a `cond` to take."""
    monkeypatch.setattr(platforms, "_runs_here_only", True)

    def waits(solver):
        setup = Setup(dataclasses.replace(filter, transport=fj.Exact(solver=solver)), MODEL, 20)
        text = str(traced_programs(setup, runs=64)[-1].jaxpr)
        return re.findall(r"\b(?:while|cond)\[", text)

    jax.clear_caches()
    assert waits("cuda") == [] != waits("device")
    jax.clear_caches()


def test_the_kernel_exports_for_cuda_and_is_refused_on_a_cpu(monkeypatch):
    monkeypatch.setitem(kernel.KERNELS, "cuda", kernel.CUDA)
    if reason := kernel.load_error("cuda"):
        pytest.skip(reason)
    points = np.ones((9, 2))
    solve = jax.jit(lambda x: fj.Exact(solver="cuda").solve(x, x[:, 0], x[:4])).trace(points)
    assert solve.lower(lowering_platforms=("cuda",)).as_text().count("@fetpf_cuda") == 1
    with pytest.raises(ValueError, match="only on an NVIDIA GPU"):
        solve.lower()
