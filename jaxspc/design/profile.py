"""A design's objective as a function of its free fields, with the limits calibrated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts import Chart
from jaxspc.core import ElementError, Value, all_valid, array_module, batch_shape, first_of
from jaxspc.design.box import box_of, fields_and_slopes, free_fields
from jaxspc.design.field_search import FieldSearch, Goal
from jaxspc.design.implicit import RootOfMeasure
from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import ChainSolver, solver_for
from jaxspc.exact.starts import mean_from
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process
from jaxspc.runtime import Jacobian, Result, elementwise, solve, solve_at

# Takes a measure's solver and a case to a table: each value, then its slopes in the chart's fields.
Tabulate = Callable[[ChainSolver, Case], Result]


class Task(NamedTuple):
    """A design problem's numbers. The weights of `shifts` include the user's weight function."""

    chart: Chart
    process: Process
    arl0: Value
    bounds: dict[str, tuple[Value, Value]]
    shifts: Any = None

    def setting(self) -> Task:
        return self._replace(shifts=None)


class Height(NamedTuple):
    """The profile at one place. Where the target ARL is out of reach, `feasible` is False."""

    objective: Value
    slopes: list[Value]
    limits: list[Value]
    feasible: Value
    converged: Value


class Found(NamedTuple):
    """Where a search ended, and at which size.

    `x` holds the scaled free fields, then the limits. They are infinite if no chart meets the
    target, and NaN if the resolution fell short.
    """

    x: list[Value]
    objective: Value
    converged: Value
    evaluations: Value
    size: Value


def shifts_first(values: Value, rank: int) -> Value:
    """Move the axis of shifts to the front of `rank` batch axes."""
    if values.ndim == 1:
        return values.reshape(values.shape + (1,) * rank) if rank else values
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.moveaxis(values.reshape((1,) * (rank + 1 - values.ndim) + values.shape), -1, 0)


def _filled(chart: Chart) -> Chart:
    return chart.with_fields(**dict.fromkeys(chart.missing(), 1.0))


class Profile(RootOfMeasure):
    """As a solver it maps a task and a place to a flattened `Height`, and then the size used.

    With them come limits to start from, and an objective above which a rough answer will do.
    """

    free: tuple[str, ...]
    searches: tuple[FieldSearch, ...]
    measure: ChainSolver

    @classmethod
    def of(cls, chart: Chart, process: Process, start: str, timed: bool, nodes: Any) -> Profile:
        missing = chart.missing()
        warning = ["warning"] if chart.sampling() is not None and "warning" in missing else []
        others = [name for name in missing if name not in warning]
        limit = [chart.limit_field()] if chart.limit_field() in others else others[-1:]
        searches = tuple(
            FieldSearch.of(name, ZeroState(name in warning), Case(chart, process), nodes, None)
            for name in limit + warning
        )
        case = Case(_filled(chart), process, None if start == "zero" else process)
        measure = solver_for(mean_from(start, timed), case, nodes)
        free = tuple(name for name in others if name not in limit)
        return cls(free, searches, measure.specialise(case))

    def specialise(self, arguments: Any) -> Self:
        task = arguments if isinstance(arguments, Task) else arguments[0]
        if self.is_compiled and not self.measure.head_start:
            return self
        goal = Goal(Case(_filled(task.chart), task.process), task.arl0)
        searches = tuple(search.specialise(goal) for search in self.searches)
        return replace(self, searches=searches, measure=self.measure.specialise(goal.case))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        # The limits are not known beforehand, so the ladder is climbed in long steps.
        sizes = [self.measure.usual_size]
        for size in self.measure.sizes:
            if size >= 1.6 * sizes[-1]:
                sizes.append(size)
        smaller = [size for size in self.measure.sizes if 14 <= size < sizes[0]]
        return (*smaller[:1], *sizes) if self.is_compiled else tuple(sizes)

    @property
    def usual_size(self) -> int:
        return self.measure.usual_size

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.measure.memory_per_element(size, 1) * (
            1 if self.is_compiled and not order else 8
        )

    @property
    def tolerance(self) -> float:
        """The relative accuracy of the objective."""
        return self.measure.algorithm.tolerance or 1e-9

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.free, *(search.field for search in self.searches))

    def box(self, task: Task) -> Any:
        return elementwise(box_of, task.setting(), self.free)

    def chart_at(self, task: Task, x: list[Value]) -> Chart:
        """`x` holds the scaled free fields, then as many limits as are known."""
        count = len(self.free)
        fields = elementwise(free_fields, (task.setting(), tuple(x[:count])), self.free)
        return task.chart.with_fields(**dict(zip(self.names, [*fields, *x[count:]], strict=False)))

    def shifted_case(self, task: Task, chart: Chart, points: Value) -> Case:
        steady = not isinstance(self.measure.measure, ZeroState)
        return Case(chart, task.process.shifted(points), task.process if steady else None)

    def objective(
        self, task: Task, chart: Chart, measure: Callable[..., Value] = ChainSolver.evaluate
    ) -> Value:
        rank = len(batch_shape((task, chart)))
        points, weights = (shifts_first(x, rank) for x in (task.shifts.values, task.shifts.weights))
        return (weights * measure(self.measure, self.shifted_case(task, chart, points))).sum(axis=0)

    def _logs(self, task: Task, chart: Chart, tabulate: Tabulate) -> tuple[list[Value], Value]:
        """Tables of the objective and of each constraint, with slopes of their logarithms."""
        xp, rank = array_module((task, chart)), len(batch_shape((task, chart)))
        points, weights = (shifts_first(x, rank) for x in (task.shifts.values, task.shifts.weights))
        count, is_shared = len(points), self.searches[0].measure == self.measure
        if is_shared:
            # One evaluation, and so one compilation, serves the first constraint too.
            resting = getattr(task.process, task.process.shift_field())
            lanes = np.broadcast_shapes(points.shape[1:], np.shape(resting))
            parts = xp.broadcast_to(points, (count, *lanes)), xp.broadcast_to(resting, (1, *lanes))
            points = xp.concatenate(parts)
        table, converged = tabulate(self.measure, self.shifted_case(task, chart, points))
        weighted = xp.where(weights[..., None] == 0, 0.0, weights[..., None] * table[:count])
        tables = [weighted.sum(axis=0), *table[count:]]
        for search in self.searches[is_shared:]:
            tables.append(tabulate(search.measure, Case(chart, task.process)).values)
        logs = [(one[..., 0], one[..., 1:] / one[..., :1]) for one in tables]
        return logs, xp.all(xp.broadcast_to(converged, table.shape[:-1]), axis=0)

    def _conditions(self, task: Task, x: list[Value], tabulate: Tabulate) -> tuple[Any, ...]:
        """The objective, the constraints, its log slopes along them, and where they are sound."""
        count = len(self.free)
        fields, by_place = elementwise(
            fields_and_slopes, (task.setting(), tuple(x[:count])), self.free
        )
        chart = task.chart.with_fields(**dict(zip(self.names, [*fields, *x[count:]], strict=True)))
        ((objective, slope), *constraints), converged = self._logs(task, chart, tabulate)
        # The ARL does not depend on the warning limit, so the constraints are triangular.
        for index, (_, row) in reversed(list(enumerate(constraints, start=count))):
            slope = slope - (slope[..., index] / row[..., index])[..., None] * row
        slopes = [sum(slope[..., i] * rate for i, rate in enumerate(row)) for row in by_place]
        return objective, [value for value, _ in constraints], slopes, converged

    def _slopes(self, measure: ChainSolver, case: Case) -> Jacobian:
        marks = {name: object() for name in self.names}
        leaves = jax.tree.leaves(case.chart.with_fields(**marks))
        places = {id(leaf): index for index, leaf in enumerate(leaves)}
        return Jacobian(measure.unchecked, tuple(places[id(mark)] for mark in marks.values()))

    @staticmethod
    def _size_for(measure: ChainSolver, size: int | None) -> int | None:
        return size if not size or size in measure.sizes else measure.size_or_default(None)

    def at(self, task: Task, z: list[Value], size: int | None, near: Any = None) -> Height:
        """`near` holds limits that were right at a place nearby, or NaN."""
        xp, chart, limits = array_module((task, z)), self.chart_at(task, z), []
        feasible = converged = xp.True_ if xp is np else jnp.array(True)
        for index, search in enumerate(self.searches):
            goal, guess = (
                Goal(Case(chart, task.process), task.arl0),
                near[index] if near else np.nan,
            )
            found = search.find(goal, self._size_for(search.measure, size), guess)
            chart = chart.with_fields(**{search.field: found.value})
            limits.append(xp.broadcast_to(found.value, batch_shape((task, z))))
            feasible, converged = feasible & (found.side == 0), converged & found.converged

        def tabulate(measure: ChainSolver, case: Case) -> Result:
            slopes, own = self._slopes(measure, case), self._size_for(measure, size)
            return solve_at(slopes, case, own, where=converged & feasible)

        objective, _, slopes, resolved = self._conditions(task, [*z, *limits], tabulate)
        converged = (
            converged & (resolved | ~feasible) & elementwise(all_valid, (task.chart, task.process))
        )
        return Height(objective, slopes, limits, feasible, converged)

    def solve(self, arguments: Any, size: int | None, order: int) -> Result:
        xp, (task, z, near, worse) = array_module(arguments), arguments
        height = self.at(task, list(z), size, near)
        # Out of reach counts as infinitely bad.
        rest = [xp.where(height.feasible, x, 0.0) for x in (*height.slopes, *height.limits)]
        columns = xp.where(height.feasible, height.objective, np.inf), *rest, size or 0.0
        converged = height.converged | (height.objective > worse)
        return Result(xp.stack(xp.broadcast_arrays(*columns), axis=-1), converged)

    def at_least_limit(self, task: Task, x: list[Value]) -> Value:
        """Whether the control limit is as low as it may be, as in a CUSUM turned Shewhart chart."""
        goal = Goal(Case(self.chart_at(task, x), task.process), task.arl0)
        search, unit = self.searches[0].range(goal)
        return x[len(self.free)] - search.low < precision(1e-6, 1e-3) * unit

    def residuals(self, size: int | None, x: Array, task: Task) -> Array:
        """Constant at an optimum. A field at a bound stays there, and so does a least limit.

        The last unknown is the objective, which so gets its derivatives from the same solves.
        """

        def tabulate(measure: ChainSolver, case: Case) -> Result:
            return Result(solve(self._slopes(measure.fixed_at(size), case), case), True)

        *unknowns, least = jnp.unstack(x, axis=-1)
        objective, reached, slopes, _ = self._conditions(task, unknowns, tabulate)
        frozen, place = jax.lax.stop_gradient((task, unknowns))
        ends = zip(place, unknowns, slopes, *self.box(frozen)[1:], strict=False)
        rows = [jnp.where((at <= lo) | (at >= hi), z, slope) for at, z, slope, lo, hi in ends]
        rows[0] = jnp.where(self.at_least_limit(frozen, place), unknowns[len(slopes)], rows[0])
        rows += [jnp.log(value / task.arl0) for value in reached] + [jnp.log(least / objective)]
        return jnp.stack(jnp.broadcast_arrays(*rows), axis=-1)

    def fields(self, x: Array, task: Task) -> Array:
        *unknowns, least = jnp.unstack(x, axis=-1)
        chart = self.chart_at(task, unknowns)
        found = [getattr(chart.owner_of(name), name) for name in self.names]
        return jnp.stack(jnp.broadcast_arrays(*found, least), axis=-1)


def out_of_reach(task: Task, failed: np.ndarray | np.bool_) -> ElementError:
    one = first_of(task, failed)
    reason = f"cannot be reached by any {one.chart!r}" + f" within {one.bounds}" * bool(one.bounds)
    return ElementError(f"arl0={one.arl0:g} {reason}", "arl0 cannot be reached", failed)
