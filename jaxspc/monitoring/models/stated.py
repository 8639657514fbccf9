"""Counts, variances and times from a process that is given whole, charted as they are."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxspc.monitoring import checks, units
from jaxspc.monitoring.models.base import Model, Standard
from jaxspc.monitoring.request import Request
from jaxspc.monitoring.samples import Samples
from jaxspc.monitoring.spread import Spread, watch_spread
from jaxspc.monitoring.state import State
from jaxspc.plots.canvas import short_name
from jaxspc.processes import Binomial, Exponential, Normal, Poisson


class Stated(Model):
    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        return Standard(request.process), []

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
