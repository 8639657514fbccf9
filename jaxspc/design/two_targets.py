"""Two fields that meet an in-control target, and an ARL after a shift.

The limit is calibrated anew at each value of the other field.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Search
from jaxspc.core import ElementError, Value, array_module, batch_shape, first_of, is_traced
from jaxspc.design.field_search import FieldSearch, Goal
from jaxspc.design.implicit import Root, differentiable, frozen
from jaxspc.design.likelihood_ratio import likelihood_ratio_k
from jaxspc.exact.measures import Case, Measure
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois, repeat
from jaxspc.runtime import elementwise


class Aims(NamedTuple):
    """Without a `shift`, it is the one for which `k` is the best reference value."""

    goal: Goal
    arl1: Value
    shift: Value


class _Point(NamedTuple):
    """`miss` is the log of the ARL after the shift over its target."""

    x: Value
    limit: Value
    miss: Value


def _center(case: Case) -> Value:
    return case.chart.owner_of("center").center if case.chart.has_field("center") else 0.0


def _matched(arguments: tuple[Case, Value]) -> tuple[Value, Value]:
    """The `k` that is best for a shift of about `x` standard deviations, and that shift."""
    (case, x), process = arguments, arguments[0].source
    name, (mean, sd) = process.shift_field(), process.moments()
    resting, domain = getattr(process, name), process.domains[name]
    sign = -1 if case.chart.side() == "lower" else 1
    x = -sign * x if process.lowers_the_mean else sign * x
    if domain.low == -np.inf:
        shift = resting + x * sd
    else:
        factor = jnp.exp(x * jnp.minimum(sd / mean, 1.0) / 2)
        shift = resting * factor / (1 + (factor - 1) * resting / domain.high)
    (theta, norm), (new_theta, new_norm) = (
        one.natural_parameter() for one in (process, process.shifted(shift))
    )
    return sign * ((new_norm - norm) / (new_theta - theta) - _center(case)), shift


def _short(k: Value) -> Value:
    """With so few decimals that the sum of counts stays on a small lattice."""
    xp = array_module(k)
    places = xp.where(k >= 0.2, 100.0, 1000.0)
    return xp.where(k >= 0.02, xp.round(k * places) / places, k)


class _TwoTargets(Root):
    """The unknowns are the limit and `x`: the free field, or the size of the shift that sets it."""

    free: FieldSearch
    limit: FieldSearch
    after: FieldSearch

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.limit.memory_per_element(None, order)

    def setting(self, aims: Aims, x: Value) -> tuple[Value, Value]:
        """The free field, and the shift."""
        case = aims.goal.case
        value, shift = elementwise(_matched, (case, x)) if aims.shift is None else (x, aims.shift)
        return _short(value) if case.source.discrete and self.free.field == "k" else value, shift

    def goal_at(self, aims: Aims, x: Value, **limit: Value) -> Goal:
        fields = {self.free.field: self.setting(aims, x)[0]} | limit
        case = aims.goal.case
        return aims.goal._replace(case=case._replace(chart=case.chart.with_fields(**fields)))

    def miss(self, aims: Aims, x: Value, limit: Value) -> Value:
        case = self.goal_at(aims, x, **{self.limit.field: limit}).case
        case = case._replace(source=case.source.shifted(self.setting(aims, x)[1]), query=None)
        return array_module((aims, x)).log(self.after.measure.evaluate(case) / aims.arl1)

    def residuals(self, size: int | None, x: Array, aims: Aims) -> Array:
        x, limit = jnp.unstack(x, axis=-1)
        goal = self.goal_at(aims, x, **{self.limit.field: limit})
        ratio = self.limit.ratio(self.limit.measure.evaluate(goal.case), goal)
        return jnp.stack([jnp.log(ratio), self.miss(aims, x, limit)], axis=-1)

    def fields(self, x: Array, aims: Aims) -> Array:
        return x.at[..., 0].set(self.setting(aims, x[..., 0])[0])

    def find(self, aims: Aims, solve_field: Callable[..., Value]) -> tuple[_Point, Value]:
        """The solution, NaN where there is none; and the least miss, where all are above 0."""
        xp, is_stepped = array_module(aims), aims.goal.case.source.has_atoms()
        where = Search(1.0, 0.02, 20.0) if aims.shift is None else self.free.range(aims.goal)[0]
        guess = xp.clip(*where) + xp.zeros(batch_shape(aims))
        unit, nothing = xp.maximum(abs(guess), 1e-3), guess * np.nan
        close = precision(1e-7, 1e-4)

        def point(x: Value) -> _Point:
            x = xp.where(xp.isnan(x), guess, x)
            goal = self.goal_at(aims, x)
            limit = solve_field(self.limit, goal, None) + 0 * x
            # An element without a limit must not make the others wait for a finer resolution.
            stand_in = xp.where(xp.isnan(limit), xp.clip(*self.limit.range(goal)[0]), limit)
            return _Point(x, limit, self.miss(aims, x, stand_in) + 0 * limit)

        def descent(x: Value, _: Any) -> tuple[Value, Value]:
            """The slope of the miss, or 0 once the miss is below 0."""
            x = xp.where(xp.isnan(x), guess, x)
            step = unit * (0.1 if is_stepped else precision(1e-4, 1e-2))
            other = xp.where(x + step < where.high, x + step, x - step)
            here, there = point(xp.stack([x, other])).miss
            slope = (there - here) / (other - x)
            slope = xp.where(xp.isnan(slope), xp.where(x < guess, -np.inf, np.inf), slope)
            return xp.where(here < 0, 0.0, slope), here

        inside, least = guess, nothing
        if aims.shift is not None:
            root = illinois(
                descent, guess, unit / 4, *where[1:], memo=least, x_tolerance=1e-4 * unit
            )
            inside, least = root.x, root.memo

        def outwards(state: tuple) -> tuple:
            way, best = state

            def gap(x: Value, met: _Point) -> tuple[Value, _Point]:
                found = point(x)
                kept = jax.tree.map(lambda a, b: xp.where(found.miss <= close, a, b), found, met)
                # A shift that is too large leaves no limit; any other failure is past the root.
                lost = -np.inf if aims.shift is None else np.inf
                miss = xp.where(xp.isnan(found.miss), lost, found.miss)
                return xp.where(is_open, way * miss, 0.0), kept

            is_open = xp.isnan(best.x) & ~(least > close)
            low, high = where[1:]
            if aims.shift is not None:
                low, high = xp.where(way < 0, low, inside), xp.where(way < 0, inside, high)
            root = illinois(
                gap, inside, unit / 4, low, high, memo=_Point(nothing, nothing, nothing),
                x_tolerance=unit * (1e-3 if is_stepped else 1e-12),
                f_tolerance=precision(1e-10, 1e-5), nearly_linear=True,
            )  # fmt: skip
            is_met = is_open & (root.side == 0) & (is_stepped | (root.memo.miss > -10 * close))
            return way + 2, jax.tree.map(lambda a, b: xp.where(is_met, a, b), root.memo, best)

        def going(state: tuple) -> Value:
            return (state[0] <= (-1 if aims.shift is None else 1)) & xp.isnan(state[1].x).any()

        best = repeat(going, outwards, (-1.0, _Point(nothing, nothing, nothing)))[1]
        return best, xp.where(least > close, least, np.nan)


def _require_matching(case: Case, free: str) -> None:
    if free != "k":
        raise ValueError(
            f"arl1 needs a shift=, unless a CUSUM's k is among the two fields; got {case.chart!r}"
        )
    if not is_traced(case) and np.any((matched := elementwise(_matched, (case, 1.0)))[0] < 0):
        likelihood_ratio_k(case.source, matched[1], center=_center(case))


def two_fields(
    measures: tuple[Measure, Measure], aims: Aims, nodes: Any, solve_field: Callable[..., Value]
) -> dict[str, Value]:
    """`measures` are those of the two targets. Of two solutions, the smaller field is taken."""
    case = aims.goal.case
    if "warning" in case.chart.missing():
        case = case._replace(chart=case.chart.with_fields(warning=0.0))
        aims = aims._replace(goal=aims.goal._replace(case=case))
    free, limit = sorted(case.chart.missing(), key=lambda name: name == case.chart.limit_field())
    if aims.shift is None:
        _require_matching(case, free)
    search = _TwoTargets(
        free=FieldSearch.of(free, measures[0], case, nodes, None),
        limit=FieldSearch.of(limit, measures[0], case, nodes, None),
        after=FieldSearch.of(limit, measures[1], case._replace(query=None), nodes, None),
    )
    fixed = frozen(aims)
    with np.errstate(all="ignore"):
        found, least = search.find(fixed, solve_field)
    if is_traced(aims):
        values = differentiable(search, aims, [found.x, found.limit], 1.0)
        return dict(zip((free, limit), values, strict=True))
    if (failed := np.isnan(found.x)).any():
        one, least = first_of((fixed, least), failed)
        reason = f"arl1 cannot be reached by any {free} and {limit}"
        best = f": the least is {one.arl1 * np.exp(least):.6g}" if least > 0 else ""
        message = f"arl1={one.arl1:g} cannot be reached by {one.goal.case.chart!r} "
        raise ElementError(f"{message}at this in-control target{best}", reason, failed)
    return {free: search.setting(fixed, found.x)[0], limit: found.limit}
