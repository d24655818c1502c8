"""The compiled solvers in `native/`, called through `jax.ffi`."""

import ctypes
import functools
import importlib.resources
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from ..._jax.loops import vary_like
from ..._jax.platforms import only_on
from ...core.status import StatusCode
from ..base import Destinations, Plan, Sources, SourceWeights

Solution = tuple[Plan, Bool[Array, "sources targets"], StatusCode]
"""The plan, the arcs of its spanning tree, and the status."""


class Kernel(NamedTuple):
    """A handler in one of the libraries that are built when the package is installed.

    Attributes:
        target: The name by which XLA calls it.
        platform: Where it runs, in JAX's name.
        if_missing: Why its library might not be there, and what to do about that.
    """

    target: str
    platform: str
    library: str
    handler: str
    if_missing: str


_NOT_BUILT = "the kernel's build failed at install; reinstall with pip's --verbose to see why"
_NO_NVCC = (
    "no nvcc built the CUDA kernel at install. The extra 'cuda' brings one, so install with that, "
    "and then once more; pip's --verbose shows the build"
)
NATIVE = Kernel("fetpf_transport", "cpu", "libsimplex", "FetpfTransport", _NOT_BUILT)
CUDA = Kernel("fetpf_cuda", "cuda", "libsimplex_cuda", "FetpfCuda", _NO_NVCC)
KERNELS = {"native": NATIVE, "cuda": CUDA}
ONE_LANE = Kernel("fetpf_one_lane", "cpu", "libsimplex", "FetpfOneLane", _NOT_BUILT)
"""The CUDA kernel's source, built for the CPU. Tests and benchmarks put it in that one's place."""


@functools.cache
def _loaded(kernel: Kernel) -> ctypes.CDLL | str:
    """The kernel's library, with its handler registered; or why that failed."""
    folder = importlib.resources.files("fetpf_jax.transport.exact")
    files = [folder / (kernel.library + suffix) for suffix in (".so", ".dll")]  # .so on macOS too.
    file = next((file for file in files if file.is_file()), None)
    if file is None:
        return kernel.if_missing
    try:
        library = ctypes.CDLL(str(file))
        handler = jax.ffi.pycapsule(library[kernel.handler])
        platform = "CUDA" if kernel.platform == "cuda" else kernel.platform  # XLA's spelling.
        jax.ffi.register_ffi_target(kernel.target, handler, platform=platform)
    except (OSError, AttributeError, RuntimeError) as error:
        return f"the kernel could not be loaded: {error}"
    return library


def load_error(solver: str = "native") -> str | None:
    """Why there is no such solver, if there is none."""
    library = _loaded(KERNELS[solver])
    return library if isinstance(library, str) else None


def solution_shapes(sources: Sources, targets: Destinations) -> tuple[jax.ShapeDtypeStruct, ...]:
    shape = (len(sources), len(targets))
    return (
        jax.ShapeDtypeStruct(shape, sources.dtype),
        jax.ShapeDtypeStruct(shape, np.bool_),
        jax.ShapeDtypeStruct((), np.int32),
    )


def solve(
    solver: str, sources: Sources, weights: SourceWeights, targets: Destinations, max_pivots: int
) -> Solution:
    if error := load_error(solver):
        raise ValueError(f"there is no {solver} solver: {error}")
    return _call(KERNELS[solver], max_pivots, sources, weights, targets)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(
    kernel: Kernel, max_pivots: int, sources: Sources, weights: SourceWeights, targets: Destinations
) -> Solution:
    place = "the CPU" if kernel.platform == "cpu" else "an NVIDIA GPU"
    refusal = (
        f"this solver runs only on {place}, and the program is for another device; leave the "
        "choice of the solver to Exact(), or to --transport exact"
    )
    problem = only_on(kernel.platform, refusal, sources), weights, targets

    # The kernel's workspace is one more result, so XLA allocates it, and counts it in its plans.
    bytes_for = getattr(_loaded(kernel), f"{kernel.handler}Workspace")
    bytes_for.restype = ctypes.c_size_t
    needed = bytes_for(len(sources), len(targets), sources.dtype.itemsize)
    results = *solution_shapes(sources, targets), jax.ShapeDtypeStruct((needed or 1,), np.uint8)

    call = jax.ffi.ffi_call(kernel.target, results, vmap_method="broadcast_all")
    plan, basis, status, _ = call(*problem, max_pivots=np.int64(max_pivots))
    return vary_like((plan, basis, status), problem)
