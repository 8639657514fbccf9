"""Finds two limits that meet an in-control target, and at which no shift lengthens the run.

For any lower limit there is an upper one that puts the ARL's peak in control, and the peak rises
as the lower limit widens. So one search inside another finds both, and neither can fail midway.
The limit of another part of the chart follows from these two, by its share of the false alarms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxspc.charts.base import Alone
from jaxspc.charts.randomised import CHANCES
from jaxspc.core import (
    Bool,
    ElementError,
    Real,
    RealArray,
    absolute,
    array_module,
    batch_shape,
    first_of,
    is_traced,
)
from jaxspc.design.constraints import AlarmShare, Unbiased, limits_to_balance, part_calibration
from jaxspc.design.exact.evaluator import Accuracy, ExactEvaluator, case_for
from jaxspc.design.exact.field_search import field_range, try_field
from jaxspc.design.exact.implicit import ConstraintsHold, differentiable
from jaxspc.design.exact.search import frozen
from jaxspc.design.exact.steps import FieldStart, Miss, among_large_steps
from jaxspc.design.problem import Calibration, Fields, MissingFields
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import first_sufficient, illinois

# Maps the fields so far to a miss that rises as a limit widens, and to the fields that it solved.
InnerSearch = Callable[[Fields], tuple[RealArray, Fields]]


class _Limit(NamedTuple):
    """A field to search for.

    Attributes:
        widens: 1 if the run gets longer as the field rises, and -1 if it does as the field falls.
        chance: the field of a randomised chart that closes the gaps between this limit's steps.
    """

    name: str
    guess: Real
    low: Real
    high: Real
    widens: float
    chance: str | None = None


def _limit_alone(part: Alone, arl: Real) -> Real:
    return try_field(part_calibration(part, arl), ExactEvaluator())


class _UnbiasedSearch:
    """The search for one batch of problems without derivatives."""

    def __init__(
        self, problem: Calibration, evaluator: ExactEvaluator, is_band: bool, small_steps: bool
    ) -> None:
        self.problem, self.evaluator, self.xp = problem, evaluator, array_module(problem)
        self.is_band, self.small_steps = is_band, small_steps
        (self.unbiased,) = problem.constraints_of(Unbiased)
        self.zero = self.xp.zeros(batch_shape(problem))
        self.has_steps = problem.process.has_atoms() and not small_steps
        self.is_randomised = bool(MissingFields.of(problem.chart).chances)
        # Where the steps lie at whole numbers, there is no need to search between those.
        plain = problem.chart.owner_of(problem.target.field)
        is_plain_band = getattr(plain, "is_shewhart_type", False) and is_band
        self.is_whole = problem.process.discrete and is_plain_band

    def with_first_part(self, fields: Fields) -> Fields:
        """Add the limit at which another part of the chart has its share of the false alarms."""
        chart, process = self.problem.chart.with_fields(**fields), self.problem.process
        for sharing in self.problem.constraints_of(AlarmShare):
            arl = sharing.required_arl(chart, process, ExactEvaluator())
            fields = fields | {sharing.field: _limit_alone(sharing.parts(chart, process)[0], arl)}
        return fields

    def misses(self, fields: Fields, accuracy: Accuracy) -> tuple[RealArray, RealArray]:
        """Return the log of the ARL over its target, and its slope, given all the fields."""
        chart, evaluator = self.problem.chart.with_fields(**fields), self.evaluator.at(accuracy)
        level, slope = self.unbiased.level_and_slope(chart, self.problem.process, evaluator)
        return level - self.xp.log(self.problem.target.arl), slope

    def _continuous(
        self, inner: InnerSearch, fields: Fields, limit: _Limit, close: float
    ) -> Fields:
        xp, name = self.xp, limit.name
        unit = xp.abs(limit.guess - (limit.low if limit.widens > 0 else limit.high))

        def rising(value: RealArray, last: Fields) -> tuple[Real, Fields]:
            miss, found = inner(last | {name: xp.where(xp.isnan(value), last[name], value)})
            # What cannot be resolved is too wide.
            return limit.widens * xp.where(xp.isnan(miss), np.inf, miss), found

        return illinois(
            rising,
            xp.asarray(fields[name]),
            0.1 * unit,
            limit.low,
            limit.high,
            carry=fields,
            x_tolerance=unit * (1e-5 if self.small_steps else 1e-13),
            f_tolerance=close,
            nearly_linear=True,
        ).carry

    def _narrowest(self, inner: InnerSearch, fields: Fields, limit: _Limit) -> Fields:
        """Set the narrowest limit on counts at which the miss is at least 0."""
        xp, name, guess = self.xp, limit.name, limit.guess + self.zero

        def miss(value: RealArray) -> Miss:
            value = xp.round(value) if self.is_whole else value
            found = inner(fields | {name: xp.where(xp.isnan(value), fields[name], value)})[0]
            return Miss(xp.where(xp.isnan(found), np.inf, found), xp.ones(found.shape, bool))

        if not self.is_whole:
            start = FieldStart(guess, 0.25, limit.low, limit.high, limit.widens)
            return fields | {name: among_large_steps(miss, start, strict=False).value}
        found = first_sufficient(
            lambda value: (miss(value).log_ratio, None),
            guess,
            2.0,
            limit.low,
            limit.high,
            direction=limit.widens,
            bisect=True,
            x_tolerance=1.0,
        ).carry.x
        widest = limit.high if limit.widens > 0 else limit.low
        # Adding 0 turns -0 into 0.
        return fields | {name: xp.round(xp.where(xp.isnan(found), widest, found)) + 0.0}

    def solve_for(self, inner: InnerSearch, fields: Fields, limit: _Limit, close: float) -> Fields:
        """Set one limit, and any chance of a signal on it, so that the inner miss is 0."""
        if not self.has_steps:
            return self._continuous(inner, fields, limit, close)
        if limit.chance is None:
            return self._narrowest(inner, fields, limit)
        fields = self._narrowest(inner, fields | {limit.chance: self.zero}, limit)
        chance = _Limit(limit.chance, 0.5, 0.0, 1.0, widens=-1)
        return self._continuous(inner, fields | {limit.chance: self.zero + 0.5}, chance, close)

    def lower_and_upper(self) -> tuple[_Limit, _Limit]:
        xp, problem, target = self.xp, self.problem, self.problem.target
        # The first part's limit takes any value, so that the chart has the other two to advise on.
        problem = problem.with_fields(
            {one.field: 1.0 for one in problem.constraints_of(AlarmShare)}
        )
        on_upper, on_lower = CHANCES if self.is_randomised else (None, None)
        below = field_range(problem.only(replace(target, field=self.unbiased.field)))
        above = field_range(problem.only(target))
        lower = _Limit(self.unbiased.field, below.guess, below.low, below.high, 1, on_lower)
        upper = _Limit(target.field, above.guess, above.low, above.high, 1, on_upper)
        if not self.is_band:
            # Start from limits that share the false alarms equally: not all pairs can be solved.
            parts = problem.chart.unwrapped().parts_alone(problem.process)
            rise, fall = (_limit_alone(part, 2 * target.arl) for part in parts)
            return lower._replace(guess=fall), upper._replace(guess=rise)
        middle = (lower.guess + upper.guess) / 2
        ends = (xp.floor(middle), xp.floor(middle) + 1) if self.is_whole else (middle, middle)
        far = middle + 50 * (upper.guess - middle)
        return lower._replace(high=ends[0], widens=-1), upper._replace(low=ends[1], high=far)

    def solve(self) -> Fields:
        """Return the fields, or NaN."""
        small_steps, (lower, upper) = self.small_steps, self.lower_and_upper()
        accuracy = Accuracy.UNCHECKED if small_steps else Accuracy.REFINED
        close = 1e-4 if small_steps else precision(1e-8, 1e-4)

        def slope(fields: Fields) -> tuple[RealArray, Fields]:
            return self.misses(self.with_first_part(fields), accuracy)[1], fields

        def balanced(fields: Fields) -> Fields:
            return self.solve_for(
                slope, fields, upper, 1e-3 if small_steps else precision(1e-7, 1e-3)
            )

        def peak(fields: Fields) -> tuple[RealArray, Fields]:
            fields = balanced(fields)
            # On counts it is better to pass the target than to fall short of it.
            margin = close if small_steps else 0.0
            return self.misses(self.with_first_part(fields), accuracy)[0] - margin, fields

        fields: Fields = {limit.name: limit.guess + self.zero for limit in (lower, upper)}
        fields |= dict.fromkeys(CHANCES if self.is_randomised else (), self.zero)
        fields = self.solve_for(peak, fields, lower, close)
        is_stepped = self.has_steps and not self.is_randomised
        fields = self.with_first_part(balanced(fields) if is_stepped else fields)
        level, tilt = self.misses(fields, Accuracy.REFINED)
        loose = 2e-2 if small_steps else precision(1e-6, 1e-3)
        is_met: Bool
        if is_stepped:
            # A limit that can never be passed leaves a one-sided chart, which has no peak.
            is_met = (level > -loose) & (level < np.log(1e3))
        else:
            is_met = (absolute(level) < loose) & (absolute(tilt) < 100 * loose)
        return {name: self.xp.where(is_met, value, np.nan) for name, value in fields.items()}


def _no_limits(search: _UnbiasedSearch, failed: np.ndarray) -> ElementError:
    one, reason, cure = first_of(search.problem, failed), "no unbiased limits meet the target", ""
    if one.process.discrete and search.has_steps and not search.is_randomised:
        cure += "; on so few counts that takes Randomised(chart)"
    if one.constraints_of(AlarmShare):
        cure += "; a smaller share of the false alarms for the first part may"
    return ElementError(f"{reason} for {one.chart!r} on {one.process!r}{cure}", reason, failed)


def unbiased_limits(problem: Calibration, evaluator: ExactEvaluator) -> Fields:
    """Solve a problem with a `RunLengthTarget`, an `Unbiased` and perhaps an `AlarmShare`."""
    ends, _ = limits_to_balance(problem.chart)
    # Optional fields take any value, so that the chart has the structure that it will have.
    optional = [] if ends.lower in problem.chart.missing() else [ends.lower]
    optional += CHANCES[1:] if MissingFields.of(problem.chart).chances else ()
    problem = problem.with_fields(dict.fromkeys(optional, 0.0))
    target, (unbiased,) = problem.target, problem.constraints_of(Unbiased)
    case = case_for(target.metric, problem.chart, problem.process)
    small_steps = evaluator.solver(target.metric, case).algorithm.small_steps
    if small_steps:
        wider = replace(unbiased, step=1e-3)
        problem = problem.only(target, wider, *problem.constraints_of(AlarmShare))
    search = _UnbiasedSearch(frozen(problem), evaluator, ends.is_band, small_steps)
    with np.errstate(all="ignore"):
        fields = search.solve()
    if not is_traced(problem):
        if (failed := np.isnan(fields[target.field])).any():
            raise _no_limits(search, failed)
        return fields
    # The limits of a randomised chart stay on their steps, while its chances move.
    unknowns = {name: fields[name] for name in (CHANCES if search.is_randomised else fields)}
    problem = problem.with_fields({name: fields[name] for name in fields.keys() - unknowns})
    return fields | differentiable(ConstraintsHold.of(problem, evaluator), problem, unknowns)
