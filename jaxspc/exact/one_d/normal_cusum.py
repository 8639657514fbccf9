"""A fast path: the zero-state ARL of any CUSUM on normal data.

In standard deviations such a chart is its drifts, its limit and its start. So charts of every
side, centre and unit share one program.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.core import Value, all_valid, is_double
from jaxspc.exact.chain import Algorithm, Problem
from jaxspc.exact.conditions import is_plain_arl, is_sum, sides_of
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.one_d import normal_sums
from jaxspc.exact.one_d.normal_sums import MOST_NODES, nodes_needed
from jaxspc.exact.solvers import ChainSolver, fast_path, problem_of
from jaxspc.numerics.quadrature import nodes_for_gaussian
from jaxspc.processes import Normal
from jaxspc.runtime import Result, Solver, each
from jaxspc.runtime.solver import FEW

SIZES = (10, 14, 18, 22, 30, 38, 46, MOST_NODES)
LONGEST = (MOST_NODES - nodes_for_gaussian(0.0)) / (
    nodes_for_gaussian(1.0) - nodes_for_gaussian(0.0)
)
# Under a trace each block takes the first of these that covers it.
TRACED_SIZES = (18, 30, MOST_NODES)


class Standard(NamedTuple):
    """A one-sided chart has 0 for `second` and `has_second`."""

    first: Value
    second: Value
    has_second: Value
    h: Value
    start: Value

    @classmethod
    def of(cls, drifts: tuple[Value, ...], h: Value, start: Value) -> Standard:
        return cls(drifts[0], (*drifts, 0.0)[1], len(drifts) - 1.0, h, start)

    def nodes_needed(self) -> Value:
        return nodes_needed(abs(self.first) + abs(self.second), self.h)


def _standardised(case: Case) -> tuple[tuple[Value, ...], Value, Value]:
    sides, (mean, sd) = sides_of(problem_of(case)), case.source.moments()
    drifts = [((mean if side.sign > 0 else -mean) - side.reference) / sd for side in sides]
    return tuple(drifts), sides[0].upper / sd, sides[0].start / sd


class StandardCusum(Solver):
    """The ARL of a `Standard` chart. A wide batch leaves out the parts that it has no use for."""

    sides: int = 2
    head_start: bool = True

    @property
    def sizes(self) -> tuple[int, ...]:
        return SIZES

    @property
    def usual_size(self) -> int:
        return 18

    def specialise(self, chart: Standard) -> Solver:
        return StandardCusum(1 + int(chart.has_second), bool(np.any(chart.start)))

    def smooth_to(self, chart: Standard) -> float:
        return 1e-9

    def required_nodes(self, chart: Standard) -> Value:
        return chart.nodes_needed()

    def memory_per_element(self, size: int | None, order: int) -> int:
        return (size or 18) ** 2 // 2

    def solve(self, chart: Standard, size: int | None, order: int) -> Result:
        nodes, (h, start, *drifts) = (
            size or MOST_NODES,
            jnp.broadcast_arrays(*chart[3:], *chart[:2]),
        )
        if order:
            arl = normal_sums.zero_state_arl(tuple(drifts[: self.sides]), h, start, nodes)
            return Result(arl, chart.nodes_needed() <= nodes)
        arls, ratios = normal_sums.side_arls(
            jnp.stack(drifts[: self.sides]), h, start if self.head_start else None, nodes
        )
        ratios = jnp.broadcast_to(ratios, arls.shape)
        arl = arls[0] * ratios[0]
        if self.sides == 2:
            joint = (ratios[0] + ratios[1] - 1) / (1 / arls[0] + 1 / arls[1])
            arl = jnp.where(chart.has_second > 0, joint, arl)
        return Result(arl, chart.nodes_needed() <= nodes)


_ANY = StandardCusum()


@fast_path
class NormalCusum(ChainSolver):
    """Takes the chain for what the tuned solve lacks: long ranges, and most higher derivatives."""

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        is_normal = type(case.source) is Normal and is_double()
        return is_normal and is_plain_arl(measure, case, problem) and is_sum(problem)

    @property
    def is_quick(self) -> bool:
        return not self.head_start

    def _is_tuned(self, size: int | None, order: int) -> bool:
        size = size or self.nodes
        return order < 2 and (not size or (size <= MOST_NODES and not self.head_start))

    def memory_per_element(self, size: int | None, order: int) -> int:
        if self._is_tuned(size, order):
            return _ANY.memory_per_element(size or self.nodes, order)
        return super().memory_per_element(size, order)

    def required_nodes(self, case: Case) -> Value:
        return Standard.of(*_standardised(case)).nodes_needed()

    @property
    def simpler(self) -> Solver | None:
        return None if self.nodes else _ANY

    @property
    def has_simple_slopes(self) -> bool:
        return not self.head_start

    def simplify(self, case: Case) -> tuple[Standard, Value]:
        drifts, h, start = _standardised(case)
        chart = Standard.of(drifts, h, start)
        served = chart.h <= LONGEST
        if self.head_start:
            # From a start further out, both sums may still be positive when one signals.
            served = served & (start <= (h if len(drifts) == 1 else h - sum(drifts) - start))
        return chart, served

    def estimate(self, case: Case, size: int | None, order: int) -> Result:
        by_chain = partial(super().estimate, case, size, order)
        if not self._is_tuned(size, order):
            return by_chain()
        drifts, h, start = each(_standardised, case)
        needed = Standard.of(drifts, h, start).nodes_needed()

        def tuned(nodes: int) -> Result:
            arl = normal_sums.zero_state_arl(drifts, h, start, nodes)
            return Result(arl, jnp.broadcast_to(needed <= nodes, arl.shape))

        if size or self.nodes:
            return tuned(self.size_or_default(size))
        sizes = TRACED_SIZES[::2] if size == FEW else TRACED_SIZES
        branches = [partial(tuned, nodes) for nodes in sizes]
        if self.head_start:
            branches[-1], needed = by_chain, needed + MOST_NODES * (start != 0)
        worst = jnp.max(jnp.where(all_valid(case), needed, 0.0), initial=0.0)
        return lax.switch(jnp.sum(worst > np.array(sizes[:-1])), branches)
