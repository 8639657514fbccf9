"""The best chart by simulation: Optax on common random numbers, judged on fresh ones."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.core import ElementError, element
from jaxspc.design.objectives import ShiftProblem
from jaxspc.design.problem import OptimiserOptions, Optimum, value_of, values_of
from jaxspc.design.simulated.calibration import (
    calibrated,
    for_each_element,
    require_simulable_problem,
    search_range,
)
from jaxspc.design.simulated.evaluator import SimulatedEvaluator
from jaxspc.numerics.noisy_descent import noisy_minimum

# Runs from the zero state after a shift are short, so this many times more of them cost little.
_MORE_RUNS_AFTER_A_SHIFT = 4
_FEWEST_RUNS_A_SHIFT = 64
_PROFILE_POINTS = 15


def _objective(
    problem: ShiftProblem, evaluator: SimulatedEvaluator, chart: Chart, *, fresh: bool
) -> tuple[float, float]:
    """Return the objective and its standard error. Each shift has runs of its own."""
    metric, runs = problem.objective.metric, len(evaluator.runs)
    shifts, weights = np.broadcast_arrays(*problem.objective.terms(0))
    total = runs * (_MORE_RUNS_AFTER_A_SHIFT if metric.start == "zero" else 1)
    shares = (weights / weights.sum() + 1 / len(weights)) / 2
    counts = np.maximum(total * shares, _FEWEST_RUNS_A_SHIFT).astype(int)
    # Past the runs that calibrate, and for a fresh estimate past those of the search as well.
    first = 2 * runs + fresh * int(counts.sum())
    evaluator = evaluator._replace(arl0=float(problem.target.arl), is_pilot=not fresh)
    mean = variance = 0.0
    for shift, weight, count in zip(shifts.tolist(), weights, counts.tolist(), strict=True):
        own = evaluator._replace(runs=range(first, first + count))
        first += count
        if weight > 0:
            found = own.estimate(metric, chart, problem.process.shifted(shift), problem.process)
            term = weight * math.exp(found.log)
            mean += term
            variance += (term * found.error) ** 2
    return mean, math.sqrt(variance)


class _Trial(NamedTuple):
    """A calibrated chart and its log objective; None and inf if the target is out of reach."""

    chart: Chart | None
    log_objective: float


class _SimulatedProfile:
    """The log objective as a function of the free fields, with the limits calibrated anew.

    A positive field's coordinate is its logarithm. Each coordinate is 0 at the chart's own guess.
    """

    def __init__(self, problem: ShiftProblem, evaluator: SimulatedEvaluator) -> None:
        self.problem, self.evaluator, self.free = problem, evaluator, problem.free_fields()
        self.trials: dict[tuple[float, ...], _Trial] = {}
        self._last: Chart | None = None

    def place(self, point: np.ndarray) -> tuple[Chart, np.ndarray]:
        """Return the chart at a point and the point, within bounds that follow earlier fields."""
        problem, chart, inside = self.problem, self.problem.chart, []
        for name, coordinate in zip(self.free, point.tolist(), strict=True):
            within = search_range(chart, name, float(problem.target.arl), problem.process)
            low, high = map(float, problem.bounds.get(name, (within.low, within.high)))
            within = within._replace(low=max(low, within.low), high=min(high, within.high))
            start = within.clip(within.guess)
            if within.low >= 0 and start > 0:
                value = max(within.clip(start * math.exp(coordinate)), 1e-4 * start)
                inside.append(math.log(value / start))
            else:
                value = within.clip(start + coordinate * within.unit)
                inside.append((value - start) / within.unit)
            chart = chart.with_fields(**{name: value})
        return chart, np.array(inside)

    def trial(self, chart: Chart) -> _Trial:
        """Calibrate and judge a chart whose free fields are set, unless that was done before."""
        key = tuple(float(value_of(chart, name)) for name in self.free)
        if key not in self.trials:
            try:
                chart = calibrated(self.problem._replace(chart=chart), self.evaluator, self._last)
                chart.check()
            except ElementError:
                self.trials[key] = _Trial(None, math.inf)
            else:
                objective, _ = _objective(self.problem, self.evaluator, chart, fresh=False)
                self._last, self.trials[key] = chart, _Trial(chart, math.log(objective))
        return self.trials[key]


def _optimum(
    evaluator: SimulatedEvaluator, options: OptimiserOptions, problem: ShiftProblem
) -> Optimum:
    require_simulable_problem(problem)
    profile = _SimulatedProfile(problem, evaluator)
    point, converged = np.zeros(0), True
    if profile.free:
        point, converged = noisy_minimum(
            lambda point: profile.trial(profile.place(point)[0]).log_objective,
            lambda point: profile.place(point)[1],
            len(profile.free),
            optimiser=options.optimiser,
            max_steps=options.max_steps,
            progress=options.progress,
        )
    best = profile.trial(profile.place(point)[0])
    if problem.process.discrete:
        # The objective has steps, so a point that was only passed may be the lowest.
        best = min(profile.trials.values(), key=lambda trial: trial.log_objective)
    if best.chart is None:
        reason = "arl0 cannot be reached by any chart that was tried"
        message = f"no {problem.chart!r} was found with arl0={problem.target.arl:g}; give bounds="
        raise ElementError(message, reason)
    objective, stderr = _objective(problem, evaluator, best.chart, fresh=True)
    fields = values_of(best.chart, problem.chart.missing())
    return Optimum(fields, objective, converged, len(profile.trials), stderr)


def minimise(
    problem: ShiftProblem, evaluator: SimulatedEvaluator, options: OptimiserOptions
) -> Optimum:
    """Return the optimum of each problem of a batch, all on the same random numbers."""
    return for_each_element(partial(_optimum, evaluator, options), problem)


def objective_along(
    problem: ShiftProblem, evaluator: SimulatedEvaluator, best: Chart, values: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return values of the first free field, and the objective there with the others at `best`."""
    problem = element(problem, ())
    profile = _SimulatedProfile(problem, evaluator)
    name, fields = profile.free[0], {one: float(value_of(best, one)) for one in profile.free}
    chart = problem.chart.with_fields(**fields)
    if values is None:
        within = search_range(chart, name, float(problem.target.arl), problem.process)
        ends = within.clip(fields[name] / 4), within.clip(max(2 * fields[name], 0.2))
        values = np.linspace(*ends, _PROFILE_POINTS)
    trials = [profile.trial(chart.with_fields(**{name: float(x)})) for x in np.ravel(values)]
    logs = np.reshape([trial.log_objective for trial in trials], np.shape(values))
    return values, np.where(np.isinf(logs), np.nan, np.exp(logs))
