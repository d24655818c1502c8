"""What only real processes show: signals, terminals and several hosts."""

import contextlib
import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
import sys
import time

import pytest
import xarray as xr

import fetpf_jax as fj

SWEEP = "sweep --grid inflation=1.2,1.3,1.4 --runs 5 --cycles 4000 --batch 1"


def start(line, devices, **streams):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "TERM": "xterm"}
    return subprocess.Popen(
        [sys.executable, "-m", "fetpf_jax", *line.split()], env=environment, **streams
    )


@contextlib.contextmanager
def two_hosts(line, devices=(1, 1)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
    hosts = [start(f"{line} {flags} --process-id {number}", devices[number]) for number in (0, 1)]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_stops_promptly():
    reader, terminal = pty.openpty()
    with start("run --cycles 10000000", 2, stderr=terminal) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"0%" not in shown:
                shown += os.read(reader, 4096)
            process.send_signal(signal.SIGINT)
            # A terminal that nobody reads fills up, and would block the program.
            deadline = time.monotonic() + 15
            while process.poll() is None and time.monotonic() < deadline:
                if select.select([reader], [], [], 0.1)[0]:
                    with contextlib.suppress(OSError):  # The program has closed its end.
                        shown += os.read(reader, 65536)
            assert process.poll() == 130
        finally:
            process.kill()
    assert b"Traceback" not in shown


@pytest.mark.slow
@pytest.mark.usefixtures("shared_programs")
def test_a_killed_sweep_and_a_terminated_one_on_two_hosts_give_the_single_processs_numbers(
    fetpf, folder
):
    fetpf(f"{SWEEP} -o single.nc")
    with start(f"{SWEEP} -o killed.nc", 1) as process:
        while process.poll() is None and not (folder / "killed.nc").exists():
            time.sleep(0.01)
        process.kill()
    assert 0 < (fj.load_result("killed.nc")["status"] == 0).sum() < 15
    fetpf(f"{SWEEP} -o killed.nc")

    with two_hosts(f"{SWEEP} -o shared.nc") as hosts:
        while hosts[0].poll() is None and not (folder / "shared.nc").exists():
            time.sleep(0.01)
        for host in hosts:
            host.terminate()
        assert [host.wait(timeout=10) for host in hosts] == [-signal.SIGTERM] * 2
    assert 0 < (fj.load_result("shared.nc")["status"] == 0).sum() < 15
    with two_hosts(f"{SWEEP} -o shared.nc", devices=(1, 2)) as hosts:
        assert [host.wait(timeout=240) for host in hosts] == [0, 0]
    for name in ("killed.nc", "shared.nc"):
        xr.testing.assert_identical(fj.load_result(name), fj.load_result("single.nc"))


@pytest.mark.slow
def test_a_callback_with_large_arguments_ends_when_every_core_has_a_device():
    cores = os.cpu_count() or 1
    line = f"run --transport callback --synthetic 1000 --cycles 20 --runs {10 * cores}"
    with start(line, cores) as process:
        try:
            assert process.wait(timeout=120) == 0
        finally:
            process.kill()


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_during_the_imports_is_one_line():
    command = [sys.executable, "-X", "importtime", "-m", "fetpf_jax", "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        rest = [line for line in process.stderr if not line.startswith("import time")]
    assert (rest, process.returncode) == (["interrupted\n"], 130)


@pytest.mark.parametrize("line", ["--help", "run --help", "run --cylces 3", "--version"])
def test_help_and_mistyped_flags_do_not_wait_for_jax(line):
    command = [sys.executable, "-X", "importtime", "-m", "fetpf_jax", *line.split()]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 2 * ("cylces" in line)
    assert "cyclopts" in finished.stderr
    assert not re.search(r"\| +(jax|numpy)$", finished.stderr, re.MULTILINE)


@pytest.mark.slow
def test_compiled_programs_are_kept_and_a_bad_cache_costs_only_time(folder, monkeypatch):
    def rmse(cache):
        monkeypatch.setenv("FETPF_CACHE", str(cache))
        line = "run --model local-level --filter etkf --runs 1 --cycles 20 --json"
        with start(line, 1, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            printed, notes = process.communicate(timeout=120)
        assert (process.returncode, notes) == (0, b"")
        return json.loads(printed)["rmse"]

    def programs():
        return {path: path.read_bytes() for path in (folder / "cache").glob("*-cache")}

    first, kept = rmse(folder / "cache"), programs()
    assert len(kept) >= 4
    assert rmse(folder / "cache") == first and programs() == kept
    for path, content in kept.items():
        path.write_bytes(content[: len(content) // 2])
    assert rmse(folder / "cache") == first
    assert rmse(next(iter(kept)) / "below a file") == first
