"""A fast path: the zero-state ARLs of a batch of charts with runs rules, by state reduction."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.runs_rules import RunsRules
from jaxspc.core import batch_shape
from jaxspc.exact.chain import Algorithm, Problem
from jaxspc.exact.conditions import is_plain_arl, on_a_cpu
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.one_d.automaton import transitions, zone_masses
from jaxspc.exact.solvers import ChainSolver, fast_path
from jaxspc.numerics.state_reduction import MOST_STATES, reduced_arl
from jaxspc.runtime import Result, each


@fast_path
class RuleBatch(ChainSolver):
    """Single elements and derivatives take the chain."""

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        is_small = (
            isinstance(problem.dynamics, RunsRules)
            and method.memory_per_element(1) <= MOST_STATES**2
        )
        return is_small and is_plain_arl(measure, case, problem)

    def estimate(self, case: Case, size: int | None, order: int) -> Result:
        by_chain = partial(super().estimate, case, size, order)
        if order or not batch_shape(case):
            return by_chain()
        return on_a_cpu(size, partial(self._reduced, case), by_chain)

    def _reduced(self, case: Case) -> Result:
        tables = []

        def outline(one: Case) -> Array:
            """Each entry of the table sums some of these: the zones, beyond the limit, and 1."""
            rules = self.problem(one).dynamics
            tables.append(transitions(tuple(rules.watches())))
            masses, beyond = zone_masses(rules, one.source, None)
            return jnp.append(masses, jnp.array([beyond, 1.0]))

        numbers = jnp.moveaxis(each(outline, case), -1, 0)
        table, count = tables[0], len(tables[0])
        # The states run backwards, to put the start last; the signal and the reward follow them.
        columns = np.c_[count - 1 - table[::-1], np.full(count, count), np.full(count, count + 1)]
        pattern = columns[:, None, :] == np.arange(count + 2)[:, None]
        return Result(
            reduced_arl(jnp.tensordot(pattern * 1.0, numbers, 1)), jnp.ones(batch_shape(case), bool)
        )
