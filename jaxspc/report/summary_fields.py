"""The named lines of a verdict on one stream."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxspc.charts import Joint
from jaxspc.io import words
from jaxspc.io.samples import label_text
from jaxspc.io.words import short_name
from jaxspc.monitoring.contributions import in_words
from jaxspc.monitoring.doubts import reachable_limits
from jaxspc.monitoring.performance import OFFERED_PROBABILITY, promise

if TYPE_CHECKING:
    from jaxspc.monitoring.result import Monitoring

LISTED_PHASES = 12
Lines = list[tuple[str, str]]


class Limits(NamedTuple):
    """A statistic's centre and the limits that it can pass, each a number or one a sample."""

    centre: Any
    lower: Any
    upper: Any


def limits_of(result: Monitoring) -> dict[str, Limits]:
    """For each statistic of one phase that has limits in units. Sums rest at 0."""
    return {
        one.name: Limits(
            result.centre if one.kind == "level" else 0.0, *reachable_limits(result, one)
        )
        for one in result.series
        if one.kind not in ("rule", "spread", "scatter rule")
    }


def last_known(limit: Any) -> float | None:
    """Of a limit that may vary, its latest value."""
    known = np.empty(0) if limit is None else np.ravel(limit)[~np.isnan(np.ravel(limit))]
    return float(known[-1]) if known.size else None


def level(result: Monitoring, value: float, figures: int = 4) -> str:
    return words.level(value, result.sigma, figures)


def own_label(sample: int, label: Any) -> str:
    """A label, unless it only repeats the sample's number."""
    text = "" if label is None else label_text(label)
    return "" if text == str(sample) else text


def named(sample: int, label: Any) -> str:
    own = own_label(sample, label)
    return f"{sample} ({own})" if own else str(sample)


def data_line(result: Monitoring) -> str:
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


def chart_line(result: Monitoring) -> str:
    side = result.chart.side()
    name = re.sub(r", sided='\w+'", "", short_name(result.chart))
    restart = "; restarts after a signal" if result.restart else ""
    if result.covariance is not None or isinstance(result.chart, Joint):
        return short_name(result.chart) + restart
    if (kind := result.model.kind(result.start)) in ("g", "t") and result.chart.limit == 1:  # type: ignore[attr-defined]
        name = f"{kind} chart"
    elif kind not in (None, "CUSUM"):
        name = f"{kind} chart, {name.replace(', center=0, scale=1', '')}"
    return f"{name}, {'two-sided' if side == 'two' else f'{side} side'}{restart}"


def baseline_source(result: Monitoring) -> str:
    if (window := result.start.window) is None:
        count = result.baseline.samples if result.baseline else 0
        return f"a baseline of {words.counted(count, 'sample')}"
    without = f" without {words.numbered('sample', window.excluded)}" if window.excluded else ""
    return f"samples {window.first} to {window.last}{without}"


def _band(limits: Limits, show: Any) -> str:
    parts = [
        f"{name} {show(last)}"
        for name, limit in zip(("centre", "lower limit", "upper limit"), limits, strict=True)
        if (last := last_known(limit)) is not None
    ]
    varies = any(np.ndim(limit) for limit in limits)
    return ", ".join(parts) + (" (at the last sample; they vary)" if varies else "")


def _limits(result: Monitoring) -> Lines:
    texts, kinds = [], {one.name: one.kind for one in result.series}
    for name, limits in limits_of(result).items() if len(result) else ():
        if kinds[name] == "level":
            text = _band(limits, lambda value: level(result, value))
        else:
            text = _band(limits._replace(centre=None), "{:.5g}".format)
            text = text.removeprefix("upper ") if limits.lower is None else text
        noun = f"{name} sum" if name in ("upper", "lower") and kinds[name] == "sum" else name
        texts.append(text if name == "value" else f"{noun}: {text}")
    return [("Limits", "; ".join(texts))] if texts else []


def _spread(result: Monitoring) -> Lines:
    if (spread := result.spread) is None or np.isnan(spread.values).all():
        return []
    band = _band(Limits(spread.centre, spread.lower, spread.upper), "{:.4g}".format)
    found = "none beyond"
    if spread.signals.size:
        found = f"beyond at {words.numbered('sample', spread.signals)}"
        found += "" if spread.changed else ", too few to show a change"
    counted = "; these count as signals" if result.start.count_spread else ""
    return [("Spread", f"{spread.statistic}: {band}; {found}{counted}")]


def arl_line(result: Monitoring) -> str:
    arl0, ats0, _, obstacle = promise(result, offer=False)
    if arl0 is None:
        return f"not computed: {obstacle}"
    text = f"{arl0:.1f}" if arl0 < 1e7 else f"{arl0:.4g}"
    text += f" samples to a false alarm, on average{result.model.arl_basis(result.start)}"
    if result.start.dynamic:
        text = f"at least {arl0:g}: at each sample the chance of a false alarm, given none before, "
        text += f"is at most 1 in {arl0:g}"
        chances = result.false_alarm_chances[~np.isnan(result.false_alarm_chances)]
        if chances.any() and chances.mean() < 0.99 / arl0:
            text += f" (1 in {1 / chances.mean():,.0f} on average here)"
    if any(one.kind == "scatter" for one in result.series):
        text += ", for the pair of charts together"
    text += "" if ats0 is None else f"; in-control ATS {ats0:.5g}"
    if result.baseline or (result.start.window and result.model.estimates_level):
        text += ", were the estimates exact"
    return text + ("; the spread's signals come on top" if result.start.count_spread else "")


def _guarantee(result: Monitoring, option: str, offered: bool) -> Lines:
    how = f"{option}{OFFERED_PROBABILITY}"
    offered = offered and result.model.guarantees and not result.start.dynamic
    if result.guaranteed:
        least, probability = result.guaranteed
        text = f"the limit is set for an ARL of at least {least:.1f} with probability {probability}"
    elif offered and result.model.widened and not result.continued:
        text = f"{how} widens the limit to allow for the baseline's error"
    elif not offered or not result.baseline or result.continued or result.promise.arl0 is None:
        return []
    elif offer := result.promise.offer:
        text = (
            f"allowing for the baseline's error, {offer.field} = {offer.limit:.4g} gives an ARL of "
            f"at least {offer.arl0:.1f} with probability {offer.probability}; {how} applies it"
        )
    else:
        text = (
            result.promise.obstacle or f"{how} widens the limit to allow for the baseline's error"
        )
    return [("Guarantee", text)]


def _setting(result: Monitoring) -> Lines:
    standard = result.model.facts(result.start, baseline_source(result))
    standard += result.model.findings(result.start, result.data) if len(result) else []
    return [*standard, *_limits(result), *_spread(result)]


def facts(result: Monitoring, option: str = "guarantee=", offered: bool = True) -> Lines:
    """`option` is how the reader asks for a guaranteed limit, where one is `offered`."""
    lines, parts = [], result.phases
    for first in result.some_signals(slice(1)):
        if behind := in_words(first):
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
    return lines + _guarantee(result, option, offered)
