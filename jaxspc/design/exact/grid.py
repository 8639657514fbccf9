"""The best value of one free field on counts or finitely many values, without a gradient."""

from __future__ import annotations

import numpy as np

from jaxspc.charts.base import Chart, FieldRole
from jaxspc.core import ElementError, Real, batch_shape, element, first_of, is_traced
from jaxspc.design.exact.evaluator import Accuracy, ExactEvaluator
from jaxspc.design.exact.field_search import try_field
from jaxspc.design.exact.round_values import Tried, best_round_values, mean_shifts
from jaxspc.design.objectives import ShiftProblem
from jaxspc.design.problem import AnyProblem, Fields, RunLengthTarget, value_of

_GRID_POINTS = 97
_PROFILE_POINTS = 41


def out_of_reach(problem: AnyProblem, failed: np.ndarray | np.bool_) -> ElementError:
    """Return the refusal for the elements at which no chart meets the in-control ARL."""
    one = first_of(problem, failed)
    within = f" within {one.bounds}" if one.bounds else ""
    message = f"arl0={one.target.arl:g} cannot be reached by any {one.chart!r}{within}"
    return ElementError(message, "arl0 cannot be reached", failed)


def calibrated_at(
    problem: ShiftProblem, evaluator: ExactEvaluator, fields: Fields
) -> tuple[Chart, Real]:
    """Return the calibrated charts with these free fields and their objectives, or NaN.

    The limits are refined, unless the evaluator is of the coarsest size.
    """
    problem, is_coarsest = problem.with_fields(fields), evaluator.accuracy is Accuracy.COARSEST_SIZE
    for_limits = evaluator if is_coarsest else evaluator.at(Accuracy.REFINED)
    for target in problem.constraints_of(RunLengthTarget):
        problem = problem.with_fields({target.field: try_field(problem.only(target), for_limits)})
    return problem.chart, problem.objective.value(problem.chart, problem.process, evaluator)


def _plausible_range(problem: ShiftProblem, name: str) -> tuple[float, float]:
    """Return two values of a field, neither of them 0, between which the best lies."""
    role = problem.chart.role_of(name)
    if role is FieldRole.SMOOTHING_WEIGHT:
        return 0.01, 1.0
    if role is FieldRole.ODDS_RATIO:
        logs = np.log(problem.objective.shifts.values)
        if not ((logs >= 0).all() or (logs <= 0).all()):
            raise ValueError("shifts must be odds ratios on one side of 1")
        farthest = logs[np.argmax(abs(logs))]
        low, high = sorted(np.exp([farthest / 20, 1.5 * farthest]))
        return low, high
    if role is not FieldRole.REFERENCE_VALUE:
        raise ValueError(
            f"on finitely many values design chooses k or lam, but {name} is left as None"
        )
    mean, sd = map(float, problem.process.moments())
    offset = abs(mean - getattr(problem.chart.owner_of(name), "center", 0.0))
    farthest = mean_shifts(problem).max()
    return offset + min(farthest, sd) / 20, offset + farthest


def _best_on_a_grid(problem: ShiftProblem, evaluator: ExactEvaluator) -> Tried:
    """Halve the spacing round the best value so far. Only the chosen chart needs a check."""
    (name,), evaluator = problem.free_fields(), evaluator.at(Accuracy.COARSEST_SIZE)
    low, high = np.clip(
        _plausible_range(problem, name), *problem.bounds.get(name, (-np.inf, np.inf))
    )
    values = np.geomspace(low, high, _GRID_POINTS)
    objectives, is_tried = np.full(_GRID_POINTS, np.nan), np.zeros(_GRID_POINTS, bool)
    trying = np.arange(0, _GRID_POINTS, 16)
    for spacing in (8, 4, 2, 1, 0):
        objectives[trying] = calibrated_at(problem, evaluator, {name: values[trying]})[1]
        is_tried[trying] = True
        best = np.argmin(np.nan_to_num(objectives, nan=np.inf))
        trying = np.clip([best - spacing, best + spacing], 0, _GRID_POINTS - 1)
    return Tried(values[[best]], values[is_tried])


def _try_values(problem: ShiftProblem, evaluator: ExactEvaluator) -> Tried:
    return (_best_on_a_grid if problem.process.finite else best_round_values)(problem, evaluator)


def values_to_show(problem: ShiftProblem, evaluator: ExactEvaluator) -> np.ndarray:
    """Return a selection of the values that one design tries, with its best few."""
    best, tried = _try_values(problem, evaluator)
    return np.union1d(best, tried[:: -(-len(tried) // _PROFILE_POINTS)])


def grid_search(problem: ShiftProblem, evaluator: ExactEvaluator) -> tuple[Fields, np.ndarray]:
    """Return the missing fields of the best charts, and how many values each design tried."""
    free, shape = problem.free_fields(), batch_shape(problem)
    if is_traced(problem) or len(free) > 1:
        raise ValueError(
            "on counts and finitely many values design has no gradients: it takes concrete input "
            "and one free field"
        )
    fields = {name: np.empty(shape) for name in problem.chart.missing()}
    counts = np.zeros(shape, int)
    for index in np.ndindex(shape):
        one = element(problem, index)
        best, tried = _try_values(one, evaluator)
        # Take the first whose limit can be resolved.
        for value in best:
            chart, objective = calibrated_at(one, evaluator, {free[0]: np.array(value)})
            if objective < np.inf:
                counts[index] = len(tried)
                for name, values in fields.items():
                    values[index] = value_of(chart, name)
                break
    if not counts.all():
        raise out_of_reach(problem, counts == 0)
    return dict(fields), counts
