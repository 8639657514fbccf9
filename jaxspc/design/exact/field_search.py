"""Finds the value of one field at which an in-control metric meets its target.

Every other exact solver calls this one to calibrate the charts that it tries.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.charts.base import FieldRole, unit_of
from jaxspc.core import (
    Bool,
    ElementError,
    Real,
    RealArray,
    absolute,
    all_valid,
    array_module,
    batch_shape,
    first_of,
    is_traced,
)
from jaxspc.design.exact import steps
from jaxspc.design.exact.evaluator import ExactEvaluator, case_for, from_measure
from jaxspc.design.exact.implicit import Equations, differentiable
from jaxspc.design.exact.search import Resolution, pack, run_search, unpack
from jaxspc.design.exact.steps import FieldRoot, FieldStart, Miss, Outcome
from jaxspc.design.problem import Calibration
from jaxspc.exact.averages import unresolved
from jaxspc.exact.chain import Case
from jaxspc.exact.solvers import ChainSolver
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import Side, illinois
from jaxspc.runtime import Refinement, Result, elementwise, refine, solve_at
from jaxspc.runtime.blocks import SMALL
from jaxspc.runtime.interpolation import FEWEST_POINTS, interpolate
from jaxspc.runtime.progress import Activity
from jaxspc.runtime.refinement import AFFORDABLE

# A search takes about this many solves.
_SOLVES = 5


class FieldRange(NamedTuple):
    """The chart's advice on where to look for the target's field.

    Attributes:
        guess: lies within the bounds.
        unit: 1, or less for a field in small units.
        is_valid: whether the other fields, the process and the target are in range.
    """

    guess: Real
    low: Real
    high: Real
    unit: Real
    is_valid: Bool


class FieldSolution(NamedTuple):
    """The value at which a search ended, its `Outcome`, and the resolution that it took."""

    value: Real = np.nan
    outcome: Real = Outcome.FOUND
    resolution: Resolution = Resolution()

    def value_or_nan(self) -> RealArray:
        return array_module(self.value).where(self.outcome == Outcome.FOUND, self.value, np.nan)


def _range_of_one(problem: Calibration) -> FieldRange:
    target = problem.target
    guess, low, high = problem.chart.search(target.field, target.arl, problem.process)
    is_valid = all_valid(problem) & (target.arl > 0)
    return FieldRange(jnp.clip(guess, low, high), low, high, unit_of(guess, low, high), is_valid)


def field_range(problem: Calibration) -> FieldRange:
    """Return where to look for the field that the problem's target determines."""
    return elementwise(_range_of_one, problem)


def _case_at(problem: Calibration, value: Real) -> Case:
    target = problem.target
    chart = problem.chart.with_fields(**{target.field: value})
    return case_for(target.metric, chart, problem.process)


def _log_ratio(problem: Calibration, measured: RealArray) -> RealArray:
    target = problem.target
    ratio = from_measure(target.metric, measured) / target.arl
    return array_module(ratio).log(ratio)


class FieldSearch(Equations[Calibration, Calibration, Real]):
    """Solves a problem whose one constraint is a `RunLengthTarget`, and gives a `FieldSolution`.

    Attributes:
        solver: computes the target's measure.
        role: that of the target's field.
        is_rising: whether the metric is known to rise with the field.
    """

    solver: ChainSolver
    role: FieldRole | None
    is_rising: bool

    @staticmethod
    def of(problem: Calibration, evaluator: ExactEvaluator) -> FieldSearch:
        chart, target = problem.chart, problem.target
        role = chart.role_of(target.field)
        is_rising = role in (FieldRole.WARNING_LIMIT, FieldRole.REFERENCE_VALUE) or (
            target.field == chart.limit_field() and role is not FieldRole.LOWER_LIMIT
        )
        solver = evaluator.solver(target.metric, _case_at(problem, 1.0))
        return _field_search(solver, role, is_rising)

    # Its sizes and algorithms

    @property
    def is_compiled(self) -> bool:
        return self.solver.is_quick

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.solver.sizes

    @cached_property
    def usual_size(self) -> int:
        # A search that is compiled whole is slow to compile, so one size should serve most charts.
        least = self.solver.usual_size * (1.5 if self.is_compiled else 1)
        return next((size for size in self.sizes if size >= least), self.sizes[-1])

    def memory_per_element(self, size: int | None, order: int) -> int:
        # This also measures the work, by which a batch is shared among the cores. So a search
        # counts as several solves, as far as that leaves the length of its blocks alone.
        floats = self.solver.memory_per_element(size, order)
        return max(min(_SOLVES * floats, SMALL), floats)

    @cached_property
    def refinement(self) -> Refinement:
        # Each further size is a slow compilation, which only a very large batch repays.
        spare_work = AFFORDABLE * (_SOLVES if self.is_compiled else 1)
        return Refinement(spare_work, estimates_small=not self.is_compiled)

    def required_nodes(self, problem: Calibration) -> Real:
        return self.solver.required_nodes(_case_at(problem, _range_of_one(problem).guess))

    def with_algorithm(self, choice: int) -> Self:
        return replace(self, solver=self.solver.with_algorithm(choice))

    def alternatives(self, problem: Calibration) -> Iterator[tuple[Bool, FieldSearch]]:
        if self.is_compiled or self.solver.with_algorithm(1) == self.solver:
            yield from super().alternatives(problem)
            return
        case = _case_at(problem, field_range(problem).guess)
        for suits, solver in self.solver.alternatives(case):
            yield suits, _field_search(solver, self.role, self.is_rising)

    # The search

    def _miss(
        self, problem: Calibration, size: int | None, solver: ChainSolver, value: RealArray
    ) -> Miss:
        """Evaluate the elements whose value is not NaN."""
        xp = array_module(value)
        is_asked = ~xp.isnan(value)
        case = _case_at(problem, value[()])
        measured, converged = solve_at(solver, case, size, where=is_asked)
        log_ratio = _log_ratio(problem, measured)
        # Far beyond its resolution a chain may give anything. That happens at wide limits.
        is_too_wide = is_asked & xp.logical_not(converged) & ~(log_ratio > -np.inf)
        return Miss(xp.where(is_too_wide, np.inf, log_ratio), xp.asarray(converged))

    def find(self, problem: Calibration, size: int | None, near: Real | None = None) -> FieldRoot:
        """Search at one size, from `near` if that is a number, and else from the chart's guess."""
        xp, (guess, low, high, unit, is_valid) = array_module(problem), field_range(problem)
        miss = partial(self._miss, problem, size, self.solver.unchecked)
        if near is not None:
            guess = xp.where(xp.isnan(near), guess, xp.clip(near, low, high))
        guess = xp.broadcast_to(xp.where(is_valid, guess, np.nan), batch_shape(problem))
        is_warning = self.role is FieldRole.WARNING_LIMIT
        step = 0.05 * xp.maximum(abs(guess), unit * (2.0 if is_warning else 0.1))
        direction: Real = 1.0
        if not self.is_rising:
            below, above = miss(
                xp.clip(xp.stack([guess - step, guess + step]), low, high)
            ).log_ratio
            direction = xp.where(above < below, -1.0, 1.0)
        start = FieldStart(guess, step, low, high, direction)
        if self.solver.algorithm.small_steps:
            return steps.among_small_steps(miss, start)
        if problem.process.has_atoms() and self.role is not FieldRole.SIGNAL_CHANCE:
            return steps.among_large_steps(miss, start, strict=is_warning)
        return self._continuous_root(miss, start, unit)

    def _continuous_root(
        self, miss: steps.MissFunction, start: FieldStart, unit: Real
    ) -> FieldRoot:
        xp = array_module(start.guess)

        def rising(value: RealArray, _: Miss) -> tuple[Real, Miss]:
            found = miss(value)
            return start.direction * found.log_ratio, found

        # An iterative algorithm leaves noise, in which a search would wander.
        noise = 3e-5 * (self.solver.algorithm.tolerance or 0.0)
        root = illinois(
            rising,
            start.guess,
            start.step,
            start.low,
            start.high,
            carry=Miss(xp.zeros_like(start.guess), xp.zeros(start.guess.shape, bool)),
            x_tolerance=1e-13 * unit,
            f_tolerance=max(precision(1e-11, 2e-6), noise),
            nearly_linear=True,
        )
        is_met = (absolute(root.carry.log_ratio) < precision(1e-6, 1e-3)) | (
            root.side != Side.WITHIN
        )
        return FieldRoot(root.x, root.side, root.carry.converged & is_met)

    def _confirmed(self, problem: Calibration, size: int | None, root: FieldRoot) -> FieldRoot:
        """Compare the root with the coarser chain, which the search itself left out."""
        xp, solver, is_found = array_module(problem), self.solver, root.outcome == Outcome.FOUND
        value = xp.where(is_found, root.value, np.nan)
        checked_miss = partial(self._miss, problem, size, solver)
        may_widen = solver.algorithm.small_steps and self.is_rising
        if may_widen and size and size >= min(steps.WIDENING_SIZE, solver.sizes[-1]):
            value, (log_ratio, converged) = steps.widened_until_resolved(checked_miss, value)
        elif problem.target.metric.horizon is not None or problem.process.has_atoms():
            log_ratio, converged = checked_miss(value)
        else:
            log_ratio = self._miss(problem, size, solver.coarse, value).log_ratio
            converged = xp.asarray(solver.agrees(1.0, xp.exp(log_ratio)))
        is_too_steep = is_found & converged & (log_ratio == np.inf)
        return FieldRoot(
            xp.where(is_found, value, root.value),
            xp.where(is_too_steep, Outcome.TOO_STEEP, root.outcome),
            root.converged & (converged | ~is_found),
        )

    def solve(self, problem: Calibration, size: int | None, order: int) -> Result:
        if not self.is_compiled and not is_traced(problem):
            # Plain floats take the runtime's quickest paths.
            problem = jax.tree.map(lambda x: x if np.ndim(x) else float(x), problem)
        with Activity(f"solving for {problem.target.field}"):
            root = self.find(problem, size)
            if self.solver != self.solver.unchecked:
                root = self._confirmed(problem, size, root)
        solution = FieldSolution(
            root.value, root.outcome, Resolution(self.solver.choice, size or 0)
        )
        return Result(pack(solution), root.converged & ~array_module(problem).isnan(root.value))

    def refined(self, problem: Calibration) -> np.ndarray:
        """Interpolate a dense batch of limits, or else search for each."""
        is_limit = self.is_rising and self.role is not FieldRole.WARNING_LIMIT
        if not is_limit or math.prod(batch_shape(problem)) < FEWEST_POINTS:
            return super().refined(problem)
        sizes = []

        def values(nodes: Calibration) -> np.ndarray:
            found = unpack(FieldSolution(), refine(self, nodes, self.refinement).values)
            sizes.append(np.max(found.resolution.size))
            return np.asarray(found.value_or_nan())

        if smoothness := self.solver.smoothness(_case_at(problem, 1.0)):
            # The log ARL moves by more than a limit's own relative change.
            smoothness = smoothness._replace(accuracy=smoothness.accuracy / 2)
            if (limits := interpolate(values, self, problem, smoothness)) is not None:
                resolution = Resolution(self.solver.choice, max(sizes))
                return np.asarray(pack(FieldSolution(limits, Outcome.FOUND, resolution)))
        return super().refined(problem)

    def residuals(self, size: int | None, value: Real, problem: Calibration) -> list[Real]:
        return [_log_ratio(problem, self.solver.fixed_at(size).evaluate(_case_at(problem, value)))]


_field_search = lru_cache(maxsize=1024)(FieldSearch)


def _why_unreachable(problem: Calibration, evaluator: ExactEvaluator, found: FieldSolution) -> str:
    """Return the end of the refusal for one element: what can be reached instead."""
    target, last = problem.target, float(found.value)
    name, horizon = target.field, target.metric.horizon
    what, whats = ("in-control ATS", "in-control ATSs")
    if horizon is not None:
        what, whats = (
            f"{x} of a signal within {horizon:.0f} samples" for x in ("chance", "chances")
        )
    elif not target.metric.timed:
        what, whats = "in-control ARL", "in-control ARLs"

    def arl_at(value: float) -> float:
        chart = problem.chart.with_fields(**{name: value})
        if not np.isfinite(value):
            return np.inf
        arl = float(evaluator.evaluate(target.metric, chart, problem.process))
        return arl if arl < (np.inf if horizon is None else precision(1e290, 1e30)) else np.inf

    def shown(arl: float) -> float:
        return arl if horizon is None else abs(float(replace(target, arl=arl).chance()))

    if found.outcome == Outcome.TOO_STEEP:
        return (
            f" on {problem.process!r}: at {name}={last:.6g} it can never signal, and just inside "
            f"that the {what} changes too steeply to be computed. Ask for more false alarms, or "
            "give the chart a longer memory"
        )
    if found.outcome == Outcome.NEVER_SIGNALS:
        longest = min(arl_at(last + way * 1e-4 * abs(last)) for way in (-1, 1))
        if longest == np.inf:
            return f" on {problem.process!r}: it can never signal, at any {name}"
        extreme = "largest finite" if horizon is None else "least positive"
        return (
            f" on {problem.process!r}: its {extreme} {what} is {shown(longest):.6g}, and from "
            f"{name}={last:.6g} on it can never signal"
        )
    within = field_range(problem)
    least, most = sorted(shown(arl_at(float(end))) for end in (within.low, within.high))
    return f": varying {name} gives {whats} from {least:.6g} to {most:.6g}"


def try_field(problem: Calibration, evaluator: ExactEvaluator) -> Real:
    """Return the value of the target's field, with its derivatives, or NaN where there is none."""
    search = FieldSearch.of(problem, evaluator)
    if not is_traced(problem):
        return run_search(search, problem, FieldSolution()).value_or_nan()
    found = run_search(search, lax.stop_gradient(problem), FieldSolution())
    return differentiable(search, problem, found.value_or_nan(), found.resolution)


def solve_field(problem: Calibration, evaluator: ExactEvaluator, name: str | None = None) -> Real:
    """Act like `try_field`, but refuse concrete input that fails, calling its target `name`."""
    if is_traced(problem):
        return try_field(problem, evaluator)
    search = FieldSearch.of(problem, evaluator)
    found = run_search(search, problem, FieldSolution())
    failed = np.asarray(found.outcome != Outcome.FOUND.value)
    if not failed.any():
        return found.value
    if (is_unresolved := np.isnan(found.value)).any():
        one = first_of(problem, is_unresolved)
        raise unresolved(search.solver, Case(one.chart, one.process), is_unresolved)
    one, ended = first_of((problem, found), failed)
    argument, asked = one.target.as_argument()
    name = name or argument
    raise ElementError(
        f"{name}={asked:g} cannot be reached by {one.chart!r}"
        + _why_unreachable(one, evaluator, ended),
        f"{name} cannot be reached by any {one.target.field}",
        failed,
    )
