"""Two limits that meet an in-control target, and at which no shift lengthens the run.

For any lower limit there is an upper one that puts the ARL's peak in control, and the peak rises
as the lower limit widens. So one search inside another finds both, and neither can fail midway.
The limit of another part of the chart follows from these two, by its share of the false alarms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, Opposed, Search
from jaxspc.charts.randomised import CHANCES, lacks_chance
from jaxspc.charts.shares import Alone, TwoParts
from jaxspc.charts.shewhart_band import ShewhartBand
from jaxspc.core import (
    ElementError,
    Value,
    array_module,
    batch_shape,
    first_of,
    is_traced,
    suggestion,
)
from jaxspc.design.counts.steps import least_meeting
from jaxspc.design.field_search import FieldSearch, Goal, with_field
from jaxspc.design.implicit import Root, differentiable, frozen
from jaxspc.exact.measures import Case, Measure, ZeroState
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois
from jaxspc.processes import Process
from jaxspc.runtime import elementwise

Fields = dict[str, Value]
# From the fields that are set so far to a miss that rises as a limit widens, and all the fields.
Gap = Callable[[Fields], tuple[Value, Fields]]


class _Goal(NamedTuple):
    """A `Goal`, and the share of the false alarms that a third limit is to give."""

    case: Case
    target: Value
    share: Value


def two_limits(chart: Chart) -> tuple[Opposed, str | None]:
    """The lower and the upper limit, which the chart must lack, and any of a first part."""
    ends = chart.opposed()
    others = [name for name in chart.missing() if name not in (*CHANCES, "warning", *(ends or ()))]
    is_first_part = isinstance(chart, TwoParts) and others == [chart.limit_field()]
    if ends is None or (others and not is_first_part):
        raise ValueError(
            "unbiased limits need a two-sided chart that lacks just its lower and its upper limit, "
            f"such as ShewhartBand(), EwmaBand(0.1, start=1) or LogEwma(0.1); got {chart!r}"
        )
    return ends, next(iter(others), None)


def _search_of(part: Alone) -> FieldSearch:
    case = Case(part.chart, part.process)
    return FieldSearch.of(part.chart.missing()[0], ZeroState(), case, None, None)


def _arl_of(part: Alone, limit: Value) -> Value:
    search = _search_of(part)
    return search.measure.evaluate(with_field(Case(part.chart, part.process), search.field, limit))


def _unit(name: str, process: Process) -> Value:
    """A change in this field of the process that is large."""
    if process.domains[name].low == -np.inf:
        return process.moments()[1] if "sd" not in process.domains else process.sd  # type: ignore[attr-defined]
    value = getattr(process, name)
    return jnp.minimum(value, process.domains[name].high - value)


class _Balance(Root):
    """`moved` is the process's field in which the ARL is to peak."""

    lower: FieldSearch
    upper: FieldSearch
    moved: str
    randomised: bool
    # Whether the steps lie at whole numbers, which spares searching between those.
    is_whole: bool
    is_band: bool
    third: str | None
    solve_field: Callable[..., Value]

    @property
    def is_coarse(self) -> bool:
        return self.upper.measure.algorithm.small_steps

    def memory_per_element(self, size: int | None, order: int) -> int:
        return 3 * self.upper.memory_per_element(None, order)

    def _alone(self, part: Alone, arl: Value) -> Value:
        """The limit at which a part by itself has this ARL."""
        return self.solve_field(_search_of(part), Goal(Case(part.chart, part.process), arl), None)

    def _first_part(self, goal: Any, fields: Fields) -> tuple[Alone, Value]:
        """The third limit's chart alone, and the ARL that gives it its share."""
        opened = {self.lower.field: fields[self.lower.field], str(self.third): None}
        first, second = goal.case.chart.with_fields(**opened).alone(goal.case.source)
        return first, _arl_of(second, fields[self.upper.field]) * (1 - goal.share) / goal.share

    def with_third(self, goal: Any, fields: Fields) -> Fields:
        if self.third is None or self.third in fields:
            return fields
        return fields | {self.third: self._alone(*self._first_part(goal, fields))}

    def misses(self, goal: Any, fields: Fields, checked: bool = True) -> tuple[Value, Value]:
        """The log of the ARL over its target, and the slope of that towards larger observations."""
        fields = self.with_third(goal, fields)
        xp, process = array_module((goal, fields)), goal.case.source
        # A difference takes the programs that `arl` has, and needs no derivative of a count.
        step = precision(1e-3 if self.is_coarse else 5e-5, 5e-3)
        offsets = np.reshape([-step, 0, step], (3,) + (1,) * len(batch_shape((goal, fields))))
        values = getattr(process, self.moved) + offsets * elementwise(_unit, process, self.moved)
        case = goal.case._replace(
            chart=goal.case.chart.with_fields(**fields),
            source=process.with_fields(**{self.moved: values}),
        )
        measure = self.upper.measure if checked else self.upper.measure.unchecked
        below, level, above = xp.log(self.upper.ratio(measure.evaluate(case), goal))
        return level, (above - below) / (-2 * step if process.lowers_the_mean else 2 * step)

    def residuals(self, size: int | None, x: Array, goal: Goal) -> Array:
        fields = dict(zip(self.unknowns, jnp.unstack(x, axis=-1), strict=True))
        misses = list(self.misses(goal, fields))
        if self.third is not None:
            part, wanted = self._first_part(goal, fields)
            misses.append(jnp.log(_arl_of(part, fields[self.third]) / wanted))
        return jnp.stack(misses, axis=-1)

    @property
    def unknowns(self) -> tuple[str, ...]:
        limits = self.lower.field, self.upper.field, self.third
        return CHANCES if self.randomised else tuple(filter(None, limits))

    def _root(
        self, gap: Gap, fields: Fields, name: str, way: float, where: Search, close: float
    ) -> Fields:
        """Widen or narrow a field, from its value in `fields`; `way` is the sign of widening."""
        xp, guess = array_module(fields), fields[name]
        unit = abs(where.guess - (where.low if way > 0 else where.high))

        def oriented(value: Value, last: Fields) -> tuple[Value, Fields]:
            miss, found = gap(last | {name: xp.where(xp.isnan(value), last[name], value)})
            # What cannot be resolved is too wide.
            return way * xp.where(xp.isnan(miss), np.inf, miss), found

        return illinois(
            oriented, guess, 0.1 * unit, where.low, where.high, memo=fields, f_tolerance=close,
            x_tolerance=unit * (1e-5 if self.is_coarse else 1e-13), nearly_linear=True,
        ).memo  # fmt: skip

    def _step(self, gap: Gap, fields: Fields, name: str, way: float, where: Search) -> Fields:
        """On counts, the narrowest limit that suffices."""
        xp = array_module(fields)

        def miss(value: Value) -> tuple[Value, Value]:
            found = gap(fields | {name: xp.where(xp.isnan(value), fields[name], value)})[0]
            return xp.where(xp.isnan(found), np.inf, found), xp.ones(found.shape, bool)

        guess = where.guess + xp.zeros_like(fields[name])
        if not self.is_whole:
            return fields | {name: least_meeting(miss, way, guess, 0.25, where, False)[0]}

        def verdict(value: Value, met: Value) -> tuple[Value, Value]:
            suffices = miss(xp.round(value))[0] >= 0
            sign = xp.where(suffices, way * np.inf, -way * np.inf)
            return sign, xp.where(suffices, xp.round(value) + 0.0, met)

        widest = xp.round(where.high if way > 0 else where.low) + 0 * guess
        root = illinois(verdict, guess, 2.0, where.low, where.high, memo=widest, x_tolerance=1.0)
        return fields | {name: root.memo}

    def limits(self, goal: Any) -> Fields:
        xp, has_steps = array_module(goal), goal.case.source.has_atoms() and not self.is_coarse
        lower, upper = (search.range(goal)[0] for search in (self.lower, self.upper))
        middle, zero = (lower.guess + upper.guess) / 2, xp.zeros(batch_shape(goal))
        ends = (xp.floor(middle), xp.floor(middle) + 1) if self.is_whole else (middle, middle)
        if self.is_band:
            lower = lower._replace(high=ends[0])
            upper = upper._replace(low=ends[1], high=middle + 50 * (upper.guess - middle))
        else:
            # From limits that share the false alarms equally, since not all pairs can be solved.
            pair: Any = goal.case.chart.owner_of(self.upper.field)
            rise, fall = (self._alone(x, 2 * goal.target) for x in pair.alone(goal.case.source))
            lower, upper = lower._replace(guess=fall), upper._replace(guess=rise)

        def side(gap: Gap, fields: Fields, sign: int, close: float) -> Fields:
            search, where = (self.upper, upper) if sign > 0 else (self.lower, lower)
            way = sign if self.is_band else 1
            if not has_steps:
                return self._root(gap, fields, search.field, way, where, close)
            if not self.randomised:
                return self._step(gap, fields, search.field, way, where)
            chance = CHANCES[sign < 0]
            fields = self._step(gap, fields | {chance: zero}, search.field, way, where)
            return self._root(
                gap, fields | {chance: zero + 0.5}, chance, -1, Search(0.5, 0, 1), close
            )

        def tilt(fields: Fields) -> tuple[Value, Fields]:
            return self.misses(goal, fields, not self.is_coarse)[1], fields

        def balanced(fields: Fields) -> Fields:
            return side(tilt, fields, 1, 1e-3 if self.is_coarse else precision(1e-7, 1e-3))

        # On counts it is better to pass the target than to fall short of it.
        close = 1e-4 if self.is_coarse else precision(1e-8, 1e-4)

        def height(fields: Fields) -> tuple[Value, Fields]:
            fields = balanced(fields)
            return self.misses(goal, fields, not self.is_coarse)[0] - close * self.is_coarse, fields

        fields = {self.lower.field: lower.guess + zero, self.upper.field: upper.guess + zero}
        fields = side(height, fields | dict.fromkeys(CHANCES * self.randomised, zero), -1, close)
        is_stepped = has_steps and not self.randomised
        fields = self.with_third(goal, balanced(fields) if is_stepped else fields)
        level, slope = self.misses(goal, fields)
        loose = 2e-2 if self.is_coarse else precision(1e-6, 1e-3)
        is_met = (abs(level) < loose) & (abs(slope) < 100 * loose)
        if is_stepped:
            # A limit that can never be passed leaves a one-sided chart, which has no peak.
            is_met = (level > -loose) & (level < np.log(1e3))
        return {name: xp.where(is_met, value, np.nan) for name, value in fields.items()}


def unbiased_limits(
    measure: Measure,
    plain: Goal,
    moved: Any,
    share: Value,
    nodes: Any,
    solve_field: Callable[..., Value],
) -> Fields:
    """`moved` is True for the field of the process that the limits watch, or another's name."""
    chart, process = plain.case.chart, plain.case.source
    ends, third = two_limits(chart)
    if moved is True:
        moved = ends.watched if ends.watched in process.domains else process.shift_field()
    if not isinstance(moved, str) or moved not in process.domains:
        raise ValueError(
            f"unbiased must be True or a field of the process ({', '.join(process.domains)}), "
            f"got {moved!r}{suggestion(moved, process.domains)}"
        )
    randomised = lacks_chance(chart)
    # These take any value, so that the chart has the structure that it will have.
    held = {"gamma_lower": 0.0} if randomised else {}
    held |= {name: 0.0 for name in ("warning",) if name in chart.missing()}
    held |= {name: 0.0 for name in (ends.lower,) if name not in chart.missing()}
    held |= {} if third is None else {third: 1.0}
    goal: Any = _Goal(plain.case._replace(chart=chart.with_fields(**held)), plain.target, share)
    lower, upper = (FieldSearch.of(name, measure, goal.case, nodes, None) for name in ends[:2])
    is_whole = process.discrete and isinstance(chart.owner_of(upper.field), ShewhartBand)
    balance = _Balance(lower, upper, moved, randomised, is_whole, ends.is_band, third, solve_field)
    fixed = frozen(goal)
    with np.errstate(all="ignore"):
        fields = balance.limits(fixed)
    if is_traced(goal):
        known = {name: x for name, x in fields.items() if name not in balance.unknowns}
        goal = goal._replace(case=goal.case._replace(chart=goal.case.chart.with_fields(**known)))
        found = differentiable(balance, goal, [fields[name] for name in balance.unknowns], 1.0)
        return known | dict(zip(balance.unknowns, found, strict=True))
    if (failed := np.isnan(fields[upper.field])).any():
        chart, process = first_of((chart, process, fixed.target), failed)[:2]
        reason = "no unbiased limits meet the target"
        cure = "; on so few counts that takes Randomised(chart)" * (
            process.discrete and not randomised and not balance.is_coarse
        )
        cure += "; a smaller share of the false alarms for the first part may" * (third is not None)
        raise ElementError(f"{reason} for {chart!r} on {process!r}{cure}", reason, failed)
    return fields
