"""Measurements of any shape are charted with the baseline's own values as their distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jaxspc.charts.cusum import Cusum
from jaxspc.io.samples import Samples
from jaxspc.monitoring import findings
from jaxspc.monitoring.default_charts import (
    DEFAULT_ARL0,
    Designed,
    ready_chart,
    usual_fields,
)
from jaxspc.monitoring.dynamic import with_some_limit
from jaxspc.monitoring.models.base import Description, Estimates, Fit, Guarantee
from jaxspc.monitoring.models.measurements import Measurements
from jaxspc.monitoring.observations import Observations, standardised
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import Empirical, Normal

FEW_VALUES = 100


@dataclass(frozen=True)
class EmpiricalEstimates(Estimates):
    """This holds the mean and standard deviation of the baseline's samples."""

    target: float
    sigma: float


class EmpiricalValues(Measurements):
    """Measurements whose process lists the baseline's samples, standardised."""

    name = "empirical"
    guarantee = Guarantee.BOOTSTRAP
    is_unitless = True

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        if baseline is None or settings.gives_normal_estimates:
            raise ValueError(
                "process 'empirical' is taken from the baseline's samples: leave out the target, "
                "sigma, estimator and any saved baseline"
            )
        taken = baseline.sizes > 0
        means, sizes = baseline.means(baseline.values)[taken], baseline.sizes[taken]
        if not np.ptp(means):
            raise ValueError(
                f"every sample of the baseline is {means[0]:g}, which shows no distribution; use "
                "a longer baseline"
            )
        target = float(np.average(means, weights=sizes))
        sigma = math.sqrt(sizes @ (means - target) ** 2 / (len(means) - 1))
        process = Empirical(standardised(baseline, target, sigma, None).x[taken]).merged()
        is_short = len(means) < FEW_VALUES and settings.guarantee is None
        found = [findings.UnknownTails(len(means))] if is_short else []
        return Fit(InControl(process, target, sigma, model=self.name), found)

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        """Return the chart for normal data, with a limit for these."""
        chart, arl0 = settings.chart, settings.arl0
        notes: tuple[str, ...] = ()
        if chart is None:
            chart = Cusum(sided="two" if settings.change_to is None else "upper")
        if settings.change_to is None:
            chart = chart.replace(**usual_fields(chart, None))
        name = chart.limit_field()
        is_open = name in chart.missing()
        if is_open or settings.change_to is not None or not chart.missing():
            settings = settings._replace(
                chart=with_some_limit(chart) if is_open else chart, arl0=None
            )
            chart, notes = super().design(settings, in_control._replace(process=None), data)
        if is_open:
            chart, arl0 = chart.with_fields(**{name: None}), arl0 or DEFAULT_ARL0
        chart, more = ready_chart(chart.centred_on(Normal()), in_control.process, arl0, None)
        return chart, (*notes, *more)

    def observe(self, state: State, data: Samples) -> Observations:
        return standardised(data, *state.in_control.target_and_sigma(), None)

    def describe(self, state: State, data: Samples) -> Description:
        estimates = EmpiricalEstimates(*state.in_control.target_and_sigma())
        return super().describe(state, data)._replace(estimates=estimates)
