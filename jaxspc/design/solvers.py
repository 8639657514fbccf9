"""Chooses the solver for a design problem, from its evaluator.

| problem | exact | simulated |
| --- | --- | --- |
| equations only | `exact/calibration.py` | `simulated/calibration.py` |
| a mean over shifts, under in-control targets | `exact/optimum.py` | `simulated/optimum.py` |
| any objective, under inequalities | `exact/constrained.py` | `economic/simulated.py`, for costs |

The simulator is imported only once a key asks for it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import Integer, whole_number
from jaxspc.design.exact import calibration, optimum
from jaxspc.design.exact.evaluator import ExactEvaluator
from jaxspc.design.objectives import SHIFT_NODES, MeanOverPrior, ShiftProblem, require_detectable
from jaxspc.design.problem import Calibration, DesignProblem, Fields, OptimiserOptions, Optimum
from jaxspc.exact.solvers import MOST_NODES
from jaxspc.exact.two_d.adaptive_grid import checked_grid

if TYPE_CHECKING:
    from jaxspc.design.simulated.evaluator import SimulatedEvaluator

EitherEvaluator: TypeAlias = "ExactEvaluator | SimulatedEvaluator"

FEWEST_RUNS = 100
MOST_RUNS = 10**8


class Solution(NamedTuple):
    """An optimum and its method, with the problem and the evaluator that give its objective."""

    optimum: Optimum
    method: str
    problem: ShiftProblem
    evaluator: EitherEvaluator


def evaluator_for(
    key: Integer | None,
    runs: int | None,
    default_runs: int,
    nodes: int | None = None,
    grid: tuple[int, int, int] | None = None,
    **exact_only: object,
) -> EitherEvaluator:
    """Return the evaluator that the arguments ask for. With a key, `exact_only` must be None."""
    if key is None:
        if runs is not None:
            raise ValueError("runs needs a key, which asks for simulation: add key=0")
        nodes = None if nodes is None else whole_number(nodes, "nodes", 2, MOST_NODES)
        return ExactEvaluator(nodes, None if grid is None else checked_grid(grid))
    for name, value in {"nodes": nodes, "grid": grid, **exact_only}.items():
        if value is not None:
            raise ValueError(f"{name} is for the exact methods, and a key asks for simulation")

    from jaxspc.design.simulated.calibration import require_concrete
    from jaxspc.design.simulated.evaluator import SimulatedEvaluator

    require_concrete(key)
    runs = whole_number(default_runs if runs is None else runs, "runs", FEWEST_RUNS, MOST_RUNS)
    return SimulatedEvaluator.of(key, range(runs))


def solve_equations(problem: Calibration, evaluator: EitherEvaluator) -> Fields:
    """Return the fields that the problem's equations determine."""
    if isinstance(evaluator, ExactEvaluator):
        return calibration.solve_equations(problem, evaluator)
    from jaxspc.design.simulated import calibration as simulated

    return simulated.solve_equations(problem, evaluator)


def minimise(
    problem: DesignProblem[MeanOverPrior], evaluator: EitherEvaluator, options: OptimiserOptions
) -> Solution:
    """Return the fields that minimise a mean over shifts, under in-control targets."""
    if isinstance(evaluator, ExactEvaluator):
        method = optimum.choose_method(problem, options)
        evaluator = optimum.objective_evaluator(problem, evaluator)
        best, discrete = optimum.minimise(problem, evaluator, method, options)
        return Solution(best, method, discrete, evaluator)
    from jaxspc.design.simulated import optimum as simulated
    from jaxspc.design.simulated.calibration import require_concrete

    require_concrete(problem)
    count = options.shift_nodes or SHIFT_NODES
    discrete = problem.with_objective(problem.objective.discretised(count))
    require_detectable(discrete)
    method = "optax" if problem.free_fields() else "calibration"
    return Solution(simulated.minimise(discrete, evaluator, options), method, discrete, evaluator)


def objective_along(
    problem: ShiftProblem, evaluator: EitherEvaluator, best: Chart, values: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return values of the first free field, and the objective there with the others at `best`."""
    if isinstance(evaluator, ExactEvaluator):
        return optimum.objective_along(problem, evaluator, best, values)
    from jaxspc.design.simulated import optimum as simulated

    return simulated.objective_along(problem, evaluator, best, values)
