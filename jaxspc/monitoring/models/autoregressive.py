"""Measurements that depend on the one before are charted by the errors of forecasting them.

In control those residuals are independent and normal, so a chart has its usual ARL on them
(Alwan and Roberts, 1988).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxspc.charts.units import stated
from jaxspc.core import Domain
from jaxspc.io.samples import Samples
from jaxspc.monitoring import checks, findings
from jaxspc.monitoring.baseline import single
from jaxspc.monitoring.default_charts import Designed, is_shewhart, ready_chart
from jaxspc.monitoring.findings import Finding, Subject
from jaxspc.monitoring.models.base import (
    DataModel,
    Description,
    Estimates,
    Fit,
    present,
)
from jaxspc.monitoring.observations import (
    Observations,
)
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import AR1, Process

FEWEST_PAIRS, SHORT, STRONGEST = 8, 50, 0.99


@dataclass(frozen=True)
class AutoregressiveEstimates(Estimates):
    """This holds the lag-1 correlation, and the mean and standard deviation of a sample."""

    phi: float
    mean: float
    sd: float


def _fields(process: Process | None) -> tuple[float, float, float]:
    assert isinstance(process, AR1)
    return float(process.phi), float(process.mean), float(process.sd)


def _settled_unit(process: Process | None) -> float:
    """Return the lasting shift of the mean that moves the residuals by one standard deviation."""
    phi, _, sd = _fields(process)
    return sd * math.sqrt((1 + phi) / (1 - phi))


def _forecasts(
    x: np.ndarray, phi: float, last: float | None, wait: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the latest deviation before each sample, and its weight in the forecast.

    The deviation `last` came `wait` samples before the first of `x`.
    """
    places = np.arange(len(x))
    latest = np.maximum.accumulate(np.where(np.isnan(x), -wait, places))
    latest = np.r_[-wait, latest[:-1]]
    earlier = np.where(latest < 0, last or 0.0, x[np.maximum(latest, 0)])
    return earlier, np.where((latest < 0) & (last is None), 0.0, phi ** (places - latest))


def _correlation(deviations: np.ndarray, centred: bool) -> float:
    """Estimate phi by least squares on neighbours, less its bias (Marriott and Pope, 1954)."""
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
    """AR(1) values, or means of subgroups. `sigma` is the standard deviation of a sample."""

    name = "ar1"
    charts_residuals = True

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        if baseline is None or settings.estimator is not None:
            raise ValueError(
                "process 'ar1' is estimated from the baseline's samples: leave out the estimator "
                "and any saved baseline"
            )
        x, target, sigma = baseline.means(baseline.values), settings.target, settings.sigma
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
        sigma = single(sigma, "sigma", Domain(0))
        found: list[Finding] = []
        if count < SHORT:
            found.append(findings.ShortBaseline(int(count), SHORT, "correlation"))
        if count * (1 - phi) < 5:
            found.append(findings.UnsteadyBaseline(phi))
        return Fit(InControl(AR1(phi, mean, sigma), mean, sigma, model=self.name), found)

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        chart, change = settings.chart, settings.change_to
        center, scale = (None, None) if chart is None else stated(chart)
        if center or scale not in (None, 1) or settings.units == "data":
            raise ValueError(
                "a chart of residuals counts their standard deviations: leave out its centre, "
                "scale and units"
            )
        if change is not None:
            if change == in_control.target:
                raise ValueError(f"change_to must differ from the target, got {change:g}")
            change = (change - in_control.target_and_sigma()[0]) / _settled_unit(in_control.process)
        return ready_chart(chart, None, settings.arl0, change)

    def _forecast(self, state: State, data: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each sample's value, its forecast, and the weight in that of the value before."""
        (phi, mean, _), x = _fields(state.process), data.means(data.values)
        last = None if state.previous is None else state.previous - mean
        wait = state.samples + 1 - state.seen.last if state.seen else 1
        earlier, weights = _forecasts(x - mean, phi, last, wait)
        return x, mean + weights * earlier, weights

    def observe(self, state: State, data: Samples) -> Observations:
        (_, mean, sd), (x, forecasts, weights) = _fields(state.process), self._forecast(state, data)
        unit = sd * np.sqrt(1 - weights**2)
        # The square of what a lasting shift of one sigma adds to each residual.
        responses = (1 - weights) / (1 + weights)
        if is_shewhart(state.chart):
            return Observations((x - forecasts) / unit, forecasts, unit, x, responses)
        return Observations(
            (x - forecasts) / unit, mean, _settled_unit(state.process), x, responses
        )

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        known, window = ~np.isnan(observations.x), state.window
        own = known & window.mask(state.samples, len(data)) if window else known
        residuals = observations.x[known]
        correlated = checks.correlated_residuals(observations.x[own], steady=True)
        correlated = correlated or checks.correlated_residuals(residuals, steady=False)
        return present(correlated, checks.skew(residuals, Subject.RESIDUALS))

    def _columns(self, state: State, data: Samples) -> dict[str, np.ndarray]:
        x, forecasts, _ = self._forecast(state, data) if len(data) else (np.empty(0),) * 3
        return {"forecast": forecasts, "residual": x - forecasts}

    def describe(self, state: State, data: Samples) -> Description:

        target, sigma = state.in_control.target_and_sigma()
        return Description.of(data, AutoregressiveEstimates(*_fields(state.process)))._replace(
            target=target,
            sigma=sigma,
            centre=target,
            chart_name="AR(1) forecast" if is_shewhart(state.chart) else None,
            arl_assumption="on the residuals",
            columns=partial(self._columns, state, data),
        )
