"""The zero-state ARL of any CUSUM on normal data.

In standard deviations such a chart is its drifts, its limit and its start, and `normal_sums`
solves that problem with a quarter of the work of a general chain.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.core import Bool, Real, absolute, all_valid, batch_shape
from jaxspc.exact.chain import Algorithm, Problem, Request, StandardForm
from jaxspc.exact.one_d import normal_sums
from jaxspc.exact.one_d.normal_sums import MOST_NODES
from jaxspc.exact.question import Question, problem_of, sides_of
from jaxspc.numerics.quadrature import nodes_for_gaussian
from jaxspc.runtime import Result, Solver, each
from jaxspc.runtime.blocks import LANES
from jaxspc.runtime.interpolation import Location, Smoothness

SIZES = (10, 14, 18, 22, 30, 38, 46, MOST_NODES)
# The greatest limit, in standard deviations, that the finest size resolves.
GREATEST_LIMIT = (MOST_NODES - nodes_for_gaussian(0.0)) / (
    nodes_for_gaussian(1.0) - nodes_for_gaussian(0.0)
)
# Under a trace each block takes the first of these that covers it.
TRACED_SIZES = (18, 30, MOST_NODES)


class StandardChart(NamedTuple):
    """A CUSUM in standard deviations. A one-sided chart has 0 for `second` and `has_second`.

    Attributes:
        first, second: the mean increment of each sum.
    """

    first: Real
    second: Real
    has_second: Real
    h: Real
    start: Real

    @classmethod
    def of(cls, problem: Problem) -> StandardChart:
        sides, (mean, sd) = sides_of(problem), problem.processes[0].moments()
        drifts = [((mean if side.sign > 0 else -mean) - side.reference) / sd for side in sides]
        second = drifts[1] if len(sides) == 2 else 0.0
        return cls(drifts[0], second, len(sides) - 1.0, sides[0].upper / sd, sides[0].start / sd)

    def required_nodes(self) -> Real:
        return normal_sums.nodes_needed(absolute(self.first) + absolute(self.second), self.h)


def _memory(size: int) -> int:
    return size**2 // 2


class StandardCusum(Solver[StandardChart]):
    """Gives the ARL of a `StandardChart`. A wide batch leaves out what it does not use."""

    sides: int = 2
    head_start: bool = True

    @property
    def sizes(self) -> tuple[int, ...]:
        return SIZES

    @property
    def usual_size(self) -> int:
        return 18

    def specialise(self, chart: StandardChart) -> Self:
        return type(self)(1 + int(np.max(chart.has_second)), bool(np.any(chart.start)))

    def required_nodes(self, chart: StandardChart) -> Real:
        return chart.required_nodes()

    def memory_per_element(self, size: int | None, order: int) -> int:
        return _memory(size or MOST_NODES)

    def solve(self, chart: StandardChart, size: int | None, order: int) -> Result:
        nodes = size or MOST_NODES
        h, start, *drifts = jnp.broadcast_arrays(chart.h, chart.start, chart.first, chart.second)
        drifts, converged = drifts[: self.sides], chart.required_nodes() <= nodes
        if order:
            return Result(normal_sums.zero_state_arl(tuple(drifts), h, start, nodes), converged)
        head_start = start if self.head_start else None
        arls, ratios = normal_sums.side_arls(jnp.stack(drifts), h, head_start, nodes)
        ratios = jnp.broadcast_to(ratios, arls.shape)
        arl = arls[0] * ratios[0]
        if self.sides == 2:
            joint = (ratios[0] + ratios[1] - 1) / (1 / arls[0] + 1 / arls[1])
            arl = jnp.where(chart.has_second > 0, joint, arl)
        return Result(arl, converged)


def _location(chart: StandardChart) -> Location:
    return Location([chart.first, chart.second], 1.0)


def _suits(head_start: bool, problem: Problem) -> Bool:
    chart = StandardChart.of(problem)
    if not head_start:
        return chart.h <= GREATEST_LIMIT
    # From a start further out, both sums may still be positive when one signals.
    room = chart.h - chart.has_second * (chart.first + chart.second + chart.start)
    return (chart.h <= GREATEST_LIMIT) & (chart.start <= room)


def _solve(sides: int, head_start: bool, request: Request) -> Result:
    """Solve a traced batch. The chain takes long ranges, head starts and higher derivatives."""
    is_covered = request.is_default_size or (request.size <= MOST_NODES and not head_start)
    if request.order > 1 or not is_covered:
        return request.by_chain()
    chart = each(lambda one: StandardChart.of(problem_of(one)), request.case)
    drifts, needed = (chart.first, chart.second)[:sides], chart.required_nodes()

    def at_size(nodes: int) -> Result:
        arl = normal_sums.zero_state_arl(drifts, chart.h, chart.start, nodes)
        return Result(arl, jnp.broadcast_to(needed <= nodes, arl.shape))

    if not request.is_default_size:
        return at_size(request.size)
    # Less than a full block is not worth the time to compile a middle size.
    is_few = (1, *batch_shape(request.case))[-1] < LANES
    sizes = TRACED_SIZES[::2] if is_few else TRACED_SIZES
    branches = [partial(at_size, nodes) for nodes in sizes]
    worst = needed + MOST_NODES * (chart.start != 0) if head_start else needed
    worst = jnp.max(jnp.where(all_valid(request.case), worst, 0.0), initial=0.0)
    last = request.by_chain if head_start else branches[-1]
    return lax.switch(jnp.sum(worst > np.array(sizes[:-1])), [*branches[:-1], last])


def algorithms(question: Question, chain: Algorithm) -> tuple[Algorithm, Algorithm]:
    """Return the symmetric solve, and the general chain for the elements that it does not suit."""
    head_start = question.head_start
    form = StandardForm(
        StandardChart.of, StandardCusum(), Smoothness(1e-9, _location), not head_start
    )
    symmetric = chain._replace(
        name="Nyström's method for a CUSUM on normal data, halved by symmetry",
        check="the nodes are enough for a relative error of 1e-9 at this h",
        required_nodes=lambda problem: StandardChart.of(problem).required_nodes(),
        memory_per_element=lambda n: _memory(n) if n <= MOST_NODES else chain.memory_per_element(n),
        suits=partial(_suits, head_start),
        solve=partial(_solve, len(sides_of(question.problem)), head_start),
        standard_form=form,
    )
    return symmetric, chain
