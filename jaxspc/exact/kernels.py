"""Joins a measure, a method and the batching machinery; picks a tuned path where there is one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts import Cusum, Ewma
from jaxspc.charts.base import processes_in
from jaxspc.charts.dynamics import Pair, tie_slack
from jaxspc.exact import count_cusum, count_ewma, normal_cusum, state_reduction
from jaxspc.exact.chain import Method, Problem
from jaxspc.exact.measures import Case, Measure, Measured, ZeroState
from jaxspc.exact.methods import adaptive, adaptive_grid, cells, choose, lattice
from jaxspc.exact.methods.line import no_demand
from jaxspc.nouns import (
    Value,
    all_valid,
    batch_shape,
    compact,
    is_double,
    is_traced,
    own_axes,
    whole_number,
)
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.batching import evaluate
from jaxspc.numerics.kernel import Kernel, each
from jaxspc.numerics.quadrature import nodes_for_gaussian
from jaxspc.processes import Normal, Process

MOST_NODES = 4096
MOST_FLOATS = 70_000_000


def _problem(case: Case, timed: bool) -> Problem:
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
        problem = _problem(jax.tree.unflatten(structure, leaves), timed)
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
            lambda one: jnp.asarray(self.method.demand(_problem(one, self.timed)), float), case
        )
        return jnp.where(all_valid(case), needed, jnp.nan)

    def demand(self, case: Case) -> Value:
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
        return self.measure(self.method.chain(_problem(case, self.timed), size, rough), case)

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
            return reduction.outline(_problem(one, False)), method.demand(_problem(one, False))

        numbers, needed = each(outline, case)
        value, sound = reduction.arl(_problem(case, False), jnp.moveaxis(numbers, -1, 0), size)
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


def standardised(chart: Cusum, mean: Value, sd: Value) -> tuple[tuple[Value, ...], Value]:
    """Each side's drift, and h, in standard deviations."""
    shift = mean - chart.center
    shifts = (
        (shift, -shift) if chart.sided == "two" else (shift if chart.sided == "upper" else -shift,)
    )
    return tuple([(side - chart.k) / sd for side in shifts]), chart.h / sd


@dataclass(frozen=True)
class NormalChainKernel(MeasureKernel):
    """Any measure of a CUSUM on normal data, whose resolution is known without a compilation."""

    knows_demand = True

    def usual_size(self) -> int:
        return self.nodes or 18

    def needs(self, case: Case) -> Value:
        processes = [process for process in (case.source, case.in_control) if process is not None]
        xp = jnp if is_traced(case) else np
        return nodes_for_gaussian(case.chart.h / reduce(xp.minimum, [p.sd for p in processes]))

    def demand(self, case: Case) -> Value:
        with np.errstate(all="ignore"):
            return np.where(all_valid(case), self.needs(case), np.nan)


@dataclass(frozen=True)
class NormalCusumKernel(NormalChainKernel):
    """The zero-state ARL by the tuned path where that applies, and through the chain elsewhere."""

    def _is_tuned(self, size: int | None, order: int) -> bool:
        size = size or self.nodes
        return order < 2 and (size is None or size <= normal_cusum.MOST_NODES)

    def footprint(self, size: int | None, order: int) -> int:
        if self._is_tuned(size, order) and not (self.head_start and size):
            return (size or self.nodes or 18) ** 2 // 2
        return super().footprint(size, order)

    def needs(self, case: Case) -> Value:
        drifts, h = standardised(case.chart, *case.source.moments())
        return normal_cusum.nodes_needed(sum(map(abs, drifts)), h)

    def attempt(
        self, case: Case, size: int | None, order: int, checked: bool = True
    ) -> tuple[Array, Array]:
        general = partial(super().attempt, case, size, order, checked)
        if not self._is_tuned(size, order) or (self.head_start and size):
            return general()
        (drifts, h), needed = standardised(case.chart, *case.source.moments()), self.needs(case)
        head_start = case.chart.head_start / case.source.sd

        def tuned(nodes: int) -> tuple[Array, Array]:
            arl = normal_cusum.zero_state_arl(drifts, h, head_start, nodes)
            return arl, jnp.broadcast_to(needed <= nodes, arl.shape)

        if size:
            return tuned(size)
        # Under a trace each block takes the cheapest branch that covers it.
        tiers = (self.nodes,) if self.nodes else (18, 30)
        worst = jnp.where(head_start == 0, needed, jnp.inf)
        worst = jnp.max(jnp.where(all_valid(case), worst, 0.0), initial=0.0)
        branch = jnp.sum(worst > np.array(tiers))
        return lax.switch(branch, [*(partial(tuned, nodes) for nodes in tiers), general])


@dataclass(frozen=True)
class CountCusumKernel(MeasureKernel):
    """The zero-state ARL on counts by excursions, which need no lattice."""

    knows_demand = knows_effort = True

    @property
    def method(self) -> Method:
        return lattice.LATTICE._replace(
            sizes=count_cusum.SIZES,
            default=64,
            advice="on counts a two-sided chart needs head_start <= h / 2 + k",
        )

    def usual_size(self) -> int:
        return self.nodes or 16

    def needs(self, case: Case) -> Value:
        return case.chart.h + 1e-9

    def demand(self, case: Case) -> Value:
        return np.where(all_valid(case), self.needs(case), np.nan)

    def effort(self, case: Case) -> Value:
        with np.errstate(all="ignore"):
            mean, sd = case.source.moments()
            drifts, _ = standardised(case.chart, mean, 1.0)
            return sum(count_cusum.expected_samples(drift, sd, case.chart.h) for drift in drifts)

    def attempt(
        self, case: Case, size: int | None, order: int, checked: bool = True
    ) -> tuple[Array, Array]:
        dynamics, shape = case.chart.recursion(), batch_shape(case)
        sides = (dynamics.upper, dynamics.lower) if isinstance(dynamics, Pair) else (dynamics,)
        size = size or self.nodes or self.method.default
        arl, sound = count_cusum.zero_state_arl(sides, case.source, shape, size, self.head_start)
        return arl, jnp.broadcast_to(sound, shape)


@dataclass(frozen=True)
class CountEwmaKernel(MeasureKernel):
    """The zero-state ARL on counts by the tuned path, with a row for each count of the chain."""

    @property
    def method(self) -> Method:
        return cells.CELLS._replace(
            demand=lambda problem: cells.CELLS_A_COUNT * count_ewma.rows_needed(problem),
            sizes=tuple(cells.CELLS_A_COUNT * rows for rows in count_ewma.ROWS),
            footprint=lambda size: 16 * cells.counts(size) ** 2,
            advice=count_ewma.ADVICE,
        )

    def _measured(self, size: int, rough: bool, case: Case) -> Measured:
        arl, sound = count_ewma.zero_state_arl(_problem(case, False), cells.counts(size), rough)
        return Measured(arl, arl, sound)


def _is_plain_ewma(chart: Any) -> bool:
    return type(chart) is Ewma and chart.barrier is None and chart.limits == "asymptotic"


def kernel_for(measure: Measure, case: Case, nodes: Any = None, grid: Any = None) -> MeasureKernel:
    """The kernel for a measure of this case; raises where there is no exact method."""
    if nodes is not None:
        nodes = whole_number(nodes, "nodes", 2, MOST_NODES)
    if grid is not None:
        grid = adaptive_grid.checked_grid(grid)
    kind, from_zero = MeasureKernel, isinstance(measure, ZeroState)
    on_counts = from_zero and isinstance(case.source, Process) and case.source.discrete
    if type(case.chart) is Cusum and grid is None:
        if type(case.source) is Normal and type(case.in_control) in (Normal, type(None)):
            kind = NormalCusumKernel if from_zero and is_double() else NormalChainKernel
        elif on_counts:
            kind = CountCusumKernel
    elif on_counts and _is_plain_ewma(case.chart) and is_double():
        kind = CountEwmaKernel
    layout = jax.tree.structure(case), own_axes(case)
    kernel = kind(measure, layout, nodes, grid)
    if nodes is not None and kernel.method.footprint(nodes) > MOST_FLOATS:
        raise ValueError(f"nodes={nodes} is too many for memory with {case.chart!r}")
    return kernel
