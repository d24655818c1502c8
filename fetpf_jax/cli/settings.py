"""The JAX settings of the command line's process, and what it says of the devices."""

import os
import sys
import warnings
from pathlib import Path

import jax

_CACHE_BYTES = 2**28


def _cores() -> int:
    return (len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()) or 1


def host_threads() -> int:
    """One for each CPU device, which is each core unless the user says; beside a GPU, each core."""
    return jax.local_device_count() if jax.default_backend() == "cpu" else _cores()


def configure_jax() -> None:
    """float64, and one CPU device per core unless the environment asks for another number."""
    jax.config.update("jax_enable_x64", True)
    if jax.default_matmul_precision.value is None:  # This covers what a model's file computes too.
        jax.config.update("jax_default_matmul_precision", "highest")
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not forced and "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", _cores())
    # Every core has a device already. JAX loads its LAPACK later, so this is still in time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def cache_folder() -> Path | None:
    """Where compiled programs are kept. FETPF_CACHE names another folder, or is "off"."""
    import platformdirs

    chosen = os.environ.get("FETPF_CACHE") or platformdirs.user_cache_dir("fetpf-jax")
    return None if chosen == "off" else Path(chosen)


def keep_compiled_programs() -> None:
    """Turn on JAX's compilation cache, unless the user has set it up. Its faults cost only time."""
    folder = cache_folder()
    if folder is None or jax.config.jax_compilation_cache_dir:  # pyright: ignore[reportAttributeAccessIssue]
        return
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


# The files of NVIDIA's driver: on Linux, in a container, and under the Windows subsystem for Linux.
_DRIVER_FILES = ("/dev/nvidia0", "/dev/nvidiactl", "/dev/dxg")


def devices_in_use() -> str:
    """Describe the devices by number and kind, such as "1 x NVIDIA H100"."""
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"


def unused_gpu() -> str | None:
    """Why a GPU that is present stands idle, and the remedy. None if there is no such GPU."""
    if jax.default_backend() != "cpu" or not any(map(os.path.exists, _DRIVER_FILES)):
        return None
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return f"a GPU is present and unused, since JAX_PLATFORMS is {platforms}"
    return (
        "a GPU is present and unused; install with pip install '.[cuda]', and check the driver "
        "and CUDA_VISIBLE_DEVICES"
    )


def device_row() -> tuple[str, str]:
    """Describe the devices as a row of a command's table."""
    return "Devices", "; ".join(filter(None, [devices_in_use(), unused_gpu()]))
