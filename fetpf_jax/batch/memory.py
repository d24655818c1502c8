"""How many runs a device can take at once, from the memory that their programs need."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from ..core.checks import check_count
from .layout import Program, from_each_host

_USABLE_SHARE = 0.5  # The rest is for the arrays that wait between calls, and for the user's.
# A batch on a CPU core is fastest while it fits the cache.
_CPU_BATCH, _CPU_BATCH_NUMBERS = 16, 2**16


def usable_memory() -> float:
    """The bytes that a program may take on every device of every host."""
    devices, shared = jax.local_devices(), math.inf
    if hasattr(os, "sysconf"):  # CPU devices report no limit, and share their host's memory.
        shared = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / len(devices)
    own = min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices)
    return _USABLE_SHARE * float(from_each_host(np.float32(own)).min())


def check_batch(batch: int | None) -> None:
    if batch is not None:
        check_count("batch", batch)


def wanted_batch(runs: int, working_size: int) -> int:
    """The fastest batch, memory apart, if each run works on `working_size` numbers."""
    if jax.default_backend() != "cpu":
        return runs
    return max(1, min(_CPU_BATCH_NUMBERS // working_size, _CPU_BATCH))


def traced_bytes(program: Jaxpr) -> int:
    """The most memory that its results would hold at any step, if the compiler fused nothing."""
    last_use = {x: k for k, step in enumerate(program.eqns) for x in _arrays(step.invars)}
    last_use |= dict.fromkeys(_arrays(program.outvars), len(program.eqns))
    freed_after, held, peak = [0] * (len(program.eqns) + 1), 0, 0
    for number, step in enumerate(program.eqns):
        before = held
        for result in _arrays(step.outvars):
            size = result.aval.size * result.aval.dtype.itemsize  # pyright: ignore[reportAttributeAccessIssue]
            held += size
            freed_after[last_use.get(result, number)] += size
        peak = max(peak, held, *(before + traced_bytes(x) for x in jaxprs_in_params(step.params)))
        held -= freed_after[number]
    return peak


def _arrays(atoms: Sequence) -> list[Var]:
    return [x for x in atoms if isinstance(x, Var) and hasattr(x.aval, "dtype")]


def compile_to_fit(traced_for: Callable[[int], list[Program]], wanted: int) -> list[Program]:
    """Compiled programs for the wanted batch, or for as much of it as the devices' memory holds.

    The compiler's own plan decides. But to compile for far too large a batch can itself exhaust a
    GPU, on which XLA tries its kernels out. So the first guess is from the traced programs, which
    overstate the need. Unless memory is short, that guess stands, and each program compiles once.
    The layout of the last program tells the batch.
    """
    memory, programs = usable_memory(), traced_for(wanted)
    wanted = programs[-1].layout.at_once

    def fitting(needed: float) -> int:
        needed = float(from_each_host(np.float32(needed)).max())
        return int(np.clip(programs[-1].layout.at_once * memory / max(needed, 1), 1, wanted))

    if (guess := fitting(max(traced_bytes(x.jaxpr) for x in programs))) < wanted:
        programs = traced_for(guess)
    may_grow = guess < wanted
    while True:
        with ThreadPoolExecutor() as pool:
            for program in programs:
                program.start_compiling(pool)
        batch, room = programs[-1].layout.at_once, fitting(max(x.planned_bytes for x in programs))
        if room == batch or (room > batch and not (may_grow and room > 1.25 * batch)):
            return programs
        # Some of the need does not shrink with the batch, so aim a little below the limit.
        programs, may_grow = traced_for(room if room == wanted else max(int(0.95 * room), 1)), False
