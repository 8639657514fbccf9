"""A user's update that sees only in which of a few intervals a continuous observation falls.

Such a chart, a sign CUSUM for one, is a plain chart of scores that take finitely many values.
"""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Bool, Real, RealArray
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step, vector
from jaxspc.exact.expression import graph_of, is_literal
from jaxspc.exact.one_d import branches
from jaxspc.exact.structure import Analysed, has_start
from jaxspc.processes import Empirical, Process


def applies(problem: Problem) -> bool:
    """Return whether the chart is a sum with a barrier, or an average, of a step score.

    A sum between two limits, and the options that charts on finitely many values lack, are left
    to collocation.
    """
    chart = problem.dynamics
    if not (isinstance(chart, Analysed) and chart.has_step_score):
        return False
    is_plain = problem.warning is None and chart.cut is None
    if not is_plain or (chart.barrier is not None and chart.lower is not None):
        return False
    return chart.barrier is not None or not is_sum(chart)


def applies_to_any_update(problem: Problem) -> bool:
    """Return whether the observation acts in steps on an update that is not affine."""
    chart = problem.dynamics
    if not isinstance(chart, Analysed):
        return False
    return chart.reads_steps_only and not chart.has_step_score and chart.cut is None


def is_sum(chart: Analysed) -> bool:
    """Return whether the update adds its score to the whole of the statistic."""
    pieces = graph_of(chart.update).pieces
    return pieces is not None and is_literal(pieces[0].memory, 1)


class _Scores:
    """The scores of a problem's chart, and their distribution under any process."""

    def __init__(self, problem: Problem) -> None:
        chart, self.is_found = branches.with_hidden_corners(problem.dynamics, problem.processes)
        least, most = branches.reach(chart, problem.processes, 4)
        self.chart = chart
        self.cuts = jnp.sort(branches.corners(chart, jnp.zeros(()), least, most))
        edges = lax.stop_gradient(jnp.concatenate([vector([least]), self.cuts, vector([most])]))
        # One observation stands for each stretch between two jumps.
        self.values: RealArray = (edges[:-1] + edges[1:]) / 2
        if chart.has_step_score:
            self.values = chart.update(0.0, self.values) + jnp.zeros(len(edges) - 1)

    def chances(self, process: Process) -> Array:
        ends = jnp.concatenate([jnp.zeros(1), self.cuts, jnp.zeros(1)])
        index = jnp.arange(len(ends))
        observed = Observed(process, self.chart.sign)
        between = branches.chances(observed, ends, index == 0, index == len(ends) - 1)
        return jnp.maximum(between(slice(0, -1), slice(1, None)), 0.0)

    def distribution(self, process: Process) -> Process:
        """Return the distribution of the scores, with the likeliest first."""
        chances = self.chances(process)
        order = jnp.argsort(-chances)
        return Empirical(np.zeros(1)).with_fields(values=self.values[order], weights=chances[order])


def _on_scores(problem: Problem, scores: _Scores) -> Problem:
    """Return the problem of the same chart, or of its affine form, on the few scores."""
    chart, processes = scores.chart, tuple(map(scores.distribution, problem.processes))
    if not chart.has_step_score:
        return Problem(replace(chart, sign=1), problem.warning, processes)
    # A sum is measured from its barrier, so that its scores can lie on the chain's grid.
    if is_sum(chart) and chart.settles is None:
        start = jnp.maximum(chart.start - chart.barrier, 0.0)
        plain = Recursion(
            lambda y, z: y + z,
            upper=chart.upper - chart.barrier,
            start=start,
            barrier=0.0,
            affine=True,
            reference=0.0,
        )
    else:
        memory = chart.update(1.0, 0.0) - chart.update(0.0, 0.0)
        plain = Recursion(
            lambda y, z: memory * y + z,
            lower=chart.lower,
            upper=chart.upper,
            start=chart.start,
            barrier=chart.barrier,
            settles=chart.settles,
            affine=True,
        )
    return Problem(plain, None, processes)


def algorithm(finite: Algorithm) -> Algorithm:
    """Turn an algorithm for a chart on finitely many values into one for a step score."""

    def chain(problem: Problem, size: int, coarse: Bool) -> Chain:
        scores = _Scores(problem)
        inner = finite.chain(_on_scores(problem, scores), size, coarse)

        def step(process: Process, sample: Real | None) -> Step:
            found = inner.step(scores.distribution(process), sample)
            return found._replace(
                resolved=found.resolved & scores.is_found & has_start(scores.chart)
            )

        return inner._replace(step=step)

    def required_nodes(problem: Problem) -> Real:
        return finite.required_nodes(_on_scores(problem, _Scores(problem)))

    def suits(problem: Problem) -> Bool:
        return finite.suits is None or finite.suits(_on_scores(problem, _Scores(problem)))

    name = f"{finite.name}, on the few values of the score"
    return finite._replace(name=name, chain=chain, required_nodes=required_nodes, suits=suits)
