"""Measurements, which are charted by their distance from a target in units of sigma."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.units import Units, for_standardised_data, middle_of, stated
from jaxspc.core import Domain
from jaxspc.io import words
from jaxspc.io.samples import Samples
from jaxspc.io.words import short_name
from jaxspc.monitoring import checks
from jaxspc.monitoring import observations as units
from jaxspc.monitoring.baseline import Baseline, fit_baseline, single
from jaxspc.monitoring.models.base import DataModel, Standard, ready_chart
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.spread import Spread, watch_spread
from jaxspc.monitoring.state import State
from jaxspc.processes import Normal


def _is_normal(start: State) -> bool:
    return isinstance(start.process, Normal | None)


def _one_unit(sigma: Any, data: Samples) -> float:
    """The standard deviation of a sample's mean. A missing value does not alter the design."""
    slots = np.ones(1, int) if data.owners is None else np.bincount(data.owners)
    if slots.min() != slots.max():
        raise ValueError(
            f"values in the data's units need subgroups of one size, got {slots.min()} to "
            f"{slots.max()}; give k and h in standard deviations"
        )
    return sigma / math.sqrt(slots[0])


def in_standard_units(chart: Chart, given: str, standard: Any, data: Samples) -> Chart:
    center, scale = stated(chart)
    middle = middle_of(chart) if center is None else None
    if given == "data":
        with_limit = chart.with_fields(**dict.fromkeys(chart.missing(), 1.0))
        if Units(0.0, 2.0).standardised(with_limit) == with_limit:
            raise ValueError(
                f"the data's units are for a CUSUM's k and h; the fields of {short_name(chart)} "
                "count standard deviations"
            )
        origin = standard.target if center or middle is not None else 0.0
        own = Units(origin, _one_unit(standard.sigma, data))
        return jax.tree.map(lambda x: x if np.ndim(x) else float(x), own.standardised(chart))
    if not (center or middle) and scale is None:
        return chart
    size, estimated = float(data.sizes.max(initial=1)), standard.baseline is not None
    return for_standardised_data(chart, standard.target, standard.sigma, size, estimated)


class Measurements(DataModel):
    """Normal, unless a standardised process such as `StudentT(5)` is given."""

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        target, sigma, found, estimated = request.target, request.sigma, request.baseline, None
        units.require_standardisable(request.process, estimated=found is not None)
        if found is not None:
            if target is not None and sigma is not None:
                raise ValueError("with both the target and sigma given, leave out the baseline")
            if baseline is not None:
                found = fit_baseline(baseline, request.estimator)
            elif not isinstance(found, Baseline):
                raise ValueError("this baseline is of vectors, but the chart takes single values")
            estimated = "sigma" if target is not None else "both" if sigma is None else "target"
            target = found.target if target is None else target
            sigma = found.sigma if sigma is None else sigma
        elif target is None or sigma is None:
            raise ValueError(
                "monitor needs target= and sigma=, or baseline=N to estimate them from the first N "
                "samples, or process= for counts, variances and times"
            )
        target, sigma = single(target, "target", Domain()), single(sigma, "sigma", Domain(0))
        warnings = list(found.warnings) if isinstance(found, Baseline) else []
        return Standard(request.process, target, sigma, found, estimated), warnings

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        chart, change = request.chart, request.change_to
        if chart is not None:
            chart = in_standard_units(chart, request.units, standard, data)
        if change is not None:
            if change == standard.target:
                raise ValueError(f"change_to must differ from the target, got {change:g}")
            change = (change - standard.target) / _one_unit(standard.sigma, data)
        return ready_chart(chart, standard.process, request.arl0, change)

    def observe(self, start: State, data: Samples) -> units.Observations:
        assert start.target is not None
        assert start.sigma is not None
        return units.standardised(data, start.target, start.sigma, start.process)

    def doubts(self, start: State, data: Samples, observations: units.Observations) -> list[str]:
        x, found = observations.x[~np.isnan(observations.x)], []
        if _is_normal(start):
            found.append(checks.not_measurements(self._counts(data)) or checks.skew(x))
        return [text for text in (*found, checks.autocorrelation(x)) if text]

    def spread(self, start: State, data: Samples) -> Spread | None:
        return watch_spread(start, data, start.sigma) if start.sigma and _is_normal(start) else None

    def bounds(self, start: State, data: Samples) -> tuple[Any, Any]:
        values = self._counts(data)
        if not checks.not_measurements(values):
            return None, None
        return 0.0, 1.0 if values.max() <= 1 else None

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        assert start.target is not None
        target = sigma = "given"
        if start.baseline is not None:
            if start.estimated != "sigma":
                target = f"mean of {source}"
            if start.estimated != "target":
                sigma = f"from the {words.ESTIMATOR_NAMES[start.baseline.estimator]} of {source}"
        return [
            ("Target", f"{words.level(start.target, start.sigma)} ({target})"),
            ("Sigma", f"{start.sigma:.5g} ({sigma})"),
            *([] if start.process is None else [("Process", short_name(start.process))]),
        ]

    @staticmethod
    def _counts(data: Samples) -> np.ndarray:
        """The values that might be counts. Means of subgroups are near enough to normal."""
        values = data.values[data.present]
        return values if data.owners is None or values.max(initial=0) <= 1 else values[:0]
