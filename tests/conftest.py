import gc
import json
import os
import signal
import sys
from importlib.metadata import version

# Tests spend most of their time compiling, so `make test` turns optimisations off.
if os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS") and version("jaxlib").startswith("0.10."):
    QUICK = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # The fixture `optimised` then gets LLVM's cheap passes alone.
    LIGHT = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    os.environ.setdefault("XLA_FLAGS", f"{QUICK} {LIGHT}")

import hypothesis
import jax
import numpy as np
import pytest
import shape_checker

if "--gpu" not in sys.argv:  # It slows tracing, and the CPU's tests check the same shapes.
    shape_checker.install()

from helpers import ROOT

from fetpf_jax.transport.exact import kernel

PROGRAMS = str(ROOT / ".pytest_cache/programs")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Test files and workers share what they compile.
jax.config.update("jax_compilation_cache_dir", PROGRAMS)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
os.environ["FETPF_CACHE"] = "off"  # Commands in processes of their own leave the home folder alone.
gc.freeze()  # The collector would otherwise walk all of JAX, again and again.
gc.set_threshold(100_000, 20, 100)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run tests/gpu on a real GPU")
    parser.addoption(
        "--one-case",
        type=int,
        metavar="K",
        help="of each parametrised test, run case K alone, counting round its cases",
    )


@pytest.hookimpl(trylast=True)  # After -m and -k have chosen.
def pytest_collection_modifyitems(config, items):
    if (number := config.getoption("--one-case")) is None:
        return
    tests = {}
    for item in items:
        whole = item.get_closest_marker("every_case")
        tests.setdefault(item.nodeid if whole else item.nodeid.split("[")[0], []).append(item)
    items[:] = [cases[number % len(cases)] for cases in tests.values()]


def pytest_configure(config):
    """Without --gpu, the tests and every process that they start keep to the CPU.

    The solver "cuda" then runs there too, as the same source with one lane.
    """
    if not config.getoption("--gpu"):
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        kernel.KERNELS["cuda"] = kernel.ONE_LANE
        return
    try:
        jax.devices("gpu")
    except RuntimeError as error:
        raise pytest.UsageError(
            "these tests need a GPU, and JAX finds none. Check that nvidia-smi shows one, that the "
            f"extra 'cuda' is installed, and that JAX_PLATFORMS is not set. JAX says: {error}"
        ) from None


@pytest.fixture(scope="session")
def reference():
    """One analysis of each filter, from a separate NumPy and POT implementation."""

    def arrays(fields):
        return {key: np.array(x) if isinstance(x, list) else x for key, x in fields.items()}

    return json.loads((ROOT / "tests/data/one-analysis.json").read_text(), object_hook=arrays)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def fetpf(folder, capsys):
    """Runs a command line in this process, and returns what it printed."""
    import shlex

    from fetpf_jax.cli.app import execute

    def run(line, code=0):
        capsys.readouterr()
        returned = execute(shlex.split(line))
        jax.config.update("jax_enable_x64", True)  # A command may have chosen another precision.
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


@pytest.fixture
def optimised():
    """For tests that run longer than they compile, when optimisations are off."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def shared_programs(monkeypatch):
    """Processes that the test starts use the tests' compiled programs too."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", PROGRAMS)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


@pytest.fixture(autouse=True, scope="module")
def only_the_cpus_code(request):
    """As on the command line. Tracing an accelerator's code too is left to the modules named."""
    both = ("accelerators", "transformations", "checking_modes", "docs", "jax_tools", "transport")
    with pytest.MonkeyPatch.context() as patch:
        here_only = not any(name in request.node.nodeid for name in both)
        patch.setattr("fetpf_jax._jax.platforms._runs_here_only", here_only)
        yield


@pytest.fixture(autouse=True, scope="module")
def free_programs():
    """Thousands of compiled programs would exhaust a process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def interruptible():
    """A shell's background job ignores SIGINT, and the processes that it starts would too."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
