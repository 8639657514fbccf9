"""What `jaxspc monitor --json` prints."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspc.cli import output
from jaxspc.io.samples import label_text
from jaxspc.monitoring.models.vectors import exact_limits_of
from jaxspc.monitoring.performance import promise
from jaxspc.monitoring.result import Monitoring
from jaxspc.report import summary_fields as facts

BLOCK = 512
# A guaranteed limit is solved for each size of baseline, so it is offered for only so many.
OFFERS = 8


def _band(centre: Any, lower: Any, upper: Any) -> dict[str, Any]:
    """The latest values, and whether they vary; the exported table has every sample's."""
    lines = {"centre": centre, "lower": lower, "upper": upper}
    latest = {name: facts.last_known(line) for name, line in lines.items()}
    return latest | {"varies": any(np.ndim(line) > 0 for line in lines.values())}


def _spread(result: Monitoring) -> dict[str, Any] | None:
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


def _variables(part: Monitoring) -> dict[str, Any]:
    limits = exact_limits_of(part.start)
    return {
        "variables": part.start.components,
        "covariance": part.covariance,
        "exact_limits": limits and {"phase_1": limits[0], "phase_2": limits[1]},
    }


def _setting(part: Monitoring) -> dict[str, Any]:
    window, estimates = part.start.window, part.baseline
    baseline = estimates and {"samples": estimates.samples, "estimator": estimates.estimator}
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
        **({} if part.covariance is None else _variables(part)),
        **({"dispersion": sizes.dispersion} if (sizes := part.start.denominators) else {}),
        "baseline": baseline,
        "centre": part.centre,
        "limits": {name: _band(*limits) for name, limits in facts.limits_of(part).items()},
    }


def _phase(part: Monitoring) -> dict[str, Any]:
    return {
        "name": part.phase,
        "first": part.offset + 1,
        "last": part.offset + len(part),
        **_setting(part),
        "arl0": promise(part, offer=False).arl0,
        "in_control": part.in_control,
        "spread": _spread(part),
    }


def _events(result: Monitoring) -> dict[str, float]:
    if result.start.denominators is not None:
        own = [part.model.columns(part.start, part.data) for part in result.phases]
        counts, expected = (np.concatenate([one[n] for one in own]) for n in ("events", "expected"))
        return {"observed": np.nansum(counts), "expected": expected[~np.isnan(counts)].sum()}
    if (risks := result.data.sides.get("risk")) is None:
        return {}
    known = result.data.present
    return {"observed": result.values[known].sum(), "expected": risks[known].sum()}


def _head(result: Monitoring, notes: list[str], offer: bool) -> dict[str, Any]:
    known = promise(result, offer)
    guarantee = known.offer and {**known.offer._asdict(), "applied": False}
    if result.guaranteed:
        field = result.chart.limit_field()
        guarantee = {"field": field, "limit": getattr(result.chart.owner_of(field), field)}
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


def _print_stream(result: Monitoring, notes: list[str], offer: bool = True) -> None:
    head = json.dumps(output.plain(_head(result, notes, offer)), allow_nan=False)
    # Signals may number millions, so they are written a block at a time.
    print(head[:-1], end=', "signals": [')
    for begin in range(0, len(result.found.index), BLOCK):
        block = [signal._asdict() for signal in result.some_signals(slice(begin, begin + BLOCK))]
        try:
            text = json.dumps(block, allow_nan=False, default=str)
        except ValueError:
            text = json.dumps(output.plain(block), default=str)
        print(", " * bool(begin), text[1:-1], sep="", end="")
    print("]}", end="")


def print_verdict(result: Any) -> None:
    if not isinstance(result, Mapping):
        _print_stream(result, [])
        print()
        return
    streams: Any = result
    plans = {str(one.baseline and one.baseline.plan()) for one in streams.values()}
    offer = len(plans) <= OFFERS and len({repr(one.chart) for one in streams.values()}) <= OFFERS
    chance = streams.false_alarms
    head = {
        "in_control": streams.in_control,
        "signalled": [label_text(name) for name in streams.signalled],
        "refused": {label_text(name): reason for name, reason in streams.refused.items()},
        "expected_false_alarms": chance and chance._asdict(),
        "warnings": streams.warnings,
        "notes": streams.notes,
    }
    print(json.dumps(output.plain(head), allow_nan=False)[:-1], end=', "streams": {')
    for number, (name, one) in enumerate(streams.items()):
        print(", " * bool(number), json.dumps(label_text(name)), ": ", sep="", end="")
        _print_stream(one, streams.notes, offer)
    print("}}")
