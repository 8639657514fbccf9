"""Measurements that depend on the one before, charted by the errors of forecasting them.

In control those residuals are independent and normal, so a chart has its usual ARL on them
(Alwan and Roberts, 1988).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxspc.charts import Chart, Shewhart
from jaxspc.charts.units import stated
from jaxspc.core import Domain
from jaxspc.io import words
from jaxspc.io.samples import Samples
from jaxspc.monitoring import checks
from jaxspc.monitoring.baseline import single
from jaxspc.monitoring.models.base import DataModel, Standard, ready_chart
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State
from jaxspc.processes import AR1, Process

FEWEST_PAIRS, SHORT, STRONGEST = 8, 50, 0.99


def _fields(standard: Any) -> tuple[float, float, float]:
    process = standard.process
    return float(process.phi), float(process.mean), float(process.sd)


def _settled_unit(standard: Any) -> float:
    """The lasting shift of the mean that moves the residuals by one standard deviation."""
    phi, _, sd = _fields(standard)
    return sd * math.sqrt((1 + phi) / (1 - phi))


def _forecasts(
    x: np.ndarray, phi: float, last: float | None, wait: int
) -> tuple[np.ndarray, np.ndarray]:
    """The latest deviation before each sample, and its weight; `last` came `wait` before x."""
    places = np.arange(len(x))
    latest = np.maximum.accumulate(np.where(np.isnan(x), -wait, places))
    latest = np.r_[-wait, latest[:-1]]
    earlier = np.where(latest < 0, last or 0.0, x[np.maximum(latest, 0)])
    return earlier, np.where((latest < 0) & (last is None), 0.0, phi ** (places - latest))


def _correlation(deviations: np.ndarray, centred: bool) -> float:
    """By least squares on neighbours, less its bias (Marriott and Pope, 1954)."""
    paired = ~np.isnan(deviations[1:] + deviations[:-1])
    before, after = deviations[:-1][paired], deviations[1:][paired]
    if len(before) < FEWEST_PAIRS or not before.any():
        raise ValueError(
            f"process 'ar1' needs a baseline with at least {FEWEST_PAIRS} pairs of neighbouring "
            f"values that vary, got {len(before) if before.any() else 0}"
        )
    phi = before @ after / (before @ before)
    phi += ((1 + 3 * phi) if centred else 2 * phi) / len(before)
    return float(np.clip(phi, -STRONGEST, STRONGEST))


class Autoregressive(DataModel):
    """Of subgroups it models the means. `sigma` is the standard deviation of a sample."""

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        if baseline is None or request.estimator is not None:
            raise ValueError(
                "process 'ar1' is estimated from the baseline's samples: leave out the estimator "
                "and any saved baseline"
            )
        x, target, sigma = baseline.means(baseline.values), request.target, request.sigma
        mean = float(np.nanmean(x)) if target is None else single(target, "target", Domain())
        scale = np.nanmax(np.abs(x - mean)) or 1.0
        deviations, count = (x - mean) / scale, np.count_nonzero(baseline.sizes)
        phi = _correlation(deviations, centred=target is None)
        if sigma is None:
            earlier, weights = _forecasts(deviations, phi, None, 1)
            squares = np.nansum((deviations - weights * earlier) ** 2 / (1 - weights**2))
            sigma = scale * math.sqrt(squares / (count - 1 - (target is None)))
        elif baseline.owners is not None:
            raise ValueError("process 'ar1' models the subgroups' means: leave out the sigma")
        sigma, warnings = single(sigma, "sigma", Domain(0)), []
        if count < SHORT:
            warnings.append(
                f"the baseline is short: {count} samples, where {SHORT} or more are usual for a "
                "correlation, so the true in-control ARL may be far off; use a longer --baseline"
            )
        if count * (1 - phi) < 5:
            warnings.append(
                f"the baseline wanders (phi = {phi:.2f}) too slowly to show a mean: it may hold a "
                "shift or a trend; --baseline FIRST-LAST takes a steady stretch"
            )
        return Standard(AR1(phi, mean, sigma), mean, sigma, model="ar1"), warnings

    def charted(self, standard: Standard) -> Process | None:
        return None

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        chart, change = request.chart, request.change_to
        center, scale = (None, None) if chart is None else stated(chart)
        if center or scale not in (None, 1) or request.units == "data":
            raise ValueError(
                "a chart of residuals counts their standard deviations: leave out its centre, "
                "scale and units"
            )
        if change is not None:
            if change == standard.target:
                raise ValueError(f"change_to must differ from the target, got {change:g}")
            change = (change - standard.target) / _settled_unit(standard)
        return ready_chart(chart, None, request.arl0, change)

    def _forecast(self, start: State, data: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sample's value, its forecast, and the weight in that of the value before."""
        (phi, mean, _), x = _fields(start), data.means(data.values)
        last = None if start.previous is None else start.previous - mean
        wait = start.samples + 1 - start.seen.last if start.seen else 1
        earlier, weights = _forecasts(x - mean, phi, last, wait)
        return x, mean + weights * earlier, weights

    def observe(self, start: State, data: Samples) -> Observations:
        (_, mean, sd), (x, forecasts, weights) = _fields(start), self._forecast(start, data)
        unit = sd * np.sqrt(1 - weights**2)
        # The square of what a lasting shift of one sigma adds to each residual.
        responses = (1 - weights) / (1 + weights)
        if isinstance(start.chart, Shewhart):
            return Observations((x - forecasts) / unit, forecasts, unit, x, responses)
        return Observations((x - forecasts) / unit, mean, _settled_unit(start), x, responses)

    def arl_basis(self, start: State) -> str:
        return ", on the residuals"

    def kind(self, start: State) -> str | None:
        return "AR(1) forecast" if isinstance(start.chart, Shewhart) else None

    def doubts(self, start: State, data: Samples, observations: Observations) -> list[str]:
        known, window = ~np.isnan(observations.x), start.window
        own = known & window.mask(start.samples, len(data)) if window else known
        found = checks.correlated_residuals(observations.x[own], steady=True)
        found = found or checks.correlated_residuals(observations.x[known], steady=False)
        if skewed := checks.skew(observations.x[known]):
            skewed = skewed.replace("the data", "the residuals").rpartition("; ")[0]
        return [text for text in (found, skewed) if text]

    def columns(self, start: State, data: Samples) -> dict[str, Any]:
        x, forecasts, _ = self._forecast(start, data) if len(data) else (np.empty(0),) * 3
        return {"forecast": forecasts, "residual": x - forecasts}

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        phi, mean, sd = _fields(start)
        return [
            ("Process", f"AR(1) with phi = {phi:.3g}, estimated from {source}"),
            ("Target", words.level(mean, sd)),
            ("Sigma", f"{sd:.5g}, and {sd * math.sqrt(1 - phi**2):.5g} about each forecast"),
        ]
