import importlib.metadata
import re
import tomllib

from helpers import ROOT

import fetpf_jax as fj


def test_the_floors_that_ci_installs_are_those_that_the_package_allows():
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pinned = (ROOT / ".ci/floors.txt").read_text().splitlines()[1:]
    assert [each.replace(">=", "==") for each in allowed if ";" not in each] == pinned


def test_the_version_is_the_installed_one_and_the_changelogs_latest():
    assert fj.__version__ == importlib.metadata.version("fetpf-jax")
    releases = re.findall(r"^## ([\d.]+)$", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)
    assert releases[0] == fj.__version__
