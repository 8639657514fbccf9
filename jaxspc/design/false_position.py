"""The best value of one free field: Illinois false position on the objective's derivative."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import unit_of
from jaxspc.design.profile import Found, Profile, Task
from jaxspc.design.solving import Goal
from jaxspc.exact.measures import Case
from jaxspc.nouns import array_module, is_traced
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois
from jaxspc.runtime.batching import evaluate


def at_least_limit(profile: Profile, task: Task, x: Array) -> Array:
    """Whether the control limit is as low as it may be, as in a CUSUM turned Shewhart chart."""
    solver, chart = profile.solvers[0], profile.chart_at(task, x)
    search = solver.search(Goal(Case(chart, task.process), task.arl0))
    return x[..., len(profile.free)] - search.low < precision(1e-6, 1e-3) * unit_of(*search)


@dataclass(frozen=True)
class FalsePosition(Profile):
    """Gives `Found`, flattened; NaN where the resolution fell short."""

    # Saves a concrete design two more calls, which would take as long as the search.
    summarises: bool
    knows_demand = True

    def block(self, arguments: Any, size: int | None, order: int) -> Array:
        (task,) = arguments
        start, low, high = (end[..., 0] for end in self.place(task, None)[1])
        tolerance = precision(max(self.tolerance / 100, 1e-9), 1e-4)

        def slope_at(z: Array, memo: Any) -> tuple[Array, Any]:
            last, _, _, *limits = memo
            near = jnp.where((jnp.abs(z - last) < 0.03)[..., None], jnp.stack(limits, -1), jnp.nan)
            height = self.at(task, z[..., None], size, near)
            usable, slope = height.sound & height.feasible, height.slope[..., 0]
            fresh = (z, slope, height.objective, *jnp.unstack(height.limits, axis=-1))
            memo = jax.tree.map(lambda new, old: jnp.where(usable, new, old), fresh, memo)
            # From a place out of reach, or too fine for the resolution, head back.
            back = jnp.where(z < last, -jnp.inf, jnp.inf)
            lost = jnp.isnan(last) & ~height.sound
            return jnp.where(usable, slope, jnp.where(lost, jnp.nan, back)), memo

        nothing = (jnp.full_like(start, jnp.nan),) * (3 + len(self.solvers))
        root = illinois(
            slope_at, start, 0.3 * jnp.maximum(start - jnp.maximum(low, -1), 0.2), low, high,
            memo=nothing, x_tolerance=tolerance / 10, f_tolerance=tolerance,
        )  # fmt: skip
        z, slope, objective, *limits = root.memo
        x = jnp.stack([z, *limits], axis=-1)
        level = jnp.abs(slope) < max(1e3 * tolerance, 10 * self.tolerance)
        converged = level | (root.side != 0) & (z == root.x) | at_least_limit(self, task, x)
        unreachable = jnp.isnan(z) & (root.side != 0)
        columns = [*jnp.unstack(x, axis=-1), root.evaluations.astype(float)]
        if self.summarises:
            finer = self.objective(
                task, self.chart_at(task, x), task.finer, lambda k, case: k.attempt(case, size, 0)
            )
            columns += [*self.fields_at(task, x), objective, finer]
        failure = jnp.where(unreachable, jnp.inf, jnp.nan)
        return jnp.where(converged[..., None], jnp.stack(columns, axis=-1), failure[..., None])


def false_position(profile: Profile, task: Task) -> Found:
    kernel = FalsePosition(profile.free, profile.solvers, profile.kernel, not is_traced(task))
    table, count = evaluate(kernel, (task,)), 1 + len(profile.solvers)
    converged = abs(table[..., 0]) < jnp.inf
    evaluations = array_module(table).where(converged, table[..., count], 0).astype(int)
    return Found(
        table[..., :count],
        converged,
        evaluations,
        table[..., count + 1 :] if kernel.summarises else None,
    )
