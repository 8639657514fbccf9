"""Measurements of any shape, whose distribution is that of the baseline's own values."""

from __future__ import annotations

import math

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.cusum import Cusum
from jaxspc.design.estimated.bootstrap import bootstrapped
from jaxspc.io import words
from jaxspc.io.samples import Samples
from jaxspc.monitoring import checks
from jaxspc.monitoring import observations as units
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.default_charts import DEFAULT_ARL0, usual_fields
from jaxspc.monitoring.dynamic import with_some_limit
from jaxspc.monitoring.models.base import Standard, ready_chart
from jaxspc.monitoring.models.measurements import Measurements
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State
from jaxspc.processes import Empirical, Normal

FEW_VALUES = 100


@cached
def _widened(chart: Chart, process: Empirical, arl0: float, probability: float) -> Chart:
    values = np.repeat(process.values, process.weights.astype(int))
    return bootstrapped(chart, values, arl0, probability)


class EmpiricalValues(Measurements):
    """The process lists the baseline's samples in standard deviations from their mean."""

    is_unitless = True

    @staticmethod
    def widened(start: State, arl0: float, probability: float) -> Chart:
        assert isinstance(start.process, Empirical)
        return _widened(start.chart, start.process, arl0, probability)

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        if baseline is None or (request.target, request.sigma, request.estimator) != (None,) * 3:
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
        process = Empirical(units.standardised(baseline, target, sigma, None).x[taken]).merged()
        warnings = []
        if len(means) < FEW_VALUES and request.guarantee is None:
            warnings.append(
                f"{len(means)} samples say little about the tails, so the true in-control ARL may "
                "be far shorter; use a longer --baseline, or --guarantee 0.9"
            )
        return Standard(process, target, sigma, model="empirical"), warnings

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        """The chart for normal data, with a limit for these."""
        chart, arl0 = request.chart, request.arl0
        notes: tuple[str, ...] = ()
        if chart is None:
            chart = Cusum(sided="two" if request.change_to is None else "upper")
        if request.change_to is None:
            chart = chart.replace(**usual_fields(chart, None))
        name = chart.limit_field()
        is_open = name in chart.missing()
        if is_open or request.change_to is not None or not chart.missing():
            request = request._replace(
                chart=with_some_limit(chart) if is_open else chart, arl0=None
            )
            chart, notes = super().chart(request, standard._replace(process=None), data)
        if is_open:
            chart, arl0 = chart.with_fields(**{name: None}), arl0 or DEFAULT_ARL0
        chart, more = ready_chart(chart.centred_on(Normal()), standard.process, arl0, None)
        return chart, (*notes, *more)

    def observe(self, start: State, data: Samples) -> units.Observations:
        assert start.target is not None
        assert start.sigma is not None
        return units.standardised(data, start.target, start.sigma, None)

    def doubts(self, start: State, data: Samples, observations: units.Observations) -> list[str]:
        found = checks.autocorrelation(observations.x[~np.isnan(observations.x)])
        return [found] if found else []

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        assert start.target is not None
        return [
            ("Target", f"{words.level(start.target, start.sigma)} (mean of {source})"),
            ("Sigma", f"{start.sigma:.5g} (their standard deviation)"),
            ("Process", "the baseline's own values, with no assumption of normality"),
        ]
