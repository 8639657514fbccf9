"""Ways to turn a chart and a process into a chain, and the choice among them."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

from jaxspc.charts.adaptive_cusum import AdaptiveSum
from jaxspc.charts.dual_cusum import DualSums
from jaxspc.charts.dynamics import Pair, Recursion
from jaxspc.charts.individuals import MovingRange
from jaxspc.charts.joint import Both
from jaxspc.charts.radial import Radial, require_vectors
from jaxspc.charts.randomised import RandomisedSignal
from jaxspc.charts.risk_adjusted import Scored
from jaxspc.charts.runs_rules import RunsRules
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.exact import step_scores
from jaxspc.exact.chain import Algorithm, Problem, no_exact_method
from jaxspc.exact.counts import cells, lattice, randomised, splitting
from jaxspc.exact.one_d import (
    automaton,
    collocation,
    joint,
    line,
    moving_range,
    nystrom,
    radial,
    series,
    two_sided,
)
from jaxspc.exact.structure import Analysed
from jaxspc.exact.two_d import adaptive, autoregressive, dual, half_disc, paired_sums, vector
from jaxspc.processes import AR1, AR1Residuals, RiskMix, TimeSeries
from jaxspc.processes.vectors import VectorProcess


def _on_finite(dynamics: Recursion, problem: Problem) -> Algorithm:
    if not all(process.finite for process in problem.processes):
        raise no_exact_method("a change between listed values and other data")
    has_risks = any(isinstance(process, RiskMix) for process in problem.processes)
    if has_risks and not isinstance(dynamics, Scored):
        raise ValueError("a RiskMix gives a risk and an outcome, which need a RiskAdjustedCusum")
    if dynamics.memoryless:
        return line.MEMORYLESS
    if problem.warning is not None:
        raise no_exact_method("variable sampling intervals on finitely many values")
    is_held_twice = dynamics.barrier is not None and dynamics.lower is not None
    if not dynamics.affine or dynamics.first is not None or is_held_twice:
        raise no_exact_method("this chart on finitely many values")
    return splitting.SPLITTING


def _on_counts(problem: Problem) -> bool:
    """For a chart of single numbers."""
    for process in problem.processes:
        if isinstance(process, VectorProcess):
            raise process.refusal()
    if any(process.finite for process in problem.processes):
        raise no_exact_method("this chart on finitely many values")
    discrete = {process.discrete for process in problem.processes}
    if len(discrete) > 1:
        raise no_exact_method("a change between counts and continuous data")
    return discrete.pop()


def _on_ar1(problem: Problem) -> bool:
    kinds = {type(process) is AR1 for process in problem.processes}
    if len(kinds) > 1:
        raise no_exact_method("a change between AR1 and other data (AR1(0) is independent)")
    return kinds.pop()


def method_for(problem: Problem, head_start: bool) -> Algorithm:
    """The method for a problem's structure. `head_start` says whether there may be one."""
    kinds = {type(process) is AR1Residuals for process in problem.processes}
    if len(kinds) > 1:
        raise no_exact_method("a change between residuals and other data")
    if not kinds.pop():
        return choose(problem.dynamics, problem, head_start)
    return series.on_residuals(choose(problem.dynamics, series.independent(problem), head_start))


@singledispatch
def choose(dynamics: Any, problem: Problem, head_start: bool) -> Algorithm:
    """The method for a kind of dynamics."""
    raise no_exact_method(f"a chart whose state is a {type(dynamics).__name__}")


@choose.register
def _(dynamics: Recursion, problem: Problem, head_start: bool) -> Algorithm:
    if any(process.finite for process in problem.processes):
        return _on_finite(dynamics, problem)
    if dynamics.memoryless:
        return series.shewhart(problem) if _on_ar1(problem) else line.MEMORYLESS
    rounds = isinstance(dynamics, Analysed) and dynamics.rounds
    if _on_ar1(problem) and not rounds:
        return autoregressive.method(problem)
    if _on_counts(problem):
        if dynamics.reference is not None:
            return lattice.LATTICE
        if dynamics.affine and not dynamics.is_linear:
            raise no_exact_method("this chart on counts")
        return cells.CELLS
    if rounds:
        raise no_exact_method("an update that rounds, unless corners= or kinks= lists its jumps")
    if step_scores.applies(problem):
        return step_scores.algorithm(splitting.SPLITTING)
    return collocation.method(problem) or nystrom.method(problem)


@choose.register
def _(dynamics: Pair, problem: Problem, head_start: bool) -> Algorithm:
    side = dynamics.upper
    if not isinstance(side, Recursion):
        raise no_exact_method("this chart when it is two-sided: its state has four dimensions")
    if side.reference is None or dynamics.lower.reference is None:
        raise no_exact_method("this chart when it is two-sided")
    if _on_ar1(problem):
        if problem.warning is not None or side.cut is not None or not dynamics.alike:
            raise no_exact_method("this two-sided chart on AR1 data")
        return autoregressive.method(problem)
    if problem.warning is not None or side.cut is not None:
        if _on_counts(problem):
            raise no_exact_method("this two-sided chart on counts")
        return paired_sums.TWO_SIDED
    method = choose(side, problem._replace(dynamics=side), head_start)
    if method.chain is nystrom.chain and not dynamics.alike:
        # One observation can carry a sum past its limit, and yet not empty the other.
        return paired_sums.TWO_SIDED
    return two_sided.method(method, head_start, dynamics.alike)


@choose.register
def _(dynamics: VectorRecursion, problem: Problem, head_start: bool) -> Algorithm:
    if (count := len(dynamics.start)) != 2:
        raise no_exact_method(f"a chart whose state has {count} coordinates")
    if any(isinstance(process, TimeSeries | VectorProcess) for process in problem.processes):
        raise no_exact_method("a chart of two coordinates on dependent data, or on vectors")
    if _on_counts(problem):
        raise no_exact_method("a chart of two coordinates on counts")
    if vector.update_rounds(dynamics):
        raise no_exact_method("a chart of two coordinates whose update rounds")
    return vector.method(problem)


@choose.register
def _(dynamics: RunsRules, problem: Problem, head_start: bool) -> Algorithm:
    return automaton.method(problem)


@choose.register
def _(dynamics: DualSums, problem: Problem, head_start: bool) -> Algorithm:
    if _on_counts(problem):
        raise no_exact_method("the dual CUSUM on counts")
    return dual.DUAL


@choose.register
def _(dynamics: AdaptiveSum, problem: Problem, head_start: bool) -> Algorithm:
    if _on_counts(problem):
        raise no_exact_method("the adaptive CUSUM on counts")
    return adaptive.ADAPTIVE


@choose.register
def _(dynamics: Radial, problem: Problem, head_start: bool) -> Algorithm:
    for process in problem.processes:
        require_vectors(f"the exact method for a {dynamics.name} chart", process)
    if dynamics.memory is None:
        return radial.MEMORYLESS
    return half_disc.LINEAR if dynamics.allowance is None else half_disc.SHORTENED


@choose.register
def _(dynamics: Both, problem: Problem, head_start: bool) -> Algorithm:
    if problem.warning is not None:
        dynamics.inside_warning(None, problem.warning)
    parts = joint.parts_of(problem)
    return joint.method(*(choose(part.dynamics, part, head_start) for part in parts))


@choose.register
def _(dynamics: MovingRange, problem: Problem, head_start: bool) -> Algorithm:
    if problem.warning is not None:
        dynamics.inside_warning((0.0, 0.0), problem.warning)
    if _on_counts(problem) or any(p.finite or isinstance(p, TimeSeries) for p in problem.processes):
        raise no_exact_method("the moving range of counts, listed values or a time series")
    return moving_range.MOVING_RANGE


@choose.register
def _(dynamics: RandomisedSignal, problem: Problem, head_start: bool) -> Algorithm:
    plain = randomised.plain_problem(problem)
    # Refuses what the plain chart has no method for.
    choose(plain.dynamics, plain, head_start)
    side = plain.dynamics.upper if isinstance(plain.dynamics, Pair) else plain.dynamics
    method = choose(side, plain._replace(dynamics=side), head_start)
    if method not in (line.MEMORYLESS, lattice.LATTICE):
        raise no_exact_method("randomised limits, except on Shewhart charts and CUSUMs of counts")
    return randomised.method(method)
