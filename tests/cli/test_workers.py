"""Worker processes that die, and that must."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import host_models
import numpy as np
import pytest
from helpers import everything, key

import fetpf_jax as fj

pytestmark = pytest.mark.slow

MODEL = """
import os, subprocess, fetpf_jax as fj

def crash(rng, state, t0, t1):
    if t1 == 2 and state[0] == 3:
        os._exit(1)
    return state

def hang(rng, state, t0, t1):
    child = subprocess.Popen(["sleep", "600"])
    open(f"{os.getpid()}-{child.pid}.ids", "w").close()
    child.wait()

def model(function, on_failure="drop"):
    dynamics = fj.HostDynamics(globals()[function], on_failure=on_failure)
    sensor = fj.GaussianObservation(lambda x: x, 1.0)
    return fj.StateSpaceModel(dynamics, sensor, initial=fj.Gaussian([0.0], 1.0))
"""
LINE = "assimilate y.csv --model m.py:model --filter etkf --ensemble start.csv --workers 1"


@pytest.fixture(autouse=True)
def files(folder):
    Path("m.py").write_text(MODEL)
    Path("y.csv").write_text("t,y\n0,\n1,\n2,\n3,1\n")
    Path("start.csv").write_text("x0\n1\n3\n2\n4\n")


def test_a_dead_worker_costs_one_member_or_gives_a_named_error(fetpf):
    assert json.loads(fetpf(f"{LINE} --set function=crash --json").out)["failed_members"] == 1
    printed = fetpf(f"{LINE} --set function=crash --set on_failure=raise", code=1)
    assert "member 1 raised WorkerDied" in printed.err


def test_a_users_broken_pool_gives_a_named_error():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        dynamics = fj.HostDynamics(host_models.crash, executor=pool, on_failure="drop")
        model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(everything, 1.0))
        with pytest.raises(fj.FilterError, match="a worker died"):
            fj.assimilate(key(), fj.ETKF(), model, np.eye(3)[:, :1], [1.0])


def is_alive(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.skipif(not os.path.isdir("/proc"), reason="It reads the table of processes")
@pytest.mark.parametrize("signal", [15, 2], ids=["SIGTERM", "SIGINT"])
def test_workers_and_their_executables_end_with_the_command(folder, signal):
    line = [sys.executable, "-m", "fetpf_jax", *LINE.split(), "--set", "function=hang"]
    command = subprocess.Popen(["env", "--default-signal=INT", *line], stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: list(folder.glob("*.ids")))
        command.send_signal(signal)
        command.wait(60)
    finally:
        command.kill()
    processes = next(folder.glob("*.ids")).stem.split("-")
    wait_until(lambda: not any(map(is_alive, processes)))
