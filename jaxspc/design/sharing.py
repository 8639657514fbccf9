"""Calibrates the two limits of a chart whose parts share the false alarms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.charts.shares import Alone, TwoParts
from jaxspc.core import Value, array_module, batch_shape, first_of, is_traced
from jaxspc.design.field_search import FieldSearch, Goal, with_field
from jaxspc.design.implicit import Root, differentiable, frozen
from jaxspc.exact.averages import measured, unresolved
from jaxspc.exact.measures import Case, Measure, ZeroState
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import repeat
from jaxspc.processes import Process

MOST_ROUNDS = 10


def parts_to_share(chart: Chart, process: Process, share: Value = None) -> tuple[Alone, ...]:
    """The two parts if each lacks its limit, and otherwise none."""
    parts = chart.alone(process) if isinstance(chart, TwoParts) else ()
    if share is not None and not parts:
        raise ValueError(
            f"share= needs a Joint, Individuals or CusumPair with both limits left out, "
            f"got {chart!r}"
        )
    return parts


class _Sharing(Root):
    """The whole chart's search names the measure; each part's own finds its limit."""

    whole: FieldSearch
    searches: tuple[FieldSearch, ...]

    def goals(self, goal: Goal, share: Value, arl: Value) -> list[Goal]:
        """Each part alone, with its share of one false alarm in `arl` samples."""
        pairs = zip(goal.case.chart.alone(goal.case.source), (share, 1 - share), strict=True)
        return [Goal(Case(part.chart, part.process), arl / own) for part, own in pairs]

    def miss(self, goal: Goal, limits: Any) -> Value:
        fields = dict(zip(goal.case.chart.missing(), limits, strict=True))
        case = goal.case._replace(chart=goal.case.chart.with_fields(**fields))
        solver = self.whole.measure
        found = measured(solver.measure, case, solver.nodes)
        return array_module((goal, limits)).log(self.whole.ratio(found, goal))

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.whole.memory_per_element(None, order)

    def residuals(self, size: int | None, x: Array, arguments: tuple[Goal, Value]) -> Array:
        limits = jnp.unstack(x, axis=-1)
        first, second = (
            search.measure.evaluate(with_field(own.case, search.field, limit)) / own.target
            for search, own, limit in zip(
                self.searches, self.goals(*arguments, 1.0), limits, strict=True
            )
        )
        return jnp.stack([self.miss(arguments[0], limits), jnp.log(first / second)], axis=-1)

    def limits(self, goal: Goal, share: Value, solve_field: Callable[..., Value]) -> list[Value]:
        """By secants in the log of the parts' combined ARL, which the pair's nearly equals.

        On counts that ARL only rises from the target, until the pair's suffices.
        """
        xp, shape = array_module((goal, share)), batch_shape((goal, share))
        has_steps, loose = goal.case.source.has_atoms(), precision(1e-6, 1e-3)

        def advance(state: tuple) -> tuple:
            level, step, before, _, count = state
            level = level + step
            limits = [
                xp.broadcast_to(solve_field(search, own, ("one part's ARL", own.target)), shape)
                for search, own in zip(
                    self.searches, self.goals(goal, share, xp.exp(level)), strict=True
                )
            ]
            miss = self.miss(goal, limits)
            if has_steps:
                miss = xp.where(miss > -loose, 0.0, miss)
                return level, xp.where(miss == 0, 0.0, step - miss), miss, limits, count + 1
            slope = xp.where(step == 0, 1.0, (miss - before) / xp.where(step == 0, 1.0, step))
            return level, -miss / xp.clip(slope, 0.3, 3.0), miss, limits, count + 1

        def going(state: tuple) -> Value:
            return (abs(state[2]) > precision(1e-9, 1e-5)).any() & (state[4] < MOST_ROUNDS)

        zero = xp.zeros(shape)
        start = xp.log(goal.target) + zero, zero, zero + 1, [zero, zero], 0
        _, _, miss, limits, _ = repeat(going, advance, start)
        return [xp.where(abs(miss) < loose, limit, np.nan) for limit in limits]


def shared_limits(
    measure: Measure, goal: Goal, share: Value, nodes: Any, solve_field: Callable[..., Value]
) -> dict[str, Value]:
    """The limits that meet the goal, at which the first part alone has `share` of the alarms.

    Shares are of the rate 1 / ARL, each part's zero-state ARL being taken as if it ran alone.
    """
    parts = parts_to_share(goal.case.chart, goal.case.source)
    sharing = _Sharing(
        FieldSearch.of(parts[0].field, measure, goal.case, nodes, None),
        tuple(
            FieldSearch.of(chart.missing()[0], ZeroState(), Case(chart, process), None, None)
            for _, chart, process in parts
        ),
    )
    fixed = frozen((goal, share))
    limits = sharing.limits(fixed[0], fixed[1], solve_field)
    if is_traced((goal, share)):
        limits = differentiable(sharing, (goal, share), limits, 1.0)
    elif (lost := np.isnan(limits[0])).any():
        raise unresolved(sharing.whole.measure, first_of(fixed, lost)[0].case, lost)
    return {part.field: limit for part, limit in zip(parts, limits, strict=True)}
