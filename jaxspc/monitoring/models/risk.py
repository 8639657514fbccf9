"""Outcomes of 0 and 1, each with a predicted risk."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxspc.charts import Chart, Cusum
from jaxspc.charts.risk_adjusted import RiskAdjustedCusum
from jaxspc.io.samples import Samples
from jaxspc.monitoring import observations as units
from jaxspc.monitoring.default_charts import DEFAULT_ARL0
from jaxspc.monitoring.models.base import DataModel, Standard, ready_chart
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State
from jaxspc.numerics.carrying import Law
from jaxspc.processes import RiskMix

NAME = "risk"
USUAL_ODDS_RATIO = 2.0
FEW_EVENTS = 5
# The ARL is about inversely proportional to the mean risk, so it is off by as much.
CHANGED_MIX = 1.25


def has_risks(chart: Any, process: Any) -> bool:
    is_named = isinstance(process, str) and process == NAME
    return is_named or isinstance(chart, RiskAdjustedCusum) or isinstance(process, RiskMix)


def _checked_risks(data: Samples) -> np.ndarray:
    """The risks, which like the outcomes are refused by their row where they are impossible."""
    if "risk" not in data.sides:
        raise ValueError("a risk-adjusted chart needs each sample's predicted risk: give --risk")
    if data.owners is not None:
        raise ValueError("a risk-adjusted chart takes one outcome a row, got subgroups")
    risks, outcomes = data.sides["risk"], data.values
    if (wrong := (risks < 0) | (risks > 1)).any():
        index = int(np.argmax(wrong))
        place = data.place(index).partition(", column")[0]
        hint = "; divide percentages by 100" if 1 < np.nanmax(risks) <= 100 else ""
        raise ValueError(f"{place}: a risk must be from 0 to 1, got {risks[index]:.15g}{hint}")
    if (wrong := data.present & (outcomes != 0) & (outcomes != 1)).any():
        index = int(np.argmax(wrong))
        raise ValueError(
            f"{data.place(index)}: an outcome must be 0 or 1, got {outcomes[index]:.15g}"
        )
    return risks


def _known(data: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The risks and outcomes of the samples that have both."""
    return data.sides["risk"][data.present], data.values[data.present]


def _sign(chart: Any) -> int:
    return 1 if chart.odds_ratio > 1 else -1


class RiskAdjusted(DataModel):
    """The baseline gives the mix of risks, and nothing is estimated from its outcomes."""

    estimates_level = False
    is_unitless = True
    dynamic_chart = RiskAdjustedCusum()

    def prepare(self, request: Request, data: Samples) -> tuple[Request, Samples]:
        if not isinstance(request.process, RiskMix | None) and request.process != NAME:
            raise ValueError(
                f"the risks say what is in control: leave out the process, got {request.process!r}"
            )
        if request.process is None and request.state is None:
            request = request._replace(process=NAME)
        # An outcome without a risk cannot be scored, and so is missing.
        values = np.where(np.isnan(_checked_risks(data)), np.nan, data.values)
        return request, dataclasses.replace(data, values=values)

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        is_given = isinstance(request.process, RiskMix)
        if (request.target, request.sigma, request.estimator) != (None,) * 3 or (
            request.baseline is not None and (is_given or baseline is None)
        ):
            raise ValueError(
                "the risks say what is in control: leave out the target, sigma and estimator, and "
                "give either the baseline's samples or a RiskMix"
            )
        if is_given:
            return Standard(request.process), []
        assert baseline is not None
        risks = _known(baseline)[0]
        if not (risks * (1 - risks)).any():
            raise ValueError("the baseline needs a risk between 0 and 1, but it has none")
        warnings, expected = [], min(risks.sum(), (1 - risks).sum())
        if expected < FEW_EVENTS and not request.dynamic:
            warnings.append(
                f"the baseline expects too few events ({expected:.2g}) to say much about the mix "
                "of risks; use a longer --baseline, or --dynamic, which needs no mix"
            )
        return Standard(RiskMix(risks).merged(), model=NAME), warnings

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        chart, notes = RiskAdjustedCusum() if request.chart is None else request.chart, []
        if not isinstance(chart, RiskAdjustedCusum):
            raise ValueError(f"outcomes with risks need a RiskAdjustedCusum, got {chart!r}")
        if chart.odds_ratio is None:
            given = request.change_to
            chart = chart.replace(odds_ratio=USUAL_ODDS_RATIO if given is None else given)
            if given is None:
                notes.append("the chart looks for doubled odds; --odds-ratio 0.5 for halved ones")
        elif request.change_to is not None:
            raise ValueError("--change-to sets the odds ratio; leave out --odds-ratio")
        arl0 = request.arl0 or (DEFAULT_ARL0 if chart.h is None else None)
        chart, more = ready_chart(chart, standard.process, arl0, None)
        return chart, (*notes, *more)

    def observe(self, start: State, data: Samples) -> units.Observations:
        chart: Any = start.chart
        scores = _sign(chart) * chart.score((data.sides["risk"], data.values))
        # With no origin no new mean is estimated: a mean of scores would say nothing.
        return units.Observations(scores, math.nan, 1.0, data.values)

    def fed(self, start: State) -> Chart:
        chart: Any = start.chart
        side = "upper" if _sign(chart) > 0 else "lower"
        return Cusum(0.0, chart.h, sided=side, head_start=chart.head_start)

    def laws(self, start: State, data: Samples) -> Iterator[Law]:
        chart: Any = start.chart
        risks = data.sides["risk"][:, None]
        scores = _sign(chart) * chart.score((risks, np.arange(2.0)))
        return map(Law, scores, np.hstack([1 - risks, risks]))

    def doubts(self, start: State, data: Samples, observations: units.Observations) -> list[str]:
        (risks, outcomes), found = _known(data), []
        if (surprises := np.count_nonzero(abs(outcomes - risks) == 1)) > 0:
            found.append(f"{surprises:,} of the outcomes had a predicted chance of exactly 0")
        if start.dynamic is None and start.process is not None and len(risks) > 1:
            usual, spread = (
                float(np.average(p * (1 - p), weights=weights))
                for p, weights in ((start.process.risks, start.process.weights), (risks, None))  # type: ignore[attr-defined]
            )
            error = (risks * (1 - risks)).std() / math.sqrt(len(risks))
            is_far = not usual / CHANGED_MIX < spread < usual * CHANGED_MIX
            if is_far and abs(spread - usual) > 3 * error and len(risks) >= 30:
                found.append(
                    "these risks differ from the mix for which the limit was set, so the "
                    f"in-control ARL is {'shorter' if spread > usual else 'longer'} than stated; "
                    "--dynamic follows the risks"
                )
        return found

    def bounds(self, start: State, data: Samples) -> tuple[Any, Any]:
        return 0.0, 1.0

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        if start.dynamic is not None or start.process is None:
            return []
        whose = "given" if start.model is None else f"those of {source}"
        return [("Risks", f"{whose}, {float(start.process.moments()[0]):.3g} on average")]

    def findings(self, start: State, data: Samples) -> list[tuple[str, str]]:
        risks, outcomes = _known(data)
        return [("Events", f"{outcomes.sum():,.0f} observed, {risks.sum():,.1f} expected")]

    def columns(self, start: State, data: Samples) -> dict[str, np.ndarray]:
        excess = data.values - data.sides["risk"]
        running = np.where(np.isnan(excess), np.nan, np.nancumsum(excess))
        return {"risk": data.sides["risk"], "observed less expected": running}
