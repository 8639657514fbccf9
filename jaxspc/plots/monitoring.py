"""Monitored data and their control chart."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.plots.canvas import axes, legend, literal, short_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxspc.monitoring.result import Monitoring
    from jaxspc.monitoring.signals import Series

SIGNAL, LIMIT = "#c62828", "0.3"
COLOURS = ("#1f6fb2", "#2a9d8f", "#7b52ab", "#8c6d31")
MARKED = 150
# A longer series is cut into this many stretches, and drawn by the extremes of each.
STRETCHES = 1500


def outline(values: np.ndarray) -> np.ndarray:
    """The positions to draw, so that no peak or trough is lost."""
    if len(values) <= 2 * STRETCHES:
        return np.arange(len(values))
    width = -(-len(values) // STRETCHES)
    rows = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    gaps = np.isnan(rows)
    ends = np.where(gaps, np.inf, rows).argmin(1), np.where(gaps, -np.inf, rows).argmax(1)
    kept = np.concatenate([end + width * np.arange(len(rows)) for end in ends])
    return np.unique(np.concatenate([kept, [0, len(values) - 1]]))


def _line(result: Monitoring, ax: Axes, values: np.ndarray, **style: Any) -> None:
    kept, few = outline(values), len(values) <= MARKED
    marks: dict[str, Any] = {"marker": "o", "markersize": 3} if few else {"linewidth": 0.6}
    marks.setdefault("linewidth", 1.1)
    ax.plot(kept + result.offset + 1, values[kept], **(marks | style))


def _limits(result: Monitoring, ax: Axes, series: Series, label: str) -> str:
    """Draws a statistic's limits; returns the label for the next ones, so that it shows once."""
    for limit in (series.lower, series.upper):
        if limit is None:
            continue
        style: dict[str, Any] = {"color": LIMIT, "linestyle": "--", "linewidth": 1, "label": label}
        if np.ndim(limit):
            _line(result, ax, series.sign * limit, marker="", drawstyle="steps-mid", **style)
        else:
            ax.axhline(series.sign * limit, **style)
        label = ""
    return label


def _mark_signals(result: Monitoring, ax: Axes, index: np.ndarray, heights: np.ndarray) -> None:
    if index.size:
        ax.plot(
            index + result.offset + 1,
            heights,
            "o",
            color=SIGNAL,
            markersize=5.5 if len(result) <= MARKED else 2.5,
            markeredgewidth=0,
            label="signal",
            rasterized=index.size > 5000,
        )


def _tick(result: Monitoring, position: float) -> str:
    sample = round(position)
    if sample != position or not result.offset < sample <= result.offset + len(result):
        return ""
    label = result.label(sample)
    if isinstance(label, datetime.datetime):
        label = f"{label:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00").removesuffix(":00")
    return f"{sample:,}" if label is None else literal(label, 20)


def _frame(result: Monitoring, ax: Axes) -> None:
    from matplotlib import ticker

    first, last = result.offset + 1, result.offset + len(result)
    margin = max(0.6, len(result) / 80)
    if 0 < result.baseline_samples < len(result):
        ax.axvspan(first - margin, result.baseline_samples + 0.5, color="0.93", label="baseline")
    ax.set_xlim(first - margin, last + margin)
    widest = max(len(_tick(result, sample)) for sample in (first, (first + last) // 2, last))
    bins = int(np.clip(70 // (widest + 3), 3, 10))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(bins, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: _tick(result, x)))
    ax.spines[["top", "right"]].set_visible(False)


def _legend(ax: Axes) -> None:
    legend(ax, loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False)


def _title(result: Monitoring) -> str:
    return literal(short_name(result.chart), 80)


def _main_series(result: Monitoring) -> list[Series]:
    """The statistics that share the first one's units."""
    return [one for one in result.series if one.kind == result.series[0].kind]


def draw_chart(result: Monitoring, ax: Axes) -> Axes:
    """The statistics, their limits and every signal. A lower sum points down."""
    main, label = _main_series(result), "limit"
    _frame(result, ax)
    for number, one in enumerate(main):
        colour = COLOURS[number % len(COLOURS)]
        _line(result, ax, one.sign * one.values, color=colour, label=literal(one.name))
    for one in main:
        label = _limits(result, ax, one, label)
    is_level = main[0].kind == "level"
    if (centre := result.centre if is_level else 0.0) is not None:
        ax.axhline(centre, color="0.6", linewidth=0.8, zorder=1)
    found = result.found
    heights = found.value * np.array([one.sign for one in result.series])[found.track]
    # A signal from a rule or an extra limit is marked on the statistic of its side.
    foreign = np.array([one.kind != main[0].kind for one in result.series])[found.track]
    for upward, sign in ((True, 1), (False, -1)):
        host = next((one for one in main if one.sign == sign), main[0])
        chosen = foreign & (found.upward == upward)
        heights[chosen] = host.sign * host.values[found.index[chosen]]
    _mark_signals(result, ax, found.index, heights)
    if not is_level:
        _keep_limits_visible(ax, main)
    name = literal(result.name or "value", 20)
    meaning = {"level": name, "sum": "cumulative sum"}.get(main[0].kind, "statistic")
    ax.set(xlabel=literal(result.label_name or "sample"), ylabel=meaning)
    ax.set_title(_title(result), fontsize="medium")
    _legend(ax)
    return ax


def _local_means(result: Monitoring, ax: Axes) -> None:
    """In a long series only an average shows the level."""
    starts = np.arange(0, len(result), width := len(result) // 200)
    present = ~np.isnan(result.values)
    counts = np.add.reduceat(present, starts, dtype=int)
    totals = np.add.reduceat(np.where(present, result.values, 0.0), starts)
    means = totals / np.where(2 * counts > width, counts, np.nan)
    ax.plot(starts + result.offset + width / 2, means, "k", lw=1, label=f"mean of {width:,}")


def _keep_limits_visible(ax: Axes, main: list[Series]) -> None:
    """A sum that has run far past its limit would flatten all that came before."""
    from matplotlib import ticker

    limit = max(np.max(np.abs(one.lower if one.upper is None else one.upper)) for one in main)
    if 0 < 12 * limit < max(np.nanmax(np.abs(one.values), initial=0) for one in main):
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(limit)))
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.autoscale_view(scalex=False)


def _draw_data(result: Monitoring, ax: Axes) -> None:
    _frame(result, ax)
    _line(result, ax, result.values, color="0.35" if len(result) <= 2 * STRETCHES else "0.7")
    if result.centre is not None:
        ax.axhline(result.centre, color=COLOURS[0], linewidth=1, label="target")
    label = "limit"
    for one in result.series:
        if one.kind == "level" != result.series[0].kind:
            label = _limits(result, ax, one, label)
    for first in result.some_signals(slice(1)):
        if first.change_start is not None and first.estimated_mean is not None:
            span = [max(first.change_start, result.offset + 1) - 0.5, first.sample + 0.5]
            ax.plot(span, [first.estimated_mean] * 2, color="#e08a00", lw=2, label="new mean")
    if len(result) <= 2 * STRETCHES:
        _mark_signals(result, ax, result.found.index, result.values[result.found.index])
    else:
        _local_means(result, ax)
    ax.set_ylabel(literal(result.name or "value", 20))
    ax.set_title(_title(result), fontsize="medium")
    ax.tick_params(labelbottom=False)
    _legend(ax)


def draw_data_and_chart(result: Monitoring, ax: Axes | None = None) -> Axes:
    """Split the place of `ax` between the data and the chart, and return the chart's axes."""
    ax = axes(ax)
    if np.allclose(result.series[0].values, result.values, rtol=1e-15, atol=0, equal_nan=True):
        return draw_chart(result, ax)
    figure: Any = ax.figure
    place: Any = ax.get_subplotspec()
    top, bottom = place.subgridspec(2, 1, height_ratios=(2, 3))
    ax.remove()
    above = figure.add_subplot(top)
    below = figure.add_subplot(bottom, sharex=above)
    _draw_data(result, above)
    draw_chart(result, below).set_title("")
    return below
