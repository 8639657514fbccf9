"""Makes a page from the docstrings for each table of reference.md, and links names to them."""

import re
from pathlib import Path

from docutils import nodes
from formulas import mathml
from sphinx import addnodes
from sphinx.application import Sphinx

import jaxspc

CITATION = re.compile(r"(?:[A-Z]\w+(?:, | and | ))*[A-Z]\w+ \(\d{4}\)")
NAME = re.compile(r"(?:spc\.)?(\w+)(?:\(.*\))?", re.DOTALL)


def slug(text: str) -> str:
    return nodes.make_id(text)


def groups(docs: Path) -> dict[str, list[str]]:
    """The exported names, by the heading under which reference.md lists them."""
    found = {}
    for part in (docs / "reference.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        cells = re.findall(r"^\| (`.*?) \|", part, re.MULTILINE)
        if cells:
            found[part.partition("\n")[0]] = re.findall(r"`(\w+)`", " ".join(cells))
    return found


def write_pages(app: Sphinx) -> None:
    folder = app.srcdir / "generated"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for title, names in groups(app.srcdir).items():
        page = f"{title}\n{'=' * len(title)}\n"
        for name in names:
            kind = "class" if isinstance(getattr(jaxspc, name), type) else "function"
            page += f"\n.. auto{kind}:: jaxspc.{name}\n"
        (folder / f"{slug(title)}.rst").write_text(page, encoding="utf-8")


def edit_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        entries = "".join(f"generated/{slug(title)}\n" for title in groups(app.srcdir))
        source[0] += f"\n```{{toctree}}\n:hidden:\n{entries}```\n"
    elif page == "sources":
        source[0] = re.sub(
            rf"^- ({CITATION.pattern})",
            lambda work: f'- <span id="{slug(work[1])}"></span>{work[1]}',
            source[0],
            flags=re.MULTILINE,
        )


def _definition(section: re.Match) -> str:
    lines = "".join(f"<div>{mathml(line.strip())}</div>" for line in section[1].splitlines())
    return f'.. raw:: html\n\n   <div class="definition">{lines}</div>\n'


def _result(section: re.Match) -> str:
    entries = re.findall(r"^    (\S.*?): (.*(?:\n     +.*)*)", section[1], re.MULTILINE)
    lines = "".join(f"   * **{names}** -- {' '.join(text.split())}\n" for names, text in entries)
    return f":Result:\n{lines}"


def _source(section: re.Match) -> str:
    text = " ".join(section[1].split())
    text = CITATION.sub(lambda work: f"`{work[0]} <../sources.html#{slug(work[0])}>`__", text)
    text = text.replace("Huang, Shu and Jiang", ":doc:`Huang, Shu and Jiang </papers/huang>`")
    text = re.sub(r"docs/([\w-]+)\.md", r":doc:`/\1`", text)
    return f".. rubric:: Source\n\n{text}\n"


def edit_docstring(app: Sphinx, kind: str, name: str, obj: object, _: object, lines: list) -> None:
    text = "\n".join(lines) + "\n"
    for title, typeset in (("Definition", _definition), ("Result", _result), ("Source", _source)):
        text = re.sub(rf"^{title}:\n((?:    .*\n)+)", typeset, text, flags=re.MULTILINE)
    lines[:] = text.splitlines()


def link_names(app: Sphinx, page: nodes.document) -> None:
    for code in list(page.findall(nodes.literal)):
        found = NAME.fullmatch(code.astext())
        is_linked = isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if found and found[1] in jaxspc.__all__ and not is_linked:
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=f"jaxspc.{found[1]}", refwarn=True
            )
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", edit_page)
    # Before Napoleon, which would take these sections for plain text.
    app.connect("autodoc-process-docstring", edit_docstring, priority=400)
    app.connect("doctree-read", link_names)
