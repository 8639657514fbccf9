"""Every example in the README and the docs runs, and every link leads somewhere."""

import re
import shlex
import shutil
import sys
import types
from pathlib import Path

import matplotlib
import pytest

from jaxspc.cli import main

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("papers/*.md"))]
# A block of text straight after a command shows lines that it prints.
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
LONG = ("own-chart.md", "jax-pitfalls.md")


def name_of(page):
    return str(page.relative_to(ROOT))


def text_of(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    titles = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


WITH_EXAMPLES = [
    pytest.param(page, marks=[pytest.mark.slow] * (page.name in LONG))
    for page in PAGES
    if BLOCK.search(text_of(page))
]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name_of)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    (tmp_path / "docs").mkdir()
    shutil.copy(DOCS / "sample.csv", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for language, code, shown in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, str(page), "exec"), vars(module))
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("jaxspc "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
        printed = capsys.readouterr().out.splitlines()
        assert [line for line in shown.splitlines() if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for name, anchor in LINK.findall(text_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_every_page_and_example_can_be_reached():
    lists = "".join(text_of(DOCS / name) for name in ("index.md", "gallery.md", "sources.md"))
    listed = {DOCS / name for name, _ in LINK.findall(lists)}
    assert {*PAGES[1:], *DOCS.glob("examples/*.py")} - listed == {DOCS / "index.md"}
