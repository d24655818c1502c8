"""A GPU's answers against the CPU's. `make test-gpu` runs these tests on a real one.

Without `--gpu`, the second CPU device takes the GPU's place, and runs the code that the package has
for accelerators.
"""

import contextlib
from unittest import mock

import jax
import pytest

from fetpf_jax._jax import platforms
from fetpf_jax.batch import truths


@pytest.fixture(scope="session")
def real_gpu(request):
    return request.config.getoption("--gpu")


@pytest.fixture(scope="session")
def on(real_gpu):
    """`with on(platform, precision)` traces and runs code as a user would there."""
    devices = {"cpu": jax.devices("cpu")[0], "gpu": jax.devices()[0 if real_gpu else 1]}

    @contextlib.contextmanager
    def switched(platform, precision):
        # JAX keeps the traces of each default device apart, so neither side gets the other's code.
        with (
            jax.default_device(devices[platform]),
            jax.enable_x64(precision == "float64"),
            mock.patch.object(jax, "default_backend", lambda: platform),
            # A CPU in a GPU's place would take long over the padding of a GPU's truths.
            mock.patch.object(truths, "_LARGEST_GROUP", truths._LARGEST_GROUP if real_gpu else 16),
            mock.patch.object(platforms, "_runs_here_only", platform == "cpu" or not real_gpu),
        ):
            yield

    return switched


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    return request.param


@pytest.fixture
def on_gpu(on, precision):
    with on("gpu", precision):
        yield
