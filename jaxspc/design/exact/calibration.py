"""Solves a problem's equations exactly, by the search that suits them."""

from __future__ import annotations

from jaxspc.core import is_traced
from jaxspc.design.constraints import AlarmShare, Unbiased, UnitMeanInterval
from jaxspc.design.exact.evaluator import ExactEvaluator
from jaxspc.design.exact.field_search import solve_field
from jaxspc.design.exact.nested import two_fields
from jaxspc.design.exact.search import frozen
from jaxspc.design.exact.sharing import shared_limits
from jaxspc.design.exact.unbiased import unbiased_limits
from jaxspc.design.problem import Calibration, Equation, Fields, MissingFields


def _solve_together(problem: Calibration, evaluator: ExactEvaluator) -> Fields:
    if len(problem.constraints) == 1:
        return {problem.target.field: solve_field(problem, evaluator)}
    if problem.constraints_of(Unbiased):
        return unbiased_limits(problem, evaluator)
    if problem.constraints_of(AlarmShare):
        return shared_limits(problem, evaluator)
    return two_fields(problem, evaluator)


def solve_equations(problem: Calibration, evaluator: ExactEvaluator) -> Fields:
    """Return the fields that the equations determine: the limits together, then each later one."""
    missing, equations = MissingFields.of(problem.chart), problem.constraints_of(Equation)
    later = [one for one in equations if one.field in missing.chances + missing.warnings]
    fields: Fields = {}
    if first := equations[: len(equations) - len(later)]:
        limits = problem.only(*first)
        if any(one.field in missing.chances for one in later):
            # The limit is the least that suffices without a coin, so it has no derivative.
            limits = limits.with_fields(dict.fromkeys(missing.chances, 0.0))
            limits = frozen(limits) if is_traced(limits) else limits
        fields = _solve_together(limits, evaluator)
    for equation in later:
        solved = problem.with_fields(fields)
        if isinstance(equation, UnitMeanInterval):
            equation = equation.as_target(solved.chart, solved.process, evaluator)
        fields |= _solve_together(solved.only(equation), evaluator)
    return fields
