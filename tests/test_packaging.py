import tomllib

from helpers import ROOT


def test_the_floors_that_ci_installs_are_those_that_the_package_allows():
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pinned = (ROOT / ".ci/floors.txt").read_text().splitlines()[1:]
    assert [each.replace(">=", "==") for each in allowed if ";" not in each] == pinned
