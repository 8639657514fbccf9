"""A multivariate chart's picture also shows the variables behind its statistic."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxspc.io.canvas import literal
from jaxspc.monitoring.contributions import VectorSignal
from jaxspc.monitoring.result import StreamResult
from jaxspc.report.pictures import marks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS, MOST_COLUMNS = 20, 600
# The fewest letters that a label needs room for.
SHORTEST = 10
HIGH, LOW = "#b2182b", "#2166ac"


def height_for(result: StreamResult) -> float:
    return 0.35 + 0.19 * max(min(len(result.start.components), MOST_ROWS), 4)


def name_variables(result: StreamResult, ax: Axes) -> None:
    """Name the leading variables beside each signal that begins a run, where there is room."""
    index, taken_to = result.found.index, -np.inf
    # In samples, the width of a letter.
    letter = 0.07 * len(result) / marks.inches(ax)
    for at in np.flatnonzero(np.diff(index, prepend=-2) > 1).tolist():
        if index[at] - SHORTEST * letter < taken_to:
            continue
        [signal] = result.some_signals(slice(at, at + 1))
        assert isinstance(signal, VectorSignal)
        text = literal(", ".join(signal.variables), 30)
        if index[at] - len(text) * letter < taken_to:
            text = literal(signal.variables[0], SHORTEST)
        way = -1 if index[at] > len(text) * letter else 1
        taken_to = index[at] + len(text) * letter * (way > 0)
        ax.annotate(
            text, (signal.sample, signal.value), (4 * way, 4),
            textcoords="offset points", ha="right" if way < 0 else "left", color=marks.SIGNAL,
            fontsize="small",
        )  # fmt: skip
    ax.margins(y=0.12)


def name_first_limit(result: StreamResult, ax: Axes) -> None:
    """Label the limit that T² has within its baseline. The margin has the latest one."""
    for part in result.phases:
        limit = np.asarray(part.series[0].upper).ravel()
        if limit[0] != limit[-1]:
            ax.annotate(
                f"limit {limit[0]:.4g}", (part.offset + 0.5, limit[0]), (2, 2),
                textcoords="offset points", fontsize="x-small", color="0.2",
            )  # fmt: skip


def draw_contributions(result: StreamResult, ax: Axes) -> None:
    """Draw a row for each variable, darker the more of the way to the limit it accounts for."""
    from matplotlib.colors import LinearSegmentedColormap

    assert result.contributions is not None
    statistic, names = result.series[0], list(result.contributions)
    reach = (
        np.minimum(statistic.values / statistic.upper, 1.0) if statistic.upper is not None else 1
    )
    table = np.nan_to_num(np.array(list(result.contributions.values())) * reach)
    judged = table[:, result.found.index] if result.found.index.size else table
    rows = np.sort(np.argsort(-abs(judged).max(axis=1))[:MOST_ROWS])
    width = -(-len(result) // MOST_COLUMNS)
    table = np.pad(table[rows], ((0, 0), (0, -len(result) % width))).reshape(len(rows), -1, width)
    table = np.take_along_axis(table, abs(table).argmax(axis=2)[..., None], 2)[..., 0]
    colours = LinearSegmentedColormap.from_list("contribution", [LOW, "white", HIGH])
    edges = result.offset + 0.5 + np.minimum(np.arange(table.shape[1] + 1) * width, len(result))
    ax.pcolormesh(
        edges, np.arange(len(rows) + 1) - 0.5, table, cmap=colours, vmin=-1, vmax=1, rasterized=True
    )
    marks.frame(result, ax)
    for patch in list(ax.patches):
        patch.remove()
    ax.set_yticks(range(len(rows)), [literal(names[row], 16) for row in rows], fontsize="x-small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    left_out = f"\n({len(rows)} of {len(names)})" * (len(rows) < len(names))
    ax.set_ylabel(f"contribution{left_out}", fontsize="small")
    for colour, word in ((HIGH, "high"), (LOW, "low")):
        ax.plot([], [], "s", color=colour, label=f"{word}, given the others")
