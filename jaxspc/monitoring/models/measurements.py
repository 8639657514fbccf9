"""Measurements are charted by their distance from a target, in units of sigma."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.units import Units, for_standardised_data, middle_of, stated
from jaxspc.core import Domain
from jaxspc.io.options import option
from jaxspc.io.samples import Samples
from jaxspc.io.words import short_name
from jaxspc.monitoring import checks
from jaxspc.monitoring.baseline import Baseline, fit_baseline, single
from jaxspc.monitoring.default_charts import Designed, ready_chart
from jaxspc.monitoring.findings import Finding
from jaxspc.monitoring.models.base import (
    Bounds,
    DataModel,
    Description,
    Estimates,
    Fit,
    Statistics,
    present,
)
from jaxspc.monitoring.observations import Observations, require_standardisable, standardised
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.spread import watch_spread
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import ObservationKind, Process


@dataclass(frozen=True)
class MeanAndSigma(Estimates):
    """This holds a target and a sigma, whose `estimator` is None if it was given."""

    target: float
    sigma: float
    is_target_estimated: bool
    estimator: str | None
    process: Process | None


def _is_normal(state: State) -> bool:
    return state.process is None or state.process.is_gaussian


def _possible_counts(data: Samples) -> np.ndarray:
    """Return the values that might be counts. Means of subgroups are near enough to normal."""
    values = data.values[data.present]
    return values if data.owners is None or values.max(initial=0) <= 1 else values[:0]


def _standard_error(sigma: float, data: Samples) -> float:
    """Return the standard deviation of a sample's mean. A missing value does not alter it."""
    slots = np.ones(1, int) if data.owners is None else np.bincount(data.owners)
    if slots.min() != slots.max():
        raise ValueError(
            f"values in the data's units need subgroups of one size, got {slots.min()} to "
            f"{slots.max()}; give k and h in standard deviations"
        )
    return sigma / math.sqrt(slots[0])


def in_standard_units(chart: Chart, given: str, in_control: InControl, data: Samples) -> Chart:
    """Convert a chart that is stated in the data's units into one for standardised means."""
    (target, sigma), (center, scale) = in_control.target_and_sigma(), stated(chart)
    middle = middle_of(chart) if center is None else None
    if given == "data":
        with_limit = chart.with_fields(**dict.fromkeys(chart.missing(), 1.0))
        if Units(0.0, 2.0).standardised(with_limit) == with_limit:
            raise ValueError(
                f"the data's units are for a CUSUM's k and h; the fields of {short_name(chart)} "
                "count standard deviations"
            )
        origin = target if center or middle is not None else 0.0
        own = Units(origin, _standard_error(sigma, data))
        return jax.tree.map(lambda x: x if np.ndim(x) else float(x), own.standardised(chart))
    if not (center or middle) and scale is None:
        return chart
    size, estimated = float(data.sizes.max(initial=1)), in_control.baseline is not None
    return for_standardised_data(chart, target, sigma, size, estimated)


class Measurements(DataModel):
    """Normal measurements, or those of a standardised process such as `StudentT(5)`."""

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        target, sigma, process = settings.target, settings.sigma, settings.given_process
        require_standardisable(process, estimated=settings.baseline is not None)
        fitted, estimated = None, None
        if settings.baseline is not None:
            if target is not None and sigma is not None:
                raise ValueError("with both the target and sigma given, leave out the baseline")
            if baseline is not None:
                fitted = fit_baseline(baseline, settings.estimator)
            elif isinstance(settings.baseline, Baseline):
                fitted = settings.baseline
            else:
                raise ValueError("this baseline is of vectors, but the chart takes single values")
            estimated = "sigma" if target is not None else "both" if sigma is None else "target"
            target = fitted.target if target is None else target
            sigma = fitted.sigma if sigma is None else sigma
        elif target is None or sigma is None:
            raise ValueError(
                f"monitor needs {option('target')} and {option('sigma')}, or "
                f"{option('baseline', 'N')} to estimate them from the first N samples, or "
                f"{option('process')} for counts, variances and times"
            )
        target, sigma = single(target, "target", Domain()), single(sigma, "sigma", Domain(0))
        in_control = InControl(process, target, sigma, fitted, estimated)
        return Fit(in_control, fitted.warnings if fitted else ())

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        chart, change = settings.chart, settings.change_to
        target, sigma = in_control.target_and_sigma()
        if chart is not None:
            chart = in_standard_units(chart, settings.units, in_control, data)
        if change is not None:
            if change == target:
                raise ValueError(f"change_to must differ from the target, got {change:g}")
            change = (change - target) / _standard_error(sigma, data)
        return ready_chart(chart, in_control.process, settings.arl0, change)

    def observe(self, state: State, data: Samples) -> Observations:
        return standardised(data, *state.in_control.target_and_sigma(), state.process)

    def statistics(
        self, state: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> Statistics:
        shown = super().statistics(state, data, observations, scanned)
        if not len(data) or not _is_normal(state):
            return shown
        sigma = state.in_control.target_and_sigma()[1]
        return shown._replace(spread=watch_spread(state, data, sigma))

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        x, wrong_shape = observations.x[~np.isnan(observations.x)], None
        if _is_normal(state):
            wrong_shape = checks.not_measurements(_possible_counts(data)) or checks.skew(x)
        return present(wrong_shape, checks.autocorrelation(x))

    def describe(self, state: State, data: Samples) -> Description:
        (target, sigma), baseline = state.in_control.target_and_sigma(), state.baseline
        estimates = MeanAndSigma(
            target,
            sigma,
            is_target_estimated=state.estimated in ("both", "target"),
            estimator=baseline.estimator if baseline and state.estimated != "target" else None,
            # The process of a mean and a variance together says nothing new.
            process=None
            if state.chart.observation_kind is ObservationKind.MEAN_AND_VARIANCE
            else state.process,
        )
        values, bounds = _possible_counts(data), Bounds()
        if checks.not_measurements(values):
            bounds = Bounds(0.0, 1.0 if values.max() <= 1 else None)
        return Description.of(data, estimates)._replace(
            target=target, sigma=sigma, centre=target, bounds=bounds
        )
