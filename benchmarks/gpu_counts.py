"""What a cycle would do on an A100, from programs that XLA compiles without one.

`python benchmarks/gpu_counts.py [SECTION ...]`, with the extra `cuda`.
"""

import collections
import dataclasses
import os
import re
import sys
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="2")

from common import ROOT, main, table

# isort: split
import equinox as eqx
import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

sys.path.append(str(ROOT / "tests"))
from gpu_programs import PROBLEMS, gradient_of, one_at_a_time, run_of, smoother_of

from fetpf_jax.batch import engine
from fetpf_jax.batch.layout import Layout
from fetpf_jax.batch.setup import Setup
from fetpf_jax.batch.truths import Block

jax.config.update("jax_enable_x64", False)
jax.default_backend = lambda: "gpu"  # The package sizes its blocks by this.
CYCLES = 7  # No other loop has this length, so it marks the scans over cycles.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85899345920
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100"
"""
(A100_DEVICE,) = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*? ([a-z][\w-]*)\((.*)$", re.MULTILINE)
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
NO_KERNEL |= {"fusion-done", "async-done"}  # Each only ends the launch that a "start" began.


@dataclasses.dataclass
class Counts:
    """Of a computation: what always runs, and the launches of each loop's pass and each branch."""

    launches: int = 0
    branches: int = 0
    calls: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    loops: list = dataclasses.field(default_factory=list)

    def add(self, other, times=1):
        self.launches += times * other.launches
        self.branches += times * other.branches
        self.calls.update({name: times * count for name, count in other.calls.items()})
        self.loops += other.loops


def counted(computations, name, in_cycle=False):
    counts = Counts()
    for operation, rest in INSTRUCTION.findall(computations[name]):
        if operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            body, test = (re.search(rf"{x}=(%[\w.-]+)", rest)[1] for x in ("body", "condition"))
            if known and not in_cycle:
                if int(known[1]) in (CYCLES, CYCLES - 1):
                    counts.add(counted(computations, body, True))
            elif known:
                counts.add(counted(computations, body, True), int(known[1]))
            elif in_cycle:
                inner = counted(computations, body, True)
                counts.loops += [inner.launches + counted(computations, test, True).launches]
                counts.loops += inner.loops
        elif operation == "call":
            called = re.search(r"to_apply=(%[\w.-]+)", rest)[1]
            counts.add(counted(computations, called, in_cycle))
        elif operation == "conditional" and in_cycle:
            branches = re.findall(r"_computations?=(\{.*?\}|%[\w.-]+)", rest)
            names = re.findall(r"%[\w.-]+", " ".join(branches))
            least = min((counted(computations, x, True) for x in names), key=size_of)
            counts.add(least)
            counts.branches += 1
        elif in_cycle and operation not in NO_KERNEL:
            counts.launches += 1
            if target := re.search(r'custom_call_target="(?:__)?(cu\w+)', rest):
                counts.calls["cuSOLVER" if "solver" in target[1] else "cuBLAS"] += 1
    return counts


def size_of(counts):
    return counts.launches + sum(counts.loops)


def lowered_for_gpu(function, arguments):
    placed = jax.sharding.NamedSharding(Layout((A100_DEVICE,), 1).mesh, jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placed), arguments
    )
    return jax.jit(function).lower(*shapes)


def row(name, program_of):
    lowered = lowered_for_gpu(*program_of(*PROBLEMS[name](), CYCLES))
    options = {"xla_gpu_autotune_level": 0}  # Autotuning needs a device.
    try:
        compiled = lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # Without it, XLA may choose a Triton tiling that fails.
        compiled, name = (
            lowered.compile(options | {"xla_gpu_enable_triton_gemm": False}),
            f"{name}*",
        )
    text = compiled.as_text()
    found = re.findall(r"^(?:ENTRY )?(%[\w.-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S)
    counts = counted(dict(found), re.search(r"^ENTRY (%[\w.-]+)", text, re.M)[1])
    return (
        name,
        counts.launches,
        ", ".join(map(str, counts.loops)) or "none",
        counts.branches,
        f"{counts.calls['cuBLAS']}, {counts.calls['cuSOLVER']}",
        len(one_at_a_time(lowered.as_text())),
        f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.1f}",
    )


def report(title, program_of, names=PROBLEMS):
    header = [
        "Launches",
        "In a pass of each loop",
        "Branches",
        "cuBLAS, cuSOLVER",
        "Serial",
        "Memory, MB",
    ]
    table([title, *header], (row(name, program_of) for name in names))


def filters():
    report("`assimilate`", run_of)


def experiments():
    """The cycle of `twin_experiment`, for the filters that have the CUDA solver."""

    def experiment_of(filter, model, members, runs, cycles):
        setup, layout = Setup(filter, model, members), Layout((A100_DEVICE,), runs)
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), (runs, 3)))
        truths = jax.ShapeDtypeStruct((runs, 3), "f4")
        nothing = eqx.filter(setup, False)

        def run(keys, truths, block, span):
            start = engine._start_filters(layout, {}, setup, nothing, keys, truths)
            return engine._run_filters(layout, {}, setup, nothing, keys, start, block, span, cycles)

        block = Block(*(jax.ShapeDtypeStruct((runs, 500, size), "f4") for size in (3, 1)))
        return run, (keys, truths, block, engine.Span(*np.zeros(4, np.int32)))

    report("`twin_experiment`", experiment_of, [name for name in PROBLEMS if "CUDA" in name])


def smoothers():
    report("`smooth`", smoother_of)


def gradients():
    names = [x for x in PROBLEMS if not x.startswith("Iterative")]  # It has none.
    report("The gradient", gradient_of, names)


def rare_branches():
    """Temporary memory with the fallback SVD and tempering, and with both cut out."""

    def megabytes(name):
        jax.clear_caches()
        return row(name, run_of)[-1]

    def compare(name):
        with (
            mock.patch("fetpf_jax._jax.ridge.redone_if", lambda _, x, *rest: x),
            mock.patch("fetpf_jax.filters.adaptive.posterior.changed_if", lambda _, f, x, *rest: x),
        ):
            without = megabytes(name)
        return name, megabytes(name), without

    names = [x for x in PROBLEMS if x.startswith(("Adaptive", "ETKF", "LETKF"))]
    table(["Memory, MB", "With rare branches", "Without"], map(compare, names))


if __name__ == "__main__":
    main(filters, experiments, smoothers, gradients, rare_branches)
