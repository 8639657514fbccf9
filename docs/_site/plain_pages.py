"""Lets the pages be plain Markdown: the site's menu and its links are derived from theirs."""

import re

from sphinx.application import Sphinx

# Pages that live beside the README.
OUTSIDE = ("CHANGELOG.md", "CONTRIBUTING.md")
LINK = re.compile(r"\[([^\]]+)\]\((?!https?:|#)([^)]+)\)")
EXAMPLE = re.compile(r"\]\(examples/(\w+)\.py\)")


def _from_generated(link: re.Match) -> str:
    text, target = link.groups()
    if target.startswith("docs/"):
        return f"[{text}](../{target.removeprefix('docs/')})"
    return link[0] if target.startswith(OUTSIDE) else text


def copy_outside_pages(app: Sphinx) -> None:
    folder = app.srcdir / "generated"
    folder.mkdir(exist_ok=True)
    for name in OUTSIDE:
        text = (app.srcdir.parent / name).read_text(encoding="utf-8")
        (folder / name).write_text(LINK.sub(_from_generated, text), encoding="utf-8")


def _menu(pages: list[tuple[str, str]], caption: str = "") -> str:
    entries = "".join(f"{text} <{target.rpartition('.')[0]}>\n" for text, target in pages)
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return f"\n```{{toctree}}\n{options}{entries}```\n"


def _rows(text: str) -> list[tuple[str, str]]:
    """The links that begin the rows of tables."""
    return re.findall(rf"^\| {LINK.pattern}", text, re.MULTILINE)


def _with_pictures(text: str) -> str:
    return re.sub(
        r"^\| \[[^\]]+\]\(generated/gallery/(\w+)\.rst\)",
        r"\g<0> ![](generated/gallery/images/sphx_glr_\1_001.png)",
        text,
        flags=re.MULTILINE,
    )


def edit_page(app: Sphinx, page: str, source: list[str]) -> None:
    text = EXAMPLE.sub(r"](generated/gallery/\1.rst)", source[0])
    for name in OUTSIDE if "/" not in page else ():
        text = text.replace(f"](../{name}", f"](generated/{name}")
    if page == "index":
        parts = text.split("\n## ")[1:]
        text += "".join(_menu(_rows(part), part.partition("\n")[0]) for part in parts)
    elif page in ("gallery", "sources"):
        text = _with_pictures(text) + _menu(_rows(text))
    source[0] = text


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", copy_outside_pages)
    app.connect("source-read", edit_page)
