"""The manual's `python` and `bash` blocks run, in each page's order. So do the notebooks."""

import glob
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from fitting import exact_nile_posterior
from helpers import ROOT, default_precision

import fetpf_jax as fj
from fetpf_jax.cli import flags
from fetpf_jax.cli.app import app
from fetpf_jax.cli.flags import flag

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def as_case(page):
    """The pages that a new user copies from run on every commit, and the others in turn."""
    first = page.name in ("README.md", "method.md", "pipelines.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.every_case] if first else [])


@pytest.mark.slow
@pytest.mark.parametrize("page", [as_case(p) for p in PAGES if BLOCK.search(text(p))])
def test_examples(page, fetpf, folder, monkeypatch, request):
    if page.name in ("large-states.md", "learning.md"):
        request.getfixturevalue("optimised")
    monkeypatch.syspath_prepend(folder)
    shutil.copytree(ROOT / "docs/data", "docs/data")
    namespace = {"__name__": "example"}
    for language, code in BLOCK.findall(text(page)):
        if language == "bash":
            for line in code.replace("\\\n", "").splitlines():
                expanded = re.sub(r"\S*\*\S*", lambda x: " ".join(sorted(glob.glob(x[0]))), line)
                fetpf(expanded.removeprefix("fetpf "))
        elif named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
        else:
            with default_precision():
                exec(compile(code, page.name, "exec"), namespace)
    if page.name == "learning.md":  # The tolerances are those of its 400 draws.
        means, deviations = exact_nile_posterior(namespace["log_prior"])
        for draws in (namespace["variances"], namespace["chain"]):
            np.testing.assert_allclose(draws.mean(axis=0), means, rtol=0.2)
            np.testing.assert_allclose(draws.std(axis=0), deviations, rtol=0.35)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
@pytest.mark.slow
@pytest.mark.usefixtures("shared_programs")
def test_notebooks(path, folder, monkeypatch):
    monkeypatch.setenv("FETPF_NOTEBOOK_SIZE", "small")
    shutil.copytree(ROOT / "docs/data", "docs/data")
    Path("notebooks").mkdir()
    notebook = nbclient.execute(nbformat.read(path, 4), cwd="notebooks", timeout=280)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_are_stored_small_with_their_outputs(path):
    assert '"image/png"' in text(path)
    assert '"stderr"' not in text(path)
    assert path.stat().st_size < 300_000


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text(page)):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_table_rows_are_as_wide_as_their_headers():
    for page in PAGES:
        for table in re.findall(r"(?:^\|.*\n)+", text(page), re.MULTILINE):
            widths = {len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}
            assert len(widths) == 1, f"{page.name}:\n{table}"


def test_the_reference_pages_are_complete():
    api, statuses, commands = (
        text(ROOT / f"docs/{name}.md") for name in ("api", "diagnostics", "command-line")
    )
    listed = " ".join(re.findall(r"^\|(.*?)\|", api, re.MULTILINE))
    assert [name for name in fj.__all__ if not re.search(rf"`{name}\b", listed)] == []
    assert [
        status for status in fj.Status if f"| {status.value} | `{status.name}`" not in statuses
    ] == []
    groups = flags.FilterFlags, flags.ProtocolFlags, flags.SeriesFlags, fj.Dialect
    wanted = [flag(name) for group in groups for name in vars(group())]
    wanted += [f"fetpf {name}" for name in app if not name.startswith("-")]
    assert [name for name in wanted if not re.search(rf"`{name}(?![\w-])", commands)] == []


@pytest.mark.slow
def test_pyright_accepts_the_manuals_calls(folder):
    pytest.importorskip("pyright")
    for page in PAGES:
        blocks = [code for language, code in BLOCK.findall(text(page)) if language == "python"]
        Path(f"{page.stem}.py").write_text("\n".join(blocks))
    Path("pyrightconfig.json").write_text(json.dumps({"extraPaths": [str(ROOT)]}))
    line = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    report = json.loads(subprocess.run(line, capture_output=True).stdout)
    ours = [
        f"{Path(x['file']).name}: {source.strip()}: {x['message']}"
        for x in report["generalDiagnostics"]
        if x.get("rule") in ("reportArgumentType", "reportCallIssue")
        and "fj." in (source := text(Path(x["file"])).splitlines()[x["range"]["start"]["line"]])
    ]
    assert report["summary"]["filesAnalyzed"] == len(PAGES) and ours == []
