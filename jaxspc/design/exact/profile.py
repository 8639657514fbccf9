"""The objective as a function of the free fields alone, with the limits calibrated at each point.

Its gradient follows from those of the objective and of the targets, by eliminating the limits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts import Chart
from jaxspc.core import Bool, Integer, Real, RealArray, all_valid, array_module, batch_shape
from jaxspc.design.exact.box import Box, Coordinates, box_of, fields_and_jacobian, fields_at
from jaxspc.design.exact.evaluator import ExactEvaluator, case_for
from jaxspc.design.exact.field_search import FieldSearch, field_range
from jaxspc.design.exact.implicit import Equations
from jaxspc.design.exact.search import Resolution, pack
from jaxspc.design.exact.steps import Outcome
from jaxspc.design.objectives import ShiftProblem
from jaxspc.design.problem import AnyProblem, Metric, RunLengthTarget
from jaxspc.exact.chain import Case
from jaxspc.exact.solvers import ChainSolver
from jaxspc.numerics.absorbing import precision
from jaxspc.runtime import Jacobian, Result, elementwise, solve, solve_at

# Solves a case for its values, each followed along a last axis by its derivatives in the fields.
WithDerivatives = Callable[[ChainSolver, Case], Result]


class Candidate(NamedTuple):
    """A point, the limits that meet the targets there, and the objective.

    From a search, all are infinite if no chart meets the targets, and NaN if no size sufficed.
    """

    point: Coordinates
    limits: tuple[Real, ...]
    objective: Real


class Found(NamedTuple):
    """Where a search for the optimum ended."""

    best: Candidate
    converged: Bool
    evaluations: Integer
    resolution: Resolution


class Trial(NamedTuple):
    """A point at which to evaluate the profile.

    Attributes:
        near: limits that were right at a point nearby, or NaN.
        ceiling: an objective above which an unresolved value will do.
    """

    problem: ShiftProblem
    point: Coordinates
    near: tuple[Real, ...] | None = None
    ceiling: Real = np.inf


class ProfileValue(NamedTuple):
    """The objective at a point, the gradient of its logarithm, and the limits there.

    The objective is infinite where the targets are out of reach.
    """

    objective: Real
    gradient: tuple[Real, ...]
    limits: tuple[Real, ...]
    resolution: Resolution


class _LogLinear(NamedTuple):
    """A value, and along a last axis the derivatives of its logarithm in the chart's fields."""

    value: RealArray
    gradient: RealArray

    @classmethod
    def of(cls, table: RealArray) -> _LogLinear:
        return cls(table[..., 0], table[..., 1:] / table[..., :1])


class _Linearised(NamedTuple):
    """The objective, the gradient of its logarithm along the targets, and the targets' metrics."""

    objective: RealArray
    gradient: tuple[Real, ...]
    metrics: list[RealArray]
    converged: Bool


class Profile(Equations[Trial, ShiftProblem, Candidate]):
    """Maps a `Trial` to a `ProfileValue`, and states the conditions that hold at an optimum.

    Attributes:
        free, limits: the names of the fields that are optimised, and of those that are calibrated.
        searches: one for each limit.
        solver: computes the objective's metric.
    """

    free: tuple[str, ...]
    limits: tuple[str, ...]
    searches: tuple[FieldSearch, ...]
    solver: ChainSolver

    @staticmethod
    def of(problem: AnyProblem, metric: Metric, evaluator: ExactEvaluator) -> Profile:
        targets, process = problem.constraints_of(RunLengthTarget), problem.process
        searches = tuple(FieldSearch.of(problem.only(target), evaluator) for target in targets)
        solver = evaluator.solver(metric, case_for(metric, problem.chart, process.shifted(1.0)))
        limits = tuple(target.field for target in targets)
        return _profile(problem.free_fields(), limits, searches, solver)

    # Its sizes and algorithms

    @property
    def is_compiled(self) -> bool:
        return self.solver.is_quick

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        # The limits are not known beforehand, so the sizes are tried in long steps.
        sizes = [self.usual_size]
        for size in self.solver.sizes:
            if size >= 1.6 * sizes[-1]:
                sizes.append(size)
        smaller = [size for size in self.solver.sizes if 14 <= size < sizes[0]]
        return (*smaller[:1], *sizes) if self.is_compiled else tuple(sizes)

    @property
    def usual_size(self) -> int:
        return self.solver.usual_size

    def memory_per_element(self, size: int | None, order: int) -> int:
        shifts_at_once = 1 if self.is_compiled and not order else 8
        return self.solver.memory_per_element(size, 1) * shifts_at_once

    @property
    def tolerance(self) -> float:
        """The relative accuracy of the objective."""
        return self.solver.algorithm.tolerance or 1e-9

    def with_algorithm(self, choice: int) -> Self:
        searches = tuple(search.with_algorithm(choice) for search in self.searches)
        return replace(self, searches=searches, solver=self.solver.with_algorithm(choice))

    def resolution(self, size: int | None) -> Resolution:
        choices = [self.solver.choice, *(search.solver.choice for search in self.searches)]
        return Resolution(max(choices), size or 0)

    # Points and charts

    def blank(self) -> ProfileValue:
        """Return a value with this profile's numbers of fields, for a point out of reach."""
        return ProfileValue(
            np.inf, (0.0,) * len(self.free), (0.0,) * len(self.limits), Resolution()
        )

    def box(self, problem: AnyProblem) -> Box:
        return elementwise(box_of, problem.with_objective(None))

    def chart_at(
        self, problem: AnyProblem, point: Coordinates, limits: tuple[Real, ...] = ()
    ) -> Chart:
        """Return the chart at a point, with as many limits as are given."""
        fields = elementwise(fields_at, (problem.with_objective(None), point))
        values = zip(self.free + self.limits, [*fields, *limits], strict=False)
        return problem.chart.with_fields(**dict(values))

    def is_at_least_limit(self, problem: AnyProblem, candidate: Candidate) -> Bool:
        """Return where the limit is as low as it may be, as in a CUSUM that is a Shewhart chart."""
        chart = self.chart_at(problem, candidate.point, candidate.limits)
        within = field_range(problem._replace(chart=chart).only(problem.target))
        return candidate.limits[0] - within.low < precision(1e-6, 1e-3) * within.unit

    # Values and gradients

    def _jacobian(self, solver: ChainSolver, chart: Chart) -> Jacobian[Case]:
        """Return the solver with derivatives in the free fields and the limits."""
        marks = {name: object() for name in self.free + self.limits}
        # The chart's leaves are the first of a case.
        leaves = jax.tree.leaves(chart.with_fields(**marks))
        places = {id(leaf): index for index, leaf in enumerate(leaves)}
        return Jacobian(solver.unchecked, tuple(places[id(mark)] for mark in marks.values()))

    def _terms(
        self, problem: ShiftProblem, chart: Chart, with_derivatives: WithDerivatives
    ) -> tuple[_LogLinear, list[_LogLinear], Bool]:
        """Return the objective and each target's metric, and where the objective is resolved."""
        xp, process, objective = array_module((problem, chart)), problem.process, problem.objective
        shifts, weights = objective.terms(len(batch_shape((problem, chart))))
        count, others = len(shifts), self.searches
        if self.searches[0].solver == self.solver:
            # One evaluation, and so one compilation, serves the first target too.
            resting = getattr(process, process.shift_field())
            batch = np.broadcast_shapes(shifts.shape[1:], np.shape(resting))
            parts = xp.broadcast_to(shifts, (count, *batch)), xp.broadcast_to(resting, (1, *batch))
            shifts, others = xp.concatenate(parts), others[1:]
        case = case_for(objective.metric, chart, process.shifted(shifts), process)
        table, converged = with_derivatives(self.solver, case)
        weighted = xp.where(weights[..., None] == 0, 0.0, weights[..., None] * table[:count])
        metrics = [*table[count:]]
        metrics += [with_derivatives(one.solver, Case(chart, process)).values for one in others]
        converged = xp.all(xp.broadcast_to(converged, table.shape[:-1]), axis=0)
        return _LogLinear.of(weighted.sum(axis=0)), list(map(_LogLinear.of, metrics)), converged

    def _linearised(
        self,
        problem: ShiftProblem,
        point: Coordinates,
        limits: tuple[Real, ...],
        with_derivatives: WithDerivatives,
    ) -> _Linearised:
        fields, jacobian = elementwise(fields_and_jacobian, (problem.with_objective(None), point))
        values = zip(self.free + self.limits, [*fields, *limits], strict=True)
        chart = problem.chart.with_fields(**dict(values))
        objective, metrics, converged = self._terms(problem, chart, with_derivatives)
        gradient = objective.gradient
        # The ARL does not depend on the warning limit, so the targets form a triangular system.
        for index, metric in reversed(list(enumerate(metrics, start=len(self.free)))):
            multiplier = gradient[..., index] / metric.gradient[..., index]
            gradient = gradient - multiplier[..., None] * metric.gradient
        by_coordinate = tuple(
            sum(gradient[..., index] * rate for index, rate in enumerate(row)) for row in jacobian
        )
        return _Linearised(objective.value, by_coordinate, [x.value for x in metrics], converged)

    def at(self, trial: Trial, size: int | None) -> tuple[ProfileValue, Bool, Bool]:
        """Return the value at one size, where the targets can be met, and where it is resolved."""
        problem, point, near, _ = trial
        xp, shape = array_module((problem, point)), batch_shape((problem, point))
        chart, limits = self.chart_at(problem, point), []
        is_feasible = converged = xp.asarray(True)

        def size_for(solver: ChainSolver) -> int | None:
            return size if not size or size in solver.sizes else solver.size_or_default(None)

        for index, (search, target) in enumerate(
            zip(self.searches, problem.constraints, strict=True)
        ):
            calibration = problem._replace(chart=chart).only(target)
            root = search.find(calibration, size_for(search.solver), near[index] if near else None)
            chart = chart.with_fields(**{self.limits[index]: root.value})
            limits.append(xp.broadcast_to(root.value, shape))
            is_feasible = is_feasible & (root.outcome == Outcome.FOUND)
            converged = converged & root.converged

        def with_derivatives(solver: ChainSolver, case: Case) -> Result:
            jacobian = self._jacobian(solver, case.chart)
            return solve_at(jacobian, case, size_for(solver), where=converged & is_feasible)

        found = self._linearised(problem, point, tuple(limits), with_derivatives)
        is_valid = elementwise(all_valid, (problem.chart, problem.process))
        value = ProfileValue(found.objective, found.gradient, tuple(limits), self.resolution(size))
        return value, is_feasible, converged & (found.converged | ~is_feasible) & is_valid

    def solve(self, trial: Trial, size: int | None, order: int) -> Result:
        value, is_feasible, converged = self.at(trial, size)
        xp, blank = array_module(trial), self.blank()._replace(resolution=value.resolution)
        table = xp.where(xp.asarray(is_feasible)[..., None], pack(value), pack(blank))
        return Result(table, converged | (value.objective > trial.ceiling))

    # The conditions at an optimum

    def residuals(self, size: int | None, best: Candidate, problem: ShiftProblem) -> list[Real]:
        """Return the gradient, the targets' misses, and the objective's own definition.

        A field at a bound stays there instead, and so does a limit that is as low as it may be.
        """

        def with_derivatives(solver: ChainSolver, case: Case) -> Result:
            return Result(solve(self._jacobian(solver.fixed_at(size), case.chart), case), True)

        found = self._linearised(problem, best.point, best.limits, with_derivatives)
        fixed_problem, fixed = jax.lax.stop_gradient((problem, best))
        box = self.box(fixed_problem)
        rows: list[Real] = [
            jnp.where((at <= box.low[index]) | (at >= box.high[index]), best.point[index], slope)
            for index, (at, slope) in enumerate(zip(fixed.point, found.gradient, strict=True))
        ]
        rows[0] = jnp.where(self.is_at_least_limit(fixed_problem, fixed), best.limits[0], rows[0])
        targets = zip(found.metrics, problem.constraints_of(RunLengthTarget), strict=True)
        rows += [jnp.log(metric / target.arl) for metric, target in targets]
        return [*rows, jnp.log(best.objective / found.objective)]

    def results(self, best: Candidate, problem: ShiftProblem) -> Candidate:
        """Return the candidate with its free fields in place of their coordinates."""
        fields = elementwise(fields_at, (problem.with_objective(None), best.point))
        return best._replace(point=tuple(fields))


_profile = lru_cache(maxsize=256)(Profile)
