import shutil
import subprocess

import pytest
from helpers import ROOT


@pytest.mark.parametrize(
    ("compiler", "lanes"), [("g++", []), ("clang++", []), ("g++", ["-DFETPF_ONE_LANE"])]
)
@pytest.mark.slow
def test_the_simplex_is_clean_under_sanitizers(tmp_path, compiler, lanes, monkeypatch):
    monkeypatch.delenv("LD_PRELOAD", raising=False)  # The sanitizer has its own allocator.
    if shutil.which(compiler) is None:
        pytest.skip(f"{compiler} is not installed")
    native, program = ROOT / "fetpf_jax/transport/exact/native", tmp_path / "stress"
    sources = [
        ROOT / "tests/transport/stress.cc",
        *set(native.glob("*.cc")) - {native / "handler.cc"},
    ]
    flags = ["-std=c++17", "-O1", "-fopenmp-simd", "-D_GLIBCXX_ASSERTIONS", f"-I{native}"]
    sanitizers = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    subprocess.run(
        [compiler, *flags, *lanes, "-Wno-psabi", *sanitizers, *sources, "-o", program], check=True
    )
    finished = subprocess.run([program], capture_output=True, text=True, timeout=300)
    assert (finished.returncode, finished.stderr, finished.stdout) == (0, "", "4000")
