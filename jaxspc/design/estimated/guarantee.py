"""`calibrate_guaranteed`: limits that keep false alarms rare despite an estimated baseline."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from jaxspc.charts.base import Chart, Search, require_chart
from jaxspc.core import Domain, Real, checked
from jaxspc.design.calibration import calibrate
from jaxspc.design.constraints import limits_to_balance
from jaxspc.design.estimated import quantiles
from jaxspc.design.estimated.arl import PROBABILITY, elements_of, in_standard_units, shaped
from jaxspc.design.estimated.errors import (
    BaselineErrors,
    baseline_errors,
    log_arl,
    log_geometric_arl,
)
from jaxspc.design.estimated.moments import moment, tail_ratio
from jaxspc.design.estimated.run_lengths import RunLengthMixture
from jaxspc.design.problem import MissingFields, value_of
from jaxspc.exact.averages import SAMPLE_NUMBER
from jaxspc.numerics.roots import scalar_root
from jaxspc.processes import Normal, Process
from jaxspc.runtime import elementwise, entry_point

ChartT = TypeVar("ChartT", bound=Chart)

# A guaranteed limit is sought up to this multiple of the ordinary one.
WIDEST = 10.0
# The relative change of sigma across which a slope is taken.
SLOPE_STEP = 1e-4
# By how much the log ARL may miss its target.
TOLERANCE = 2e-5


class Guarantee(NamedTuple):
    """A requirement on the in-control run length, over all baselines.

    Attributes:
        target: an ARL or, with a `horizon`, the chance of a false alarm within so many samples.
        probability: the share of baselines for which it holds; None asks that it hold on average.
    """

    target: Real
    horizon: Real | None
    probability: Real | None

    def log_arl(self) -> float:
        """Return the target as a log ARL."""
        if self.horizon is None:
            return math.log(self.target)
        return float(log_geometric_arl(self.target, self.horizon))

    def mean_miss(self, chart: Chart, shift: float, errors: BaselineErrors) -> float:
        """Return by how much the mean over baselines passes the target, as a log ratio."""
        if self.horizon is None:
            mean = moment(chart, shift, errors, 1, tail_ratio(chart, shift, errors))
            return math.log(mean) - self.log_arl() if mean < math.inf else math.inf
        chance = RunLengthMixture(chart, shift, errors).at("cdf", np.array([self.horizon]))[0]
        return float(log_geometric_arl(chance, self.horizon)) - self.log_arl()

    def __str__(self) -> str:
        what = f"an ARL of {self.target:.5g}"
        if self.horizon is not None:
            what = f"a chance of {self.target:.5g} of a false alarm within {self.horizon:g} samples"
        if self.probability is None:
            return f"{what} on average"
        return f"{what} with probability {self.probability:g}"


def _search_of(name: str, arguments: tuple[Chart, float, Process]) -> Search:
    chart, arl0, process = arguments
    return chart.search(name, arl0, process)


def _direction(chart: Chart, name: str, near: float, far: float, errors: BaselineErrors) -> float:
    """Return 1 if the ARL rises from one value of the field to a larger one, and otherwise -1."""
    # Two copies, so that this shares the batched program with the search.
    before, after = (
        log_arl(chart.with_fields(**{name: x}), errors.in_control, 0.0, np.ones(2), errors.process)
        for x in (near, far)
    )
    return -1.0 if after[0] < before[0] - 1e-9 else 1.0


def guaranteed_limit(
    chart: Chart, name: str, guarantee: Guarantee, errors: BaselineErrors
) -> float:
    """Return the value of one chart's field that gives the guarantee."""
    shift, log_target, probability = errors.in_control, guarantee.log_arl(), guarantee.probability
    wanted = chart, math.exp(log_target), errors.process or Normal()
    value, low, high = map(float, elementwise(_search_of, wanted, name))
    direction = _direction(chart, name, value, min(value + 0.05 * abs(value), high), errors)
    span = WIDEST * max(abs(value), 0.1)
    low, high = max(low, -span), min(high, span)
    table = np.zeros(0)

    def miss(level: int, x: float) -> float:
        nonlocal table
        trial = chart.with_fields(**{name: x})
        if probability is None:
            return direction * guarantee.mean_miss(trial, shift, errors)
        table = quantiles.tabulate(trial, shift, errors, level, guarantee.horizon)
        least = quantiles.interpolated(table, errors).quantile(1 - float(probability))
        return direction * (least - log_target)

    for level in range(quantiles.LEVELS):
        # The log ARL is roughly proportional to a limit, and near 6 at the usual ones.
        unit = max(abs(value), 1e-3)
        root = scalar_root(
            partial(miss, level),
            value,
            unit,
            low,
            high,
            x_tolerance=1e-9 * unit,
            f_tolerance=TOLERANCE,
            slope=6 / unit,
        )
        value = float(root.x)
        if not abs(root.carry) <= TOLERANCE:
            break
        if probability is None or quantiles.is_resolved(table, errors, [log_target]):
            return value
    raise ValueError(
        f"no {name} from {low:.3g} to {high:.3g} guarantees {guarantee}; "
        "use a longer baseline, or widen the chart's other fields"
    )


def unbiased_pair(
    chart: Chart, names: list[str], guarantee: Guarantee, errors: BaselineErrors
) -> list[float]:
    """Return the limits of a chart for the variance, whose mean run is longest in control."""
    from scipy.optimize import root

    known = calibrate(chart, math.exp(guarantee.log_arl()), process=errors.process, unbiased=True)
    start = np.array([float(value_of(known, name)) for name in names])
    is_band = limits_to_balance(chart)[0].is_band

    def limits(widening: np.ndarray) -> list[float]:
        if not is_band:
            return (start * np.exp(widening)).tolist()
        return (start.mean() + (start - start.mean()) * np.exp(widening)).tolist()

    def misses(widening: np.ndarray) -> list[float]:
        trial = chart.with_fields(**dict(zip(names, limits(widening), strict=True)))
        below, above = (
            # SciPy needs a finite miss where the mean is infinite.
            min(
                guarantee.mean_miss(trial, errors.in_control * math.exp(way * SLOPE_STEP), errors),
                50,
            )
            for way in (-1, 1)
        )
        return [(above + below) / 2, (above - below) / (2 * SLOPE_STEP)]

    found = root(misses, np.zeros(2), options={"eps": 1e-6, "factor": 0.5, "xtol": 1e-6})
    if not np.all(np.abs(found.fun) < [1e-4, 1e-3]):
        raise ValueError(f"no unbiased limits give {guarantee}; use a longer baseline")
    return limits(found.x)


def _guarantee(
    arl0: Real | None,
    median: Real | None,
    false_alarm: Real | None,
    horizon: Real | None,
    probability: Real | str,
) -> Guarantee:
    given = [x is not None for x in (arl0, median, false_alarm)]
    if sum(given) != 1 or (false_alarm is None) != (horizon is None):
        raise ValueError("give one of arl0, median, and false_alarm with its horizon")
    is_mean = isinstance(probability, str) and probability == "mean"
    share = None if is_mean else checked(probability, "probability", PROBABILITY)
    if arl0 is not None:
        return Guarantee(checked(arl0, "arl0", Domain(1)), None, share)
    if median is not None:
        # Above one half by more than the search may miss, so that the median is not one larger.
        return Guarantee(0.5 + 1e-5, checked(median, "median", SAMPLE_NUMBER), share)
    chance = checked(false_alarm, "false_alarm", Domain(0, 1))
    return Guarantee(chance, checked(horizon, "horizon", SAMPLE_NUMBER), share)


@entry_point
def calibrate_guaranteed(
    chart: ChartT,
    arl0: Real | None = None,
    probability: Real | str = 0.9,
    *,
    median: Real | None = None,
    false_alarm: Real | None = None,
    horizon: Real | None = None,
    unbiased: bool = False,
    samples: int,
    size: int = 1,
    estimator: str | None = None,
    estimated: str = "both",
    process: Process | None = None,
) -> ChartT:
    """Return the chart whose in-control ARL is at least `arl0` for a share of all baselines.

    Definition:
        P(ARL_0 >= arl0) = probability

    With `probability="mean"` it is the chart whose ARL is `arl0` on average over baselines.
    It solves for the field that is None, or replaces the limit of a complete chart. The baseline
    and `process` are as for `estimated_arl`.

    In place of `arl0` give a `median`, or the greatest chance `false_alarm` of a signal within
    `horizon` samples. `unbiased=True` finds both limits of a chart for the variance, at which the
    run is on average longest in control; it needs `probability="mean"`.

    Source:
        The criterion of Gandy and Kvaløy (2013).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.Cusum(k=0.5, sided="two")  # h = 4.77 if nothing is estimated
        >>> print(f"{spc.calibrate_guaranteed(chart, 370, 0.9, samples=25, size=5).h:.1f}")
        8.8
    """
    require_chart(chart)
    chart.check()
    guarantee = _guarantee(arl0, median, false_alarm, horizon, probability)
    errors = baseline_errors(samples, size, estimator, estimated, process)
    names = chart.missing() or [chart.limit_field()]
    if unbiased:
        if errors.process is None or guarantee.probability is not None:
            raise ValueError(
                "unbiased limits need process=SampleVariance(df) and probability='mean'"
            )
        ends, _ = limits_to_balance(chart)
        names = [ends.lower, ends.upper]
    elif len(names) > 1:
        raise ValueError(f"only one field can be solved for, but {' and '.join(names)} are None")
    if MissingFields.of(chart).warnings:
        raise ValueError("a warning limit does not change the ARL; calibrate it first")
    chart, units = in_standard_units(chart, process, errors)
    opened = units.standardised(chart).with_fields(**dict.fromkeys(names))
    shape, cases = elements_of((opened, guarantee))
    found = [
        unbiased_pair(one, names, own, errors)
        if unbiased
        else [guaranteed_limit(one, names[0], own, errors)]
        for one, own in cases
    ]
    limits = (shaped([row[index] for row in found], shape) for index in range(len(names)))
    return chart.replace(
        **{name: units.restored(chart, name, x) for name, x in zip(names, limits, strict=True)}
    )
