"""A design's objective as a function of its free fields, with the limits calibrated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts import Chart
from jaxspc.charts.base import unit_of
from jaxspc.design.priors import PointMasses
from jaxspc.design.solving import FieldSolver, Goal, with_field
from jaxspc.exact.kernels import MeasureKernel
from jaxspc.exact.measures import Case, SteadyState, ZeroState
from jaxspc.exact.tuned_kernels import NormalCusumKernel, kernel_for
from jaxspc.nouns import ElementError, Value, all_valid, batch_shape, first_of
from jaxspc.numerics.roots import system_jacobian
from jaxspc.processes import Process
from jaxspc.runtime.batching import evaluate
from jaxspc.runtime.kernel import Kernel

Evaluator = Callable[[MeasureKernel, Case], tuple[Array, Value]]


class Task(NamedTuple):
    """A design problem's numbers. The weights of `shifts` include the user's weight function."""

    chart: Chart
    process: Process
    arl0: Value
    shifts: PointMasses
    bounds: dict[str, tuple[Value, Value]]
    # The same prior at more points, to check `shifts`.
    finer: PointMasses


class Box(NamedTuple):
    """Free fields are searched in scaled coordinates, between these ends."""

    start: Array
    low: Array
    high: Array


class Height(NamedTuple):
    """The profile at one place. Where the target ARL is out of reach, `feasible` is False."""

    objective: Array
    slope: Array
    limits: Array
    feasible: Array
    sound: Array


def by_evaluate(kernel: MeasureKernel, case: Case) -> tuple[Array, Value]:
    return evaluate(kernel, case), True


@dataclass(frozen=True)
class Profile(Kernel):
    """As a kernel it maps a task and a place to a flattened `Height`."""

    free: tuple[str, ...]
    solvers: tuple[FieldSolver, ...]
    kernel: MeasureKernel

    @classmethod
    def of(cls, chart: Chart, process: Process, steady: bool, timed: bool, nodes: Any) -> Profile:
        missing = chart.missing()
        warning = ["warning"] if chart.sampling() is not None and "warning" in missing else []
        others = [name for name in missing if name not in warning]
        limit = [chart.limit_field()] if chart.limit_field() in others else others[-1:]
        case = Case(chart, process)
        solvers = tuple(
            FieldSolver.of(name, ZeroState(name in warning), case, nodes, None)
            for name in limit + warning
        )
        filled = with_field(case, missing[0], 0.0)._replace(in_control=process if steady else None)
        kernel = kernel_for((SteadyState if steady else ZeroState)(timed), filled, nodes)
        return cls(tuple(name for name in others if name not in limit), solvers, kernel)

    def specialised(self, arguments: Any) -> Any:
        kernel = self.kernel.specialised(Case(arguments[0].chart, None))
        return self if kernel is self.kernel else _without_head_start(self)

    def sizes(self) -> tuple[int, ...]:
        # The limits are not known beforehand, so the ladder is climbed in long steps.
        sizes = [
            self.kernel.nodes
            or (14 if isinstance(self.kernel, NormalCusumKernel) else self.kernel.usual_size())
        ]
        for size in self.kernel.sizes():
            if size >= 2 * sizes[-1]:
                sizes.append(size)
        return tuple(sizes)

    def demand(self, arguments: Any) -> Value:
        return 0.0

    def footprint(self, size: int | None, order: int) -> int:
        return self.kernel.footprint(size, 1) * (
            1 if isinstance(self.kernel, NormalCusumKernel) else 8
        )

    @property
    def tolerance(self) -> float:
        """The relative accuracy of the objective."""
        return self.kernel.method.tolerance or 1e-9

    def place(self, task: Task, z: Array | None) -> tuple[Chart, Box]:
        """The chart at scaled coordinates `z`, or at the start. Ranges follow earlier fields."""
        chart, ends, shape = task.chart, [], batch_shape(task)
        for index, name in enumerate(self.free):
            guess, low, high = search = chart.search(name, task.arl0, task.process)
            unit = lax.stop_gradient(unit_of(*search))
            if name in task.bounds:
                low, high = (
                    jnp.maximum(low, task.bounds[name][0]),
                    jnp.minimum(high, task.bounds[name][1]),
                )
            guess = jnp.clip(guess, low, high)
            origin = jnp.where(jnp.isfinite(low), low, guess)
            span = jnp.where(
                jnp.isfinite(high) & jnp.isfinite(low),
                high - low,
                jnp.maximum(guess - origin, 0.5 * unit),
            )
            span = jnp.maximum(span, 1e-12 * unit)
            ends.append([(x - origin) / span for x in (guess, low, high)])
            chart = chart.with_fields(
                **{name: guess if z is None else origin + span * z[..., index]}
            )
        columns = ([jnp.broadcast_to(end[part], shape) for end in ends] for part in range(3))
        return chart, Box(
            *(jnp.stack(c, axis=-1) if c else jnp.zeros((*shape, 0)) for c in columns)
        )

    def chart_at(self, task: Task, x: Array) -> Chart:
        """`x` holds the scaled free fields, then the limits."""
        limits = {s.field: x[..., len(self.free) + i] for i, s in enumerate(self.solvers)}
        return self.place(task, x)[0].with_fields(**limits)

    def shifted_case(self, task: Task, chart: Chart, points: Value) -> Case:
        steady = isinstance(self.kernel.measure, SteadyState)
        return Case(chart, task.process.shifted(points), task.process if steady else None)

    def objective(
        self, task: Task, chart: Chart, shifts: PointMasses, measure: Evaluator = by_evaluate
    ) -> Value:
        rank = len(batch_shape((task, chart)))
        points, weights = (shifts_first(x, rank) for x in (shifts.values, shifts.weights))
        values, sound = measure(self.kernel, self.shifted_case(task, chart, points))
        return (weights * (values if sound is True else jnp.where(sound, values, jnp.nan))).sum(
            axis=0
        )

    def fields_at(self, task: Task, x: Array) -> list[Array]:
        """The values of the fields that the task's chart lacks."""
        chart = self.chart_at(task, x)
        return [getattr(chart.owner_of(name), name) for name in task.chart.missing()]

    def _logs(self, task: Task, x: Array, measure: Evaluator) -> tuple[Array, Value]:
        """Along the last axis: the log objective, then each constraint's log ratio."""
        chart, rank = self.chart_at(task, x), x.ndim - 1
        points, weights = (shifts_first(a, rank) for a in (task.shifts.values, task.shifts.weights))
        shared = self.solvers[0].kernel == self.kernel
        if shared:
            # One evaluation, and so one compilation, serves the first constraint too.
            resting = getattr(task.process, task.process.shift_field())
            lanes = jnp.broadcast_shapes(points.shape[1:], jnp.shape(resting))
            points = jnp.concatenate(
                [
                    jnp.broadcast_to(points, (len(points), *lanes)),
                    jnp.broadcast_to(resting, (1, *lanes)),
                ]
            )
        values, sound = measure(self.kernel, self.shifted_case(task, chart, points))
        sound = jnp.all(jnp.broadcast_to(sound, values.shape), axis=0)
        logs = [jnp.log(jnp.sum(weights * values[: len(weights)], axis=0))]
        for index, solver in enumerate(self.solvers):
            reached = (
                values[-1]
                if shared and not index
                else measure(solver.kernel, Case(chart, task.process))[0]
            )
            logs.append(jnp.log(reached / task.arl0))
        return jnp.stack(jnp.broadcast_arrays(*logs), axis=-1), sound

    def conditions(
        self, task: Task, x: Array, measure: Evaluator = by_evaluate
    ) -> tuple[Array, Array, Value]:
        """The logs, the log objective's slope along the constraints, and where they are sound."""
        count = len(self.free)
        jacobian, (logs, sound) = system_jacobian(lambda x: self._logs(task, x, measure), x)
        slope, by_limit = jacobian[..., 0, :], jacobian[..., 1:, :]
        # The ARL does not depend on the warning limit, so the constraints are triangular.
        for index in reversed(range(len(self.solvers))):
            row = by_limit[..., index, :]
            slope = slope - (slope[..., count + index] / row[..., count + index])[..., None] * row
        return logs, slope[..., :count], sound

    def at(self, task: Task, z: Array, size: int | None, near: Array | None = None) -> Height:
        """`near` holds limits that were right at a place nearby, or NaN."""

        def size_for(kernel: MeasureKernel) -> int | None:
            return size if size in kernel.sizes() else None

        case, limits = Case(self.place(task, z)[0], task.process), []
        feasible = sound = jnp.array(True)
        for index, solver in enumerate(self.solvers):
            goal, guess = Goal(case, task.arl0), None
            if near is not None:
                guess = jnp.where(
                    jnp.isnan(near[..., index]), solver.search(goal).guess, near[..., index]
                )
            found = solver.solve(goal, size_for(solver.kernel), guess)
            case = case._replace(chart=case.chart.with_fields(**{solver.field: found.value}))
            limits.append(jnp.broadcast_to(found.value, z.shape[:-1]))
            feasible, sound = feasible & (found.side == 0), sound & found.sound
        x = jnp.concatenate([z, jnp.stack(limits, axis=-1)], axis=-1)
        logs, slope, resolved = self.conditions(
            task, x, lambda kernel, case: kernel.attempt(case, size_for(kernel), 1, False)
        )
        sound = sound & (resolved | ~feasible) & all_valid((task.chart, task.process))
        return Height(jnp.exp(logs[..., 0]), slope, x[..., len(self.free) :], feasible, sound)

    def block(self, arguments: Any, size: int | None, order: int) -> Array:
        task, place = arguments
        z = jnp.broadcast_to(place.values, (*batch_shape(arguments), len(self.free)))
        height = self.at(task, z, size)
        # Out of reach counts as infinitely bad.
        objective = jnp.where(height.feasible, height.objective, jnp.inf)
        rest = jnp.where(height.feasible[..., None], jnp.concatenate(height[1:3], axis=-1), 0.0)
        return jnp.where(
            height.sound[..., None], jnp.concatenate([objective[..., None], rest], axis=-1), jnp.nan
        )


@cache
def _without_head_start(profile: Profile) -> Profile:
    solvers = tuple(replace(s, kernel=replace(s.kernel, head_start=False)) for s in profile.solvers)
    return replace(profile, solvers=solvers, kernel=replace(profile.kernel, head_start=False))


def shifts_first(values: Value, rank: int) -> Value:
    """Move the axis of shifts to the front of `rank` batch axes."""
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.moveaxis(values.reshape((1,) * (rank + 1 - values.ndim) + values.shape), -1, 0)


class Found(NamedTuple):
    """Where a search ended.

    `x` is as in `Profile.chart_at`: infinite if no chart meets the target, NaN if the resolution
    fell short. `summary`, if the search made one, holds the fields and then the objective on the
    task's two sets of shifts.
    """

    x: Value
    converged: Value
    evaluations: Value
    summary: Value = None


def optimality(profile: Profile, x: Array, arguments: tuple[Task, Array, Array]) -> Array:
    """Constant at an optimum. Fields `held` at a bound stay there; so does a `pinned` limit."""
    task, held, pinned = arguments
    logs, slope, _ = profile.conditions(task, x)
    count = len(profile.free)
    stationary = jnp.where(held > 0, x[..., :count], slope)
    first = (jnp.arange(count) == 0) & (pinned > 0)[..., None]
    stationary = jnp.where(first, x[..., count : count + 1], stationary)
    return jnp.concatenate([stationary, logs[..., 1:]], axis=-1)


def out_of_reach(task: Task, failed: np.ndarray) -> ElementError:
    one = first_of(task, failed)
    reason = f"cannot be reached by any {one.chart!r}" + f" within {one.bounds}" * bool(one.bounds)
    return ElementError(f"arl0={one.arl0:g} {reason}", "arl0 cannot be reached", failed)
