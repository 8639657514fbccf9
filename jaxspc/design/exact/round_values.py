"""The best round value of a chart's free field on counts. The data set every scale.

With few different counts the objective is a sawtooth: it jumps wherever the limit must pass a step
of the ARL. So a coarse grid finds the valley, and then many values in it are tried.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxspc.charts.base import Chart, FieldRole
from jaxspc.core import Real, RealArray
from jaxspc.design.exact.evaluator import Accuracy, ExactEvaluator, case_for
from jaxspc.design.exact.field_search import FieldSearch, field_range, try_field
from jaxspc.design.objectives import ShiftProblem
from jaxspc.design.problem import Metric, RunLengthTarget
from jaxspc.exact.chain import Case
from jaxspc.exact.question import is_sum, problem_of, sides_of
from jaxspc.numerics.roots import first_sufficient
from jaxspc.runtime import elementwise
from jaxspc.runtime.blocks import NARROW
from jaxspc.runtime.progress import Activity

# While values are compared, a limit's log ARL may pass the target's by this much.
OVERSHOOT = 2e-3
SMOOTHING_WEIGHTS = np.array(
    [1, 0.7, 0.5, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002]
)


class Tried(NamedTuple):
    """The best few values of the free field, best first, and all that were tried."""

    best: np.ndarray
    values: np.ndarray


class _Round(NamedTuple):
    """Tries up to `most` values, across those whose objective is `within` this of the best."""

    within: float
    most: int


def mean_shifts(problem: ShiftProblem) -> np.ndarray:
    """Return how far each shift moves the mean of the observations."""
    shifted = problem.process.shifted(problem.objective.shifts.values)
    return np.abs(shifted.moments()[0] - float(problem.process.moments()[0]))


class _Trials:
    """The values tried so far for one design, in rising order, with their limits and objectives."""

    def __init__(self, problem: ShiftProblem, evaluator: ExactEvaluator) -> None:
        self.problem, self.name = problem, problem.free_fields()[0]
        self.refined = evaluator.at(Accuracy.REFINED)
        self.unchecked = evaluator.at(Accuracy.UNCHECKED)
        self.values = self.limits = self.objectives = np.zeros(0)

    def _approximate_limits(self, values: np.ndarray) -> np.ndarray:
        """Return nearly the least limit that meets the target at each value, or NaN."""
        target, process = self.problem.target, self.problem.process
        problem = self.problem.with_fields({self.name: values}).only(target)
        if not FieldSearch.of(problem, self.refined).is_rising:
            return np.asarray(try_field(problem, self.refined))
        guess, low, high, _, _ = field_range(problem)
        is_known = ~np.isnan(self.limits)
        if is_known.any():
            guess = np.interp(values, self.values[is_known], self.limits[is_known])
        guess = np.clip(guess, low, high) + 0 * values

        def miss(limits: RealArray) -> tuple[RealArray, None]:
            is_asked, arls = ~np.isnan(limits), np.full(len(limits), np.nan)
            fields = {self.name: values[is_asked], target.field: limits[is_asked]}
            found = self.unchecked.evaluate(Metric(), problem.chart.with_fields(**fields), process)
            arls[is_asked] = np.where(found > 0, found, np.inf)
            return np.log(arls / target.arl) - OVERSHOOT / 2, None

        found = first_sufficient(
            miss,
            guess,
            (0.02 if is_known.any() else 0.1) * guess,
            low,
            high,
            slack=OVERSHOOT / 2 + 1e-12,
            x_tolerance=2e-4 * guess,
            f_tolerance=OVERSHOOT / 2,
            max_evaluations=30,
        ).carry
        return np.where(found.value < np.inf, found.x, np.nan)

    def _objectives(self, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
        problem = self.problem.with_fields({self.name: values, self.problem.target.field: limits})
        for target in problem.constraints_of(RunLengthTarget)[1:]:
            warning = try_field(problem.only(target), self.refined)
            problem = problem.with_fields({target.field: warning})
        chart, process, objective = problem.chart, problem.process, problem.objective
        (shifts, weights), total = objective.terms(0), np.zeros(len(values))
        # A few shifts at a time, so that the program of single calls serves.
        stride = max(NARROW // len(values), 1)
        for start in range(0, len(shifts), stride):
            some = slice(start, start + stride)
            shifted = process.shifted(shifts[some, None])
            total += weights[some] @ self.unchecked.evaluate(
                objective.metric, chart, shifted, process
            )
        return np.where(np.isnan(total), np.inf, total)

    def add(self, values: np.ndarray) -> None:
        bounds = self.problem.bounds.get(self.name, (-np.inf, np.inf))
        values = np.setdiff1d(np.clip(values, *bounds), self.values)
        if not len(values):
            return
        limits, objectives = self._approximate_limits(values), np.full(len(values), np.inf)
        if (is_met := ~np.isnan(limits)).any():
            objectives[is_met] = self._objectives(values[is_met], limits[is_met])
        order = np.argsort(np.append(self.values, values))
        self.values = np.append(self.values, values)[order]
        self.limits = np.append(self.limits, limits)[order]
        self.objectives = np.append(self.objectives, objectives)[order]

    def add_round(self, round_: _Round, finest: float = 0.0) -> None:
        """Try round values in the valley, no closer together than `finest`."""
        least = self.objectives.min()
        if least < np.inf:
            good = np.flatnonzero(self.objectives <= least * (1 + round_.within))
            low, high = self.values.take([good[0] - 1, good[-1] + 1], mode="clip")
            self.add(_round_values(low, high, round_.most, finest))

    def ranked(self) -> np.ndarray:
        """Return the best few values. Of those that are as good as the best, the roundest leads."""
        digits = [len(f"{value:.9e}".split("e")[0].rstrip("0")) for value in self.values]
        order = np.argsort(self.objectives * (1 + 2e-4 * np.array(digits)), kind="stable")
        return self.values[order[self.objectives[order] < np.inf][:4]]


def _round_step(least: float) -> float:
    """Return the first of 1, 2 or 5 times a power of ten that is at least this."""
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    return steps[steps >= least * (1 - 1e-9)][0]


def _rounded(value: float, step: float) -> float:
    return float(f"{np.round(value / step) * step:.12g}")


def _round_values(low: float, high: float, count: int, finest: float = 0.0) -> np.ndarray:
    step = _round_step(max((high - low) / count, finest, 1e-9 * abs(high), 1e-300))
    values = np.arange(low, high + step, step)[: count + 1]
    return np.clip([_rounded(value, step) for value in values], low, high)


def _allowance(case: Case) -> Real:
    """Return by how much a sum falls in an average sample, or NaN for a chart that is no sum."""
    problem, mean = problem_of(case), case.source.component_processes()[0].moments()[0]
    if not is_sum(problem):
        return np.nan * mean
    first, *other = (side.reference - side.sign * mean for side in sides_of(problem))
    return first if not other else (first + other[0] - abs(first - other[0])) / 2


def _try_references(trials: _Trials, at_mean: float, slope: float, low: float, high: float) -> None:
    """Try values between the in-control mean and the shifted ones.

    The allowance is 0 where the field is `at_mean`, and changes with it at this slope.
    """
    problem, moves = trials.problem, mean_shifts(trials.problem)
    sd = float(problem.process.moments()[1])
    far, near = moves.max(), max(moves[moves > 0].min(), moves.max() / 20)
    if sd > 20:
        # Among many different counts the teeth are small, and each value is slow to solve.
        allowances, rounds = np.geomspace(near / 4, 1.25 * far, 7), [_Round(0.0, 8)]
    else:
        allowances, rounds = (
            np.geomspace(near / 6, 1.25 * far, 12),
            [_Round(0.08, 40), _Round(0.03, 120)],
        )
        if problem.objective.metric.start == "steady":
            rounds = [_Round(0.03, 16), _Round(0.02, 30)]
    coarse = [_rounded(at_mean + x / slope, _round_step(x / abs(slope) / 20)) for x in allowances]
    bounds = [float(end) for end in problem.bounds.get(trials.name, ()) if np.isfinite(end)]
    trials.add(np.clip(coarse + bounds, low, high))
    for round_ in rounds:
        # Short decimals keep the lattice coarse, which a delay or a drift needs.
        trials.add_round(round_, min(near / 200, max(sd / 250, 0.01)) / abs(slope))


def _try_weights(trials: _Trials) -> None:
    """Try smoothing weights from the largest down, since a small one is slow and seldom best."""
    variance = float(trials.problem.process.moments()[1]) ** 2
    usual = np.clip(variance / 20, SMOOTHING_WEIGHTS[-1], 0.01)
    least = float(trials.problem.bounds.get(trials.name, (usual, 1.0))[0])
    weights = np.append(SMOOTHING_WEIGHTS[least < SMOOTHING_WEIGHTS], max(least, 1e-4))
    trials.add(weights[:7])
    for weight in weights[7:]:
        if trials.objectives[0] > 1.03 * trials.objectives.min() and variance >= 1:
            break
        trials.add(np.array([weight]))
    trials.add_round(_Round(0.0, 5) if variance >= 1 else _Round(0.01, 12))


def _try_any_field(trials: _Trials, guess: float, low: float, high: float) -> None:
    reach = 4 * max(abs(guess), float(trials.problem.process.moments()[1]))
    usual = max(low, guess - reach), min(high, guess + reach)
    low, high = map(float, trials.problem.bounds.get(trials.name, usual))
    trials.add(_round_values(low, high, 20))
    trials.add_round(_Round(0.02, 20))


def best_round_values(problem: ShiftProblem, evaluator: ExactEvaluator) -> Tried:
    """Search the one free field of a single, concrete design."""
    trials = _Trials(problem, evaluator)
    name, chart = trials.name, problem.chart
    within = field_range(problem.only(RunLengthTarget(name, problem.target.arl)))
    guess, low, high = map(float, (within.guess, within.low, within.high))
    at_zero_and_one: Chart = chart.with_fields(**{name: np.array([0.0, 1.0])})
    case = case_for(Metric(), at_zero_and_one, problem.process)
    with Activity(f"choosing {name}"), np.errstate(all="ignore"):
        at_zero, at_one = np.broadcast_to(elementwise(_allowance, case), 2)
        if abs(slope := at_one - at_zero) > 0:
            _try_references(trials, -at_zero / slope, slope, low, high)
        elif chart.role_of(name) is FieldRole.SMOOTHING_WEIGHT:
            _try_weights(trials)
        else:
            _try_any_field(trials, guess, low, high)
    return Tried(trials.ranked(), trials.values)
