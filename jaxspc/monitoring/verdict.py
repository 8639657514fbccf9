"""A run's result in plain words, shared by the summary and the report."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.monitoring.promise import OFFERED_PROBABILITY
from jaxspc.monitoring.samples import label_text
from jaxspc.plots.canvas import short_name

if TYPE_CHECKING:
    from jaxspc.monitoring.result import Monitoring

LISTED = 10
ESTIMATOR_NAMES = {
    "range": "mean range",
    "moving-range": "mean moving range",
    "pooled": "pooled standard deviation",
}


def printable(text: str) -> str:
    """A user's text with no control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def numbered(noun: str, numbers: Any) -> str:
    """As in "rows 3, 7 and 12 more"."""
    shown = ", ".join(map(str, numbers[:LISTED]))
    more = f" and {len(numbers) - LISTED:,} more" if len(numbers) > LISTED else ""
    return f"{noun}{'s' if len(numbers) > 1 else ''} {shown}{more}"


def missing_values(count: int, samples: Sequence[int], rows: Any) -> str:
    in_file = "" if rows is None else f" ({numbered('row', rows)})"
    return f"{counted(count, 'missing value')} skipped, in {numbered('sample', samples)}{in_file}"


def _level(result: Monitoring, value: float) -> str:
    """A value with enough digits to tell a small shift, however far it is from 0."""
    spread = result.sigma or abs(value) / 10 or 1.0
    digits = math.floor(math.log10(max(abs(value), spread))) - math.floor(math.log10(spread)) + 4
    return f"{value:.{min(digits, 16)}g}"


def _own_label(sample: int, label: Any) -> str:
    """A label, unless it only repeats the sample's number."""
    text = "" if label is None else label_text(label)
    return "" if text == str(sample) else text


def _named(sample: int, label: Any) -> str:
    own = _own_label(sample, label)
    return f"{sample} ({own})" if own else str(sample)


def headline(result: Monitoring) -> str:
    if result.in_control:
        return f"In control: no signal in {counted(len(result), 'sample')}."
    [first] = result.some_signals(slice(1))
    return (
        f"Out of control: {counted(len(result.found.index), 'signal')} in "
        f"{counted(len(result), 'sample')}, the first at sample "
        f"{_named(first.sample, first.label)}, {first.side} side."
    )


def _data(result: Monitoring) -> str:
    text = counted(len(result), "subgroup" if result.subgroups else "value")
    if result.subgroups:
        sizes = result.sizes[result.sizes > 0] if result.sizes.any() else result.sizes
        low, high = sizes.min(), sizes.max()
        text += f" of {low}" if low == high else f" of {low} to {high}"
    text += f", continuing from sample {result.offset + 1}" if result.offset else ""
    return f"{result.name}: {text}" if result.name else text


def _chart(result: Monitoring) -> str:
    side = result.chart.side()
    name = re.sub(r", sided='\w+'", "", short_name(result.chart))
    restart = "; restarts after a signal" if result.restart else ""
    return f"{name}, {'two-sided' if side == 'two' else f'{side} side'}{restart}"


def _standard(result: Monitoring) -> list[tuple[str, str]]:
    process = [] if result.process is None else [("Process", short_name(result.process))]
    if result.target is None:
        return process
    target = sigma = "given"
    if (baseline := result.baseline) is not None:
        source = f"a baseline of {counted(baseline.samples, 'sample')}"
        if result.baseline_samples:
            source = f"samples 1 to {baseline.samples}"
        if result.estimated != "sigma":
            target = f"mean of {source}"
        if result.estimated != "target":
            sigma = f"from the {ESTIMATOR_NAMES[baseline.estimator]} of {source}"
    return [
        ("Target", f"{_level(result, result.target)} ({target})"),
        ("Sigma", f"{result.sigma:.5g} ({sigma})"),
        *process,
    ]


def _false_alarms(result: Monitoring, option: str) -> list[tuple[str, str]]:
    arl0, ats0, offer, obstacle = result.promise
    if arl0 is None:
        return [("In-control ARL", f"not computed: {obstacle}")]
    text = f"{arl0:.1f}" if arl0 < 1e7 else f"{arl0:.4g}"
    text += " samples to a false alarm, on average"
    text += "" if ats0 is None else f"; in-control ATS {ats0:.5g}"
    text += ", were the estimates exact" if result.baseline else ""
    facts, how = [("In-control ARL", text)], f"{option}{OFFERED_PROBABILITY}"
    if result.guaranteed:
        least, probability = result.guaranteed
        text = f"the limit is set for an ARL of at least {least:.1f} with probability {probability}"
    elif offer:
        text = (
            f"allowing for the baseline's error, {offer.field} = {offer.limit:.4g} gives an ARL of "
            f"at least {offer.arl0:.1f} with probability {offer.probability}; {how} applies it"
        )
    elif result.baseline and not result.offset:
        text = obstacle or f"{how} widens the limit to allow for the baseline's error"
    else:
        return facts
    return [*facts, ("Guarantee", text)]


def facts(result: Monitoring, option: str = "guarantee=") -> list[tuple[str, str]]:
    """Named lines about the run. `option` is how the reader asks for a guaranteed limit."""
    lines = []
    for first in result.some_signals(slice(1)):
        if first.change_start is not None and first.estimated_mean is not None:
            start = _named(first.change_start, first.change_label)
            mean = _level(result, first.estimated_mean)
            lines.append(("Change", f"estimated to start at sample {start}, to a mean of {mean}"))
    if (wait := result.next_interval) is not None:
        lines.append(("Next sample", f"after an interval of {wait:g}"))
    lines += [("Data", _data(result)), ("Chart", _chart(result))]
    return lines + _standard(result) + _false_alarms(result, option)


def signal_table(result: Monitoring, most: int) -> tuple[dict[str, list[str]], str]:
    """Columns of text for at most `most` signals, and a remark on those left out."""
    found, total = result.found, len(result.found.index)
    which, remark = np.arange(total), ""
    if total > most:
        onward = (np.diff(found.index) == 1) & (found.upward[1:] == found.upward[:-1])
        firsts = np.flatnonzero(np.concatenate([[True], ~onward]))
        which = firsts[:most]
        remark = f"{total:,} signals in {counted(len(firsts), 'unbroken run')}. Listed: the first "
        remark += "signal of each run." if len(firsts) <= most else f"of each of the first {most}."
    signals = result.some_signals(which)
    kinds = {one.name: one.kind for one in result.series}

    def number(statistic: str, value: float) -> str:
        return _level(result, value) if kinds[statistic] == "level" else f"{value:.5g}"

    table = {
        "sample": [str(one.sample) for one in signals],
        "label": [_own_label(one.sample, one.label) for one in signals],
        "side": [one.side for one in signals],
        "statistic": ["" if one.statistic == one.side else one.statistic for one in signals],
        "value": [number(one.statistic, one.value) for one in signals],
        "limit": [number(one.statistic, one.limit) for one in signals],
        "change from": [
            _named(one.change_start, one.change_label) if one.change_start else ""
            for one in signals
        ],
        "new mean": [
            "" if one.estimated_mean is None else _level(result, one.estimated_mean)
            for one in signals
        ],
    }
    return {name: cells for name, cells in table.items() if any(cells)}, remark


def _entry(name: str, text: str) -> str:
    return textwrap.fill(
        printable(text),
        100,
        initial_indent=f"{name:16}",
        subsequent_indent=" " * 16,
        break_on_hyphens=False,
        break_long_words=False,
    )


def summary(result: Monitoring, notes: Sequence[str] = (), option: str = "guarantee=") -> str:
    lines = [printable(headline(result)), ""]
    lines += [_entry(name, text) for name, text in facts(result, option)]
    lines += [_entry("Note", text) for text in notes]
    lines += [_entry("Warning", text) for text in result.warnings]
    table, remark = signal_table(result, LISTED)
    if table:
        columns = [[name, *map(printable, cells)] for name, cells in table.items()]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines += ["", *("  ".join(row).rstrip() for row in zip(*aligned, strict=True))]
    return "\n".join([*lines, remark] if remark else lines)
