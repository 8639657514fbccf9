"""Limits and ARLs are found here for counts whose sizes are drawn at random from those at hand."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxspc.charts import Chart, Cusum
from jaxspc.core import is_user_defined
from jaxspc.design.calibration import calibrate
from jaxspc.io.options import option, python_or_flags
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.default_charts import (
    DEFAULT_ARL0,
    PLAINEST_DOUBLING,
    Designed,
    already_complete,
    is_plain_shewhart,
    ready_chart,
    usual_fields,
)
from jaxspc.monitoring.denominators import Denominators
from jaxspc.monitoring.models.base import exact_arl
from jaxspc.monitoring.models.sized.counting import CountFamily
from jaxspc.monitoring.models.sized.cusums import RateCusum, RateCusumPair
from jaxspc.monitoring.observations import field_value
from jaxspc.processes import Empirical, Normal

Scoring = RateCusum | RateCusumPair


def _observations(
    family: CountFamily, mix: Denominators, ratio: float | None, typical: float
) -> Empirical:
    """Return the distribution of the scores for a ratio, or else of standardised counts.

    Those for a fall are mirrored, so that one compiled upper CUSUM serves both sides.
    """
    counts, sizes, chances = family.mixture(mix)
    if ratio is None:
        return Empirical(family.standardised(counts, sizes), chances)
    return Empirical(np.sign(ratio - 1) * family.score(ratio, counts, sizes, typical), chances)


def shewhart_arl(chart: Chart, family: CountFamily, sizes: ArrayLike, shares: ArrayLike) -> float:
    limit, side = field_value(chart, "limit"), chart.side()
    band = -math.inf if side == "upper" else -limit, math.inf if side == "lower" else limit
    chance = float(family.beyond(*band, np.asarray(sizes)) @ np.asarray(shares))
    if chance < 1e-12:
        raise ValueError("at these sizes a count in control all but never passes the limit")
    return 1 / chance


def _least_limit(chart: Chart, family: CountFamily, mix: Denominators, arl0: float) -> Chart:
    low, high = 0.0, 2 * math.sqrt(arl0)  # By Chebyshev's inequality this is wide enough.
    for _ in range(60):
        tried = chart.with_fields(limit=(middle := (low + high) / 2))
        try:
            is_enough = shewhart_arl(tried, family, mix.sizes, mix.shares) >= arl0
        except ValueError:
            is_enough = True
        low, high = (low, middle) if is_enough else (middle, high)
    return chart.replace(limit=math.ceil(high * 1e6) / 1e6)


@cached
def mixed_arl(chart: Chart, family: CountFamily, mix: Denominators, typical: float) -> float:
    if not isinstance(chart, Scoring):
        return exact_arl(chart, _observations(family, mix, None, typical))
    # When one sum signals the other is all but surely 0, so their false alarms add up.
    rates = (
        1 / exact_arl(side.replace(sided="upper"), _observations(family, mix, ratio, typical))
        for side, ratio in zip(chart.sides(), chart.ratios(), strict=True)
    )
    return 1 / sum(rates)


def _limit(side: Cusum, ratio: float, family: CountFamily, mix: Denominators, arl0: float) -> float:
    scores = _observations(family, mix, ratio, mix.typical)
    return float(calibrate(side.replace(h=None, sided="upper"), arl0, process=scores).h)


def _pair(family: CountFamily, mix: Denominators, arl0: float) -> Designed:
    mean, sd = family.rate * mix.typical, float(family.sd(mix.typical))
    # The share of the mean by which a small change of the rate, or of the odds, moves it.
    response = 1 - family.rate * family.is_binomial
    ratio, change = 2.0, "a doubling and a halving"
    if mean * response > PLAINEST_DOUBLING * sd:
        ratio = float(f"{sd / (mean * response):.2g}") + 1
        change = "a rise and a fall by one standard deviation"
    shewhart = python_or_flags("Shewhart(3, sided='two')", "--chart shewhart --limit 3")
    chart = RateCusumPair(ratio, 1.0, 1.0)
    sides = zip(chart.sides(), chart.ratios(), strict=True)
    return RateCusumPair(ratio, *(_limit(*one, family, mix, 2 * arl0) for one in sides)), (
        f"no chart was given, so the likelihood-ratio CUSUMs for {change} were designed, for ARL0 "
        f"{arl0:g} together; {option('change_to', 'X')} looks for one change, and {shewhart} "
        f"gives the {'p' if family.is_binomial else 'u'} chart",
    )


def _for_change(chart: Chart, family: CountFamily, changed: float) -> RateCusum:
    if (
        not isinstance(chart, Cusum)
        or is_user_defined(chart)
        or chart.k is not None
        or chart.center
    ):
        raise ValueError(
            f"{option('change_to')} sets the scores of a CUSUM; leave out {option('k')} and other "
            "charts"
        )
    if not 0 < changed < (1 if family.is_binomial else math.inf) or changed == family.rate:
        what = "a proportion between 0 and 1" if family.is_binomial else "a rate above 0"
        raise ValueError(f"change_to must be {what}, other than {family.rate:g}; got {changed:g}")
    if chart.sided == "two" or (chart.sided == "lower" and changed > family.rate):
        raise ValueError(
            f"{option('change_to', changed)} sets the side; leave out {option('sided')}"
        )
    return RateCusum(family.ratio_to(changed), chart.h, head_start=chart.head_start)


@cached
def designed(
    chart: Chart | None,
    family: CountFamily,
    mix: Denominators,
    arl0: float | None,
    change_to: float | None,
) -> Designed:
    """Return the chart with all that it lacks filled in, and notes that say so."""
    goal, notes = arl0 or DEFAULT_ARL0, []
    if change_to is not None:
        chart = _for_change(Cusum() if chart is None else chart, family, change_to)
        notes.append(f"the scores are those of the likelihood ratio for a change to {change_to:g}")
    elif chart is None:
        return _pair(family, mix, goal)
    if not isinstance(chart, Scoring):
        chart = chart.replace(**usual_fields(chart, None)).centred_on(Normal())
    if not chart.missing():
        if arl0 is not None:
            raise already_complete()
        return chart, tuple(notes)
    if isinstance(chart, RateCusum):
        chart = chart.replace(h=_limit(chart.sides()[0], float(chart.ratio), family, mix, goal))
    elif is_plain_shewhart(chart):
        chart = _least_limit(chart, family, mix, goal)
    else:
        return ready_chart(chart, _observations(family, mix, None, mix.typical), goal, None)
    return chart, (*notes, f"calibrated {chart.limit_field()} for an in-control ARL of {goal:g}")
