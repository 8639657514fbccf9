"""Finds two fields from an in-control target and any second equation.

The limit is calibrated anew at each value of the other field, which leaves one unknown. The second
equation's miss may be monotone in that, or fall and rise again; the smaller solution is taken.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart, FieldRole
from jaxspc.core import (
    Bool,
    ElementError,
    Real,
    RealArray,
    array_module,
    batch_shape,
    first_of,
    is_traced,
)
from jaxspc.design.constraints import ShiftedTarget
from jaxspc.design.exact.evaluator import ExactEvaluator
from jaxspc.design.exact.field_search import FieldRange, field_range, try_field
from jaxspc.design.exact.implicit import ConstraintsHold, differentiable
from jaxspc.design.exact.search import frozen
from jaxspc.design.likelihood_ratio import likelihood_ratio_k
from jaxspc.design.problem import Calibration, Equation, Fields, value_of
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import Side, Sufficient, first_sufficient, illinois, select, while_loop
from jaxspc.processes import Process
from jaxspc.runtime import elementwise

# The start and the bounds of a shift that is to be found, in about standard deviations.
_SHIFT_SIZES = FieldRange(guess=1.0, low=0.02, high=20.0, unit=1.0, is_valid=True)


def _second(problem: Calibration) -> Equation:
    return problem.constraints_of(Equation)[1]


def _lacks_shift(problem: Calibration) -> bool:
    """Return whether the unknown is the size of a shift, from which the reference value follows."""
    return any(target.shift is None for target in problem.constraints_of(ShiftedTarget))


def _center(chart: Chart) -> Real:
    return value_of(chart, "center") if chart.has_field("center") else 0.0


def _tuned(arguments: tuple[Chart, Process, Real]) -> tuple[Real, Real]:
    """Return the best reference value for a shift of about this size, and that shift."""
    chart, process, size = arguments
    name, (mean, sd) = process.shift_field(), process.moments()
    resting, domain = getattr(process, name), process.domains[name]
    sign = -1 if chart.side() == "lower" else 1
    change = -sign * size if process.lowers_the_mean else sign * size
    if domain.low == -np.inf:
        shift = resting + change * sd
    else:
        factor = jnp.exp(change * jnp.minimum(sd / mean, 1.0) / 2)
        shift = resting * factor / (1 + (factor - 1) * resting / domain.high)
    theta, norm = process.natural_parameter()
    new_theta, new_norm = process.shifted(shift).natural_parameter()
    return sign * ((new_norm - norm) / (new_theta - theta) - _center(chart)), shift


def _with_few_decimals(k: Real) -> Real:
    """Round a reference value, so that a sum of counts stays on a small lattice."""
    xp = array_module(k)
    places = xp.where(k >= 0.2, 100.0, 1000.0)
    return xp.where(k >= 0.02, xp.round(k * places) / places, k)


def _placed(problem: Calibration, x: Real) -> Calibration:
    """Return the problem with the second equation's field, and any shift, set from the unknown."""
    second, value = _second(problem), x
    if isinstance(second, ShiftedTarget) and second.shift is None:
        value, shift = elementwise(_tuned, (problem.chart, problem.process, x))
        problem = problem.only(problem.target, replace(second, shift=shift))
    is_reference = problem.chart.role_of(second.field) is FieldRole.REFERENCE_VALUE
    if is_reference and problem.process.discrete:
        value = _with_few_decimals(value)
    return problem.with_fields({second.field: value})


class _BothHold(ConstraintsHold):
    """The unknown that is named after the second equation's field is the `x` of `_placed`."""

    def at(self, unknowns: Fields, problem: Calibration) -> Calibration:
        limit = problem.target.field
        placed = _placed(problem, unknowns[_second(problem).field])
        return placed.with_fields({limit: unknowns[limit]})

    def results(self, unknowns: Fields, problem: Calibration) -> Fields:
        chart = self.at(unknowns, problem).chart
        return {name: value_of(chart, name) for name in unknowns}


class _Walk(NamedTuple):
    """The way in which to look next, -1 or 1, and the unknown and its limit if they are found."""

    way: Real
    best: Sufficient[RealArray]


class _NestedSearch:
    def __init__(self, problem: Calibration, evaluator: ExactEvaluator) -> None:
        self.problem, self.evaluator, self.xp = problem, evaluator, array_module(problem)
        self.has_steps, self.slack = problem.process.has_atoms(), precision(1e-7, 1e-4)
        for_field = problem.only(replace(problem.target, field=_second(problem).field))
        within = _SHIFT_SIZES if _lacks_shift(problem) else field_range(for_field)
        guess, self.low, self.high = within.guess, within.low, within.high
        self.guess = guess + self.xp.zeros(batch_shape(problem))
        self.unit = self.xp.maximum(abs(self.guess), 1e-3)

    def miss_and_limit(self, x: RealArray) -> tuple[RealArray, RealArray]:
        """Return the second equation's miss and the calibrated limit; NaN if there is none."""
        xp = self.xp
        placed = _placed(self.problem, xp.where(xp.isnan(x), self.guess, x))
        first = placed.only(placed.target)
        limit = try_field(first, self.evaluator) + xp.zeros_like(x)
        # An element without a limit must not make the others wait for a finer resolution.
        stand_in = xp.where(xp.isnan(limit), field_range(first).guess, limit)
        chart = placed.chart.with_fields(**{first.target.field: stand_in})
        return _second(placed).miss(chart, placed.process, self.evaluator) + 0 * limit, limit

    def below_zero(self) -> tuple[RealArray, RealArray]:
        """Descend to where the miss is below 0, or else least. Return that point and its miss."""
        xp, guess = self.xp, self.guess
        step = self.unit * (0.1 if self.has_steps else precision(1e-4, 1e-2))

        def slope_until_below(x: RealArray, _: RealArray) -> tuple[Real, RealArray]:
            x = xp.where(xp.isnan(x), guess, x)
            other = xp.where(x + step < self.high, x + step, x - step)
            here, there = self.miss_and_limit(xp.stack([x, other]))[0]
            slope = (there - here) / (other - x)
            slope = xp.where(xp.isnan(slope), xp.where(x < guess, -np.inf, np.inf), slope)
            return xp.where(here < 0, 0.0, slope), here

        root = illinois(
            slope_until_below,
            guess,
            self.unit / 4,
            self.low,
            self.high,
            carry=guess * np.nan,
            x_tolerance=1e-4 * self.unit,
        )
        return root.x, root.carry

    def crossing(self, start: RealArray, way: Real, is_open: Bool) -> Sufficient[RealArray]:
        """Go this way from `start` to the last point whose miss is at most 0; NaN if none is."""
        xp, low, high, lacks_shift = self.xp, self.low, self.high, _lacks_shift(self.problem)
        if not lacks_shift:
            low, high = xp.where(way < 0, low, start), xp.where(way < 0, start, high)

        def surplus(x: RealArray) -> tuple[RealArray, RealArray]:
            miss, limit = self.miss_and_limit(x)
            # A shift that is too large leaves no limit; any other failure is past the root.
            miss = xp.where(xp.isnan(miss), -np.inf if lacks_shift else np.inf, miss)
            return xp.where(is_open, -miss, 0.0), limit

        root = first_sufficient(
            surplus,
            start,
            self.unit / 4,
            low,
            high,
            aux=start * np.nan,
            direction=-way,
            slack=self.slack,
            x_tolerance=self.unit * (1e-3 if self.has_steps else 1e-12),
            f_tolerance=precision(1e-10, 1e-5),
            nearly_linear=True,
        )
        is_near = root.carry.value < (np.inf if self.has_steps else 10 * self.slack)
        is_met = is_open & (root.side == Side.WITHIN) & is_near
        return root.carry._replace(x=xp.where(is_met, root.carry.x, np.nan))

    def solve(self) -> tuple[RealArray, RealArray, RealArray]:
        """Return the unknown and the limit, or NaN, and the least miss where all are above 0."""
        xp, lacks_shift, nothing = self.xp, _lacks_shift(self.problem), self.guess * np.nan
        # The ARL at a shift falls as that grows, so it has one crossing.
        start, least = (self.guess, nothing) if lacks_shift else self.below_zero()

        def is_open(walk: _Walk) -> Bool:
            return (walk.way <= (-1 if lacks_shift else 1)) & xp.isnan(walk.best.x).any()

        def look(walk: _Walk) -> _Walk:
            found = self.crossing(start, walk.way, xp.isnan(walk.best.x) & ~(least > self.slack))
            return _Walk(walk.way + 2, select(xp.isnan(found.x), walk.best, found))

        best = while_loop(is_open, look, _Walk(-1.0, Sufficient(nothing, nothing, nothing))).best
        return best.x, best.aux, xp.where(least > self.slack, least, np.nan)


def _require_tunable(problem: Calibration) -> None:
    chart, process = problem.chart, problem.process
    if chart.role_of(_second(problem).field) is not FieldRole.REFERENCE_VALUE:
        raise ValueError(
            f"arl1 needs a shift=, unless a CUSUM's k is among the two fields; got {chart!r}"
        )
    if not is_traced((chart, process)):
        k, shift = elementwise(_tuned, (chart, process, 1.0))
        if np.any(k < 0):
            # This explains which centre the chart needs.
            likelihood_ratio_k(process, shift, center=_center(chart))


def _unreachable(problem: Calibration, least: RealArray, failed: np.ndarray) -> ElementError:
    one, miss = first_of((problem, least), failed)
    second = _second(one)
    name, request, nearest = "the second condition", "the second condition", ""
    if isinstance(second, ShiftedTarget):
        name, request = "arl1", f"arl1={second.arl:g}"
        nearest = f": the least is {second.arl * np.exp(miss):.6g}" if miss > 0 else ""
    return ElementError(
        f"{request} cannot be reached by {one.chart!r} at this in-control target{nearest}",
        f"{name} cannot be reached by any {second.field} and {one.target.field}",
        failed,
    )


def two_fields(problem: Calibration, evaluator: ExactEvaluator) -> Fields:
    """Solve a problem whose constraints are a `RunLengthTarget` and one more `Equation`."""
    if _lacks_shift(problem):
        _require_tunable(problem)
    fixed, equations = frozen(problem), _BothHold.of(problem, evaluator)
    with np.errstate(all="ignore"):
        x, limit, least = _NestedSearch(fixed, evaluator).solve()
    unknowns: Fields = {_second(problem).field: x, problem.target.field: limit}
    if is_traced(problem):
        return differentiable(equations, problem, unknowns)
    if (failed := np.isnan(x)).any():
        raise _unreachable(fixed, least, failed)
    return equations.results(unknowns, fixed)
