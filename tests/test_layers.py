"""The order in which the package's parts may import each other, as docs/architecture.md has it."""

import ast
import importlib.util
import re

from helpers import ROOT

TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("## Rules")[0]
ROWS = [re.findall(r"`([\w/]+?)(?:/|\.py)`", x) for x in re.findall(r"^\|(.*?)\|", TABLE, re.M)]
RANKS = {part.replace("/", "."): rank for rank, row in enumerate(ROWS) for part in row}


def rank_of(module):
    """That of the longest listed part that holds the module."""
    name = module.removeprefix("fetpf_jax.")
    return RANKS[max((x for x in RANKS if f"{name}.".startswith(f"{x}.")), key=len)]


def test_each_part_imports_only_from_those_above_it():
    upward = []
    for path in ROOT.glob("fetpf_jax/*/**/*.py"):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                if rank_of(f"{source}.{node.names[0].name}") > rank_of(f"{package}.{path.stem}"):
                    upward.append((path.name, source))
    assert len(RANKS) > 10
    assert upward == []
