"""Every panel is made of these marks: a frame of samples, lines, labelled limits and signals."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.io.canvas import literal
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Limit
from jaxspc.report.summary_fields import last_known

if TYPE_CHECKING:
    from matplotlib.axes import Axes


SIGNAL, CAUTION, LIMIT, CENTRE = "#c62828", "#e08a00", "0.3", "0.55"
COLOURS = ("#1f6fb2", "#2a9d8f", "#7b52ab", "#8c6d31")
MARKED, NAMED_PHASES = 150, 12
# A longer series is cut into this many stretches, and drawn by the extremes of each.
STRETCHES = 1500


def outline(values: np.ndarray) -> np.ndarray:
    """Return the positions to draw, so that no peak or trough is lost."""
    if len(values) <= 2 * STRETCHES:
        return np.arange(len(values))
    width = -(-len(values) // STRETCHES)
    rows = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    gaps = np.isnan(rows)
    ends = np.where(gaps, np.inf, rows).argmin(1), np.where(gaps, -np.inf, rows).argmax(1)
    kept = np.concatenate([end + width * np.arange(len(rows)) for end in ends])
    return np.unique(np.concatenate([kept, [0, len(values) - 1]]))


def inches(ax: Axes) -> float:
    """Return about how wide the panel will be."""
    figure = ax.figure
    return ax.get_position().width * figure.bbox.width / figure.dpi


def is_sparse(result: StreamResult, ax: Axes) -> bool:
    """Tell whether there is room to mark each sample."""
    return len(result) <= MARKED * inches(ax) / 6


def line(result: StreamResult, ax: Axes, values: np.ndarray, **style: Any) -> None:
    """Draw one value for each sample, as a line that breaks between phases."""
    marks = {"marker": "o", "markersize": 3, "lw": 1.1} if is_sparse(result, ax) else {"lw": 0.6}
    kept = outline(values)
    breaks = np.searchsorted(kept, [part.offset - result.offset for part in result.phases[1:]])
    x, y = (np.insert(one, breaks, np.nan) for one in (kept + result.offset + 1.0, values[kept]))
    ax.plot(x, y, **(marks | style))


def level_line(part: StreamResult, ax: Axes, height: float | np.ndarray, **style: Any) -> None:
    """Draw a centre or a limit across one phase."""
    if isinstance(height, np.ndarray) and height.ndim:
        kept = outline(height)
        x = np.concatenate([[-0.5], kept, [len(part) - 0.5]]) + part.offset + 1
        ax.plot(x, np.pad(height[kept], 1, "edge"), drawstyle="steps-mid", zorder=1.5, **style)
    else:
        ax.plot(
            np.array([0.5, len(part) + 0.5]) + part.offset, np.full(2, height), zorder=1.5, **style
        )


def band(
    result: StreamResult,
    part: StreamResult,
    ax: Axes,
    lines: Mapping[str, Limit],
    show: Callable[[float], str],
) -> None:
    """Draw a phase's centre, "CL", and its limits, and print each one's value beside it."""
    is_last = part is result.phases[-1]
    has_room = len(part) / len(result) * inches(ax) > 0.8
    for name, height in lines.items():
        if height is None or (last := last_known(height)) is None:
            continue
        style: Any = (
            {"color": CENTRE, "lw": 0.9} if name == "CL" else {"color": LIMIT, "lw": 1, "ls": "--"}
        )
        level_line(part, ax, height, label="_centre" if name == "CL" else "_limit", **style)
        text: Any = {"text": f"{name} {show(last)}", "fontsize": "x-small", "color": "0.2"}
        if is_last:
            place: Any = {"xy": (1, last), "xycoords": ax.get_yaxis_transform(), "xytext": (3, 0)}
            ax.annotate(**text, **place, textcoords="offset points", va="center", gid="margin")
        elif has_room:
            place = {"xy": (part.offset + len(part) + 0.5, last), "xytext": (-2, 2)}
            backing = {"facecolor": "white", "alpha": 0.7, "pad": 0.5, "lw": 0}
            ax.annotate(**text, **place, textcoords="offset points", ha="right", bbox=backing)


def part_margin_labels(ax: Axes) -> None:
    """Move apart the labels of lines that lie close together. Call it once the panel is drawn."""
    from matplotlib.text import Annotation

    figure = ax.figure
    ax.get_ylim()
    labels = [
        text for text in ax.texts if isinstance(text, Annotation) and text.get_gid() == "margin"
    ]
    labels.sort(key=lambda text: text.xy[1])
    heights = np.array([ax.transData.transform((0, t.xy[1]))[1] for t in labels]) * 72 / figure.dpi
    steps = 8.0 * np.arange(len(labels))
    moves = np.maximum.accumulate(heights - steps) + steps - heights
    for label, move in zip(labels, moves, strict=True):
        label.xyann = (3, move - moves.mean())


def points(
    result: StreamResult, ax: Axes, index: np.ndarray, heights: np.ndarray, **style: Any
) -> None:
    """Mark samples, as signals unless the style says otherwise."""
    if index.size:
        size = 5.5 if is_sparse(result, ax) else 2.5
        usual: dict[str, Any] = {
            "marker": "o",
            "color": SIGNAL,
            "markersize": size,
            "markeredgewidth": 0,
            "label": "signal",
        }
        ax.plot(
            index + result.offset + 1,
            heights,
            ls="",
            rasterized=index.size > 5000,
            **(usual | style),
        )


def excluded(result: StreamResult, ax: Axes, values: np.ndarray) -> None:
    index = np.array(result.excluded, int) - result.offset - 1
    cross = {"marker": "x", "color": "k", "markersize": 9, "markeredgewidth": 1.2}
    points(result, ax, index, values[index], label="excluded from baseline", **cross)


def _tick(result: StreamResult, position: float) -> str:
    sample = round(position)
    if sample != position or not result.offset < sample <= result.offset + len(result):
        return ""
    label = result.label(sample)
    if isinstance(label, datetime.datetime):
        label = f"{label:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00").removesuffix(":00")
    return f"{sample:,}" if label is None else literal(label, 20)


def frame(result: StreamResult, ax: Axes) -> None:
    """Draw the axis of samples, with each baseline shaded and a line between phases."""
    from matplotlib import ticker

    first, last = result.offset + 1, result.offset + len(result)
    for part in result.phases:
        window = part.start.window
        if (
            window
            and not part.continued
            and result.baseline_samples + len(result.excluded) < len(result)
        ):
            ax.axvspan(
                window.first - 0.5,
                window.last + 0.5,
                color="0.93",
                lw=0,
                zorder=0,
                label="baseline",
            )
        if part.offset > result.offset:
            ax.axvline(part.offset + 0.5, color="0.2", lw=0.9, ls=":")
    margin = max(0.6, len(result) / 80)
    ax.set_xlim(first - margin, last + margin)
    widest = max(len(_tick(result, sample)) for sample in (first, (first + last) // 2, last))
    if (bins := min(int(11 * inches(ax) // (widest + 3)), 10)) < 3:
        ax.set_xticks(sorted({first, last}))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(bins, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: _tick(result, x)))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)


def name_phases(result: StreamResult, ax: Axes) -> None:
    for part in result.phases if len(result.phases) <= NAMED_PHASES else ():
        if part.phase is not None:
            room = max(int(13 * inches(ax) * len(part) / len(result)), 3)
            ax.annotate(
                literal(part.phase, room), (part.offset + (len(part) + 1) / 2, 1), (0, 2),
                xycoords=ax.get_xaxis_transform(), textcoords="offset points", ha="center",
                fontsize="small", style="italic",
            )  # fmt: skip
