"""Finds the value of one field at which an in-control measure meets its target."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Search, unit_of
from jaxspc.charts.randomised import CHANCES
from jaxspc.core import Value, all_valid, array_module, batch_shape
from jaxspc.design.counts import steps
from jaxspc.design.implicit import RootOfMeasure
from jaxspc.exact.distribution import Distribution
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.solvers import ChainSolver, solver_for
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois
from jaxspc.runtime import Result, elementwise, solve_at
from jaxspc.runtime.progress import Activity


class Goal(NamedTuple):
    """An in-control case whose chart lacks a field, and the run length to be reached."""

    case: Case
    target: Value


class Solution(NamedTuple):
    """`side` is -1 or 1 if the target lies beyond the field's lower or upper bound."""

    value: Value
    side: Value
    converged: Value


def with_field(case: Case, name: str, value: Value) -> Case:
    """The case with one field set. Others that are still missing do not affect the measure."""
    fields = dict.fromkeys(case.chart.missing(), 1.0) | {name: value}
    return case._replace(chart=case.chart.with_fields(**fields))


def _range(field: str, goal: Goal) -> tuple[Search, Value]:
    search = goal.case.chart.search(field, goal.target, goal.case.source)
    return search, unit_of(*search)


class FieldSearch(RootOfMeasure):
    """Gives the field's value, its `Solution.side`, and the size that found it."""

    field: str
    measure: ChainSolver
    # Whether the measure is known to rise with the field.
    rising: bool

    @classmethod
    def of(cls, field: str, measure: Measure, case: Case, nodes: Any, grid: Any) -> FieldSearch:
        rising = field in ("warning", "k", case.chart.limit_field()) and field != "lower"
        filled = with_field(case, field, 1.0)
        return cls(field, solver_for(measure, filled, nodes, grid).specialise(filled), rising)

    def specialise(self, goal: Goal) -> FieldSearch:
        measure = self.measure.specialise(with_field(goal.case, self.field, 1.0))
        return self if measure is self.measure else replace(self, measure=measure)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.measure.sizes

    @cached_property
    def usual_size(self) -> int:
        # A search compiled whole is dear, so one size should serve most charts.
        least = self.measure.usual_size * (1.5 if self.is_compiled else 1)
        return next((size for size in self.sizes if size >= least), self.sizes[-1])

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.measure.memory_per_element(size, order)

    @property
    def solves(self) -> int:
        return 5

    def range(self, goal: Goal) -> tuple[Search, Value]:
        """Where to look, and the size of the field's unit."""
        return elementwise(_range, goal, self.field)

    def required_nodes(self, goal: Goal) -> Value:
        guess, low, high = _range(self.field, goal)[0]
        return self.measure.required_nodes(
            with_field(goal.case, self.field, jnp.clip(guess, low, high))
        )

    @property
    def is_probability(self) -> bool:
        return isinstance(self.measure.measure, Distribution)

    def ratio(self, found: Value, goal: Goal) -> Value:
        """Of the measure to its target. A log survival counts as the ARL of its geometric law."""
        if not self.is_probability:
            return found / goal.target
        rate = -array_module(found).minimum(found[..., 0], precision(-1e-300, -1e-30))
        return goal.case.query.values[..., 0] / (rate * goal.target)

    def gap(self, goal: Goal, size: int | None, value: Value, measure: Any = None) -> steps.Miss:
        xp, case = array_module((goal, value)), with_field(goal.case, self.field, value)
        asked = ~xp.isnan(value)
        found, converged = solve_at(measure or self.measure.unchecked, case, size, where=asked)
        ratio = self.ratio(found, goal)
        # Far beyond its resolution a chain may give anything. That happens at wide limits.
        return xp.where(~converged & ~(ratio > 0) & asked, np.inf, xp.log(ratio)), converged

    def find(self, goal: Goal, size: int | None, near: Value = np.nan) -> Solution:
        """Search from `near`, or where that is NaN from the chart's own guess."""
        xp, shape, (search, unit) = array_module(goal), batch_shape(goal), self.range(goal)
        guess = xp.clip(xp.where(xp.isnan(near), search.guess, near), search.low, search.high)
        is_valid = elementwise(all_valid, goal.case) & (goal.target > 0)
        guess = xp.broadcast_to(xp.where(is_valid, guess, np.nan), shape)
        step = 0.05 * xp.maximum(abs(guess), unit * (2.0 if self.field == "warning" else 0.1))

        def gap(value: Value) -> steps.Miss:
            return self.gap(goal, size, value)

        direction: Value = 1.0
        if not self.rising:
            ends = xp.clip(xp.stack([guess - step, guess + step]), search.low, search.high)
            below, above = gap(ends)[0]
            direction = xp.where(above < below, -1.0, 1.0)
        if self.measure.algorithm.small_steps:
            return Solution(*steps.among_small_steps(gap, direction, guess, step, search))
        if goal.case.source.has_atoms() and self.field not in CHANCES:
            # Limits are met with equality, warning limits only strictly.
            strict = self.field == "warning"
            return Solution(*steps.least_meeting(gap, direction, guess, step, search, strict))

        def oriented(value: Value, _: Any) -> tuple[Value, Any]:
            miss, converged = gap(value)
            return direction * miss, (converged, miss)

        # A coarse method's iterations leave noise, in which a search would wander.
        close = max(precision(1e-11, 2e-6), 3e-5 * (self.measure.algorithm.tolerance or 0.0))
        root = illinois(
            oriented, guess, step, search.low, search.high,
            memo=(xp.zeros(shape, bool), xp.zeros_like(guess)),
            x_tolerance=1e-13 * unit, f_tolerance=close, nearly_linear=True,
        )  # fmt: skip
        converged, miss = root.memo
        is_met = (abs(miss) < precision(1e-6, 1e-3)) | (root.side != 0)
        return Solution(root.x, root.side, converged & is_met)

    def _confirmed(self, goal: Goal, size: int | None, found: Solution) -> Solution:
        """With the check that the search left out."""
        xp, measure = array_module(goal), self.measure
        value = xp.where(found.side == 0, found.value, np.nan)
        fine = min(steps.LEDGE_SIZE, measure.sizes[-1])
        if measure.algorithm.small_steps and size and size >= fine and self.rising:
            checked = partial(self.gap, goal, size, measure=measure)
            wider, converged, miss = steps.onto_a_ledge(checked, value)
            found = found._replace(value=xp.where(found.side == 0, wider, found.value))
        elif self.is_probability or goal.case.source.has_atoms():
            miss, converged = self.gap(goal, size, value, measure)
        else:
            miss, converged = self.gap(goal, size, value, measure.coarse)
            converged = measure.agrees(1.0, xp.exp(miss))
        side = xp.where((found.side == 0) & converged & (miss == np.inf), steps.BRINK, found.side)
        return found._replace(
            side=side, converged=found.converged & (converged | (found.side != 0))
        )

    def solve(self, goal: Goal, size: int | None, order: int) -> Result:
        with Activity(f"solving for {self.field}"):
            found = self.find(goal, size)
            if not self.measure.is_compiled:
                found = self._confirmed(goal, size, found)
        xp = array_module(goal)
        columns = found.value, found.side + 0 * found.value, xp.full_like(found.value, size or 0)
        return Result(xp.stack(columns, axis=-1), found.converged & ~xp.isnan(found.value))

    def residuals(self, size: int | None, x: Array, goal: Goal) -> Array:
        found = self.measure.fixed_at(size).evaluate(with_field(goal.case, self.field, x[..., 0]))
        return jnp.log(self.ratio(found, goal))[..., None]
