"""A result is put into plain words here, for the summary and for the page."""

from __future__ import annotations

import textwrap
from collections import defaultdict

import numpy as np

from jaxspc.io.options import option
from jaxspc.io.samples import label_text
from jaxspc.io.words import LISTED, counted, joined, printable, roughly
from jaxspc.monitoring.contributions import VectorSignal
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Kind, Signal
from jaxspc.monitoring.streams import ManyStreams, Result
from jaxspc.report.estimates import Lines
from jaxspc.report.summary_fields import (
    arl_line,
    chart_line,
    leading_variables,
    level,
    named,
    own_label,
    spread_change,
    stream_fields,
)

LISTED_STREAMS = 20
Table = dict[str, list[str]]


def _streams_headline(streams: ManyStreams) -> str:
    changed = sum(result.spread_changed for result in streams.values())
    spread = f" The spread has changed in {changed:,}." if changed else ""
    refused = f" {len(streams.refused):,} more could not be charted." if streams.refused else ""
    if not any(map(len, streams.values())):
        return f"No new samples in any of {counted(len(streams), 'stream')}.{refused}"
    return f"{len(streams.signalled)} of {len(streams)} streams signalled.{refused}{spread}"


def _where(result: StreamResult, first: Signal | VectorSignal) -> str:
    if isinstance(first, VectorSignal):
        return f"mostly in {joined(first.variables)}"
    is_spread = result.series[result.found.track[0]].kind.is_charts_spread
    return f"{first.side} side{' of the spread' * is_spread}"


def headline(result: Result) -> str:
    """Return the first line of the verdict."""
    if isinstance(result, ManyStreams):
        return _streams_headline(result)
    if not len(result):
        return f"No new samples: the state has seen all {result.offset:,}."
    samples, spread = counted(len(result), "sample"), spread_change(result)
    if result.found.index.size:
        [first] = result.some_signals(slice(1))
        return (
            f"Out of control: {counted(len(result.found.index), 'signal')} in {samples}, the first "
            f"at sample {named(first.sample, first.label)}, {_where(result, first)}."
        ) + (f" {spread.capitalize()}." if spread else "")
    if spread:
        opening = spread.capitalize() if result.in_control else f"Out of control: {spread}"
        return f"{opening}, though the mean gives no signal in {samples}."
    return f"In control: no signal in {samples}."


def _many_streams_fields(streams: ManyStreams) -> Lines:
    results = list(streams.values())
    first, samples = results[0], sum(map(len, results))
    lines = [("Data", f"{counted(len(results), 'stream')}, {counted(samples, 'sample')} in all")]
    if all(one.chart == first.chart and one.process == first.process for one in results):
        lines += [
            ("Chart", chart_line(first)),
            ("In-control ARL", f"for each stream, {arl_line(first)}"),
        ]
    if (chance := streams.false_alarms) is not None and samples:
        text = (
            f"were every stream in control, expect about {roughly(chance.alarms)} in these "
            f"samples, in about {roughly(chance.streams)} of the {len(results):,} streams"
        )
        if any(one.start.window and not one.guaranteed for one in results):
            text += ", and more with estimates from short baselines"
        lines.append(
            (
                "False alarms",
                text + (f"; a larger {option('arl0')} gives fewer" if chance.alarms > 1 else ""),
            )
        )
    return lines


def remarks(result: Result, kind: str, most: int) -> list[str]:
    """Return the "notes" or the "warnings". What several streams share is said once."""
    if not isinstance(result, ManyStreams):
        found = list(getattr(result, kind))
    else:
        owners = defaultdict(list)
        for name in result.ranked:
            for text in getattr(result[name], kind):
                owners[text].append(label_text(name))
        found = list(result.notes if kind == "notes" else result.refusals)
        for text, names in sorted(owners.items(), key=lambda item: -len(item[1])):
            more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
            everyone = len(names) == len(result) > 1
            found.append(text if everyone else f"{', '.join(names[:3])}{more}: {text}")
    left = len(found) - most
    return [*found[:most], f"{left:,} more are in the JSON and in .{kind}"] if left > 1 else found


def lines_of(result: Result) -> Lines:
    return (
        _many_streams_fields(result) if isinstance(result, ManyStreams) else stream_fields(result)
    )


def _filled(table: Table) -> Table:
    return {name: cells for name, cells in table.items() if any(cells)}


def stream_table(streams: ManyStreams, most: int) -> tuple[Table, str]:
    """Return columns of text for at most `most` streams, those that signal first, and a remark."""
    names = streams.ranked[:most]
    results = [streams[name] for name in names]
    firsts = [next(iter(one.some_signals(slice(1))), None) for one in results]
    table = {
        "stream": [label_text(name) for name in names],
        "samples": [f"{len(one):,}" for one in results],
        "signals": [f"{one.found.index.size:,}" for one in results],
        "first at": [named(one.sample, one.label) if one else "" for one in firsts],
        "side": [one.side if one and not leading_variables(one) else "" for one in firsts],
        "behind it": [leading_variables(one) for one in firsts],
        "target": [
            ""
            if one.target is None or isinstance(one.target, np.ndarray)
            else level(one, one.target)
            for one in results
        ],
        "sigma": ["" if one.sigma is None else f"{one.sigma:.5g}" for one in results],
        "spread": [(spread_change(one) or "").rpartition(" ")[2] for one in results],
    }
    left = len(streams) - len(names)
    return _filled(
        table
    ), f"Listed: the {most:,} with the most signals; {left:,} more follow." if left else ""


def signal_table(result: StreamResult, most: int) -> tuple[Table, str]:
    """Return columns of text for at most `most` signals, and a remark on those left out."""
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
        return level(result, value) if kinds[statistic] is Kind.LEVEL else f"{value:.5g}"

    table = {
        "sample": [str(one.sample) for one in signals],
        "label": [own_label(one.sample, one.label) for one in signals],
        "side": ["" if leading_variables(one) else one.side for one in signals],
        "statistic": ["" if one.statistic == one.side else one.statistic for one in signals],
        "value": [number(one.statistic, one.value) for one in signals],
        "limit": [number(one.statistic, one.limit) for one in signals],
        "behind it": [leading_variables(one) for one in signals],
        "change from": [
            named(one.change_start, one.change_label) if one.change_start else "" for one in signals
        ],
        "new mean": [
            "" if one.estimated_mean is None else level(result, one.estimated_mean)
            for one in signals
        ],
    }
    return _filled(table), remark


def _entry(name: str, text: str) -> str:
    return textwrap.fill(
        printable(text),
        100,
        initial_indent=f"{name:15} ",
        subsequent_indent=" " * 16,
        break_on_hyphens=False,
        break_long_words=False,
    )


def summary(result: Result) -> str:
    """Return the whole verdict as text."""
    lines = [printable(headline(result))]
    if isinstance(result, ManyStreams):
        signalling = [name for name in result.ranked[:LISTED] if not result[name].in_control]
        lines += [printable(f"{label_text(name)}: {headline(result[name])}") for name in signalling]
        table, remark = stream_table(result, LISTED_STREAMS)
    else:
        table, remark = signal_table(result, LISTED)
    lines += ["", *(_entry(name, text) for name, text in lines_of(result))]
    lines += [_entry("Note", text) for text in remarks(result, "notes", 2 * LISTED)]
    lines += [_entry("Warning", text) for text in remarks(result, "warnings", LISTED)]
    if table:
        columns = [[name, *map(printable, cells)] for name, cells in table.items()]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines += ["", *("  ".join(row).rstrip() for row in zip(*aligned, strict=True))]
    return "\n".join([*lines, remark] if remark else lines)
