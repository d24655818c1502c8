"""No command destroys a file."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import NILE, P, key

import fetpf_jax as fj
from fetpf_jax.io.files import atomic, draft_of
from fetpf_jax.io.stored.members import atomic_folder

MODEL = """
import dataclasses
import fetpf_jax as fj
from fetpf_jax.io.files import atomic, draft_of
from fetpf_jax.io.stored.members import atomic_folder

def walk(table=None, name="y"):
    return dataclasses.replace(fj.local_level(), observed_names=[name])
"""


@pytest.fixture
def contents(folder):
    """Fills the folder with inputs, and gives a function that reads them all."""
    shutil.copy(NILE, "obs.txt")
    shutil.copy(NILE, "locked.csv")
    os.chmod("locked.csv", 0o444)
    os.link("obs.txt", "hard.csv")
    os.symlink("obs.txt", "soft.png")
    (folder / "model.py").write_text(MODEL)
    fj.save_target("target.json", P)
    fj.save_filter("filter.json", fj.FETPF(P))
    return lambda: {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tune obs.txt -o obs.txt", "obs.txt is an input"),
        ("tune obs.txt --plot soft.png", "obs.txt is an input"),
        ("tune --filter filter.json", "filter.json is an input"),
        ("tune --target target.json -o ./target.json", "target.json is an input"),
        ("tune --model model.py:walk -o model.py", "model.py is an input"),
        ("assimilate obs.txt -o hard.csv", "obs.txt is an input"),
        ("assimilate obs.txt --metric target.json --save-state target.json", "is an input"),
        ("assimilate obs.txt -o new.csv --save-state new.csv", "two outputs"),
        ("assimilate obs.txt -o locked.csv", "locked.csv: it is write-protected"),
        ("climatology --model model.py:walk -o model.py", "model.py is an input"),
        ("climatology hard.csv -o obs.txt", "hard.csv is an input"),
        ("simulate --model model.py:walk --set table=obs.txt -o hard.csv", "obs.txt is an input"),
        ("simulate -o locked.csv", "write-protected"),
        ("simulate --model model.py:walk --set name=m/s -o twin.nc", "cannot hold the name 'm/s'"),
        ("sweep --grid target=identity,target.json -o target.json", "target.json is an input"),
        ("plot obs.txt -o soft.png", "obs.txt is an input"),
    ],
)
def test_refusals_leave_every_file_as_it_was(fetpf, contents, line, message):
    before = contents()
    assert message in fetpf(line, code=2).err
    assert contents() == before


@pytest.mark.slow
def test_a_result_stores_any_name_as_a_label(fetpf, folder):
    (folder / "wind.csv").write_text("time,m/s\n1,900\n2,950\n")
    fetpf("assimilate wind.csv --model local-level --filter etkf -o wind.nc")
    assert fj.load_result("wind.nc")["observed"].values.tolist() == ["m/s"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twin.nc", "twin.xlsx", "twin.csv"])
def test_a_full_disk_gives_one_line_and_keeps_the_old_file(folder, name):
    (folder / name).write_text("old")
    line = f"ulimit -f 4; exec {sys.executable} -B -m fetpf_jax simulate -o {name}"
    finished = subprocess.run(["sh", "-c", line], capture_output=True, text=True)
    assert finished.stderr == f"error: {name}: cannot be written: File too large\n"
    assert finished.returncode == 2
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [(name, "old")]


def test_only_the_drafts_of_dead_processes_are_cleared(folder):
    with subprocess.Popen(["true"]) as ended:
        pass
    dead = draft_of(folder / "target.json", ".json").name.replace(str(os.getpid()), str(ended.pid))
    host = dead.split(".")[3]
    kept = [
        dead.replace(str(ended.pid), str(os.getppid())),
        dead.replace(host, "elsewhere"),
        dead.replace("json", "csv"),
    ]
    for name in [dead, *kept]:
        (folder / name).touch()
    fj.save_target("target.json", P)
    assert {path.name for path in folder.iterdir()} == {"target.json", *kept}


def test_drafts_have_the_mode_of_what_they_replace(folder):
    (folder / "private").touch(0o600)
    (folder / "shared").mkdir()
    (folder / "shared").chmod(0o2770)
    for name, writing, mode in [("private", atomic, 0o600), ("shared", atomic_folder, 0o2770)]:
        with writing(folder / name) as draft:
            assert draft.stat().st_mode & 0o7777 == mode
        assert (folder / name).stat().st_mode & 0o7777 == mode


def test_a_forecast_past_the_limit_is_refused_at_once(fetpf):
    assert "the limit for this model is" in fetpf(f"assimilate {NILE} --forecast 1000000000", 2).err
    with pytest.raises(ValueError, match="the limit is"):
        fj.forecast(key(), fj.local_level(), [[1.0], [2.0]], 10**9)
