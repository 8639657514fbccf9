"""A finished run is examined for reasons to doubt its baseline, model, limits and spread."""

from __future__ import annotations

import numpy as np

from jaxspc.monitoring import findings
from jaxspc.monitoring.findings import Finding, is_about_correlation
from jaxspc.monitoring.observations import Observations, field_value
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Kind


def missing_values(result: StreamResult) -> list[Finding]:
    if not result.missing:
        return []
    absent, rows = ~result.data.present, result.data.rows
    in_file = None if rows is None else np.unique(rows[absent])
    return [findings.MissingValues(int(absent.sum()), result.missing, in_file)]


def _idle_sides(result: StreamResult) -> list[Finding]:
    """Find the sides of the chart that no possible value can make signal."""
    found: list[Finding] = []
    for series in result.series:
        limits, reachable = (series.lower, series.upper), result.reachable_limits(series)
        sides = zip(("lower", "upper"), limits, reachable, result.bounds, strict=True)
        for side, limit, kept, bound in sides:
            if limit is not None and kept is None and bound is not None:
                found.append(findings.UnreachableLimit(side, np.ravel(limit)[-1], bound))
    chart, low = result.chart, result.bounds.low
    has_lower_sum = any(one.kind is Kind.SUM and one.sign < 0 for one in result.series)
    if has_lower_sum and low is not None and result.sigma is None and chart.has_field("k"):
        center = field_value(chart, "center") if chart.has_field("center") else 0.0
        if center - field_value(chart, "k") <= low:
            found.append(findings.IdleLowerSum(low))
    return found


def _signal_in_baseline(result: StreamResult) -> list[Finding]:
    window, index = result.start.window, result.found.index
    if result.continued or window is None or not index.size or not result.model.estimates_level:
        return []
    inside = index[window.mask(result.offset, len(result))[index]]
    return [findings.SignalInBaseline(result.offset + inside[0] + 1)] if inside.size else []


def diagnose(result: StreamResult, observations: Observations) -> None:
    """Add to the warnings of one phase, and drop a change of spread that they explain."""
    if excluded := result.excluded:
        # Their causes are known, so they say nothing about the model.
        x = observations.x.copy()
        x[np.array(excluded) - result.offset - 1] = np.nan
        observations = observations._replace(x=x)
    misfits = result.model.check(result.start, result.data, observations)
    is_correlated = any(map(is_about_correlation, result.warnings))
    if is_correlated:
        misfits = [finding for finding in misfits if not is_about_correlation(finding)]
    found = [*_signal_in_baseline(result), *misfits, *_idle_sides(result)]
    if result.spread is not None and (change := result.spread.change) is not None:
        # Correlated neighbours are close, as are most skewed values; outcomes have no own spread.
        if (change.ratio < 1 and (is_correlated or misfits)) or result.bounds == (0, 1):
            result.spread = result.spread._replace(change=None)
        else:
            found.append(findings.ChangedSpread(*change, result.start.count_spread))
    result.warnings += map(str, found)
