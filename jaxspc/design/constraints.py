"""The constraints that may accompany an in-control target."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Alone, Chart, Opposed
from jaxspc.core import Real, RealArray, array_module, batch_shape
from jaxspc.design.problem import (
    STATIC,
    Calibration,
    Constraint,
    Equation,
    Evaluator,
    Metric,
    MissingFields,
    RunLengthTarget,
    calibration,
    value_of,
)
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process
from jaxspc.runtime import elementwise


def _log(value: Real) -> RealArray:
    return array_module(value).log(value)


class ArlFloor(Constraint):
    """The in-control ARL must be at least `arl`."""

    arl: Real

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        return _log(evaluator.evaluate(Metric(), chart, process) / self.arl)


class UnitMeanInterval(Equation):
    """The in-control ATS must equal the ARL, whatever that is."""

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        return self.as_target(chart, process, evaluator).miss(chart, process, evaluator)

    def as_target(self, chart: Chart, process: Process, evaluator: Evaluator) -> RunLengthTarget:
        """Return the same requirement as a target for the ATS."""
        arl = evaluator.evaluate(Metric(), chart, process)
        return RunLengthTarget(self.field, arl, Metric(timed=True))


class ShiftedTarget(Equation):
    """The ARL after a shift must equal `arl`; on counts it may be less.

    Attributes:
        shift: the value of the process's field that shifts. None stands for the shift for which the
            CUSUM's reference value is best, which the solver puts here at each of its trials.
    """

    arl: Real
    shift: Real | None
    metric: Metric = Metric()

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        assert self.shift is not None
        shifted = process.shifted(self.shift)
        return _log(evaluator.evaluate(self.metric, chart, shifted, process) / self.arl)


def part_calibration(part: Alone, arl: Real) -> Calibration:
    """Return the problem of giving one part of a chart, run by itself, this in-control ARL."""
    return calibration(part.chart, part.process, RunLengthTarget(part.chart.missing()[0], arl))


class AlarmShare(Equation):
    """The first of a chart's two parts must give `share` of the false alarms.

    Shares are of the rate 1 / ARL, with each part's zero-state ARL taken as if it ran alone.

    Attributes:
        field, other: the limits of the first and of the second part.
    """

    other: str = dataclasses.field(metadata=STATIC)
    share: Real

    def parts(self, chart: Chart, process: Process) -> tuple[Alone, ...]:
        """Return the two parts as charts by themselves, each without its limit."""
        return chart.with_fields(**{self.field: None, self.other: None}).parts_alone(process)

    def _arl_alone(self, part: Alone, limit: Real, evaluator: Evaluator) -> Real:
        chart = part.chart.with_fields(**{part.chart.missing()[0]: limit})
        return evaluator.evaluate(Metric(), chart, part.process)

    def required_arl(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        """Return the ARL that the first part must have, given the second part's limit."""
        second = self.parts(chart, process)[1]
        arl = self._arl_alone(second, value_of(chart, self.other), evaluator)
        return arl * (1 - self.share) / self.share

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        first = self.parts(chart, process)[0]
        arl = self._arl_alone(first, value_of(chart, self.field), evaluator)
        return _log(arl / self.required_arl(chart, process, evaluator))


def _large_change(name: str, process: Process) -> Real:
    """Return the size of a large change in this field of the process."""
    domain = process.domains[name]
    if domain.low == -np.inf:
        return vars(process)["sd"] if "sd" in process.domains else process.moments()[1]
    value = getattr(process, name)
    return jnp.minimum(value, domain.high - value)


class Unbiased(Equation):
    """The run length must be greatest in control, so that its slope in a shift is 0.

    Attributes:
        varied: the field of the process that shifts.
        step: the half-width of the difference that gives the slope, as a share of a large shift.
    """

    varied: str = dataclasses.field(metadata=STATIC)
    metric: Metric = Metric()
    step: float = dataclasses.field(default=5e-5, metadata=STATIC)

    def level_and_slope(
        self, chart: Chart, process: Process, evaluator: Evaluator
    ) -> tuple[RealArray, RealArray]:
        """Return the log metric in control, and its slope towards larger observations."""
        # A difference uses the programs that `arl` has, and needs no derivative on counts.
        step, rank = precision(self.step, 5e-3), len(batch_shape((chart, process, self)))
        offsets = np.reshape([-step, 0, step], (3,) + (1,) * rank)
        changes = offsets * elementwise(_large_change, process, self.varied)
        varied = process.with_fields(**{self.varied: getattr(process, self.varied) + changes})
        below, level, above = _log(evaluator.evaluate(self.metric, chart, varied, process))
        return level, (above - below) / (-2 * step if process.lowers_the_mean else 2 * step)

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        return self.level_and_slope(chart, process, evaluator)[1]


def limits_to_balance(chart: Chart) -> tuple[Opposed, str | None]:
    """Return the lower and upper limits of an unbiased chart, and any limit of its first part."""
    ends = chart.opposed()
    others = [name for name in MissingFields.of(chart).limits if name not in (ends or ())]
    is_first_part = chart.has_two_parts and others == [chart.limit_field()]
    if ends is None or (others and not is_first_part):
        raise ValueError(
            "unbiased limits need a two-sided chart that lacks just its lower and its upper limit, "
            f"such as ShewhartBand(), EwmaBand(0.1, start=1) or LogEwma(0.1); got {chart!r}"
        )
    return ends, next(iter(others), None)
