"""Finitely many values: one program serves a search, and both chains of the check."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.core import Value, all_valid, batch_shape, is_traced
from jaxspc.exact.chain import Algorithm, Problem
from jaxspc.exact.conditions import is_plain_arl, is_sum, sides_of
from jaxspc.exact.counts.splitting import SPLITTING
from jaxspc.exact.measures import Case, Measure, Measured
from jaxspc.exact.solvers import ChainSolver, fast_path
from jaxspc.processes.finite import LENGTHS, RiskMix
from jaxspc.runtime import Result, each, elementwise, solve_at


def _from_zero(problem: Problem, size: int, coarse: Value) -> Measured:
    """The ARL of one sum or a pair, whose rates of signals add up. It takes half the solves."""
    sides = [problem._replace(dynamics=side) for side in sides_of(problem)]
    steps = [SPLITTING.chain(side, size, coarse).step(side.processes[0], None) for side in sides]
    walks, exits, resolved = jax.tree.map(
        lambda *parts: jnp.stack(parts), *[(one.matrix, one.exit, one.resolved) for one in steps]
    )
    rates = lax.map(lambda pair: pair[0].signal_rate(pair[1]), (walks, exits))
    return Measured(1 / rates.sum(), resolved.all())


class FiniteScores(ChainSolver):
    """At the stage "either" its arguments are a case, and whether the chain is the rough one."""

    # Of a few hundred values even pairs make steps that matter.
    usual: ClassVar[int] = 2**14
    finer: ClassVar[tuple[int, ...]] = ()

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        return problem.processes[0].finite

    @cached_property
    def method(self) -> Algorithm:
        method = super().method
        if not method.small_steps:
            return method
        return method._replace(usual=self.usual, sizes=method.sizes + self.finer)

    def required_nodes(self, case: Any) -> Value:
        # It is 0, unless no size would do.
        return 0.0 if self.stage == "either" else super().required_nodes(case)

    @cached_property
    def is_compiled(self) -> bool:
        return self.stage == "either" or self.method.tolerance is None

    def solve(self, case: Any, size: int | None, order: int) -> Result:
        if self.stage == "either":
            values, converged = each(lambda pair: self._one(size or 0, *pair), case)
            return Result(values, converged & all_valid(case))
        if self.stage == "checked" and (is_traced(case) or self.is_compiled or not self._is_mean):
            return super().solve(case, size, order)
        if is_traced(case):
            values, converged = self.estimate(case, size, order)
            return Result(values, converged & all_valid(case))
        if self.stage != "checked":
            return solve_at(self._either, (case, float(self.stage == "coarse")), size)
        if self.head_start and np.all(elementwise(type(self).required_nodes, case, self) == np.inf):
            # The refusal needs no program.
            return Result(np.full(batch_shape(case), np.nan), np.zeros(batch_shape(case), bool))
        both = np.arange(2.0).reshape(2, *(1,) * len(batch_shape(case)))
        (fine, coarse), converged = solve_at(self._either, (case, both), size)
        return Result(fine, converged[0] & self.agrees(fine, coarse))

    @cached_property
    def _either(self) -> ChainSolver:
        return replace(self, stage="either")

    def _one(self, size: int, case: Case, coarse: Value = None) -> Result:
        coarse = self.stage == "coarse" if coarse is None else coarse
        problem = self.problem(case)
        if is_plain_arl(self.measure, case, problem) and is_sum(problem) and not self.head_start:
            value, resolved = _from_zero(problem, size, coarse)
        else:
            value, resolved = self.measure(self.method.chain(problem, size, coarse), case)
        is_plausible = value.sum() > 0 if self._is_mean else (value == value).all()
        return Result(value, resolved & is_plausible)

    def step_like(self, case: Case) -> tuple[int, ...]:
        """All but the probabilities, unless the steps are so many that they make a slope."""
        process: Any = self.problem(case).processes[0]
        if process.count() > LENGTHS[0] and self.method.small_steps:
            return ()
        paths = [path for path, _ in jax.tree.leaves_with_path(case)]
        is_smooth = [
            path[0].name != "chart" and path[-1].name in ("weights", "odds_ratio") for path in paths
        ]
        return tuple(np.flatnonzero(np.logical_not(is_smooth)).tolist())


class FiniteSums(FiniteScores):
    """A sum is solved in few steps, and so can afford a grid that parts a dozen values' steps."""

    finer = (2**20,)

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        return problem.processes[0].finite and is_sum(problem)


class RiskSums(FiniteSums):
    """It takes many outcomes to reach a limit, so the steps are small."""

    usual = 2**12

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        return isinstance(problem.processes[0], RiskMix)


for kind in (RiskSums, FiniteSums, FiniteScores):
    fast_path(kind)
