"""Each filter's estimates, smoothed estimates and gradient, for a batch of keys."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from helpers import P, everything, key, ring
from setups import curved

import fetpf_jax as fj

pytestmark = pytest.mark.slow
CYCLES = 3
CUDA = fj.Exact(solver="cuda")


def stirred(key, x, t0, t1):
    """It compiles quickly, and its noise keeps the smoother's regressions well conditioned."""
    return 0.8 * x + jax.numpy.sin(jax.numpy.roll(x, 1)) + 0.5 * fj.gaussian(key, x.shape, x.dtype)


def model_of(size):
    seen, start = fj.GaussianObservation(everything, 2.0), fj.Gaussian(np.ones(size), 1.0)
    return fj.StateSpaceModel(stirred, seen, initial=start, geometry=ring(size).geometry)


SMALL, RING = model_of(3), model_of(12)


class Case(NamedTuple):
    """With `same_draws`, each run must agree with the CPU's; without, their mean must.

    Draws differ where they are uniform, which JAX makes anew in each precision, and where they lie
    along singular vectors, whose signs each library chooses for itself. The smoother has a
    path for members with a prior of their own, with weights, and with places: one case takes each.
    """

    filter: fj.AbstractFilter
    model: Any = SMALL
    members: int = 8
    same_draws: bool = True
    has_gradient: bool = True
    smooths: bool = False


def emulated(model):
    return dataclasses.replace(model, dynamics=fj.Multifidelity(model.dynamics))


CASES = {
    "fetpf": Case(fj.FETPF(P, 30), smooths=True),
    "fetpf2": Case(fj.FETPF(P, 30, second_order=True, transport=CUDA)),
    "sinkhorn": Case(fj.FETPF(P, 30, transport=fj.Sinkhorn(0.2, tolerance=1e-5))),
    "etpf": Case(fj.ETPF(transport=CUDA), members=20),
    "hybrid of etpf2 and etkf": Case(
        fj.Hybrid(fj.ETPF(0.1, True, CUDA), fj.ETKF(1.02, rotate=True))
    ),
    "bootstrap": Case(fj.Bootstrap(threshold=1.0), members=200, same_draws=False, smooths=True),
    "adaptive": Case(fj.Adaptive(transport=CUDA), same_draws=False),
    "weighing adaptive": Case(fj.Adaptive(transport=CUDA), curved(SMALL), same_draws=False),
    "iterative": Case(fj.Iterative(), same_draws=False, has_gradient=False, smooths=True),
    "etkf, multifidelity": Case(
        fj.ETKF(), emulated(SMALL), 20, same_draws=False, has_gradient=False
    ),
    "letkf": Case(fj.LETKF(ring(12, 4), 1.04, rotate=True), RING, 12, smooths=True),
    "letpf": Case(fj.LETPF(ring(12)), RING),
    "lfetpf": Case(fj.LFETPF(ring(12), 1.0, 30), RING),
    "local adaptive": Case(fj.Adaptive(RING.geometry), RING, same_draws=False),
}


def outcome(case, key, ensemble, observations):
    def run(driver, ensemble):
        return driver(key, case.filter, case.model, ensemble, observations, throw=False)

    def fit(ensemble):
        result = run(fj.assimilate, ensemble)
        names = "mean", "spread", "log_likelihoods", "status"
        return result.log_likelihood, {name: getattr(result, name) for name in names}

    if case.has_gradient:
        gradient, found = jax.grad(fit, has_aux=True)(ensemble)
        found["gradient"] = gradient.sum(axis=0)
    else:
        _, found = fit(ensemble)
    if case.smooths:
        smoothed = run(fj.smooth, ensemble)
        found |= {"smoothed mean": smoothed.mean, "smoothed spread": smoothed.spread}
    return found


def for_the_cpu(case):
    """The case with the CPU's own solver."""
    filter = jax.tree.map(
        lambda x: fj.Exact() if isinstance(x, fj.Exact) else x,
        case.filter,
        is_leaf=lambda x: isinstance(x, fj.Exact),
    )
    return case._replace(filter=filter)


@pytest.fixture(scope="module")
def started(on, real_gpu, request):
    """`started(name, platform, precision)` is the future of a batch, which compiles meanwhile."""

    def data(name):
        case, rng = CASES[name], np.random.default_rng(0)
        size = len(case.model.initial.mean)
        return rng.normal(1, 1, (case.members, size)), rng.normal(2, 1.5, (CYCLES, size))

    @functools.cache
    def start(name, platform, precision):
        case = for_the_cpu(CASES[name]) if platform == "cpu" else CASES[name]
        arrays = [x.astype(precision) for x in data(name)]
        with on(platform, precision):
            keys = jax.random.split(key(3), 4 if case.same_draws else 32)
            arguments = jax.device_put((keys, *arrays), jax.config.jax_default_device)
            batch = jax.jit(jax.vmap(functools.partial(outcome, case), (0, None, None)))
            lowered = batch.lower(*arguments)
        return pool.submit(lambda: jax.device_get(lowered.compile()(*arguments)))

    with ThreadPoolExecutor() as pool:
        if real_gpu:  # One process runs all the tests, so all their programs can compile at once.
            for test in request.session.items:
                if test.module is request.module:
                    name, precision = (test.callspec.params[x] for x in ("name", "precision"))
                    start(name, "cpu", "float64")
                    start(name, "gpu", precision)
        yield start


@pytest.mark.parametrize("name", CASES)
def test_a_filter_its_smoother_and_its_gradient_agree_with_the_cpus(started, name, precision):
    futures = started(name, "gpu", precision), started(name, "cpu", "float64")
    found, expected = (future.result() for future in futures)
    assert found["mean"].dtype == precision
    assert not found["status"].any()
    for part, wanted in expected.items():
        # A smoother's regression and a gradient may each lose half of the digits.
        round_off = 10 * np.finfo(precision).eps ** 0.5 * abs(wanted).max()
        errors = found[part] - wanted
        if CASES[name].same_draws:
            assert abs(errors).max() <= round_off, part
        else:  # Of a thousand normal numbers, one passes 5 deviations in 2,000 tries.
            standard_error = errors.std(axis=0, ddof=1) / len(errors) ** 0.5
            assert np.all(abs(errors.mean(axis=0)) <= round_off + 5 * standard_error), part
