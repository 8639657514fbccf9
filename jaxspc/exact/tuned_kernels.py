"""Kernels that exploit one chart and process, and the choice among all kernels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts import Cusum, Ewma
from jaxspc.charts.dynamics import Pair
from jaxspc.exact.kernels import MeasureKernel, problem_of
from jaxspc.exact.measures import Case, Measure, Measured, ZeroState
from jaxspc.exact.methods import adaptive_grid, cells, lattice
from jaxspc.exact.tuned import count_cusum, count_ewma, normal_cusum
from jaxspc.nouns import (
    Value,
    all_valid,
    array_module,
    batch_shape,
    is_double,
    own_axes,
    whole_number,
)
from jaxspc.numerics.quadrature import nodes_for_gaussian
from jaxspc.processes import Normal, Process

MOST_NODES = 4096
MOST_FLOATS = 70_000_000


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
        xp = array_module(case)
        return nodes_for_gaussian(case.chart.h / reduce(xp.minimum, [p.sd for p in processes]))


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

    method = lattice.LATTICE._replace(
        sizes=count_cusum.SIZES,
        default=64,
        advice="on counts a two-sided chart needs head_start <= h / 2 + k",
    )

    def usual_size(self) -> int:
        return self.nodes or 16

    def needs(self, case: Case) -> Value:
        return case.chart.h + 1e-9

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

    method = cells.CELLS._replace(
        demand=lambda problem: cells.CELLS_A_COUNT * count_ewma.rows_needed(problem),
        sizes=tuple(cells.CELLS_A_COUNT * rows for rows in count_ewma.ROWS),
        footprint=lambda size: 16 * cells.counts(size) ** 2,
        advice=count_ewma.ADVICE,
    )

    def _measured(self, size: int, rough: bool, case: Case) -> Measured:
        arl, sound = count_ewma.zero_state_arl(problem_of(case, False), cells.counts(size), rough)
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
