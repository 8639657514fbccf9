"""A fast path: the zero-state ARLs of a batch of smooth charts, by state reduction."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.dynamics import Recursion
from jaxspc.exact.chain import Method, Observed, Problem
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.methods import nystrom
from jaxspc.exact.methods.line import Line
from jaxspc.exact.solvers import ChainSolver, fast_path
from jaxspc.exact.structure import may_fall
from jaxspc.exact.tuned.structures import is_affine, is_plain_arl, on_a_cpu
from jaxspc.nouns import Value, batch_shape
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.fusion import row_sums, stored
from jaxspc.numerics.quadrature import spread_gauss_legendre
from jaxspc.numerics.state_reduction import MOST_STATES, reduced_arl
from jaxspc.processes import Process
from jaxspc.runtime import Result, each


def _nystrom_arl(chart: Recursion, process: Process, edges: Array, size: int) -> Result:
    """The ARLs, and where the rows sum to 1. The first axis of `edges` holds the panels' ends."""
    observed, (lower, upper) = Observed(process, chart.sign), chart.limits()
    batch = (1,) * (edges.ndim - 1)
    s, w = (x.reshape(-1, *batch) for x in spread_gauss_legendre(size))
    starts, widths = edges[:-1, None], jnp.diff(edges, axis=0)[:, None]
    # All that lands on a plateau, or at or below a floor, moves on alike and shares one state.
    lump = None
    if chart.plateau and len(edges) == 4:
        starts, widths, lump = starts[::2], widths[::2], (edges[1], edges[2])
    elif lower is None or chart.barrier is not None:
        lump = lower, edges[0]
    nodes = (starts + widths * s).reshape(-1, *edges.shape[1:])
    weights = (widths * w).reshape(nodes.shape)
    states = nodes if lump is None else jnp.concatenate([nodes, lump[1][None]])
    sources = stored(jnp.concatenate([states, jnp.broadcast_to(chart.start, edges[:1].shape)]))

    def below(end: Value) -> Value:
        return 0.0 if end is None else observed.below(chart.needed(sources, end)[0])

    to_top, slope = chart.needed(sources, upper)
    exit = stored(observed.above(to_top) + below(lower))
    extra = ((0, len(states) + 2 - len(nodes)),) + ((0, 0),) * len(batch)
    slope = stored(slope)[:, None]
    z = stored(to_top)[:, None] + slope * stored(jnp.pad(nodes - upper, extra))
    table = observed.pdf(z) * (slope * stored(jnp.pad(weights, extra)))
    place = np.arange(-len(states), 2).reshape(-1, *batch)
    if lump is not None:
        to_lump = stored(below(lump[1]) - below(lump[0]))
        table = table + (place == -1) * 1.0 * to_lump[:, None]
    table = table + (place == 0) * 1.0 * exit[:, None] + (place == 1) * 1.0
    sums_to_one = jnp.abs(row_sums(table) - 2).max(axis=0) < precision(5e-9, 1e-4)
    return Result(reduced_arl(table), sums_to_one)


def _batched(solver: ChainSolver, case: Case) -> Recursion:
    """An affine recursion is rebuilt from its numbers: a user's need not broadcast its fields."""
    seen = []

    def numbers(one: Case) -> dict[str, Value]:
        seen.append(problem := solver.problem(one))
        chart = Line.of(problem).chart
        offset, (memory, gain) = jax.value_and_grad(chart.update, (0, 1))(0.0, 0.0)
        lower, upper = chart.limits()
        held = {"lower": lower, "upper": upper, "start": chart.start, "barrier": chart.barrier}
        if may_fall(chart):
            held["sign"] = chart.sign
        return held | {"update": (offset, memory, gain)}

    found = each(numbers, case)
    if not is_affine(seen[0]):
        return solver.problem(case).dynamics
    offset, memory, gain = found.pop("update")
    chart = Recursion(lambda y, z: offset + memory * y + gain * z, affine=True, **found)
    if may_fall(seen[0].dynamics):
        return chart
    is_mirrored = seen[0].dynamics.upper is None
    return replace(chart, sign=seen[0].dynamics.sign * (-1 if is_mirrored else 1))


@fast_path
class SmoothBatch(ChainSolver):
    """Single elements, large sizes and derivatives take the chain."""

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Method) -> bool:
        if method.chain is not nystrom.chain or method.tolerance is not None:
            return False
        is_fixed = problem.dynamics.settles is None and problem.dynamics.first is None
        return is_fixed and is_plain_arl(measure, case, problem)

    def estimate(self, case: Case, size: int | None, order: int) -> Result:
        by_chain = partial(super().estimate, case, size, order)
        if order or not batch_shape(case) or self.footprint(size, 0) > MOST_STATES**2:
            return by_chain()
        return on_a_cpu(size, partial(self._reduced, case, self.size_or_default(size)), by_chain)

    def _reduced(self, case: Case, size: int) -> Result:
        def outline(one: Case) -> tuple[Array, Value]:
            return nystrom.panel_ends(Line.of(self.problem(one)), None), self.demand(one)

        edges, needed = each(outline, case)
        arl, sound = _nystrom_arl(
            _batched(self, case), case.source, jnp.moveaxis(edges, -1, 0), size
        )
        return Result(arl, sound & (needed <= size))
