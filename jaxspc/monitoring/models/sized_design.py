"""Limits and ARLs for counts whose sizes are drawn at random from those at hand."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxspc.charts import Chart, Cusum, Shewhart
from jaxspc.design.calibration import calibrate
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.default_charts import DEFAULT_ARL0, PLAINEST_DOUBLING, usual_fields
from jaxspc.monitoring.denominators import Counting, Denominators
from jaxspc.monitoring.models.base import exact_arl, ready_chart
from jaxspc.monitoring.models.scores import RateCusum, RateCusumPair
from jaxspc.processes import Empirical, Normal

Scoring = RateCusum | RateCusumPair
Designed = tuple[Chart, tuple[str, ...]]


def is_plain_shewhart(chart: Any) -> bool:
    return type(chart) is Shewhart and not chart.runs


def _observations(counting: Counting, mix: Denominators, ratio: Any, typical: float) -> Empirical:
    """The scores for a ratio, or without one the standardised counts.

    Those for a fall are mirrored, so that one compiled upper CUSUM serves both sides.
    """
    counts, sizes, chances = counting.mixture(mix)
    if ratio is None:
        return Empirical(counting.standardised(counts, sizes), chances)
    return Empirical(np.sign(ratio - 1) * counting.score(ratio, counts, sizes, typical), chances)


def shewhart_arl(chart: Any, counting: Counting, sizes: Any, shares: Any) -> float:
    limit, side = float(chart.limit), chart.side()
    band = -math.inf if side == "upper" else -limit, math.inf if side == "lower" else limit
    chance = float(counting.beyond(*band, np.asarray(sizes)) @ np.asarray(shares))
    if chance < 1e-12:
        raise ValueError("at these sizes a count in control all but never passes the limit")
    return 1 / chance


def _least_limit(chart: Chart, counting: Counting, mix: Denominators, arl0: float) -> Chart:
    low, high = 0.0, 2 * math.sqrt(arl0)  # By Chebyshev's inequality this is wide enough.
    for _ in range(60):
        tried = chart.with_fields(limit=(middle := (low + high) / 2))
        try:
            is_enough = shewhart_arl(tried, counting, mix.sizes, mix.shares) >= arl0
        except ValueError:
            is_enough = True
        low, high = (low, middle) if is_enough else (middle, high)
    return chart.replace(limit=math.ceil(high * 1e6) / 1e6)


@cached
def mixed_arl(chart: Chart, counting: Counting, mix: Denominators, typical: float) -> float:
    if not isinstance(chart, Scoring):
        return exact_arl(chart, _observations(counting, mix, None, typical))
    # When one sum signals the other is all but surely 0, so their false alarms add up.
    rates = (
        1 / exact_arl(side.replace(sided="upper"), _observations(counting, mix, ratio, typical))
        for side, ratio in zip(chart.sides(), chart.ratios(), strict=True)
    )
    return 1 / sum(rates)


def _limit(side: Cusum, ratio: float, counting: Counting, mix: Denominators, arl0: float) -> float:
    scores = _observations(counting, mix, ratio, mix.typical)
    return float(calibrate(side.replace(h=None, sided="upper"), arl0, process=scores).h)


def _pair(counting: Counting, mix: Denominators, arl0: float) -> Designed:
    mean, sd = counting.rate * mix.typical, float(counting.sd(mix.typical))
    # The share of the mean by which a small change of the rate, or of the odds, moves it.
    response = 1 - counting.rate * counting.among
    ratio, change = 2.0, "a doubling and a halving"
    if mean * response > PLAINEST_DOUBLING * sd:
        ratio = float(f"{sd / (mean * response):.2g}") + 1
        change = "a rise and a fall by one standard deviation"
    chart = RateCusumPair(ratio, 1.0, 1.0)
    sides = zip(chart.sides(), chart.ratios(), strict=True)
    return RateCusumPair(ratio, *(_limit(*one, counting, mix, 2 * arl0) for one in sides)), (
        f"no chart was given, so the likelihood-ratio CUSUMs for {change} were designed, for ARL0 "
        f"{arl0:g} together; --change-to X looks for one change, and --chart shewhart --limit 3 "
        f"gives the {'p' if counting.among else 'u'} chart",
    )


def _for_change(chart: Any, counting: Counting, changed: float) -> RateCusum:
    if type(chart) is not Cusum or chart.k is not None or chart.center:
        raise ValueError("--change-to sets the scores of a CUSUM; leave out --k and other charts")
    if not 0 < changed < (1 if counting.among else math.inf) or changed == counting.rate:
        what = "a proportion between 0 and 1" if counting.among else "a rate above 0"
        raise ValueError(f"change_to must be {what}, other than {counting.rate:g}; got {changed:g}")
    if chart.sided == "two" or (chart.sided == "lower" and changed > counting.rate):
        raise ValueError(f"--change-to {changed:g} sets the side; leave out --sided")
    return RateCusum(counting.ratio_to(changed), chart.h, head_start=chart.head_start)


@cached
def designed(
    chart: Any, counting: Counting, mix: Denominators, arl0: float | None, change_to: float | None
) -> Designed:
    """The chart with all that it lacks filled in, and notes that say so."""
    goal, notes = arl0 or DEFAULT_ARL0, []
    if change_to is not None:
        chart = _for_change(Cusum() if chart is None else chart, counting, change_to)
        notes.append(f"the scores are those of the likelihood ratio for a change to {change_to:g}")
    elif chart is None:
        return _pair(counting, mix, goal)
    if not isinstance(chart, Scoring):
        chart = chart.replace(**usual_fields(chart, None)).centred_on(Normal())
    if not chart.missing():
        if arl0 is not None:
            raise ValueError(
                "--arl0 sets the limit of a chart that lacks one; this one is complete"
            )
        return chart, tuple(notes)
    if isinstance(chart, RateCusum):
        chart = chart.replace(h=_limit(chart.sides()[0], float(chart.ratio), counting, mix, goal))
    elif is_plain_shewhart(chart):
        chart = _least_limit(chart, counting, mix, goal)
    else:
        return ready_chart(chart, _observations(counting, mix, None, mix.typical), goal, None)
    return chart, (*notes, f"calibrated {chart.limit_field()} for an in-control ARL of {goal:g}")
