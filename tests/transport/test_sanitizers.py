import shutil
import subprocess

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow
NATIVE = ROOT / "fetpf_jax/transport/exact/native"
MEMORY = "address,undefined,float-cast-overflow"


@pytest.fixture
def printed_by(tmp_path, monkeypatch):
    """Builds a program with sanitizers, and runs it. It must end cleanly."""
    monkeypatch.delenv("LD_PRELOAD", raising=False)  # The sanitizer has its own allocator.

    def run(compiler, sanitizers, sources, *arguments):
        if shutil.which(compiler) is None:
            pytest.skip(f"{compiler} is not installed")
        flags = ["-std=c++17", "-O1", "-fopenmp-simd", "-D_GLIBCXX_ASSERTIONS", f"-I{NATIVE}"]
        flags += ["-pthread", "-Wno-psabi", f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
        subprocess.run([compiler, *flags, *sources, "-o", tmp_path / "stress"], check=True)
        line = [tmp_path / "stress", *map(str, arguments)]
        finished = subprocess.run(line, capture_output=True, text=True, timeout=280)
        assert (finished.returncode, finished.stderr) == (0, "")
        return finished.stdout

    return run


@pytest.mark.parametrize(
    ("compiler", "lanes"), [("g++", []), ("clang++", []), ("g++", ["-DFETPF_ONE_LANE"])]
)
def test_the_simplex_is_clean_under_sanitizers(printed_by, compiler, lanes):
    solver = set(NATIVE.glob("*.cc")) - {NATIVE / "handler.cc"}
    sources = [*lanes, ROOT / "tests/transport/stress_native.cc", *solver]
    assert printed_by(compiler, MEMORY, sources) == "4000"


@pytest.mark.parametrize(
    ("compiler", "sanitizers", "alone", "with_threads"),
    [("g++", MEMORY, 2000, 30), ("clang++", "thread", 0, 45)],
)
def test_the_cuda_kernel_is_clean_under_sanitizers(
    printed_by, compiler, sanitizers, alone, with_threads
):
    sources = [ROOT / "tests/transport/stress_cuda.cc"]
    solved = printed_by(compiler, sanitizers, sources, alone, with_threads)
    assert int(solved) == 2 * (alone + with_threads)
