"""What the command line says of the machine that it runs on."""

import os

import jax

# The files of NVIDIA's driver: on Linux, in a container, and under the Windows subsystem for Linux.
_DRIVER_FILES = ("/dev/nvidia0", "/dev/nvidiactl", "/dev/dxg")


def devices_in_use() -> str:
    """Their number and kind, such as "1 x NVIDIA H100"."""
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
    """For a command's table."""
    return "Devices", "; ".join(filter(None, [devices_in_use(), unused_gpu()]))
