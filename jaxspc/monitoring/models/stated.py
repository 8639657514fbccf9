"""Counts, variances and times from a process that is given whole, charted as they are."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxspc.charts import Chart, Shewhart
from jaxspc.io.samples import Samples
from jaxspc.io.tables.events import EVENT, gaps
from jaxspc.io.words import short_name
from jaxspc.monitoring import checks
from jaxspc.monitoring import observations as units
from jaxspc.monitoring.models.base import DataModel, Standard
from jaxspc.monitoring.models.rare import (
    takes_gaps,
    wants_probability_limits,
    with_probability_limits,
)
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.spread import Spread, watch_spread
from jaxspc.monitoring.state import State
from jaxspc.processes import Binomial, Exponential, Gamma, Geometric, Normal, Poisson


def _rounded_gaps(chart: Any, gaps: np.ndarray) -> str | None:
    """In whole days a gap is 0 far more often than it is under a lower limit of some hours."""
    lower = chart.center - chart.limit * chart.scale
    if chart.sided == "upper" or not 0 < lower < 0.5 or (gaps % 1).any() or gaps.all():
        return None
    return (
        f"the gaps are whole numbers and the lower limit is {lower:.2g}, so every 0 signals, "
        "which is more often than stated; --process geometric charts whole days or cases"
    )


class Stated(DataModel):
    def prepare(self, request: Request, data: Samples) -> tuple[Request, Samples]:
        if EVENT not in data.sides:
            return request, data
        state = request.state
        process = request.process if state is None else state.process
        whole = isinstance(process, Geometric) or process == "geometric"
        return request, gaps(data, state and state.seen and state.seen.until, whole)

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        return Standard(request.process), []

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        process, change = standard.process, request.change_to
        is_shewhart = wants_probability_limits(request.chart, process, standard.model is not None)
        if is_shewhart and change is None and not request.dynamic:
            return with_probability_limits(request.chart, process, request.arl0)
        if change is not None and isinstance(process, Gamma):
            # The user names a mean, and it is the scale that shifts.
            request = request._replace(change_to=change / float(process.shape))
        return super().chart(request, standard, data)

    def kind(self, start: State) -> str | None:
        if isinstance(start.chart, Shewhart) and takes_gaps(start.process):
            return "g" if isinstance(start.process, Geometric) else "t"
        return None

    def observe(self, start: State, data: Samples) -> units.Observations:
        assert start.process is not None
        return units.raw(data, start.process)

    def doubts(self, start: State, data: Samples, observations: units.Observations) -> list[str]:
        x, process, found = observations.x[~np.isnan(observations.x)], start.process, None
        if isinstance(process, Poisson | Binomial):
            found = checks.overdispersion(
                x, float(process.n) if isinstance(process, Binomial) else None
            )
        elif isinstance(process, Exponential):
            found = checks.not_exponential(x)
        elif isinstance(process, Normal):
            found = checks.not_measurements(x) or checks.skew(x)
        if self.kind(start) == "t" and not start.dynamic:
            found = _rounded_gaps(start.chart, x) or found
        if self.bounds(start, data)[0] == 0:
            # Otherwise a few large values would decide the correlation.
            x = np.sqrt(x)
        return [text for text in (found, checks.autocorrelation(x)) if text]

    def spread(self, start: State, data: Samples) -> Spread | None:
        process = start.process
        return watch_spread(start, data, float(process.sd)) if isinstance(process, Normal) else None

    def centre(self, start: State) -> float | None:
        assert start.process is not None
        return (units.location_and_scale(start.process) or (None,))[0]

    def bounds(self, start: State, data: Samples) -> tuple[Any, Any]:
        assert start.process is not None
        low, high = start.process.support()
        high = start.process.n if isinstance(start.process, Binomial) else high
        return None if low is None else float(low), None if high is None else float(high)

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        assert start.process is not None
        return [("Process", short_name(start.process))]
