"""Limits that keep a promise on false alarms although the baseline is estimated."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import Value
from jaxspc.design.calibration import calibrate
from jaxspc.design.estimated import quantiles
from jaxspc.design.estimated.errors import Errors, log_arl, log_geometric_arl
from jaxspc.design.estimated.moments import moment, tail_ratio
from jaxspc.design.estimated.run_lengths import Mixture
from jaxspc.processes import Normal
from jaxspc.runtime import elementwise

# A guaranteed limit is sought up to this multiple of the ordinary one.
WIDEST = 10.0
# The relative change of sigma across which a slope is taken.
NUDGE = 1e-4


class Promise(NamedTuple):
    """`target` is an ARL or, with a `horizon`, the chance of a false alarm within that.

    It holds for this share of baselines or, where `probability` is None, on average over them.
    """

    target: Value
    horizon: Value
    probability: Value

    def level(self) -> float:
        """The target as a log ARL."""
        if self.horizon is None:
            return math.log(self.target)
        return float(log_geometric_arl(self.target, self.horizon))

    def mean_gap(self, chart: Chart, shift: float, errors: Errors) -> float:
        """By how much the level is exceeded on average."""
        if self.horizon is None:
            mean = moment(chart, shift, errors, 1, tail_ratio(chart, shift, errors))
            return math.log(mean) - self.level() if mean < math.inf else 50.0
        chance = Mixture(chart, shift, errors).at("cdf", np.array([self.horizon]))[0]
        return float(log_geometric_arl(chance, self.horizon)) - self.level()

    def __str__(self) -> str:
        what = f"an ARL of {self.target:.5g}"
        if self.horizon is not None:
            what = f"a chance of {self.target:.5g} of a false alarm within {self.horizon:g} samples"
        if self.probability is None:
            return f"{what} on average"
        return f"{what} with probability {self.probability:g}"


def _crossing(gap: Callable[[float], float], x: float, low: float, high: float) -> float | None:
    """The root of an increasing function, by secant steps kept inside what is known of it."""
    last = None
    floor, ceiling = low, high
    for _ in range(40):
        value = gap(x)
        if abs(value) < 2e-5:
            return x
        if (value < 0 and x >= ceiling) or (value > 0 and x <= floor):
            return None
        low, high = (x, high) if value < 0 else (low, x)
        # The log ARL is roughly proportional to a limit, and near 6 at the usual ones.
        slope = 6 / abs(x) if last is None else (value - last[1]) / (x - last[0])
        last, reach = (x, value), max(abs(x), 1e-3)
        step = -value / slope if slope > 0 else -math.copysign(reach, value)
        x = min(max(x + min(max(step, -reach), reach), floor), ceiling)
        if not (low < x < high or x == high == ceiling or x == low == floor):
            x = (low + high) / 2
    return None


def _search(name: str, wanted: tuple[Chart, float, Any]) -> Any:
    chart, arl0, process = wanted
    return chart.search(name, arl0, process)


def guaranteed_limit(chart: Chart, name: str, promise: Promise, errors: Errors) -> float:
    resting, process, least = errors.resting, errors.process or Normal(), promise.level()
    wanted, probability = (chart, math.exp(least), process), promise.probability
    guess, low, high = map(float, elementwise(_search, wanted, name))
    # A lower limit widens as it falls.
    probes = (guess, min(guess + 0.05 * abs(guess), high))
    # Two copies, so that this shares the batched program with the search.
    near, far = (
        log_arl(chart.with_fields(**{name: x}), resting, 0, np.ones(2), errors.process)[0]
        for x in probes
    )
    sign = -1.0 if far < near - 1e-9 else 1.0
    span = WIDEST * max(abs(guess), 0.1)
    low, high = sorted((sign * max(low, -span), sign * min(high, span)))
    tables: list[np.ndarray] = []
    x: float | None = sign * guess

    def gap(value: float) -> float:
        trial = chart.with_fields(**{name: sign * value})
        if probability is None:
            return promise.mean_gap(trial, resting, errors)
        tables[:] = [quantiles.tabulate(trial, resting, errors, level, promise.horizon)]
        return quantiles.interpolated(tables[0], errors).quantile(1 - probability) - least

    for level in range(quantiles.LEVELS):  # noqa: B007 (`gap` reads it)
        if x is None or (x := _crossing(gap, x, low, high)) is None:
            break
        if probability is None or quantiles.is_resolved(tables[0], errors, [least]):
            return sign * x
    ends = sorted((sign * low, sign * high))
    raise ValueError(
        f"no {name} from {ends[0]:.3g} to {ends[1]:.3g} guarantees {promise}; "
        "use a longer baseline, or widen the chart's other fields"
    )


def unbiased_pair(chart: Chart, names: list[str], promise: Promise, errors: Errors) -> list[float]:
    """The limits of a chart for the variance, whose run is on average longest in control."""
    from scipy.optimize import root

    known = calibrate(chart, math.exp(promise.level()), process=errors.process, unbiased=True)
    start = np.array([float(getattr(known.owner_of(name), name)) for name in names])

    def limits(widening: np.ndarray) -> list[float]:
        if not chart.opposed().is_band:  # type: ignore[union-attr]
            return (start * np.exp(widening)).tolist()
        return (start.mean() + (start - start.mean()) * np.exp(widening)).tolist()

    def misses(widening: np.ndarray) -> list[float]:
        trial = chart.with_fields(**dict(zip(names, limits(widening), strict=True)))
        below, above = (
            promise.mean_gap(trial, errors.resting * math.exp(way * NUDGE), errors)
            for way in (-1, 1)
        )
        return [(above + below) / 2, (above - below) / (2 * NUDGE)]

    found = root(misses, np.zeros(2), options={"eps": 1e-6, "factor": 0.5, "xtol": 1e-6})
    if not np.all(np.abs(found.fun) < [1e-4, 1e-3]):
        raise ValueError(f"no unbiased limits give {promise}; use a longer baseline")
    return limits(found.x)
