"""Cycles per second against the number of runs, on JAX's default device and on this machine's CPU.

`python benchmarks/accelerator.py [--precision float64] [--minutes 7]`. What there is no time for is
left blank. Compiling is not counted, except in the time of a tuning. The kernel is the solver
"cuda" on a GPU, and "native" on the CPU; the other transport filters use it too.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time

import jax
import numpy_baseline
from common import key, seconds, table

import fetpf_jax as fj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
parser.add_argument("--minutes", type=float, default=7)
parser.add_argument("--part", help=argparse.SUPPRESS)
options = parser.parse_args()
# The precision is set first, since filters and models keep that in which they are built.
jax.config.update("jax_enable_x64", options.precision == "float64")

P, LORENZ63, LORENZ96 = fj.LORENZ63_CLIMATOLOGY, fj.lorenz63(), fj.lorenz96()
ON_CPU = jax.default_backend() == "cpu"
SOLVERS = ["native" if ON_CPU else "cuda", "device", "callback"]
BEST = fj.Exact(solver=SOLVERS[0])
CASES = {
    f"FETPF, N = 5, {name}": (fj.FETPF(P, transport=fj.Exact(solver=solver)), LORENZ63, 5)
    for name, solver in zip(["kernel", "plain JAX", "POT"], SOLVERS, strict=True)
} | {
    "FETPF, N = 5, Sinkhorn": (fj.FETPF(P, transport=fj.Sinkhorn()), LORENZ63, 5),
    "ETPF, N = 20": (fj.ETPF(transport=BEST), LORENZ63, 20),
    "ETKF, N = 10": (fj.ETKF(1.02), LORENZ63, 10),
    "Bootstrap, N = 1000": (fj.Bootstrap(), LORENZ63, 1000),
    "Adaptive, N = 20": (fj.Adaptive(transport=BEST), LORENZ63, 20),
    "LETKF, N = 7, n = 40": (fj.LETKF(fj.Localization(LORENZ96.geometry, 4), 1.04), LORENZ96, 7),
}
PAPER = next(iter(CASES))
RUNS = [20, 16_384, 100_000, 1_024]  # In the order in which they are measured.


class Enough(Exception):
    pass


def cycles_per_second(name, runs):
    """Of all runs together, in the first second or so of a twin experiment."""
    marks = []

    def progress(done, total):
        # A call is reported when the one before it has ended, so the first report starts the clock.
        marks.append((time.perf_counter(), done))
        if len(marks) > 2 and marks[-1][0] - marks[0][0] > 1:
            raise Enough

    with contextlib.suppress(Enough):
        fj.twin_experiment(key(0), *CASES[name], runs=runs, throw=False, progress=progress)
    return (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])


def tuning_seconds():
    """`tune` at its defaults, for the inflation of the paper's filter."""
    return seconds(lambda: fj.tune(key(0), *CASES[PAPER]).values)


def on_the_cpu(part, **environment):
    """What this script prints of a part, in a process that sees no accelerator."""
    command = [sys.executable, __file__, "--precision", options.precision, "--part", part]
    environment = os.environ | environment | {"JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output(command, env=environment))


PARTS = {
    "all cores": lambda: {name: cycles_per_second(name, 16 * jax.device_count()) for name in CASES},
    "paper": lambda: cycles_per_second(PAPER, 20),
    "tuning": tuning_seconds,
}


def main():
    deadline = time.monotonic() + 60 * options.minutes
    print(f"{jax.device_count()} x {jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores")
    print(f"JAX {jax.__version__}, {options.precision}", flush=True)
    baseline = 1000 / seconds(lambda: numpy_baseline.run(0, 5, 1000, 0))
    two_cores = on_the_cpu("paper", JAX_NUM_CPU_DEVICES="2")
    table(
        ["The paper's 20 runs", "Cycles a second"],
        [("NumPy and POT, one core", f"{baseline:,.0f}"), ("Two CPU cores", f"{two_cores:,.0f}")],
    )
    tunings = [("This device", tuning_seconds()), ("The CPU", on_the_cpu("tuning"))]
    table(["`tune`, with compiling", "Seconds"], [(x, f"{spent:.1f}") for x, spent in tunings])

    rates = {(name, "CPU"): rate for name, rate in on_the_cpu("all cores").items()}
    for runs in RUNS:
        for name in CASES:
            # POT solves one problem after another, so more runs would only take longer.
            if time.monotonic() < deadline and (runs == 20 or "POT" not in name):
                rates[name, runs] = cycles_per_second(name, runs)
                print(f"{name}, {runs:,} runs: {rates[name, runs]:,.0f}", file=sys.stderr)
    columns = [*sorted(RUNS), "CPU"]
    table(
        ["Cycles a second", *(f"{x:,} runs" for x in sorted(RUNS)), "The CPU, all cores"],
        (
            [name, *(f"{rates[name, x]:,.0f}" if (name, x) in rates else "" for x in columns)]
            for name in dict.fromkeys(name for name, _ in rates)
        ),
    )


if __name__ == "__main__":
    if options.part:
        print(json.dumps(PARTS[options.part]()))
    else:
        main()
