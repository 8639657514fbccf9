"""Solves one field of a chart for a target value of an in-control measure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Search, unit_of
from jaxspc.design.counts.steps import among_small_steps, least_meeting
from jaxspc.exact.distribution import Probability
from jaxspc.exact.kernels import Demand, MeasureKernel
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.methods.cells import CELLS
from jaxspc.exact.tuned_kernels import kernel_for
from jaxspc.nouns import Value, all_valid, batch_shape
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois, implicit
from jaxspc.runtime.batching import evaluate
from jaxspc.runtime.kernel import Kernel


class Goal(NamedTuple):
    """An in-control case whose chart lacks a field, and the run length to be reached."""

    case: Case
    target: Value


class Solution(NamedTuple):
    """`side` is -1 or 1 if the target lies beyond the field's lower or upper bound."""

    value: Array
    side: Array
    sound: Array


def with_field(case: Case, name: str, value: Value) -> Case:
    """The case with one field set. Others that are still missing do not affect the measure."""
    fields = dict.fromkeys(case.chart.missing(), 0.0) | {name: value}
    return case._replace(chart=case.chart.with_fields(**fields))


@dataclass(frozen=True)
class FieldSolver(Kernel):
    """Gives the field's value and its `Solution.side`; NaN where the resolution fell short."""

    field: str
    kernel: MeasureKernel
    # Whether the measure is known to rise with the field.
    rising: bool

    @classmethod
    def of(cls, field: str, measure: Measure, case: Case, nodes: Any, grid: Any) -> FieldSolver:
        rising = field in ("warning", "k", case.chart.limit_field()) and field != "lower"
        kernel = kernel_for(measure, with_field(case, field, 0.0), nodes, grid)
        return cls(field, kernel, rising)

    def specialised(self, goal: Any) -> FieldSolver:
        return replace(self, kernel=self.kernel.specialised(goal.case))

    def sizes(self) -> tuple[int, ...]:
        return self.kernel.sizes()

    def usual_size(self) -> int:
        return self.kernel.usual_size()

    def footprint(self, size: int | None, order: int) -> int:
        return self.kernel.footprint(size, order)

    def search(self, goal: Goal) -> Search:
        return goal.case.chart.search(self.field, goal.target, goal.case.source)

    def needs(self, goal: Goal) -> Array:
        guess, low, high = self.search(goal)
        needed = self.kernel.needs(with_field(goal.case, self.field, jnp.clip(guess, low, high)))
        return jnp.where(all_valid(goal.case) & (goal.target > 0), needed, jnp.nan)

    def demand(self, goal: Goal) -> Value:
        return evaluate(Demand(self), goal)

    def as_run_length(self, value: Array) -> Array:
        """A log survival probability becomes the ARL of the geometric law that shares it."""
        return -1 / jnp.minimum(value[..., 0], -1e-300) if self.is_probability else value

    @property
    def is_probability(self) -> bool:
        return isinstance(self.kernel.measure, Probability)

    @property
    def on_cells(self) -> bool:
        """Whether the chart is an EWMA, or one like it, on counts."""
        return self.kernel.method.chain is CELLS.chain

    def target_of(self, goal: Goal) -> Value:
        return goal.target / goal.case.query.values[..., 0] if self.is_probability else goal.target

    def solve(
        self, goal: Goal, size: int | None, guess: Value = None, step: Value = 0.05
    ) -> Solution:
        """Search from `guess`, with a first step relative to it."""
        shape, search = batch_shape(goal), self.search(goal)
        guess = search.guess if guess is None else guess
        guess = jnp.broadcast_to(jnp.clip(guess, search.low, search.high), shape).astype(float)
        guess = jnp.where(all_valid(goal.case) & (goal.target > 0), guess, jnp.nan)
        unit = unit_of(*search)
        step = step * jnp.maximum(jnp.abs(guess), unit * (2.0 if self.field == "warning" else 0.1))
        target = self.target_of(goal)

        def gap(value: Array) -> tuple[Array, Array]:
            found, sound = self.kernel.attempt(
                with_field(goal.case, self.field, value), size, 0, False
            )
            ratio = self.as_run_length(found) / target
            # Far beyond its resolution a chain may give anything. That happens at wide limits.
            broken = ~sound & ~(ratio > 0) & ~jnp.isnan(value)
            return jnp.where(broken, jnp.inf, jnp.log(ratio)), sound

        direction: Value = 1.0
        if not self.rising:
            ends = (jnp.clip(guess + way * step, search.low, search.high) for way in (-1, 1))
            direction = jnp.where(
                jnp.diff(jax.lax.map(gap, jnp.stack(list(ends)))[0], axis=0)[0] < 0, -1.0, 1.0
            )
        if self.on_cells:
            return Solution(*among_small_steps(gap, direction, guess, step, search))
        if goal.case.source.discrete:
            # Limits are met with equality, warning limits only strictly.
            strict = self.field == "warning"
            return Solution(*least_meeting(gap, direction, guess, step, search, strict))

        def oriented(value: Array, _: Any) -> tuple[Array, Any]:
            miss, sound = gap(value)
            return direction * miss, (sound, miss)

        root = illinois(
            oriented, guess, step, search.low, search.high,
            memo=(jnp.zeros(shape, bool), jnp.zeros(shape)),
            x_tolerance=1e-13 * unit, f_tolerance=precision(1e-11, 2e-6), nearly_linear=True,
        )  # fmt: skip
        sound, miss = root.memo
        return Solution(
            root.x, root.side, sound & ((jnp.abs(miss) < precision(1e-6, 1e-3)) | (root.side != 0))
        )

    def _on_a_ledge(self, goal: Goal, size: int, value: Array) -> tuple[Array, Array]:
        """The first of some slightly wider limits at which the measure is resolved and suffices.

        With few different counts an EWMA's ARL is a devil's staircase, too steep in places for
        any resolution.
        """

        def widen(state: tuple) -> tuple:
            count, limit, found = state
            limit = jnp.where(found, limit, value + 1e-5 * (2.0**count - 1))
            case = with_field(goal.case, self.field, limit)
            reached, sound = self.kernel.attempt(case, size, 0)
            meets = self.as_run_length(reached) >= self.target_of(goal) * (1 - 1e-6)
            return count + 1, limit, found | sound & meets

        start = 0, value, jnp.isnan(value)
        end = jax.lax.while_loop(lambda state: (state[0] <= 10) & ~state[2].all(), widen, start)
        return end[1:]

    def block(self, goal: Goal, size: int | None, order: int) -> Array:
        value, side, sound = self.solve(goal, size)
        if self.on_cells and size and size >= CELLS.sizes[-2] and self.field == "limit":
            wider, confirmed = self._on_a_ledge(goal, size, jnp.where(side == 0, value, jnp.nan))
            value, sound = jnp.where(side == 0, wider, value), sound & confirmed
        elif self.kernel.method.tolerance is not None:
            case = with_field(goal.case, self.field, value)
            if self.is_probability or case.source.discrete:
                confirmed = self.kernel.attempt(case, size, 0)[1]
            else:
                confirmed = self.kernel.confirms(case, size, goal.target)
            sound = sound & (confirmed | (side != 0))
        return jnp.stack([jnp.where(sound, value, jnp.nan), side.astype(float)], axis=-1)

    def residual(self, value: Array, goal: Goal) -> Array:
        found = evaluate(self.kernel, with_field(goal.case, self.field, value[..., 0]))
        return jnp.log(self.as_run_length(found) / self.target_of(goal))[..., None]

    def differentiable(self, value: Array, goal: Goal) -> Array:
        return implicit(self.residual, value[..., None], jax.tree.map(jnp.asarray, goal))[..., 0]
