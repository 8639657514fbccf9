"""The sizes of the splitting chain on finitely many values, and a quicker zero-state ARL."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxspc.core import Bool
from jaxspc.exact.chain import Algorithm, Case, Measured, Problem, Request, each_case
from jaxspc.exact.counts.splitting import SPLITTING
from jaxspc.exact.question import Question, is_sum, problem_of, sides_of
from jaxspc.processes.base import ObservationKind
from jaxspc.runtime import Result


def _from_zero(problem: Problem, size: int, coarse: Bool) -> Measured:
    """Return the ARL of one sum, or of a pair whose rates of signals add up, in one solve each."""
    sides = [problem._replace(dynamics=side) for side in sides_of(problem)]
    steps = [SPLITTING.chain(side, size, coarse).step(side.processes[0], None) for side in sides]
    walks, exits, resolved = jax.tree.map(
        lambda *parts: jnp.stack(parts), *[(one.matrix, one.exit, one.resolved) for one in steps]
    )
    rates = lax.map(lambda pair: pair[0].signal_rate(pair[1]), (walks, exits))
    return Measured(1 / rates.sum(), resolved.all())


def _solve_from_zero(request: Request) -> Result:
    def of_one(case: Case, coarse: Bool) -> Result:
        value, resolved = _from_zero(problem_of(case), request.size, coarse)
        return Result(value, resolved & (value > 0))

    return each_case(of_one, request.case, request.coarse)


def algorithm(question: Question, chain: Algorithm) -> Algorithm:
    """Return the chain on a grid, with the sizes that suit the chart and its data."""
    problem = question.problem
    has_risks = problem.processes[0].observation_kind is ObservationKind.RISK_AND_OUTCOME
    # A sum is solved in few steps, and so can afford a grid that parts a dozen values' steps.
    finer = (2**20,) if has_risks or is_sum(problem) else ()
    is_from_zero = question.is_plain_arl and is_sum(problem) and not question.head_start
    return chain._replace(
        sizes=chain.sizes + finer,
        # It takes many outcomes to reach a limit, so their steps are small. But of a few hundred
        # values even pairs make steps that matter.
        usual=2**12 if has_risks else 2**14,
        traces_coarse=True,
        solve=_solve_from_zero if is_from_zero else None,
    )
