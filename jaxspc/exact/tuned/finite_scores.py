"""Finitely many values: one program serves a search, and both chains of the check."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.exact.chain import Method, Problem
from jaxspc.exact.measures import Case, Measure, Measured
from jaxspc.exact.methods.splitting import SPLITTING
from jaxspc.exact.solvers import ChainSolver, fast_path
from jaxspc.exact.tuned.structures import is_plain_arl, is_sum, sides_of
from jaxspc.nouns import Value, all_valid, batch_shape, is_traced
from jaxspc.processes.finite import LENGTHS, RiskMix
from jaxspc.runtime import Result, each, elementwise, solve_at


def _from_zero(problem: Problem, size: int, rough: Value) -> Measured:
    """The ARL of one sum or a pair, whose rates of signals add up. It takes half the solves."""
    sides = [problem._replace(dynamics=side) for side in sides_of(problem)]
    steps = [SPLITTING.chain(side, size, rough).step(side.processes[0], None) for side in sides]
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
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Method) -> bool:
        return problem.processes[0].finite

    @cached_property
    def method(self) -> Method:
        method = super().method
        if not method.small_steps:
            return method
        return method._replace(usual=self.usual, sizes=method.sizes + self.finer)

    def demand(self, case: Any) -> Value:
        # It is 0, unless no size would do.
        return 0.0 if self.stage == "either" else super().demand(case)

    @cached_property
    def is_compiled(self) -> bool:
        return self.stage == "either" or self.method.tolerance is None

    def block(self, case: Any, size: int | None, order: int) -> Result:
        if self.stage == "either":
            values, sound = each(lambda pair: self._one(size or 0, *pair), case)
            return Result(values, sound & all_valid(case))
        if self.stage == "checked" and (is_traced(case) or self.is_compiled or not self._is_mean):
            return super().block(case, size, order)
        if is_traced(case):
            values, sound = self.estimate(case, size, order)
            return Result(values, sound & all_valid(case))
        if self.stage != "checked":
            return solve_at(self._either, (case, float(self.stage == "rough")), size)
        if self.head_start and np.all(elementwise(type(self).demand, case, self) == np.inf):
            # The refusal needs no program.
            return Result(np.full(batch_shape(case), np.nan), np.zeros(batch_shape(case), bool))
        both = np.arange(2.0).reshape(2, *(1,) * len(batch_shape(case)))
        (fine, rough), sound = solve_at(self._either, (case, both), size)
        return Result(fine, sound[0] & self.agrees(fine, rough))

    @cached_property
    def _either(self) -> ChainSolver:
        return replace(self, stage="either")

    def _one(self, size: int, case: Case, rough: Value = None) -> Result:
        rough = self.stage == "rough" if rough is None else rough
        problem = self.problem(case)
        if is_plain_arl(self.measure, case, problem) and is_sum(problem) and not self.head_start:
            value, resolved = _from_zero(problem, size, rough)
        else:
            value, resolved = self.measure(self.method.chain(problem, size, rough), case)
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
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Method) -> bool:
        return problem.processes[0].finite and is_sum(problem)


class RiskSums(FiniteSums):
    """It takes many outcomes to reach a limit, so the steps are small."""

    usual = 2**12

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Method) -> bool:
        return isinstance(problem.processes[0], RiskMix)


for kind in (RiskSums, FiniteSums, FiniteScores):
    fast_path(kind)
