"""The manual's snippets run, page by page and in order, and its links lead somewhere."""

import re
import shutil
import sys
from pathlib import Path

import pytest

import goafem_dolfinx as goafem
from tests.support.paths import ROOT
from tests.support.stored_runs import environment, needs_mpirun, run, starts_processes

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: A shell snippet with one of these installs software, needs an engine, or runs for many minutes.
OUT_OF_REACH = re.compile(r"\b(make|pip|conda|docker|buildah|benchmarks)\b")
SLOW = {"command-line.md", "goals.md", "solvers.md", "results.md", "tutorial.md", "validation.md"}
SLOW |= {"tutorial-heat.md", "error-bar.md"}

pytestmark = starts_processes


def snippets(page):
    """The language and the code of each, and the file name that the text gives it, if any."""
    pattern = r"(?:Save this as `(\S+)`[^\n]*\n\n)?```(\w+)\n(.*?)```"
    return [
        (language, code, name)
        for name, language, code in re.findall(pattern, page.read_text(encoding="utf-8"), re.S)
        if language != "text" and not (language == "sh" and OUT_OF_REACH.search(code))
    ]


@needs_mpirun
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.acceptance] * (page.name in SLOW))
        for page in filter(snippets, PAGES)
    ],
)
def test_snippets_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "demos", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    shell = environment(PATH=f"{Path(sys.executable).parent}:{environment()['PATH']}")
    namespace = {}
    for language, code, name in snippets(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "csv":
            Path(name).write_text(code)
        elif language == "toml":
            (file := Path(name or "snippet.toml")).write_text(code)
            assert goafem.solve(goafem.read_problem(file), max_levels=2).level == 1
        else:
            assert language == "sh"
            for line in code.splitlines():
                done = run(["sh", "-c", line], env=shell)
                assert done.returncode == (3 if "--max-levels" in line else 0), done.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize(
    ("index", "folder"), [("README.md", "docs"), ("docs/architecture.md", "docs/internals")]
)
def test_every_page_is_listed(index, folder):
    text, pages = (ROOT / index).read_text(encoding="utf-8"), (ROOT / folder).glob("*.md")
    links = [page.relative_to((ROOT / index).parent) for page in pages]
    assert links and [link for link in links if f"({link})" not in text] == []
