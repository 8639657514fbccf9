"""A run as one HTML page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from jaxspc.monitoring import verdict
from jaxspc.plots.canvas import render
from jaxspc.plots.monitoring import draw_data_and_chart
from jaxspc.storage import PathLike, atomic_write

if TYPE_CHECKING:
    from jaxspc.monitoring.result import Monitoring

LISTED = 500
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100% }
.verdict, .warning { padding: .6rem 1rem; border-left: .35rem solid }
.verdict { font-size: 1.1rem; font-weight: 600 }
.calm { border-color: #1a7f37; background: #e9f7ec }
.alarm { border-color: #c62828; background: #fdecea }
.warning { border-color: #b7791f; background: #fff8e1 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .3rem 1.5rem }
dt { font-weight: 600 } dd { margin: 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d0d7de }
"""


def _element(tag: str, text: str, style: str = "") -> str:
    """The one way in which text enters the page."""
    return f"<{tag}{f' class={style!r}' if style else ''}>{escape(text)}</{tag}>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"


def _picture(result: Monitoring) -> str:
    picture = io.BytesIO()
    render(lambda ax: draw_data_and_chart(result, ax), picture, "png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img alt="The data above the control chart, with signals marked" src="{source}">'


def page(result: Monitoring, notes: Sequence[str], option: str) -> str:
    title = f"Control chart of {result.name}" if result.name else "Control chart"
    facts = verdict.facts(result, option) + [("Note", note) for note in notes]
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        _element("title", title),
        f"<style>{STYLE}</style>\n</head>\n<body>",
        _element("h1", title),
        _element(
            "p", verdict.headline(result), f"verdict {'calm' if result.in_control else 'alarm'}"
        ),
        *(_element("p", f"Warning: {text}.", "warning") for text in result.warnings),
        _picture(result),
        "<dl>",
        *(_element("dt", name) + _element("dd", text) for name, text in facts),
        "</dl>",
    ]
    table, remark = verdict.signal_table(result, LISTED)
    if table:
        parts += [
            _element("h2", "Signals"),
            _element("p", remark) if remark else "",
            f'<div class="wide"><table>\n<thead>{_row("th", table)}</thead>\n<tbody>',
            *(_row("td", cells) for cells in zip(*table.values(), strict=True)),
            "</tbody>\n</table></div>",
        ]
    return "\n".join([*parts, "</body>\n</html>\n"])


def write_report(
    result: Monitoring, path: PathLike, notes: Sequence[str] = (), option: str = "guarantee="
) -> None:
    content = page(result, notes, option).encode(errors="replace")
    with atomic_write(path) as stream:
        stream.write(content)
