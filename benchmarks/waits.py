"""What users wait for besides the cycles: `python benchmarks/waits.py [SECTION ...]`."""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from common import ROOT, key, main, seconds, side_by_side, table
from setups import curved

import fetpf_jax as fj

MODEL = fj.lorenz63()


def compiling():
    """Tracing, lowering and XLA together, for Lorenz '63 with 20 members."""
    from cuthbert_enkf import means_and_likelihood

    twin = fj.simulate(key(0), MODEL, 100)
    members = MODEL.sample_ensemble(key(1), 20, twin.initial_state)

    def ours(filter, start, model=MODEL):
        problem = key(2), filter, model, members + start, twin.observations
        result = fj.assimilate(*problem, gradient_window=8, throw=False)
        return result.mean, result.log_likelihood

    def timer(run, transform):
        def measure():
            jax.clear_caches()
            program = jax.jit(transform(lambda start: sum(x.sum() for x in run(start))))
            return seconds(lambda: program.lower(twin.initial_state).compile())

        return measure

    runs = {
        "cuthbert's EnKF": lambda x: means_and_likelihood(MODEL, x, 20, twin.observations),
        "ETKF": functools.partial(ours, fj.ETKF(1.04)),
        "FETPF": functools.partial(ours, fj.FETPF(fj.LORENZ63_CLIMATOLOGY)),
        "Adaptive": functools.partial(ours, fj.Adaptive()),
        "Adaptive, nonlinear operator": functools.partial(ours, fj.Adaptive(), model=curved(MODEL)),
    }
    timers = [timer(run, x) for run in runs.values() for x in (lambda f: f, jax.grad)]
    times = side_by_side(*timers, repeats=2).reshape(-1, 2)
    rows = ((name, *(f"{x:.1f}" for x in pair)) for name, pair in zip(runs, times, strict=True))
    table(["Compiling, s", "A run", "Its gradient"], rows)


def loop(cycles=300):
    def row(name, filter, model, members):
        twin = fj.simulate(key(0), model, cycles)
        start = fj.FilterState(model.sample_ensemble(key(1), members, twin.initial_state))
        step, ys = functools.partial(fj.step, key(2), filter, model), np.asarray(twin.observations)

        def timer(step):
            run = functools.partial(functools.reduce, lambda x, y: step(x, y)[0], ys, start)
            return lambda: seconds(run) * 1e6 / cycles

        plain, jitted = side_by_side(timer(step), timer(jax.jit(step)), repeats=7)
        return name, f"{plain:.0f}", f"{jitted:.0f}", f"{plain / jitted:.1f}"

    def walk(key, x, t0, t1):
        return x + jax.random.normal(key, x.shape)

    ring, own = fj.lorenz96(), dataclasses.replace(fj.local_level(), dynamics=walk)
    cases = [
        ("ETKF, N = 10", fj.ETKF(1.04), MODEL, 10),
        ("FETPF, N = 5", fj.FETPF(fj.LORENZ63_CLIMATOLOGY), MODEL, 5),
        ("LETKF, N = 10, n = 40", fj.LETKF(fj.Localization(ring.geometry, 4), 1.04), ring, 10),
        ("ETKF, on a random walk of your own", fj.ETKF(), own, 10),
    ]
    header = ["`fj.step` in a Python loop", "µs", "Under `jax.jit`", "Ratio"]
    table(header, (row(*x) for x in cases))


def commands():
    nile = ROOT / "docs/data/nile.csv"
    lines = {
        "`fetpf --help`": "--help",
        "`fetpf run --cycles 100`": "run --cycles 100",
        "`fetpf assimilate` on the Nile": f"assimilate {nile} -o nile.nc",
        "`fetpf tune` on the Nile": f"tune {nile} --parameters level_variance,observation_variance",
    }

    def row(name):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "fetpf_jax", *lines[name].split()]
            options = {"env": os.environ | {"FETPF_CACHE": f"{folder}/cache"}, "cwd": folder}
            run = functools.partial(subprocess.run, command, capture_output=True, check=True)
            return name, *(f"{seconds(lambda: run(**options)):.1f}" for _ in range(2))

    table(["Wall time, s", "The first time", "Again"], map(row, lines))


if __name__ == "__main__":
    main(compiling, loop, commands)
