"""Batches of runs of every filter, and what jaxlib would make of their factorisations on a GPU."""

import dataclasses
import math
import re

import jax
import numpy as np
from setups import curved

import fetpf_jax as fj

RUNS, P, CUDA = 64, fj.LORENZ63_CLIMATOLOGY, fj.Exact(solver="cuda")


def ring(filter_of, size, members, runs=RUNS):
    model = fj.lorenz96(size)
    return filter_of(model.geometry), model, members, runs


def emulated():
    model = fj.lorenz63()
    model = dataclasses.replace(model, dynamics=fj.Multifidelity(model.dynamics))
    return fj.Bootstrap(), model, 1000, RUNS


PROBLEMS = {
    "FETPF, N = 5": lambda: (fj.FETPF(P), fj.lorenz63(), 5, RUNS),
    "ETPF, N = 20": lambda: (fj.ETPF(), fj.lorenz63(), 20, RUNS),
    "FETPF, N = 5, CUDA solver": lambda: (fj.FETPF(P, transport=CUDA), fj.lorenz63(), 5, RUNS),
    "ETPF, N = 20, CUDA solver": lambda: (fj.ETPF(transport=CUDA), fj.lorenz63(), 20, RUNS),
    "ETPF2, N = 20": lambda: (fj.ETPF(second_order=True), fj.lorenz63(), 20, RUNS),
    "Bootstrap, N = 1000": lambda: (fj.Bootstrap(), fj.lorenz63(), 1000, RUNS),
    "The same, with Multifidelity": emulated,
    "Adaptive, N = 20": lambda: (fj.Adaptive(), fj.lorenz63(), 20, RUNS),
    "Adaptive, nonlinear operator": lambda: (fj.Adaptive(), curved(fj.lorenz63()), 20, RUNS),
    "Iterative, N = 10": lambda: (fj.Iterative(), fj.lorenz63(), 10, RUNS),
    "ETKF, N = 40, n = 1000": lambda: ring(lambda _: fj.ETKF(1.02, True), 1000, 40, 256),
    "LETKF, N = 20, n = 4000": lambda: ring(lambda x: fj.LETKF(fj.Localization(x, 4)), 4000, 20, 1),
    "LFETPF, N = 10, n = 40": lambda: ring(lambda x: fj.LFETPF(fj.Localization(x, 2), 1.0), 40, 10),
    "Localized Adaptive, N = 20, n = 40": lambda: ring(fj.Adaptive, 40, 20),
}


def _batch(function, model, members, runs, cycles):
    """The function over runs, and the shapes of its keys, ensembles and observations."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), runs))
    twin = jax.eval_shape(lambda: fj.simulate(jax.random.key(0), model, cycles))
    shapes = (runs, members, twin.states.shape[1]), (runs, *twin.observations.shape)
    return jax.vmap(function), (keys, *(jax.ShapeDtypeStruct(x, np.float32) for x in shapes))


def run_of(filter, model, members, runs, cycles, driver=fj.assimilate):
    def run(key, ensemble, ys):
        result = driver(key, filter, model, ensemble, ys, throw=False)
        return result.mean, result.spread, result.log_likelihood, result.status

    return _batch(run, model, members, runs, cycles)


def smoother_of(*problem):
    return run_of(*problem, driver=fj.smooth)


def gradient_of(filter, model, members, runs, cycles):
    def fit(key, ensemble, ys):
        options = {"throw": False, "gradient_window": 4}
        return fj.assimilate(key, filter, model, ensemble, ys, **options).log_likelihood

    return _batch(jax.grad(fit, 1), model, members, runs, cycles)


# When jaxlib 0.10 hands a whole stack to the library, by its `gpu/solver_kernels_ffi.cc`.
_IS_BATCHED = {
    "potrf": lambda count, rows, columns: True,
    "getrf": lambda count, rows, columns: rows == columns and rows // count <= 128,
    "geqrf": lambda count, rows, columns: max(rows, columns) // count <= 128,
    "syevd": lambda count, rows, columns: rows <= 32,
    "gesvdj": lambda count, rows, columns: max(rows, columns) <= 32,
}


def one_at_a_time(program):
    """The calls in a lowered program that would go through a stack one matrix at a time."""
    serial = []
    for name, shape in re.findall(r"@cusolver_(\w+?)_ffi\(.*: \(tensor<([\dx]+)x", program):
        *stack, rows, columns = map(int, shape.split("x"))
        count = math.prod(stack)
        if count > 1 and not (name in _IS_BATCHED and _IS_BATCHED[name](count, rows, columns)):
            serial.append(f"{name} {shape}")
    return serial


def largest_array(program):
    """The number of entries in the largest array of a lowered program."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f32>", program))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)
