"""The warnings about a run: on its baseline, its model, its limits and its spread."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.io import words

if TYPE_CHECKING:
    from jaxspc.monitoring.observations import Observations
    from jaxspc.monitoring.result import Monitoring
    from jaxspc.monitoring.signals import Series


def missing_values(result: Monitoring) -> list[str]:
    if not result.missing:
        return []
    absent, rows = ~result.data.present, result.data.rows
    in_file = "" if rows is None else f" ({words.numbered('row', np.unique(rows[absent]))})"
    count = words.counted(int(absent.sum()), "missing value")
    return [f"{count} skipped, in {words.numbered('sample', result.missing)}{in_file}"]


def reachable_limits(result: Monitoring, series: Series) -> tuple[Any, Any]:
    """A statistic's limits, with None, or NaN at some samples, for one that it cannot pass."""
    if series.kind != "level":
        return series.lower, series.upper
    found = []
    for limit, end, sign in zip((series.lower, series.upper), result.bounds, (-1, 1), strict=True):
        if limit is not None and end is not None and np.any(idle := sign * (limit - end) >= 0):
            limit = None if np.all(idle) else np.where(idle, np.nan, limit)
        found.append(limit)
    return found[0], found[1]


def _idle_sides(result: Monitoring) -> list[str]:
    (low, high), found = result.bounds, []
    for series in result.series:
        reachable = reachable_limits(result, series)
        sides = ("lower", "upper"), (series.lower, series.upper), reachable, (low, high)
        for side, limit, kept, end in zip(*sides, strict=True):
            if limit is not None and kept is None:
                beyond, change = ("below", "fall") if side == "lower" else ("above", "rise")
                found.append(
                    f"the {side} limit, {np.ravel(limit)[-1]:.4g}, cannot be reached, as no value "
                    f"is {beyond} {end:g}; a CUSUM can signal a {change} (--chart cusum "
                    "--change-to X), and --sided looks at one side alone"
                )
    chart, sums = result.chart, any(one.kind == "sum" and one.sign < 0 for one in result.series)
    if sums and low is not None and result.sigma is None and chart.has_field("k"):
        owner: Any = chart.owner_of("k")
        if getattr(owner, "center", 0.0) - owner.k <= low:
            found.append(
                f"these values are never below {low:g}, so the lower side cannot signal; give "
                "--center, or --sided upper"
            )
    return found


def _signalling_baseline(result: Monitoring) -> list[str]:
    if result.continued or (window := result.start.window) is None or not result.found.index.size:
        return []
    if not result.model.estimates_level:
        return []
    inside = result.found.index[window.mask(result.offset, len(result))[result.found.index]]
    if not inside.size:
        return []
    return [
        f"the baseline itself signals, first at sample {result.offset + inside[0] + 1}: it may not "
        "have been in control, and then its estimates are off; --exclude leaves samples out of it"
    ]


def spread_change(result: Monitoring) -> str | None:
    """As in "the spread has grown"."""
    for part in result.phases:
        if part.spread is not None and part.spread.change is not None:
            return f"the spread has {'grown' if part.spread.change.ratio > 1 else 'fallen'}"
    return None


def examine(result: Monitoring, observations: Observations) -> None:
    """Add to the warnings of one phase."""
    if excluded := result.excluded:
        # Their causes are known, so they say nothing about the model.
        x = observations.x.copy()
        x[np.array(excluded) - result.offset - 1] = np.nan
        observations = observations._replace(x=x)
    misfits = result.model.doubts(result.start, result.data, observations)
    if any("autocorrelated" in text for text in result.warnings):
        misfits = [text for text in misfits if "autocorrelated" not in text]
    correlated = any("autocorrelated" in text for text in (*result.warnings, *misfits))
    result.warnings += [*_signalling_baseline(result), *misfits, *_idle_sides(result)]
    if result.spread is None or (change := result.spread.change) is None:
        return
    if (change.ratio < 1 and (correlated or misfits)) or result.bounds == (0, 1):
        # Correlated neighbours are close, as are most skewed values; outcomes have no own spread.
        result.spread = result.spread._replace(change=None)
        return
    where = f"samples {change.first} to {change.last}"
    where = f"sample {change.first}" if change.first == change.last else where
    cure = "" if result.start.count_spread else "; --count-spread makes this a signal"
    result.warnings.append(
        f"{spread_change(result)}: in {where} the standard deviation is {change.ratio:.2g} times "
        f"sigma, so the limits and the in-control ARL do not hold{cure}"
    )
