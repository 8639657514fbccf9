"""A figure stacks one stream's panels, or shows many streams as small multiples."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxspc.io import words
from jaxspc.io.canvas import axes, literal
from jaxspc.io.samples import Label, label_text
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.streams import ManyStreams, Result
from jaxspc.report.pictures import marks
from jaxspc.report.pictures.panels import draw_chart, panels_of
from jaxspc.report.pictures.titles import title_of
from jaxspc.report.summary_fields import spread_change

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec


WIDE, NARROW = 8.0, 4.0
MULTIPLES, MULTIPLES_WHEN_NARROW = 24, 8


def _wrapped(title: str, width: float) -> str:
    return "\n".join(literal(line, 200) for line in textwrap.wrap(title, int(10 * width))[:3])


def _legend(holder: Axes | Figure, panels: list[Axes], **placement: Any) -> None:
    """Add a legend with one entry for each thing that any of the panels names."""
    named = {
        label: artist
        for ax in panels
        for artist in (*ax.lines, *ax.patches)
        if not (label := str(artist.get_label())).startswith("_")
    }
    if named:
        if (width := placement.pop("width", None)) is not None:
            placement["ncols"] = max(int(14 * width / (max(map(len, named)) + 7)), 1)
        holder.legend(named.values(), named, fontsize="small", frameon=False, **placement)


def _split(
    ax: Axes, rows: int, columns: int, heights: Sequence[float] | None = None
) -> list[SubplotSpec]:
    """Replace `ax` by a grid, and return the grid's places."""
    place = ax.get_subplotspec()
    assert place is not None
    ax.remove()
    grid = place.subgridspec(rows, columns, height_ratios=heights)
    return [grid[index] for index in range(rows * columns)]


def _nothing_new(ax: Axes) -> None:
    ax.text(0.5, 0.5, "No new samples", ha="center", transform=ax.transAxes)
    ax.set_axis_off()


def _stack(result: StreamResult, ax: Axes) -> tuple[list[Axes], Axes]:
    """Draw all of a stream's panels. Return them, and the one that holds its chart."""
    figure = ax.figure
    drawers, heights = zip(*panels_of(result), strict=True)
    panels: list[Axes] = []
    for draw, place in zip(drawers, _split(ax, len(heights), 1, heights), strict=True):
        panels.append(figure.add_subplot(place, sharex=panels[0] if panels else None))
        draw(result, panels[-1])
        panels[-1].tick_params(labelbottom=len(panels) == len(drawers))
    marks.name_phases(result, panels[0])
    panels[-1].set_xlabel(literal(result.label_name or "sample"), fontsize="small")
    figure.align_ylabels(panels)
    return panels, panels[drawers.index(draw_chart)]


def _grid(streams: ManyStreams, width: float) -> tuple[list[Label], int, int]:
    """Return the streams to show, and the rows and columns that they fill."""
    names = streams.ranked[: MULTIPLES if width > NARROW else MULTIPLES_WHEN_NARROW]
    columns = 1 if width <= NARROW or len(names) <= 3 else 2 if len(names) <= 12 else 3
    return names, math.ceil(len(names) / columns), columns


def _multiples(streams: ManyStreams, ax: Axes, width: float) -> list[Axes]:
    figure = ax.figure
    names, rows, columns = _grid(streams, width)
    panels = [figure.add_subplot(place) for place in _split(ax, rows, columns)[: len(names)]]
    for name, panel in zip(names, panels, strict=True):
        result = streams[name]
        (draw_chart if len(result) else lambda _, ax: _nothing_new(ax))(result, panel)
        marks.name_phases(result, panel)
        count, spread = result.found.index.size, spread_change(result)
        verdict = words.counted(count, "signal") if count else "no signal"
        verdict += f", {spread.replace('the spread has', 'spread')}" if spread else ""
        colour = marks.SIGNAL if not result.in_control else marks.CAUTION if spread else "0.2"
        title = f"{literal(label_text(name), 60 // columns)}: {verdict}"
        panel.set_title(
            title, loc="left", fontsize="small", color=colour, pad=14 if result.phase else 4
        )
        panel.tick_params(labelsize="x-small")
        panel.yaxis.label.set_fontsize("x-small")
        if columns > 2:
            for text in panel.texts:
                text.set_text(text.get_text().removeprefix("limit "))
    return panels


def draw_figure(
    result: Result, ax: Axes | None = None, title: str | None = None, width: float = WIDE
) -> Axes:
    """Fill the figure of `ax`, which must be its only axes. Returns those of the (first) chart."""
    ax = axes(ax)
    figure: Any = ax.figure
    title = title_of(result) if title is None else title
    if isinstance(result, ManyStreams):
        names, rows, _ = _grid(result, width)
        figure.set_size_inches(width, 0.9 + rows * (2.0 if rows <= 3 else 1.5))
        panels = _multiples(result, ax, width)
        chart = panels[0]
        if len(names) < len(result):
            title += f"{': ' if title else ''}the {len(names)} with the most signals"
    elif len(result):
        figure.set_size_inches(width, 1.2 + sum(height for _, height in panels_of(result)))
        panels, chart = _stack(result, ax)
    else:
        figure.set_size_inches(width, 1.2)
        _nothing_new(ax)
        panels, chart = [ax], ax
    if title:
        figure.suptitle(
            _wrapped(title[0].upper() + title[1:] if title.startswith("the ") else title, width)
        )
    _legend(figure, panels, loc="outside lower center", width=width)
    for panel in panels:
        marks.part_margin_labels(panel)
    return chart


def plot(result: Result, ax: Axes | None, title: str | None) -> Axes:
    """Draw everything on a new figure, or just the chart on the caller's axes."""
    if ax is None:
        return draw_figure(result, None, title)
    if isinstance(result, ManyStreams):
        return _multiples(result, ax, max(marks.inches(ax), NARROW))[0]
    if not len(result):
        _nothing_new(ax)
        return ax
    draw_chart(result, ax)
    marks.name_phases(result, ax)
    marks.part_margin_labels(ax)
    ax.set_xlabel(literal(result.label_name or "sample"), fontsize="small")
    title = _wrapped(title_of(result) if title is None else title, marks.inches(ax))
    ax.set_title(title, fontsize="medium", pad=16 if result.phase else 6)
    _legend(ax, [ax], loc="upper left")
    return ax
