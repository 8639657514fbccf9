"""Outcomes of 0 and 1 are charted here against each one's predicted risk."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from jaxspc.charts import Chart, Cusum
from jaxspc.charts.risk_adjusted import RiskAdjustedCusum
from jaxspc.io.options import option
from jaxspc.io.samples import Samples
from jaxspc.monitoring import findings
from jaxspc.monitoring.default_charts import DEFAULT_ARL0, Designed, ready_chart
from jaxspc.monitoring.findings import Finding
from jaxspc.monitoring.models.base import (
    Bounds,
    ChartInput,
    DataModel,
    Description,
    Estimates,
    Events,
    Fit,
)
from jaxspc.monitoring.observations import Observations, field_value, location_and_scale
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.numerics.carrying import Law
from jaxspc.processes import RiskMix

NAME = "risk"
# The name of the column that holds the running total of outcomes less risks.
EXCESS = "observed less expected"
USUAL_ODDS_RATIO = 2.0
FEW_EVENTS = 5
# The ARL is about inversely proportional to the mean risk, so it is off by as much.
CHANGED_MIX = 1.25


@dataclass(frozen=True)
class RiskEstimates(Estimates):
    """This holds the mean of the risks for which the limit was set. Dynamic limits need none."""

    mean_risk: float | None
    is_estimated: bool


def _checked_risks(data: Samples) -> np.ndarray:
    """Return the risks, and refuse by its row any risk or outcome that is impossible."""
    if "risk" not in data.sides:
        raise ValueError(
            f"a risk-adjusted chart needs each sample's predicted risk: give {option('risk')}"
        )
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
    """Return the risks and outcomes of the samples that have both."""
    return data.sides["risk"][data.present], data.values[data.present]


def _scores(chart: Chart, risks: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Return the log-likelihood ratios, negated for a chart that looks for improvement."""
    assert isinstance(chart, RiskAdjustedCusum)
    sign = 1 if field_value(chart, "odds_ratio") > 1 else -1
    return sign * np.asarray(chart.score((risks, outcomes)))


def _columns(data: Samples) -> dict[str, np.ndarray]:
    excess = data.values - data.sides["risk"]
    running = np.where(np.isnan(excess), np.nan, np.nancumsum(excess))
    return {"risk": data.sides["risk"], EXCESS: running}


class RiskAdjusted(DataModel):
    """Outcomes with risks. The baseline gives the mix of risks, and its outcomes are not used."""

    name = NAME
    classes = (RiskAdjustedCusum, RiskMix)
    roles: ClassVar = {"risk": "risks"}
    estimates_level = False
    is_unitless = True
    dynamic_chart = dynamic_chart_for_change = RiskAdjustedCusum()

    def prepare(self, settings: Settings, data: Samples) -> tuple[Settings, Samples]:
        if not isinstance(settings.process, RiskMix | None) and settings.process != NAME:
            raise ValueError(
                f"the risks say what is in control: leave out the process, got {settings.process!r}"
            )
        if settings.process is None and settings.state is None:
            settings = settings._replace(process=NAME)
        # An outcome without a risk cannot be scored, and so is missing.
        values = np.where(np.isnan(_checked_risks(data)), np.nan, data.values)
        return settings, dataclasses.replace(data, values=values)

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        is_given = isinstance(settings.process, RiskMix)
        if settings.gives_normal_estimates or (
            settings.baseline is not None and (is_given or baseline is None)
        ):
            raise ValueError(
                "the risks say what is in control: leave out the target, sigma and estimator, and "
                "give either the baseline's samples or a RiskMix"
            )
        if is_given:
            return Fit(InControl(settings.given_process))
        assert baseline is not None
        risks = _known(baseline)[0]
        if not (risks * (1 - risks)).any():
            raise ValueError("the baseline needs a risk between 0 and 1, but it has none")
        expected = min(risks.sum(), (1 - risks).sum())
        is_short = expected < FEW_EVENTS and not settings.dynamic
        found = [findings.FewExpectedEvents(expected)] if is_short else []
        return Fit(InControl(RiskMix(risks).merged(), model=NAME), found)

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        chart = RiskAdjustedCusum() if settings.chart is None else settings.chart
        notes: list[str] = []
        if not isinstance(chart, RiskAdjustedCusum):
            raise ValueError(f"outcomes with risks need a RiskAdjustedCusum, got {chart!r}")
        if chart.odds_ratio is None:
            given = settings.change_to
            chart = chart.replace(odds_ratio=USUAL_ODDS_RATIO if given is None else given)
            if given is None:
                notes.append(
                    f"the chart looks for doubled odds; {option('odds_ratio', 0.5)} for halved ones"
                )
        elif settings.change_to is not None:
            raise ValueError(
                f"{option('change_to')} sets the odds ratio; leave out {option('odds_ratio')}"
            )
        arl0 = settings.arl0 or (DEFAULT_ARL0 if chart.h is None else None)
        chart, more = ready_chart(chart, in_control.process, arl0, None)
        return chart, (*notes, *more)

    def observe(self, state: State, data: Samples) -> Observations:
        scores = _scores(state.chart, data.sides["risk"], data.values)
        # With no origin no new mean is estimated: a mean of scores would say nothing.
        return Observations(scores, math.nan, 1.0, data.values)

    def chart_input(self, state: State, data: Samples) -> ChartInput:
        chart = state.chart
        assert isinstance(chart, RiskAdjustedCusum)

        def distributions() -> Iterator[Law]:
            risks = data.sides["risk"][:, None]
            return map(Law, _scores(chart, risks, np.arange(2.0)), np.hstack([1 - risks, risks]))

        side = "upper" if field_value(chart, "odds_ratio") > 1 else "lower"
        plain = Cusum(0.0, chart.h, sided=side, head_start=chart.head_start)
        return ChartInput(plain, (), distributions)

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        (risks, outcomes), mix = _known(data), state.process
        found: list[Finding] = []
        if impossible := int(np.count_nonzero(abs(outcomes - risks) == 1)):
            found.append(findings.ImpossibleOutcomes(impossible))
        if state.dynamic is None and isinstance(mix, RiskMix) and len(risks) >= 30:
            variances, usual_risks = risks * (1 - risks), np.asarray(mix.risks)
            usual = float(np.average(usual_risks * (1 - usual_risks), weights=mix.weights))
            now, error = float(variances.mean()), variances.std() / math.sqrt(len(risks))
            is_far = not usual / CHANGED_MIX < now < usual * CHANGED_MIX
            if is_far and abs(now - usual) > 3 * error:
                found.append(findings.ChangedRisks(shortens_arl=now > usual))
        return found

    def describe(self, state: State, data: Samples) -> Description:

        (risks, outcomes), mean_risk = _known(data), None
        if state.dynamic is None and state.process is not None:
            mean_risk = (location_and_scale(state.process) or (None,))[0]
        return Description.of(data, RiskEstimates(mean_risk, state.model is not None))._replace(
            bounds=Bounds(0.0, 1.0),
            events=Events(outcomes.sum(), risks.sum()),
            columns=partial(_columns, data),
        )
