"""The best value of one free field: Illinois false position on the objective's derivative."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.design.profile import Found, Profile, Task
from jaxspc.design.solving import Goal
from jaxspc.exact.measures import Case
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.batching import evaluate
from jaxspc.numerics.roots import illinois


def at_least_limit(profile: Profile, task: Task, x: Array) -> Array:
    """Whether the control limit is as low as it may be, as for a CUSUM that has become Shewhart's."""
    solver, chart = profile.solvers[0], profile.chart_at(task, x)
    low = solver.search(Goal(Case(chart, task.process), task.arl0)).low
    return x[..., len(profile.free)] - low < precision(1e-6, 1e-3)


@dataclass(frozen=True)
class FalsePosition(Profile):
    """Gives `Found`, flattened; NaN where the resolution fell short."""

    def block(self, arguments: Any, size: int | None, order: int) -> Array:
        (task,) = arguments
        start, low, high = (end[..., 0] for end in self.place(task, None)[1])
        tolerance = precision(max(self.tolerance / 100, 1e-9), 1e-4)

        def slope_at(z: Array, memo: Any) -> tuple[Array, Any]:
            last, _, *limits = memo
            near = jnp.where((jnp.abs(z - last) < 0.03)[..., None], jnp.stack(limits, -1), jnp.nan)
            height = self.at(task, z[..., None], size, near)
            usable, slope = height.sound & height.feasible, height.slope[..., 0]
            fresh = (z, slope, *jnp.unstack(height.limits, axis=-1))
            memo = jax.tree.map(lambda new, old: jnp.where(usable, new, old), fresh, memo)
            # From a place out of reach, or too fine for the resolution, head back.
            back = jnp.where(z < last, -jnp.inf, jnp.inf)
            lost = jnp.isnan(last) & ~height.sound
            return jnp.where(usable, slope, jnp.where(lost, jnp.nan, back)), memo

        nothing = (jnp.full_like(start, jnp.nan),) * (2 + len(self.solvers))
        root = illinois(
            slope_at, start, 0.3 * jnp.maximum(start - jnp.maximum(low, -1), 0.2), low, high,
            memo=nothing, x_tolerance=tolerance / 10, f_tolerance=tolerance,
        )  # fmt: skip
        z, slope, *limits = root.memo
        x = jnp.stack([z, *limits], axis=-1)
        level = jnp.abs(slope) < max(1e3 * tolerance, 10 * self.tolerance)
        converged = level | (root.side != 0) & (z == root.x) | at_least_limit(self, task, x)
        unreachable = jnp.isnan(z) & (root.side != 0)
        x = jnp.where(converged[..., None], x, jnp.where(unreachable, jnp.inf, jnp.nan)[..., None])
        return jnp.concatenate([x, root.evaluations[..., None].astype(float)], axis=-1)


def false_position(profile: Profile, task: Task) -> Found:
    table = evaluate(FalsePosition(profile.free, profile.solvers, profile.kernel), (task,))
    return Found(table[..., :-1], abs(table[..., 0]) < jnp.inf, table[..., -1].astype(int))
