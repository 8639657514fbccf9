"""Counts, variances and times from a process that is given whole are charted as they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxspc.charts import Chart
from jaxspc.io.samples import Samples
from jaxspc.io.tables.events import EVENT, gaps
from jaxspc.monitoring import checks, findings
from jaxspc.monitoring.default_charts import Designed, is_shewhart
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
from jaxspc.monitoring.models.gaps import (
    wants_probability_limits,
    with_probability_limits,
)
from jaxspc.monitoring.observations import Observations, field_value, location_and_scale, raw
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Settings, takes_gaps
from jaxspc.monitoring.spread import watch_spread
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import Process


@dataclass(frozen=True)
class ProcessEstimates(Estimates):
    """This is a whole process, which was given or else estimated from the baseline."""

    process: Process
    is_estimated: bool


def _rounded_gaps(chart: Chart, gaps: np.ndarray) -> Finding | None:
    """Find gaps in whole days, which are 0 far more often than under a limit of some hours."""
    center, limit, scale = (field_value(chart, name) for name in ("center", "limit", "scale"))
    lower = center - limit * scale
    if chart.side() == "upper" or not 0 < lower < 0.5 or (gaps % 1).any() or gaps.all():
        return None
    return findings.RoundedGaps(lower)


def _wrong_shape(process: Process, x: np.ndarray) -> Finding | None:
    """Apply the check that suits the process's family."""
    if (trials := process.binomial_trials()) is not None:
        return checks.overdispersion(x, float(trials))
    if process.poisson_mixing_shape() == np.inf:
        return checks.overdispersion(x)
    if process.has_constant_hazard and not process.discrete:
        return checks.not_exponential(x)
    if process.is_gaussian:
        return checks.not_measurements(x) or checks.skew(x)
    return None


def _bounds(process: Process) -> Bounds:
    low, high = process.support()
    if (trials := process.binomial_trials()) is not None:
        high = trials
    return Bounds(None if low is None else float(low), None if high is None else float(high))


def _chart_name(chart: Chart, process: Process) -> str | None:
    if is_shewhart(chart) and takes_gaps(process):
        return "g" if process.discrete else "t"
    return None


class Stated(DataModel):
    """Values are charted as they are, against a process of which every field is given."""

    def prepare(self, settings: Settings, data: Samples) -> tuple[Settings, Samples]:
        if EVENT not in data.sides:
            return settings, data
        state = settings.state
        process = settings.process if state is None else state.process
        in_whole_days = process.discrete if isinstance(process, Process) else process == "geometric"
        last = state.seen.until if state and state.seen else None
        return settings, gaps(data, last, in_whole_days)

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        return Fit(InControl(settings.given_process))

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        chart, process, change = settings.chart, in_control.known_process(), settings.change_to
        if (
            change is None
            and chart is not None
            and not settings.dynamic
            and wants_probability_limits(chart, process, in_control.model is not None)
        ):
            return with_probability_limits(chart, process, settings.arl0)
        if (
            change is not None
            and process.is_time_between_events
            and not process.has_constant_hazard
        ):
            # The user names the mean of a gamma process, and it is the scale that shifts.
            settings = settings._replace(change_to=change / field_value(process, "shape"))
        return super().design(settings, in_control, data)

    def observe(self, state: State, data: Samples) -> Observations:
        return raw(data, state.in_control.known_process())

    def statistics(
        self, state: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> Statistics:
        shown, process = super().statistics(state, data, observations, scanned), state.process
        if not len(data) or process is None or not process.is_gaussian:
            return shown
        return shown._replace(spread=watch_spread(state, data, field_value(process, "sd")))

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        x, process = observations.x[~np.isnan(observations.x)], state.in_control.known_process()
        found = _wrong_shape(process, x)
        if _chart_name(state.chart, process) == "t" and not state.dynamic:
            found = _rounded_gaps(state.chart, x) or found
        if _bounds(process).low == 0:
            # Otherwise a few large values would decide the correlation.
            x = np.sqrt(x)
        return present(found, checks.autocorrelation(x))

    def describe(self, state: State, data: Samples) -> Description:
        process = state.in_control.known_process()
        moments = location_and_scale(process)
        return Description.of(data, ProcessEstimates(process, state.model is not None))._replace(
            centre=None if moments is None else moments[0],
            bounds=_bounds(process),
            chart_name=_chart_name(state.chart, process),
        )
