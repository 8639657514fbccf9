"""The panels of one stream: its data, its chart and its spread."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.charts import Shewhart
from jaxspc.charts.rule_names import rules_in_words
from jaxspc.io.canvas import literal
from jaxspc.monitoring.doubts import reachable_limits
from jaxspc.report import summary_fields as facts
from jaxspc.report.pictures import marks, vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxspc.monitoring.result import Monitoring
    from jaxspc.monitoring.signals import Series

NAMED_SIGNALS = 200
# A sum this many times its limit would flatten all that came before.
FAR = 12


def _main_series(result: Monitoring) -> list[Series]:
    """The statistics that share the first one's units."""
    return [one for one in result.series if one.kind == result.series[0].kind]


def charts_the_values(result: Monitoring) -> bool:
    """Whether the statistic is each sample's own value, as in a Shewhart chart."""
    first = result.series[0]
    if first.kind != "level":
        return False
    scale = np.nanmax(np.abs(result.values), initial=0)
    return np.allclose(first.values, result.values, rtol=0, atol=1e-12 * scale, equal_nan=True)


def _middle(part: Monitoring) -> Any:
    """What lies between the limits: the centre, or each sample's forecast."""
    if isinstance(part.chart, Shewhart) and len(part):
        return part.model.columns(part.start, part.data).get("forecast", part.centre)
    return part.centre


def _level_bands(result: Monitoring, ax: Axes) -> None:
    for part in result.phases:
        show = partial(facts.level, part, figures=3)
        marks.band(result, part, ax, {"CL": _middle(part)}, show)
        for one in part.series:
            if one.kind == "level":
                lower, upper = reachable_limits(part, one)
                marks.band(result, part, ax, {"LCL": lower, "UCL": upper}, show)


def _zones(result: Monitoring, ax: Axes) -> None:
    """The thirds of the way to each limit: C, B and A."""
    for part in result.phases:
        lower, upper = reachable_limits(part, part.series[0])
        if part.centre is None or np.ndim(_middle(part)):
            continue
        for limit in (lower, upper):
            if (last := facts.last_known(limit)) is None:
                continue
            for thirds in (1, 2):
                edge = part.centre + thirds * (limit - part.centre) / 3
                marks.level_line(part, ax, edge, color="0.78", lw=0.6, ls=":", label="_zone")
            room = abs(last - part.centre) / np.ptp(ax.get_ylim()) * ax.bbox.height / ax.figure.dpi
            for third, name in enumerate(
                "CBA" if part is result.phases[-1] and room > 0.45 else ""
            ):
                height = part.centre + (third + 0.5) * (last - part.centre) / 3
                ax.text(
                    1,
                    height,
                    name,
                    transform=ax.get_yaxis_transform(),
                    va="center",
                    fontsize="xx-small",
                    color="0.5",
                )


def _name_rules(result: Monitoring, ax: Axes, chosen: np.ndarray, heights: np.ndarray) -> None:
    """Put a letter at each signal, and say in the legend which rule it stands for."""
    found = result.found
    rules = [
        re.sub(r"^(upper|lower) ", "", one.name) if one.kind == "rule" else "beyond the limit"
        for one in result.series
    ]
    broken = list(dict.fromkeys(rules[track] for track in found.track[chosen].tolist()))
    letters = [chr(ord("a") + broken.index(rule) % 26) if rule in broken else "" for rule in rules]
    for at in chosen[:NAMED_SIGNALS]:
        place = found.index[at] + result.offset + 1, heights[at]
        ax.annotate(
            letters[found.track[at]], place, (0, 5 if found.upward[at] else -11), ha="center",
            textcoords="offset points", color=marks.SIGNAL, fontsize="small", weight="bold",
        )  # fmt: skip
    chart: Any = result.chart.owner_of("runs") if result.chart.has_field("runs") else None
    meanings = rules_in_words(chart.runs) if isinstance(chart, Shewhart) else {}
    for rule in broken:
        text = f"{rule} ({meanings[rule]})" if rule in meanings else rule
        lines = textwrap.wrap(f"{letters[rules.index(rule)]}: {text}", int(13 * marks.inches(ax)))
        ax.plot([], [], ls="", label="\n".join(map(literal, lines)))
    ax.margins(y=0.1)


def _of_the_mean(result: Monitoring) -> np.ndarray:
    """Which signals are not the spread's."""
    is_spread = [one.kind.startswith(("spread", "scatter")) for one in result.series]
    return ~np.array(is_spread)[result.found.track]


def _signals(result: Monitoring, ax: Axes, main: list[Series]) -> None:
    found, kinds = result.found, np.array([one.kind for one in result.series])
    heights = found.value * np.array([one.sign for one in result.series])[found.track]
    # A signal from a rule or an extra limit is marked on the statistic of its side.
    for upward, sign in ((True, 1), (False, -1)):
        host = next((one for one in main if one.sign == sign), main[0])
        foreign = (kinds[found.track] != main[0].kind) & (found.upward == upward)
        heights[foreign] = host.sign * host.values[found.index[foreign]]
    chosen = np.flatnonzero(_of_the_mean(result))
    marks.points(result, ax, found.index[chosen], heights[chosen])
    if "rule" in kinds:
        _name_rules(result, ax, chosen, heights)


def _compress(ax: Axes, main: list[Series]) -> str:
    """Keep the limits visible below a sum that has run far past them. Returns what to tell."""
    from matplotlib import ticker

    limit = max(np.nanmax(np.abs(one.lower if one.upper is None else one.upper)) for one in main)
    if not 0 < FAR * limit < max(np.nanmax(np.abs(one.values), initial=0) for one in main):
        return ""
    linear = 10 ** np.ceil(np.log10(limit))
    ax.set_yscale("symlog", linthresh=linear)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.autoscale_view(scalex=False)
    return f"log scale past {linear:g}"


def draw_chart(result: Monitoring, ax: Axes) -> None:
    """The statistics, their limits and every signal. A lower sum points down."""
    from matplotlib import ticker

    main, name, scale = _main_series(result), literal(result.name or "value", 20), ""
    is_named = main[0].kind != "level" and result.contributions is None
    marks.frame(result, ax)
    for number, one in enumerate(main):
        colour = marks.COLOURS[number % len(marks.COLOURS)]
        label = literal(one.name) if len(main) > 1 or is_named else "_statistic"
        marks.line(result, ax, one.sign * one.values, color=colour, label=label)
    if main[0].kind == "level":
        _level_bands(result, ax)
        if charts_the_values(result):
            marks.excluded(result, ax, result.values)
            name = f"mean of {name}" if result.subgroups and result.name else name
            if result.sigma is not None or any(one.kind == "rule" for one in result.series):
                _zones(result, ax)
        else:
            name = f"{literal(main[0].name, 20)}{f' of {name}' if result.name else ''}"
    else:
        ax.axhline(0, color=marks.CENTRE, lw=0.8, zorder=1)
        for part in result.phases:
            for one in _main_series(part):
                for limit in (one.lower, one.upper):
                    if limit is not None:
                        marks.band(result, part, ax, {"limit": one.sign * limit}, "{:.4g}".format)
        name, scale = (
            "cumulative sum" if main[0].kind == "sum" else "statistic",
            _compress(ax, main),
        )
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    _signals(result, ax, main)
    if result.contributions is not None:
        name = literal(main[0].name, 20)
        vectors.name_variables(result, ax)
        vectors.name_first_limit(result, ax)
    ax.set_ylabel(f"{name}\n({scale})" if scale else name, fontsize="small")


def _local_means(result: Monitoring, ax: Axes) -> None:
    """In a long series only an average shows the level."""
    starts = np.arange(0, len(result), width := len(result) // 200)
    present = ~np.isnan(result.values)
    counts = np.add.reduceat(present, starts, dtype=int)
    totals = np.add.reduceat(np.where(present, result.values, 0.0), starts)
    means = totals / np.where(2 * counts > width, counts, np.nan)
    ax.plot(starts + result.offset + width / 2, means, "k", lw=1, label=f"mean of {width:,}")


def draw_data(result: Monitoring, ax: Axes) -> None:
    is_short = len(result) <= 2 * marks.STRETCHES
    marks.frame(result, ax)
    marks.line(result, ax, result.values, color="0.35" if is_short else "0.7")
    if result.series[0].kind == "level":
        for part in result.phases:
            marks.band(result, part, ax, {"CL": part.centre}, partial(facts.level, part, figures=3))
    else:
        _level_bands(result, ax)
    for first in result.some_signals(slice(1)):
        if first.change_start is not None and first.estimated_mean is not None:
            span = [max(first.change_start, result.offset + 1) - 0.5, first.sample + 0.5]
            ax.plot(span, [first.estimated_mean] * 2, color=marks.DOUBT, lw=2, label="new mean")
    if is_short:
        of_mean = _of_the_mean(result)
        marks.points(
            result, ax, result.found.index[of_mean], result.values[result.found.index[of_mean]]
        )
    else:
        _local_means(result, ax)
    marks.excluded(result, ax, result.values)
    ax.set_ylabel(literal(result.name or "value", 20), fontsize="small")


def draw_excess(result: Monitoring, ax: Axes) -> None:
    """The running total of observed less expected events, which starts anew in each phase."""
    name = "observed less expected"
    totals = np.concatenate([one.model.columns(one.start, one.data)[name] for one in result.phases])
    marks.frame(result, ax)
    ax.axhline(0, color=marks.CENTRE, lw=0.8, zorder=1)
    marks.line(result, ax, totals, color="0.3")
    marks.excluded(result, ax, totals)
    ax.set_ylabel(name.replace(" less", "\nless"), fontsize="small")


def draw_spread(result: Monitoring, ax: Axes) -> None:
    spread: Any = result.spread
    marks.frame(result, ax)
    marks.line(result, ax, spread.values, color=marks.COLOURS[2])
    for part in result.phases:
        own: Any = part.spread
        marks.band(
            result,
            part,
            ax,
            {"CL": own.centre, "LCL": own.lower, "UCL": own.upper},
            "{:.4g}".format,
        )
    index = spread.signals - result.offset - 1
    style = (
        {}
        if result.start.count_spread
        else {"color": marks.DOUBT, "marker": "D", "label": "spread beyond limit"}
    )
    marks.points(result, ax, index, spread.values[index], **style)
    ax.set_ylim(bottom=0)
    ax.set_ylabel(spread.statistic.replace("standard ", "standard\n"), fontsize="small")


def draw_scatter(result: Monitoring, ax: Axes) -> None:
    """The statistics of the spread that are part of the chart itself."""
    marks.frame(result, ax)
    for track, one in enumerate(result.series):
        if one.kind == "scatter":
            marks.line(result, ax, host := one.sign * one.values, color=marks.COLOURS[2])
            for part in result.phases:
                own = part.series[track]
                for name, limit in (("LCL", own.lower), ("UCL", own.upper)):
                    if limit is not None:
                        lines = {name if own.sign > 0 else "LCL": own.sign * limit}
                        marks.band(result, part, ax, lines, "{:.4g}".format)
        if one.kind.startswith("scatter"):
            index = result.found.index[result.found.track == track]
            marks.points(result, ax, index, host[index])
    name = next(one.name for one in result.series if one.kind == "scatter")
    ax.set_ylabel(literal(re.sub(r"(upper|lower)$", "sum", name), 20), fontsize="small")


def panels_of(result: Monitoring) -> list[tuple[Callable[[Monitoring, Any], None], float]]:
    """From the top, each panel's drawing function and its height in inches."""
    if "risk" in result.data.sides:
        return [(draw_excess, 1.8), (draw_chart, 2.4)]
    if result.contributions is not None:
        return [(draw_chart, 2.6), (vectors.draw_contributions, vectors.height_for(result))]
    panels: list[Any] = (
        [(draw_chart, 2.8)] if charts_the_values(result) else [(draw_data, 1.6), (draw_chart, 2.2)]
    )
    has_spread = result.spread is not None and not np.isnan(result.spread.values).all()
    has_scatter = any(one.kind == "scatter" for one in result.series)
    return panels + [(draw_spread, 1.3)] * has_spread + [(draw_scatter, 1.6)] * has_scatter
