"""`fetpf info`."""

import importlib.metadata
import platform

import jax

from ..io.files import versions
from ..transport.exact import kernel
from ..transport.exact.choice import default_solver, largest_on_device
from .commands import Info
from .settings import cache_folder, device_row, unused_gpu
from .terminal import print_json, print_table


def main(flags: Info) -> None:
    backend, no_cuda = jax.default_backend(), kernel.load_error("cuda")
    reason = kernel.load_error() if backend == "cpu" else "the native kernel runs on the CPU only"
    packages = {name: importlib.metadata.version(name) for name in ("optax", "ott-jax", "POT")}
    packages = {"python": platform.python_version(), **versions(), **packages}
    solver = default_solver(backend, 105, 5)
    devices = [str(d) for d in jax.devices()]
    if flags.json:
        facts = {"exact_transport": solver, "fallback_reason": reason, "no_cuda_solver": no_cuda}
        print_json(facts | {"devices": devices, "unused_gpu": unused_gpu(), "versions": packages})
        return
    solver = "native network simplex"
    if reason:
        sizes = "{} sources and {} targets".format(*largest_on_device(backend))
        solver = f"device, in plain JAX, up to {sizes}, and then a callback into POT; {reason}"
    cuda = ("CUDA solver", no_cuda or "built; on an NVIDIA GPU, --transport cuda chooses it")
    cache = ("Compiled programs", cache_folder() or "not kept")
    print_table([("Exact transport", solver), cuda, device_row(), cache, *packages.items()])
