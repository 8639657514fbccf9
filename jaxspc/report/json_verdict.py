"""A result is printed here as the JSON of `jaxspc monitor --json`."""

from __future__ import annotations

import json
from collections.abc import Callable

import numpy as np

from jaxspc.io.samples import label_text
from jaxspc.monitoring.observations import field_value
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Limit
from jaxspc.monitoring.streams import ManyStreams, Result
from jaxspc.report import summary_fields
from jaxspc.report.estimates import estimate_entries

BLOCK = 512
# A guaranteed limit is solved for each size of baseline, so it is offered for only so many.
OFFERS = 8
# A function that turns charts, arrays and numbers that are not finite into what JSON can hold.
Converter = Callable[[object], object]


def _band(centre: Limit, lower: Limit, upper: Limit) -> dict[str, object]:
    """Return the lines' latest values, and whether they vary. The table has every sample's."""
    lines = {"centre": centre, "lower": lower, "upper": upper}
    latest = {name: summary_fields.last_known(line) for name, line in lines.items()}
    return {
        **latest,
        "varies": any(line is not None and np.ndim(line) > 0 for line in lines.values()),
    }


def _spread(result: StreamResult) -> dict[str, object] | None:
    if (spread := result.spread) is None:
        return None
    return {
        "statistic": spread.statistic,
        **_band(spread.centre, spread.lower, spread.upper),
        "changed": spread.changed,
        "change": spread.change and spread.change._asdict(),
        "counted": result.start.count_spread,
        "signals": spread.signals,
    }


def _setting(part: StreamResult) -> dict[str, object]:
    window, estimates = part.start.window, part.baseline
    baseline: dict[str, object] | None = None
    if estimates is not None:
        baseline = {"samples": estimates.samples, "estimator": estimates.estimator}
    if window is not None:
        baseline = (baseline or {}) | {
            "samples": window.samples,
            "first": window.first,
            "last": window.last,
            "excluded": window.excluded,
        }
    return {
        "chart": part.chart,
        "process": part.process,
        "target": part.target,
        "sigma": part.sigma,
        **estimate_entries(part.description.estimates),
        "baseline": baseline,
        "centre": part.centre,
        "limits": {name: _band(*limits) for name, limits in summary_fields.limits_of(part).items()},
    }


def _phase(part: StreamResult) -> dict[str, object]:
    return {
        "name": part.phase,
        "first": part.offset + 1,
        "last": part.offset + len(part),
        **_setting(part),
        "arl0": part.performance().arl0,
        "in_control": part.in_control,
        "spread": _spread(part),
    }


def _events(result: StreamResult) -> dict[str, float]:
    phases = [part.description.events for part in result.phases if part.description.events]
    if not phases:
        return {}
    observed, expected = map(sum, zip(*phases, strict=True))
    return {"observed": observed, "expected": expected}


def _head(result: StreamResult, notes: list[str], suggest: bool) -> dict[str, object]:
    known = result.performance(suggest)
    guarantee = {**known.offer._asdict(), "applied": False} if known.offer else None
    if result.guaranteed:
        field = result.chart.limit_field()
        guarantee = {"field": field, "limit": field_value(result.chart, field)}
        guarantee |= dict(
            zip(("arl0", "probability"), result.guaranteed, strict=True), applied=True
        )
    return {
        **_setting(result.phases[-1]),
        "arl0": known.arl0,
        "ats0": known.ats0,
        "dynamic": result.start.dynamic is not None,
        **_events(result),
        "guarantee": guarantee,
        "samples": len(result),
        "in_control": result.in_control,
        "spread": _spread(result),
        "phases": [_phase(part) for part in result.phases if part.phase is not None],
        "next_interval": result.next_interval,
        "missing": result.missing,
        "warnings": result.warnings,
        "notes": [*result.notes, *notes, *filter(None, [known.obstacle])],
    }


def _print_stream(
    result: StreamResult, plain: Converter, notes: list[str], suggest: bool = True
) -> None:
    head = json.dumps(plain(_head(result, notes, suggest)), allow_nan=False)
    # Signals may number millions, so they are written a block at a time.
    print(head[:-1], end=', "signals": [')
    for begin in range(0, len(result.found.index), BLOCK):
        block = [signal._asdict() for signal in result.some_signals(slice(begin, begin + BLOCK))]
        try:
            text = json.dumps(block, allow_nan=False, default=str)
        except ValueError:
            text = json.dumps(plain(block), default=str)
        print(", " * bool(begin), text[1:-1], sep="", end="")
    print("]}", end="")


def print_verdict(result: Result, plain: Converter) -> None:
    if not isinstance(result, ManyStreams):
        _print_stream(result, plain, [])
        print()
        return
    streams = result
    plans = {str(one.baseline and one.baseline.plan()) for one in streams.values()}
    suggest = len(plans) <= OFFERS and len({repr(one.chart) for one in streams.values()}) <= OFFERS
    chance = streams.false_alarms
    head = {
        "in_control": streams.in_control,
        "signalled": [label_text(name) for name in streams.signalled],
        "refused": {label_text(name): reason for name, reason in streams.refused.items()},
        "expected_false_alarms": chance and chance._asdict(),
        "warnings": streams.warnings,
        "notes": streams.notes,
    }
    print(json.dumps(plain(head), allow_nan=False)[:-1], end=', "streams": {')
    for number, (name, one) in enumerate(streams.items()):
        print(", " * bool(number), json.dumps(label_text(name)), ": ", sep="", end="")
        _print_stream(one, plain, streams.notes, suggest)
    print("}}")
