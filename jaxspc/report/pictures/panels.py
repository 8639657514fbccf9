"""The panels of one stream show its data, its chart and its spread."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxspc.charts.rule_names import rules_in_words
from jaxspc.io.canvas import literal
from jaxspc.monitoring.default_charts import is_shewhart
from jaxspc.monitoring.models.risk import EXCESS, RiskEstimates
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Kind, Limit, Series
from jaxspc.report import summary_fields
from jaxspc.report.pictures import marks, vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


NAMED_SIGNALS = 200
# A sum this many times its limit would flatten all that came before.
FAR = 12


def _main_series(result: StreamResult) -> list[Series]:
    """Return the statistics that share the first one's units."""
    return [one for one in result.series if one.kind == result.series[0].kind]


def charts_the_values(result: StreamResult) -> bool:
    """Tell whether the statistic is each sample's own value, as in a Shewhart chart."""
    first = result.series[0]
    if first.kind is not Kind.LEVEL:
        return False
    scale = np.nanmax(np.abs(result.values), initial=0)
    return np.allclose(first.values, result.values, rtol=0, atol=1e-12 * scale, equal_nan=True)


def _middle(part: StreamResult) -> Limit:
    """Return what lies between the limits: the centre, or each sample's forecast."""
    if is_shewhart(part.chart) and len(part):
        return part.description.columns().get("forecast", part.centre)
    return part.centre


def _level_bands(result: StreamResult, ax: Axes) -> None:
    for part in result.phases:
        show = partial(summary_fields.level, part, figures=3)
        marks.band(result, part, ax, {"CL": _middle(part)}, show)
        for one in part.series:
            if one.kind is Kind.LEVEL:
                lower, upper = part.reachable_limits(one)
                marks.band(result, part, ax, {"LCL": lower, "UCL": upper}, show)


def _zones(result: StreamResult, ax: Axes) -> None:
    """Mark the zones C, B and A, which are the thirds of the way to each limit."""
    for part in result.phases:
        lower, upper = part.reachable_limits(part.series[0])
        if part.centre is None or isinstance(_middle(part), np.ndarray):
            continue
        for limit in (lower, upper):
            if limit is None or (last := summary_fields.last_known(limit)) is None:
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


def _name_rules(result: StreamResult, ax: Axes, chosen: np.ndarray, heights: np.ndarray) -> None:
    """Put a letter at each signal, and say in the legend which rule it stands for."""
    found = result.found
    rules = [
        re.sub(r"^(upper|lower) ", "", one.name) if one.kind is Kind.RULE else "beyond the limit"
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
    meanings = rules_in_words(result.chart.unwrapped().runs_rule_names())
    for rule in broken:
        text = f"{rule} ({meanings[rule]})" if rule in meanings else rule
        lines = textwrap.wrap(f"{letters[rules.index(rule)]}: {text}", int(13 * marks.inches(ax)))
        ax.plot([], [], ls="", label="\n".join(map(literal, lines)))
    ax.margins(y=0.1)


def _of_the_mean(result: StreamResult) -> np.ndarray:
    """Mark the signals that are not the spread's."""
    is_spread = [
        one.kind.is_charts_spread or one.kind is Kind.COMPANION_SPREAD for one in result.series
    ]
    return ~np.array(is_spread)[result.found.track]


def _signals(result: StreamResult, ax: Axes, main: list[Series]) -> None:
    found, kinds = result.found, np.array([one.kind for one in result.series])
    heights = found.value * np.array([one.sign for one in result.series])[found.track]
    # A signal from a rule or an extra limit is marked on the statistic of its side.
    for upward, sign in ((True, 1), (False, -1)):
        host = next((one for one in main if one.sign == sign), main[0])
        foreign = (kinds[found.track] != main[0].kind) & (found.upward == upward)
        heights[foreign] = host.sign * host.values[found.index[foreign]]
    chosen = np.flatnonzero(_of_the_mean(result))
    marks.points(result, ax, found.index[chosen], heights[chosen])
    if Kind.RULE in kinds:
        _name_rules(result, ax, chosen, heights)


def _compress(ax: Axes, main: list[Series]) -> str:
    """Keep the limits visible below a sum that has run far past them. Returns what to tell."""
    from matplotlib import ticker

    limit = max(
        np.nanmax(np.abs(np.asarray(one.lower if one.upper is None else one.upper))) for one in main
    )
    if not 0 < FAR * limit < max(np.nanmax(np.abs(one.values), initial=0) for one in main):
        return ""
    linear = 10 ** np.ceil(np.log10(limit))
    ax.set_yscale("symlog", linthresh=linear)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.autoscale_view(scalex=False)
    return f"log scale past {linear:g}"


def draw_chart(result: StreamResult, ax: Axes) -> None:
    """Draw the statistics, their limits and every signal. A lower sum points down."""
    from matplotlib import ticker

    main, name, scale = _main_series(result), literal(result.name or "value", 20), ""
    is_named = main[0].kind is not Kind.LEVEL and result.contributions is None
    marks.frame(result, ax)
    for number, one in enumerate(main):
        colour = marks.COLOURS[number % len(marks.COLOURS)]
        label = literal(one.name) if len(main) > 1 or is_named else "_statistic"
        marks.line(result, ax, one.sign * one.values, color=colour, label=label)
    if main[0].kind is Kind.LEVEL:
        _level_bands(result, ax)
        if charts_the_values(result):
            marks.excluded(result, ax, result.values)
            name = f"mean of {name}" if result.subgroups and result.name else name
            if result.sigma is not None or any(one.kind is Kind.RULE for one in result.series):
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
            "cumulative sum" if main[0].kind is Kind.SUM else "statistic",
            _compress(ax, main),
        )
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    _signals(result, ax, main)
    if result.contributions is not None:
        name = literal(main[0].name, 20)
        vectors.name_variables(result, ax)
        vectors.name_first_limit(result, ax)
    ax.set_ylabel(f"{name}\n({scale})" if scale else name, fontsize="small")


def _local_means(result: StreamResult, ax: Axes) -> None:
    """Draw averages of stretches, since in a long series only those show the level."""
    starts = np.arange(0, len(result), width := len(result) // 200)
    present = ~np.isnan(result.values)
    counts = np.add.reduceat(present, starts, dtype=int)
    totals = np.add.reduceat(np.where(present, result.values, 0.0), starts)
    means = totals / np.where(2 * counts > width, counts, np.nan)
    ax.plot(starts + result.offset + width / 2, means, "k", lw=1, label=f"mean of {width:,}")


def draw_data(result: StreamResult, ax: Axes) -> None:
    """Draw the values themselves, above a chart that plots something else."""
    is_short = len(result) <= 2 * marks.STRETCHES
    marks.frame(result, ax)
    marks.line(result, ax, result.values, color="0.35" if is_short else "0.7")
    if result.series[0].kind is Kind.LEVEL:
        for part in result.phases:
            marks.band(
                result,
                part,
                ax,
                {"CL": part.centre},
                partial(summary_fields.level, part, figures=3),
            )
    else:
        _level_bands(result, ax)
    for first in result.some_signals(slice(1)):
        if first.change_start is not None and first.estimated_mean is not None:
            span = [max(first.change_start, result.offset + 1) - 0.5, first.sample + 0.5]
            ax.plot(span, [first.estimated_mean] * 2, color=marks.CAUTION, lw=2, label="new mean")
    if is_short:
        of_mean = _of_the_mean(result)
        marks.points(
            result, ax, result.found.index[of_mean], result.values[result.found.index[of_mean]]
        )
    else:
        _local_means(result, ax)
    marks.excluded(result, ax, result.values)
    ax.set_ylabel(literal(result.name or "value", 20), fontsize="small")


def draw_excess(result: StreamResult, ax: Axes) -> None:
    """Draw the running total of observed less expected events, anew in each phase."""
    totals = np.concatenate([one.description.columns()[EXCESS] for one in result.phases])
    marks.frame(result, ax)
    ax.axhline(0, color=marks.CENTRE, lw=0.8, zorder=1)
    marks.line(result, ax, totals, color="0.3")
    marks.excluded(result, ax, totals)
    ax.set_ylabel(EXCESS.replace(" less", "\nless"), fontsize="small")


def draw_spread(result: StreamResult, ax: Axes) -> None:
    """Draw the R, S or moving-range chart that is run beside the chart."""
    spread = result.spread
    assert spread is not None
    marks.frame(result, ax)
    marks.line(result, ax, spread.values, color=marks.COLOURS[2])
    for part in result.phases:
        own = part.spread
        assert own is not None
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
        else {"color": marks.CAUTION, "marker": "D", "label": "spread beyond limit"}
    )
    marks.points(result, ax, index, spread.values[index], **style)
    ax.set_ylim(bottom=0)
    ax.set_ylabel(spread.statistic.replace("standard ", "standard\n"), fontsize="small")


def draw_own_spread(result: StreamResult, ax: Axes) -> None:
    """Draw the statistics of the spread that are part of the chart itself."""
    marks.frame(result, ax)
    for track, one in enumerate(result.series):
        if one.kind is Kind.SPREAD:
            marks.line(result, ax, host := one.sign * one.values, color=marks.COLOURS[2])
            for part in result.phases:
                own = part.series[track]
                for name, limit in (("LCL", own.lower), ("UCL", own.upper)):
                    if limit is not None:
                        lines = {name if own.sign > 0 else "LCL": own.sign * limit}
                        marks.band(result, part, ax, lines, "{:.4g}".format)
        if one.kind.is_charts_spread:
            index = result.found.index[result.found.track == track]
            marks.points(result, ax, index, host[index])
    name = next(one.name for one in result.series if one.kind is Kind.SPREAD)
    ax.set_ylabel(literal(re.sub(r"(upper|lower)$", "sum", name), 20), fontsize="small")


def panels_of(result: StreamResult) -> list[tuple[Callable[[StreamResult, Axes], None], float]]:
    """Return each panel's drawing function and its height in inches, from the top."""
    if isinstance(result.description.estimates, RiskEstimates):
        return [(draw_excess, 1.8), (draw_chart, 2.4)]
    if result.contributions is not None:
        return [(draw_chart, 2.6), (vectors.draw_contributions, vectors.height_for(result))]
    panels: list[tuple[Callable[[StreamResult, Axes], None], float]] = (
        [(draw_chart, 2.8)] if charts_the_values(result) else [(draw_data, 1.6), (draw_chart, 2.2)]
    )
    has_spread = result.spread is not None and not np.isnan(result.spread.values).all()
    has_own_spread = any(one.kind is Kind.SPREAD for one in result.series)
    return panels + [(draw_spread, 1.3)] * has_spread + [(draw_own_spread, 1.6)] * has_own_spread
