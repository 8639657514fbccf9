"""Each exported name gives its definition, its source and an example that runs."""

import doctest
import inspect
import re
import sys
import types
from pathlib import Path

import matplotlib
import pytest

import jaxspc as spc

DOCS = Path(__file__).parents[2] / "docs"
# These compute nothing of their own, so words define them.
WITHOUT_FORMULA = {"parameter", "save", "load", "sweep", "open_sweep", "explain"} | {
    name for name in spc.__all__ if name.startswith("plot_")
}
CITATION = re.compile(r"((?:[A-Z][\w]+(?:, | and | ))*[A-Z]\w+ \(\d{4}\))")


def docstring(name):
    return inspect.cleandoc(getattr(spc, name).__doc__)


def section(name, title):
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)+)", docstring(name) + "\n", re.MULTILINE)
    return found[1].strip() if found else ""


@pytest.mark.parametrize("name", spc.__all__)
def test_a_name_has_a_definition_a_source_and_an_example(name):
    assert bool(section(name, "Definition")) == (name not in WITHOUT_FORMULA)
    assert section(name, "Source")
    assert f"spc.{name}" in section(name, "Example")


def test_every_work_that_is_cited_is_among_the_sources():
    listed = set(CITATION.findall((DOCS / "sources.md").read_text(encoding="utf-8")))
    cited = {
        work for name in spc.__all__ for work in CITATION.findall(" ".join(docstring(name).split()))
    }
    assert cited and cited - listed == set()


def test_the_reference_lists_each_name_once():
    text = (DOCS / "reference.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", " ".join(cells))) == sorted(spc.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", spc.__all__)
def test_the_example_prints_what_it_says(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "example", types.ModuleType("example"))
    example = doctest.DocTestParser().get_doctest(
        docstring(name), {"__name__": "example"}, name, None, None
    )
    report = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert tried and not failed, "".join(report)
