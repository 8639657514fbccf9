"""The named lines of the verdict on one stream serve both the summary and the page."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxspc.io import words
from jaxspc.io.options import option
from jaxspc.io.samples import Label, label_text
from jaxspc.io.words import short_name
from jaxspc.monitoring.contributions import VectorSignal
from jaxspc.monitoring.guarantee import SUGGESTED_PROBABILITY
from jaxspc.monitoring.models.base import Guarantee
from jaxspc.monitoring.observations import field_value
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Kind, Limit, Signal
from jaxspc.processes import ObservationKind
from jaxspc.report.estimates import Lines, estimate_lines

LISTED_PHASES = 12


class Limits(NamedTuple):
    """A statistic's centre and the limits that it can pass, each a number or one a sample."""

    centre: Limit
    lower: Limit
    upper: Limit


def limits_of(result: StreamResult) -> dict[str, Limits]:
    """Return the limits of each statistic of one phase that has units. Sums rest at 0."""
    return {
        one.name: Limits(
            result.centre if one.kind is Kind.LEVEL else 0.0, *result.reachable_limits(one)
        )
        for one in result.series
        if one.kind not in (Kind.RULE, Kind.COMPANION_SPREAD, Kind.SPREAD_RULE)
    }


def last_known(limit: Limit) -> float | None:
    """Return the latest value of a limit that may vary."""
    known = np.empty(0) if limit is None else np.ravel(limit)[~np.isnan(np.ravel(limit))]
    return float(known[-1]) if known.size else None


def level(result: StreamResult, value: float, figures: int = 4) -> str:
    """Write a value of the data to so many figures of their sigma."""
    return words.level(value, result.sigma, figures)


def own_label(sample: int, label: Label | None) -> str:
    """Return a label as text, unless it only repeats the sample's number."""
    text = "" if label is None else label_text(label)
    return "" if text == str(sample) else text


def named(sample: int, label: Label | None) -> str:
    """Write a sample's number with its label, as in "12 (March)"."""
    own = own_label(sample, label)
    return f"{sample} ({own})" if own else str(sample)


def data_line(result: StreamResult) -> str:
    single = "value" if result.covariance is None else "row"
    text = words.counted(len(result), "subgroup" if result.subgroups else single)
    if result.subgroups and len(result):
        sizes = result.sizes[result.sizes > 0] if result.sizes.any() else result.sizes
        low, high = sizes.min(), sizes.max()
        text += f" of {low}" if low == high else f" of {low} to {high}"
    if result.covariance is not None:
        text += f", {words.counted(len(result.covariance), 'variable')}"
    text += f", continuing from sample {result.offset + 1}" if result.offset else ""
    return f"{result.name}: {text}" if result.name else text


def chart_line(result: StreamResult) -> str:
    side = result.chart.side()
    name = re.sub(r", sided='\w+'", "", short_name(result.chart))
    restart = "; restarts after a signal" if result.restart else ""
    if (
        result.covariance is not None
        or result.chart.observation_kind is ObservationKind.MEAN_AND_VARIANCE
    ):
        return short_name(result.chart) + restart
    if (kind := result.description.chart_name) in ("g", "t") and field_value(
        result.chart, "limit"
    ) == 1:
        name = f"{kind} chart"
    elif kind not in (None, "CUSUM"):
        name = f"{kind} chart, {name.replace(', center=0, scale=1', '')}"
    return f"{name}, {'two-sided' if side == 'two' else f'{side} side'}{restart}"


def _band(limits: Limits, show: Callable[[float], str]) -> str:
    parts = [
        f"{name} {show(last)}"
        for name, limit in zip(("centre", "lower limit", "upper limit"), limits, strict=True)
        if (last := last_known(limit)) is not None
    ]
    varies = any(limit is not None and np.ndim(limit) for limit in limits)
    return ", ".join(parts) + (" (at the last sample; they vary)" if varies else "")


def _limits(result: StreamResult) -> Lines:
    texts, kinds = [], {one.name: one.kind for one in result.series}
    for name, limits in limits_of(result).items() if len(result) else ():
        if kinds[name] is Kind.LEVEL:
            text = _band(limits, lambda value: level(result, value))
        else:
            text = _band(limits._replace(centre=None), "{:.5g}".format)
            text = text.removeprefix("upper ") if limits.lower is None else text
        title = f"{name} sum" if name in ("upper", "lower") and kinds[name] is Kind.SUM else name
        texts.append(text if name == "value" else f"{title}: {text}")
    return [("Limits", "; ".join(texts))] if texts else []


def _spread(result: StreamResult) -> Lines:
    if (spread := result.spread) is None or np.isnan(spread.values).all():
        return []
    band = _band(Limits(spread.centre, spread.lower, spread.upper), "{:.4g}".format)
    found = "none beyond"
    if spread.signals.size:
        found = f"beyond at {words.numbered('sample', spread.signals)}"
        found += "" if spread.changed else ", too few to show a change"
    counted = "; these count as signals" if result.start.count_spread else ""
    return [("Spread", f"{spread.statistic}: {band}; {found}{counted}")]


def arl_line(result: StreamResult) -> str:
    arl0, ats0, _, obstacle = result.performance()
    if arl0 is None:
        return f"not computed: {obstacle}"
    text = f"{arl0:.1f}" if arl0 < 1e7 else f"{arl0:.4g}"
    text += " samples to a false alarm, on average"
    if assumption := result.description.arl_assumption:
        text += f", {assumption}"
    if result.start.dynamic and result.false_alarm_chances is not None:
        text = f"at least {arl0:g}: at each sample the chance of a false alarm, given none before, "
        text += f"is at most 1 in {arl0:g}"
        chances = result.false_alarm_chances[~np.isnan(result.false_alarm_chances)]
        if chances.any() and chances.mean() < 0.99 / arl0:
            text += f" (1 in {1 / chances.mean():,.0f} on average here)"
    if any(one.kind is Kind.SPREAD for one in result.series):
        text += ", for the pair of charts together"
    text += "" if ats0 is None else f"; in-control ATS {ats0:.5g}"
    if result.baseline or (result.start.window and result.model.estimates_level):
        text += ", were the estimates exact"
    return text + ("; the spread's signals come on top" if result.start.count_spread else "")


def _guarantee(result: StreamResult, suggest: bool) -> Lines:
    if result.guaranteed:
        least, probability = result.guaranteed
        text = f"the limit is set for an ARL of at least {least:.1f} with probability {probability}"
        return [("Guarantee", text)]
    method = result.model.guarantee
    if not suggest or method is Guarantee.UNAVAILABLE or result.start.dynamic or result.continued:
        return []
    how = option("guarantee", SUGGESTED_PROBABILITY)
    text = f"{how} widens the limit to allow for the baseline's error"
    if method is Guarantee.BOOTSTRAP:
        return [("Guarantee", text)]
    if not result.baseline or (known := result.performance(suggest=True)).arl0 is None:
        return []
    if offer := known.offer:
        text = (
            f"allowing for the baseline's error, {offer.field} = {offer.limit:.4g} gives an ARL of "
            f"at least {offer.arl0:.1f} with probability {offer.probability}; {how} applies it"
        )
    return [("Guarantee", known.obstacle or text)]


def _setting(result: StreamResult) -> Lines:
    lines = estimate_lines(result.description.estimates, result)
    if (events := result.description.events) is not None and result.data.present.any():
        text = f"{events.observed:,.0f} observed, {events.expected:,.1f} expected"
        lines.append(("Events", text))
    return [*lines, *_limits(result), *_spread(result)]


def leading_variables(signal: Signal | VectorSignal | None) -> str:
    """Name the variables behind a vector's signal, as in "width high (62%), depth low (40%)"."""
    if not isinstance(signal, VectorSignal):
        return ""
    return ", ".join(
        f"{name} {'high' if share > 0 else 'low'} ({abs(share):.0%})"
        for name, share in zip(signal.variables, signal.contributions, strict=True)
    )


def spread_change(result: StreamResult) -> str | None:
    """Say how the spread has changed, as in "the spread has grown", if it has."""
    for part in result.phases:
        if part.spread is not None and part.spread.change is not None:
            return f"the spread has {'grown' if part.spread.change.ratio > 1 else 'fallen'}"
    return None


def stream_fields(result: StreamResult, suggest: bool = True) -> Lines:
    """Return all the lines. With `suggest`, they say how to get a guaranteed limit."""
    lines, parts = [], result.phases
    for first in result.some_signals(slice(1)):
        if behind := leading_variables(first):
            meaning = "each given the others, with the share of the statistic that it accounts for"
            lines.append(("Behind it", f"at sample {first.sample}, {behind}: {meaning}"))
        if first.change_start is not None and first.estimated_mean is not None:
            start, mean = (
                named(first.change_start, first.change_label),
                level(result, first.estimated_mean),
            )
            lines.append(("Change", f"estimated to start at sample {start}, to a mean of {mean}"))
    if (wait := result.next_interval) is not None:
        lines.append(("Next sample", f"after an interval of {wait:g}"))
    lines.append(("Data", data_line(result)))
    shared = all(part.chart == result.chart and part.process == result.process for part in parts)
    lines += [("Chart", chart_line(result))] if shared else []
    if len(parts) > LISTED_PHASES:
        lines.append(("Phases", f"{len(parts):,}, of which the last {LISTED_PHASES} follow"))
    for part in parts[-LISTED_PHASES:]:
        if part.phase is not None and len(part):
            span = f"samples {part.offset + 1} to {part.offset + len(part)}"
            lines.append(
                ("Phase", f"{part.phase}: {span}, {words.counted(part.found.index.size, 'signal')}")
            )
        own = [] if shared else [("Chart", chart_line(part)), ("In-control ARL", arl_line(part))]
        lines += [
            (f"  {name}" if len(parts) > 1 else name, text)
            for name, text in own[:1] + _setting(part) + own[1:]
        ]
    lines += [("In-control ARL", arl_line(result))] if shared else []
    return lines + _guarantee(result, suggest)
