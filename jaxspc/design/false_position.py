"""The best value of one free field: Illinois false position on the objective's derivative."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxspc.core import Value, array_module, batch_shape, is_traced
from jaxspc.design.box import box_of
from jaxspc.design.field_search import Goal
from jaxspc.design.priors import PointMasses
from jaxspc.design.profile import Found, Profile, Task
from jaxspc.exact.measures import Case
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois
from jaxspc.runtime import Result, columns_of, solve
from jaxspc.runtime.blocks import NARROW
from jaxspc.runtime.progress import Activity

# A search that is compiled whole takes lists of shifts in multiples of this length.
SHIFTS_AT_ONCE = 20


class FalsePosition(Profile):
    """Gives `Found` for a task, flattened."""

    def required_nodes(self, task: Task) -> Value:
        chart = self.chart_at(task, list(box_of(self.free, task).start))
        search = self.searches[0]
        if search.measure.sizes != self.measure.sizes:
            return 0.0
        return jax.numpy.minimum(
            search.required_nodes(Goal(Case(chart, task.process), task.arl0)), self.sizes[-1]
        )

    def solve(self, task: Task, size: int | None, order: int) -> Result:
        xp, ((start,), (low,), (high,)) = array_module(task), self.box(task)
        start = xp.broadcast_to(start, batch_shape(task))
        tolerance = precision(max(self.tolerance / 100, 1e-9), 1e-4)

        def slope_at(z: Value, memo: Any) -> tuple[Value, Any]:
            last, _, _, *limits = memo
            apart = abs(z - last)
            height = self.at(task, [z], size, [xp.where(apart < 0.03, x, np.nan) for x in limits])
            usable, (slope,) = height.converged & height.feasible, height.slopes
            fresh = (z, slope, height.objective, *height.limits)
            memo = jax.tree.map(partial(xp.where, usable), fresh, memo)
            activity.done += 1
            # From a place out of reach, or too fine for the resolution, head back.
            back = xp.where(z < last, -np.inf, np.inf)
            lost = ~height.converged & ~(apart > 1e-3 * abs(last))
            return xp.where(usable, slope, xp.where(lost, np.nan, back)), memo

        nothing = (xp.full_like(start, np.nan),) * (3 + len(self.searches))
        with Activity(f"choosing {self.free[0]}") as activity:
            root = illinois(
                slope_at, start, 0.3 * xp.maximum(start - xp.maximum(low, -1), 0.2), low, high,
                memo=nothing, x_tolerance=tolerance / 10, f_tolerance=tolerance,
            )  # fmt: skip
        z, slope, objective, *limits = root.memo
        level = abs(slope) < max(1e3 * tolerance, 10 * self.tolerance)
        converged = (
            level | (root.side != 0) & (z == root.x) | self.at_least_limit(task, [z, *limits])
        )
        unreachable = xp.isnan(z) & (root.side != 0)
        columns = z, *limits, objective, root.evaluations + 0 * z, (size or 0) + 0 * z
        table = xp.where(unreachable[..., None], np.inf, xp.stack(columns, axis=-1))
        return Result(table, converged | unreachable)


def _padded(shifts: PointMasses) -> PointMasses:
    if not (spare := -shifts.values.shape[-1] % SHIFTS_AT_ONCE):
        return shifts
    values, weights = shifts.values, shifts.weights
    return PointMasses.unchecked(
        np.concatenate([values, values[..., :1].repeat(spare, -1)], axis=-1),
        np.concatenate([weights, np.zeros((*weights.shape[:-1], spare))], axis=-1),
    )


def false_position(profile: Profile, task: Task) -> Found:
    if profile.is_compiled and not is_traced(task) and math.prod(batch_shape(task)) <= NARROW:
        task = task._replace(shifts=_padded(task.shifts))
    *x, objective, evaluations, size = columns_of(
        solve(FalsePosition(profile.free, profile.searches, profile.measure), task)
    )
    converged = abs(objective) < np.inf
    return Found(x, objective, converged, array_module(x).where(converged, evaluations, 0), size)
