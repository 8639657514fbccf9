"""The best chart by simulation: Optax on common random numbers, judged on fresh ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.core import ElementError, Value
from jaxspc.design.priors import PointMasses
from jaxspc.design.simulated import descent
from jaxspc.design.simulated.calibration import (
    Effort,
    Target,
    calibrated,
    for_each_problem,
    require_fit,
    search_range,
    values_of,
)
from jaxspc.design.simulated.estimates import Draws, mean_run
from jaxspc.processes import Process

DEFAULT_RUNS = 20_000
# Runs after a shift are short, so more of them cost little; from the steady state they are not.
_SHIFTED_RUNS, _FEWEST_A_SHIFT = 4, 64


class Problem(NamedTuple):
    """The weights of `shifts` include the user's weight function."""

    chart: Chart
    process: Process
    arl0: Value
    shifts: PointMasses
    bounds: dict[str, tuple[Value, Value]]


class Algorithm(NamedTuple):
    start: str
    timed: bool
    effort: Effort
    optimiser: Any = None
    max_steps: int = 2000
    progress: Callable[[], Any] | None = None


class Best(NamedTuple):
    fields: dict[str, Any]
    objective: Any
    stderr: Any
    converged: Any
    evaluations: Any


def free_fields(chart: Chart) -> tuple[str, ...]:
    """The missing fields but for the limit and the warning limit, which are calibrated."""
    names = [name for name in chart.missing() if not (chart.sampling() and name == "warning")]
    limit = [chart.limit_field()] if chart.limit_field() in names else names[-1:]
    return tuple(name for name in names if name not in limit)


def objective(
    problem: Problem, method: Algorithm, chart: Chart, fresh: bool
) -> tuple[float, float]:
    """The weighted mean over the shifts, and its standard error. Each shift has its own runs."""
    points, weights = np.broadcast_arrays(problem.shifts.values, problem.shifts.weights)
    total = method.effort.runs * (_SHIFTED_RUNS if method.start == "zero" else 1)
    shares = (weights / weights.sum() + 1 / len(weights)) / 2
    counts = np.maximum(total * shares, _FEWEST_A_SHIFT).astype(int)
    # Past the runs that calibrate, and for a fresh estimate past those of the search as well.
    first = 2 * method.effort.runs + fresh * int(counts.sum())
    mean = variance = 0.0
    for point, weight, count in zip(points.tolist(), weights, counts.tolist(), strict=True):
        numbers, first = range(first, first + count), first + count
        if weight > 0:
            draws = Draws(method.effort.words, numbers, problem.arl0, not fresh)
            shifted = problem.process.shifted(point)
            found = mean_run(chart, shifted, draws, method.timed, method.start, problem.process)
            term = weight * math.exp(found.log)
            mean, variance = mean + term, variance + (term * found.error) ** 2
    return mean, math.sqrt(variance)


class Landscape:
    """The log objective against the free fields, with the limits calibrated at each place.

    A positive field is searched by its logarithm. Each coordinate is 0 at the chart's own guess.
    """

    def __init__(self, problem: Problem, method: Algorithm) -> None:
        self.problem, self.method, self.free = problem, method, free_fields(problem.chart)
        self.found: dict[tuple[float, ...], tuple[float, Chart | None]] = {}
        self._last: Chart | None = None

    def place(self, z: np.ndarray) -> tuple[Chart, np.ndarray]:
        """The chart at `z`, and `z` brought within bounds. Ranges follow the earlier fields."""
        chart, process, arl0, _, bounds = self.problem
        inside = []
        for name, step in zip(self.free, z.tolist(), strict=True):
            where = search_range(chart, name, arl0, process)
            low, high = bounds.get(name, (where.low, where.high))
            where = where._replace(low=max(low, where.low), high=min(high, where.high))
            start = where.clip(where.guess)
            if where.low >= 0 and start > 0:
                value = max(where.clip(start * math.exp(step)), 1e-4 * start)
                inside.append(math.log(value / start))
            else:
                value = where.clip(start + step * where.unit)
                inside.append((value - start) / where.unit)
            chart = chart.with_fields(**{name: value})
        return chart, np.array(inside)

    def within_bounds(self, z: np.ndarray) -> np.ndarray:
        return self.place(z)[1]

    def at(self, chart: Chart) -> tuple[float, Chart | None]:
        """The log objective and the calibrated chart; inf and None if there is no such chart."""
        problem, key = self.problem, tuple(values_of(chart, self.free).values())
        if key not in self.found:
            try:
                target, effort = Target(problem.arl0), self.method.effort
                chart = calibrated(chart, problem.process, target, "zero", effort, self._last)
                chart.check()
            except ElementError:
                self.found[key] = math.inf, None
            else:
                self._last = chart
                self.found[key] = math.log(objective(problem, self.method, chart, False)[0]), chart
        return self.found[key]

    def height(self, z: np.ndarray) -> float:
        return self.at(self.place(z)[0])[0]


def _best(problem: Problem, method: Algorithm) -> Best:
    require_fit(problem.chart, problem.process, problem.arl0)
    landscape = Landscape(problem, method)
    z, converged = np.zeros(0), True
    if landscape.free:
        z, converged = descent.minimise(
            landscape, len(landscape.free), method.optimiser, method.max_steps, method.progress
        )
    chart = landscape.at(landscape.place(z)[0])[1]
    if problem.process.discrete:
        # The objective has steps, so a place that was only passed may be the lowest.
        chart = min(landscape.found.values(), key=lambda found: found[0])[1]
    if chart is None:
        reason = "arl0 cannot be reached by any chart that was tried"
        message = f"no {problem.chart!r} was found with arl0={problem.arl0:g}; give bounds="
        raise ElementError(message, reason)
    fields = values_of(chart, problem.chart.missing())
    return Best(fields, *objective(problem, method, chart, True), converged, len(landscape.found))


def best_charts(problem: Problem, method: Algorithm) -> Best:
    """For each problem of a batch, on the same random numbers."""
    return for_each_problem(lambda *one: _best(Problem(*one), method), problem)


def profile(
    problem: Problem, method: Algorithm, best: Chart, values: Any
) -> tuple[Any, np.ndarray]:
    """The objective along the first free field, with the others at their best."""
    landscape = Landscape(problem, method)
    name, chart = landscape.free[0], problem.chart.with_fields(**values_of(best, landscape.free))
    if values is None:
        where, middle = (
            search_range(chart, name, problem.arl0, problem.process),
            values_of(best, [name])[name],
        )
        values = np.linspace(where.clip(middle / 4), where.clip(max(2 * middle, 0.2)), 15)
    heights = [landscape.at(chart.with_fields(**{name: float(x)}))[0] for x in np.ravel(values)]
    return values, np.where(np.isinf(heights), np.nan, np.exp(heights)).reshape(np.shape(values))
