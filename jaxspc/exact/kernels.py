"""Joins a measure, a method and the batching machinery."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import processes_in
from jaxspc.charts.dynamics import tie_slack
from jaxspc.exact.chain import Method, Problem
from jaxspc.exact.measures import Case, Measure, Measured, ZeroState
from jaxspc.exact.methods import adaptive, adaptive_grid, choose
from jaxspc.exact.methods.line import no_demand
from jaxspc.exact.tuned import state_reduction
from jaxspc.nouns import (
    Value,
    all_valid,
    batch_shape,
    compact,
    is_traced,
)
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process
from jaxspc.runtime.batching import evaluate
from jaxspc.runtime.kernel import Kernel, each


def problem_of(case: Case, timed: bool) -> Problem:
    sampling = case.chart.sampling() if timed else None
    processes = processes_in(case.source) + (() if case.in_control is None else (case.in_control,))
    # Calm is strictly inside the limit; this also keeps derivatives whole where it meets a barrier.
    warning = (
        None if sampling is None else sampling.warning - tie_slack(processes[0].moments()[1]) / 10
    )
    return Problem(case.chart.recursion(), warning, processes)


@cache
def _method(layout: Any, timed: bool, head_start: bool, grid: Any) -> Method:
    """The choice depends on the case's structure alone, so it is made once, on abstract values."""
    structure, axes = layout
    found = []

    def look(leaves: list[Array]) -> None:
        problem = problem_of(jax.tree.unflatten(structure, leaves), timed)
        found.append(choose(problem.dynamics, problem, head_start))

    jax.eval_shape(look, [jax.ShapeDtypeStruct((1,) * n, jnp.result_type(float)) for n in axes])
    if grid is None:
        return found[0]
    if found[0] is not adaptive.ADAPTIVE:
        raise ValueError("grid= selects the Markov chain of an AdaptiveCusum; use nodes= here")
    return adaptive_grid.method(grid)


@dataclass(frozen=True)
class MeasureKernel(Kernel):
    """A measure through the chain. `head_start` is False once it is known that there is none."""

    measure: Measure
    layout: Any
    nodes: int | None = None
    grid: Any = None
    head_start: bool = True

    @property
    def timed(self) -> bool:
        return getattr(self.measure, "timed", False)

    @property
    def method(self) -> Method:
        return _method(self.layout, self.timed, self.head_start, self.grid)

    def specialised(self, case: Case) -> MeasureKernel:
        chart = case.chart
        start = chart.owner_of("head_start").head_start if chart.has_field("head_start") else 0.0
        if (
            not self.head_start
            or start is None
            or is_traced(start)
            or np.asarray(compact(start)).any()
        ):
            return self
        return replace(self, head_start=False)

    def sizes(self) -> tuple[int, ...]:
        return self.method.sizes if self.nodes is None else (self.nodes,)

    def usual_size(self) -> int:
        return next((size for size in self.sizes() if size >= 30), self.sizes()[-1])

    def footprint(self, size: int | None, order: int) -> int:
        return self.method.footprint(size or self.nodes or self.method.default)

    def needs(self, case: Case) -> Array:
        """`demand`, under a trace."""
        needed = each(
            lambda one: jnp.asarray(self.method.demand(problem_of(one, self.timed)), float), case
        )
        return jnp.where(all_valid(case), needed, jnp.nan)

    def demand(self, case: Case) -> Value:
        if self.knows_demand:
            with np.errstate(all="ignore"):
                return np.where(all_valid(case), self.needs(case), np.nan)
        return 0.0 if self.method.demand is no_demand else evaluate(Demand(self), case)

    def step_like(self, case: Case) -> tuple[int, ...]:
        if not processes_in(case.source)[0].discrete:
            return ()
        paths = [path for path, _ in jax.tree.leaves_with_path(case)]
        return tuple(
            index
            for index, path in enumerate(paths)
            if path[-1].name == "n"
            or (path[0].name == "chart" and path[-1].name not in ("long", "short"))
        )

    def _measured(self, size: int, rough: bool, case: Case) -> Measured:
        return self.measure(self.method.chain(problem_of(case, self.timed), size, rough), case)

    def _one(self, size: int, checked: bool, case: Case) -> tuple[Array, Array]:
        fine = self._measured(size, False, case)
        sound = fine.resolved & (fine.probe > 0)
        if checked and self.method.tolerance is not None:
            sound = sound & self._rough_agrees(size, case, fine.probe)
        return fine.value, jnp.asarray(sound)

    def _rough_agrees(self, size: int, case: Case, probe: Value) -> Array:
        rough = self._measured(size, True, case).probe
        tolerance = max(self.method.tolerance or 0.0, precision(0.0, 1e-3))
        return (jnp.abs(rough / probe - 1) <= tolerance) | (rough == probe)

    def confirms(self, case: Case, size: int | None, mean: Value) -> Array:
        """The check that `attempt` left out, for a mean that it found."""
        size = size or self.nodes or self.method.default
        return each(lambda pair: self._rough_agrees(size, *pair), (case, mean))

    def attempt(
        self, case: Case, size: int | None, order: int, checked: bool = True
    ) -> tuple[Array, Array]:
        """The values, and where they are sound. A search may put off the costly `checked` part."""
        size = size or self.nodes or self.method.default
        if batch_shape(case) and self._reduces(size, order) and isinstance(case.source, Process):
            return self._by_reduction(case, size)
        return each(partial(self._one, size, checked), case)

    def _reduces(self, size: int, order: int) -> bool:
        is_small = self.method.footprint(size) <= state_reduction.LARGEST**2
        return (
            self.measure == ZeroState()
            and self.method.reduction is not None
            and is_small
            and not order
        )

    def _by_reduction(self, case: Case, size: int) -> tuple[Array, Array]:
        method, reduction = self.method, self.method.reduction
        assert reduction is not None

        def outline(one: Case) -> tuple[Array, Value]:
            return reduction.outline(problem_of(one, False)), method.demand(problem_of(one, False))

        numbers, needed = each(outline, case)
        value, sound = reduction.arl(problem_of(case, False), jnp.moveaxis(numbers, -1, 0), size)
        return value, sound & (needed <= size)

    def block(self, case: Case, size: int | None, order: int) -> Array:
        value, sound = self.attempt(case, size, order)
        sound = jnp.asarray(sound & all_valid(case))
        return jnp.where(
            sound.reshape(sound.shape + (1,) * (value.ndim - sound.ndim)), value, jnp.nan
        )


@dataclass(frozen=True)
class Demand(Kernel):
    """Evaluates another kernel's `needs` on concrete arguments."""

    knows_demand = True
    kernel: Any

    def block(self, arguments: Any, size: int | None, order: int) -> Array:
        return each(self.kernel.needs, arguments)

    def sizes(self) -> tuple[int, ...]:
        return (1,)

    def demand(self, arguments: Any) -> float:
        return 0.0

    def footprint(self, size: int | None, order: int) -> int:
        return 16
