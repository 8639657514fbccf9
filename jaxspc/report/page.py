"""A result is written here as HTML that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import datetime
import io
import re
from html import escape
from importlib.metadata import PackageNotFoundError, version

from jaxspc.core.display import AS_WRITTEN, table_row, tagged
from jaxspc.core.storage import PathLike, atomic_write
from jaxspc.io.canvas import render
from jaxspc.io.samples import label_text
from jaxspc.monitoring.streams import ManyStreams, Result
from jaxspc.report import pictures, summary_fields
from jaxspc.report import text as wording

LISTED, LISTED_IN_NOTEBOOK = 500, 10
LISTED_STREAMS, DETAILED_STREAMS = 2000, 8
WARNINGS_ON_TOP = 3
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
PAGE_STYLE = "body { max-width: 60rem; margin: 1.5rem auto; padding: 0 .5rem; background: #fff }"
# Every rule is under one class, so that a notebook's own page is left alone.
STYLE = """
& { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; padding: .5rem;
    overflow-wrap: anywhere }
& h1 { font-size: 1.5rem; line-height: 1.25; margin: 0 0 .3rem }
& h2 { font-size: 1.15rem; margin-top: 2rem }
& code { white-space: nowrap }
& img { max-width: 100% }
& .origin { color: #57606a; margin-top: 0 }
& .verdict, & .warning { padding: .6rem 1rem; border-left: .35rem solid }
& .verdict { font-size: 1.1rem; font-weight: 600 }
& .stable { border-color: #1a7f37; background: #e9f7ec }
& .alarm { border-color: #c62828; background: #fdecea }
& .warning, & .caution { border-color: #b7791f; background: #fff8e1 }
& dl { display: grid; grid-template-columns: max-content 1fr; gap: .3rem 1.5rem }
& dt { font-weight: 600; white-space: pre; float: none; width: auto }
& dd { margin: 0; float: none; width: auto }
& .wide { overflow-x: auto }
& table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
& th, & td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d0d7de }
@media (max-width: 36rem) {
  & dl { display: block } & dd { margin-bottom: .5rem } & dt { white-space: normal }
  & table { font-size: .85rem } & th, & td { padding: .25rem .4rem }
}
@media print { & .wide { overflow: visible } & picture, & tr { break-inside: avoid } }
""".replace("&", ".jaxspc")


def _sentence(tag: str, text: str, style: str = "") -> str:
    """Return an element in which no line breaks inside a flag."""
    return re.sub(
        r"(?<=[ (])--[a-z][a-z0-9-]{1,20}", r"<code>\g<0></code>", tagged(tag, text, style)
    )


def _table(heading: str, table: wording.Table, remark: str) -> list[str]:
    if not table:
        return []
    return [
        tagged("h2", heading) if heading else "",
        tagged("p", remark) if remark else "",
        f'<div class="wide"><table>\n<thead>{table_row("th", table)}</thead>\n<tbody>',
        *(table_row("td", cells) for cells in zip(*table.values(), strict=True)),
        "</tbody>\n</table></div>",
    ]


def _image(result: Result, width: float) -> str:
    picture = io.BytesIO()
    render(lambda ax: pictures.draw_figure(result, ax, "", width), picture, "png")
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _picture(result: Result, for_phones: bool) -> str:
    """Return the picture. A phone gets one of its own, whose text stays large enough to read."""
    narrow = ""
    if for_phones:
        narrow = f'<source media="(max-width: 36rem)" srcset="{_image(result, pictures.NARROW)}">'
    alt = escape(f"{pictures.title_of(result)}. {wording.headline(result)}")
    return f'<picture>{narrow}<img alt="{alt}" src="{_image(result, pictures.WIDE)}"></picture>'


def _section(result: Result, lines: summary_fields.Lines, for_phones: bool) -> list[str]:
    warnings = wording.remarks(result, "warnings", 20)
    boxes = [_sentence("p", f"Warning: {text}.", "warning") for text in warnings]
    status = "alarm" if not result.in_control else "caution" if warnings else "stable"
    lines = lines + [("Note", note) for note in wording.remarks(result, "notes", 20)]
    return [
        tagged("p", wording.headline(result), f"verdict {status}"),
        *boxes[:WARNINGS_ON_TOP],
        _picture(result, for_phones),
        *boxes[WARNINGS_ON_TOP:],
        "<dl>",
        *(tagged("dt", name) + _sentence("dd", text) for name, text in lines),
        "</dl>",
    ]


def _body(result: Result, whole: bool) -> list[str]:
    parts = _section(result, wording.lines_of(result), whole)
    if not isinstance(result, ManyStreams):
        most = LISTED if whole else LISTED_IN_NOTEBOOK
        return parts + _table("Signals", *wording.signal_table(result, most))
    streams = result
    parts += _table(
        "Streams", *wording.stream_table(streams, LISTED_STREAMS if whole else LISTED_IN_NOTEBOOK)
    )
    for name in streams.ranked[: DETAILED_STREAMS * whole]:
        if not (one := streams[name]).in_control or one.spread_changed:
            parts += [
                tagged("h2", label_text(name)),
                *_section(one, summary_fields.stream_fields(one, suggest=False), whole),
            ]
            parts += _table("", *wording.signal_table(one, 5 * LISTED_IN_NOTEBOOK))
    return parts


def fragment(result: Result) -> str:
    """Return a short form of the page, for a notebook."""
    body = "\n".join(_body(result, whole=False))
    return f'<style>{STYLE}</style>\n<div class="jaxspc {AS_WRITTEN}">\n{body}\n</div>'


def _origin(source: str | None) -> str:
    try:
        maker = f"jaxspc {version('jaxspc')}"
    except PackageNotFoundError:
        maker = "jaxspc"
    when = f"{datetime.datetime.now().astimezone():%Y-%m-%d at %H:%M %Z}"
    return f"{f'Data from {source}. ' if source else ''}Run on {when} with {maker}."


def write_report(result: Result, path: PathLike, title: str | None, source: str | None) -> None:
    """Write the whole page. `source` names the file that the data came from."""
    title = title or pictures.title_of(result)
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        tagged("title", title),
        f'<style>{PAGE_STYLE}{STYLE}</style>\n</head>\n<body>\n<main class="jaxspc">',
        tagged("h1", title),
        tagged("p", _origin(source), "origin"),
        *_body(result, whole=True),
        "</main>\n</body>\n</html>\n",
    ]
    content = "\n".join(parts).encode(errors="replace")
    with atomic_write(path) as stream:
        stream.write(content)
