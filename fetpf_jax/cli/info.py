"""`fetpf info`."""

import importlib.metadata
import platform

from .options import Json


def info(*, json: Json = False) -> None:
    """Show which exact solver is in use, with versions and devices."""
    import jax

    from ..io.files import versions
    from ..transport.exact import kernel
    from ..transport.exact.choice import default_solver, largest_on_device
    from .devices import device_row, unused_gpu
    from .settings import cache_folder
    from .terminal import print_json, print_table

    backend, no_cuda = jax.default_backend(), kernel.load_error("cuda")
    reason = kernel.load_error() if backend == "cpu" else "the native kernel runs on the CPU only"
    packages = {name: importlib.metadata.version(name) for name in ("optax", "ott-jax", "POT")}
    packages = {"python": platform.python_version(), **versions(), **packages}
    solver, devices = default_solver(backend, 105, 5), [str(d) for d in jax.devices()]
    if json:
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
