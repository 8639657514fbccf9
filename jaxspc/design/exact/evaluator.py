"""Exact metrics: turns a `Metric` into the measure and the case that `jaxspc.exact` solves."""

from __future__ import annotations

import enum
from typing import NamedTuple

from jaxspc.charts.base import Chart
from jaxspc.core import RealArray, array_module
from jaxspc.design.problem import Metric
from jaxspc.exact.averages import measured
from jaxspc.exact.chain import Case, Measure
from jaxspc.exact.distribution import Distribution, Points
from jaxspc.exact.solvers import ChainSolver, solver_for
from jaxspc.exact.starts import mean_from
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process


class Accuracy(enum.Enum):
    """How far an evaluator checks its resolution. A search may leave that to its final result."""

    STRICT = "refines, and raises where concrete input cannot be resolved"
    REFINED = "refines, and gives NaN where no size suffices"
    UNCHECKED = "leaves out the comparison with a coarser chain"
    USUAL_SIZE = "is unchecked, at the algorithm's usual size"
    COARSEST_SIZE = "is unchecked, at the algorithm's coarsest size"


def measure_for(metric: Metric) -> Measure:
    if metric.horizon is None:
        return mean_from(metric.start, metric.timed)
    return Distribution("log_sf")


def case_for(
    metric: Metric, chart: Chart, process: Process, in_control: Process | None = None
) -> Case:
    """Return the arguments of the metric's measure. Fields that are still missing are set to 1."""
    if missing := chart.missing():
        chart = chart.with_fields(**dict.fromkeys(missing, 1.0))
    if metric.horizon is not None:
        horizon = array_module(metric.horizon).asarray(metric.horizon)
        return Case(chart, process, query=Points(horizon[..., None]))
    if metric.start == "zero":
        return Case(chart, process)
    return Case(chart, process, process if in_control is None else in_control)


def from_measure(metric: Metric, values: RealArray) -> RealArray:
    """Return the metric, given the values of its measure."""
    if metric.horizon is None:
        return values
    log_survival = array_module(values).minimum(values[..., 0], precision(-1e-290, -1e-30))
    return -metric.horizon / log_survival


class ExactEvaluator(NamedTuple):
    """Computes metrics by the exact methods. `nodes` and `grid` are as in `arl`."""

    nodes: int | None = None
    grid: tuple[int, int, int] | None = None
    accuracy: Accuracy = Accuracy.REFINED

    def at(self, accuracy: Accuracy) -> ExactEvaluator:
        return ExactEvaluator(self.nodes, self.grid, accuracy)

    def solver(self, metric: Metric, case: Case) -> ChainSolver:
        """Return the solver for the metric of such cases."""
        solver = solver_for(measure_for(metric), case, self.nodes, self.grid).specialise(case)
        if self.accuracy is Accuracy.UNCHECKED:
            return solver.unchecked
        if self.accuracy in (Accuracy.USUAL_SIZE, Accuracy.COARSEST_SIZE):
            # At a fixed size there is no later algorithm to fall back on.
            solver = solver.suited_to(case)
            is_usual = self.accuracy is Accuracy.USUAL_SIZE
            return solver.fixed_at(solver.usual_size if is_usual else solver.sizes[0])
        return solver

    def evaluate(
        self, metric: Metric, chart: Chart, process: Process, in_control: Process | None = None
    ) -> RealArray:
        case = case_for(metric, chart, process, in_control)
        if self.accuracy is Accuracy.STRICT:
            return from_measure(metric, measured(measure_for(metric), case, self.nodes, self.grid))
        return from_measure(metric, self.solver(metric, case).evaluate(case))
