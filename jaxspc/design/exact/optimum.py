"""Minimises a mean over a prior exactly, with as many shifts as the prior needs."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import ElementError, Integer, Real, array_module, first_of, is_traced
from jaxspc.design.exact.calibration import solve_equations
from jaxspc.design.exact.descent import descend
from jaxspc.design.exact.evaluator import Accuracy, ExactEvaluator
from jaxspc.design.exact.false_position import false_position
from jaxspc.design.exact.grid import calibrated_at, grid_search, out_of_reach, values_to_show
from jaxspc.design.exact.implicit import differentiable
from jaxspc.design.exact.profile import Found, Profile
from jaxspc.design.exact.search import frozen
from jaxspc.design.objectives import SHIFT_NODES, MeanOverPrior, ShiftProblem, require_detectable
from jaxspc.design.problem import (
    DesignProblem,
    Fields,
    OptimiserOptions,
    Optimum,
    value_of,
    values_of,
)
from jaxspc.exact.solvers import no_resolution
from jaxspc.numerics.absorbing import precision

# Points on each piece of the prior, tried in turn; fewer for an algorithm that is itself coarse.
FINE_SHIFT_NODES = (SHIFT_NODES, 80, 320)
COARSE_SHIFT_NODES = (10, 40)
_PROFILE_POINTS = 41


class _Attempt(NamedTuple):
    """The best chart for one quadrature of the prior. Only a gradient search has `found`."""

    optimum: Optimum
    found: Found | None = None


def choose_method(problem: DesignProblem[MeanOverPrior], options: OptimiserOptions) -> str:
    """Return the name of the optimiser: "calibration", "grid", "illinois" or "optax"."""
    free = problem.free_fields()
    suits_illinois = len(free) <= 1 and options.optimiser is None
    if options.method == "illinois" and not suits_illinois:
        raise ValueError(f"'illinois' takes one free field and no optimizer, got {', '.join(free)}")
    if not free:
        return "calibration"
    if problem.process.has_atoms():
        return "grid"
    return options.method or ("illinois" if suits_illinois else "optax")


def objective_evaluator(
    problem: DesignProblem[MeanOverPrior], evaluator: ExactEvaluator
) -> ExactEvaluator:
    """Return the evaluator with which this problem's objective is computed."""
    # On finitely many values some of a prior's shifts fall on steps that only the finest sizes
    # resolve. Comparing two quadratures bounds what those steps do to the mean.
    if problem.process.finite and not problem.objective.prior.is_finite:
        return evaluator.at(Accuracy.USUAL_SIZE)
    return evaluator


def _without_derivatives(problem: ShiftProblem) -> ShiftProblem:
    return frozen(problem) if is_traced(problem) else problem


def _objective(problem: ShiftProblem, evaluator: ExactEvaluator, fields: Fields) -> Real:
    """Return the objective of the chart with these fields, without derivatives."""
    chart, process, _, objective, _ = _without_derivatives(problem.with_fields(fields))
    return objective.value(chart, process, evaluator)


def _require_found(profile: Profile, problem: ShiftProblem, found: Found) -> None:
    unknowns = np.array([*found.best.point, *found.best.limits])
    if np.isfinite(unknowns).all():
        return
    if (is_unreachable := np.isinf(unknowns).any(axis=0)).any():
        raise out_of_reach(problem, is_unreachable)
    failed = np.isnan(unknowns).any(axis=0)
    reason = f"{no_resolution(profile.sizes)} finds the best"
    message = f"{reason} {first_of(problem, failed).chart!r}; narrow the search with bounds="
    raise ElementError(message, f"{reason} chart", failed)


def _by_gradient(
    method: str, profile: Profile, problem: ShiftProblem, options: OptimiserOptions
) -> _Attempt:
    fixed = _without_derivatives(problem)
    found = (
        false_position(profile, fixed) if method == "illinois" else descend(profile, fixed, options)
    )
    if is_traced(problem):
        xp = array_module(found.best)
        best = jax.tree.map(lambda x: xp.where(xp.isfinite(x), x, np.nan), found.best)
        found = found._replace(best=best)
    else:
        _require_found(profile, fixed, found)
    chart = profile.chart_at(fixed, found.best.point, found.best.limits)
    fields = values_of(chart, profile.free + profile.limits)
    return _Attempt(
        Optimum(fields, found.best.objective, found.converged, found.evaluations), found
    )


def _without_gradient(method: str, problem: ShiftProblem, evaluator: ExactEvaluator) -> _Attempt:
    evaluations: Integer = 1
    if method == "grid":
        fields, evaluations = grid_search(problem, evaluator)
    else:
        fields = solve_equations(problem.with_objective(None), evaluator.at(Accuracy.REFINED))
    return _Attempt(Optimum(fields, _objective(problem, evaluator, fields), True, evaluations))


def _shift_counts(
    problem: DesignProblem[MeanOverPrior], tolerance: float, shift_nodes: int | None
) -> tuple[int, ...]:
    counts = FINE_SHIFT_NODES if tolerance < 1e-5 else COARSE_SHIFT_NODES
    if shift_nodes is not None:
        return (shift_nodes,)
    return (2 * counts[0],) if is_traced(problem) else counts


def minimise(
    problem: DesignProblem[MeanOverPrior],
    evaluator: ExactEvaluator,
    method: str,
    options: OptimiserOptions,
) -> tuple[Optimum, ShiftProblem]:
    """Return the optimum, and the problem with the quadrature of the prior that found it."""
    mean = problem.objective
    profile = Profile.of(problem, mean.metric, evaluator.at(Accuracy.REFINED))
    # On finitely many values the ARL has steps in the shift, which no quadrature follows closely.
    tolerance = 2e-2 if problem.process.finite else precision(max(profile.tolerance, 1e-8), 1e-4)
    for count in _shift_counts(problem, tolerance, options.shift_nodes):
        discrete = finer = problem.with_objective(mean.discretised(count))
        if not mean.prior.is_finite:
            finer = problem.with_objective(mean.discretised(8 * count // 5))
        require_detectable(discrete)
        is_concrete, checking = not is_traced(discrete), evaluator
        if is_concrete and evaluator.accuracy is Accuracy.REFINED:
            checking = evaluator.at(Accuracy.STRICT)
        if method in ("illinois", "optax"):
            optimum, found = _by_gradient(method, profile, discrete, options)
        else:
            optimum, found = _without_gradient(method, discrete, evaluator)
        # This is also the check of the resolution, which the search left out.
        objective = _objective(finer, checking, optimum.fields)
        xp = array_module((objective, optimum.objective))
        error = 0 * objective if mean.prior.is_finite else xp.abs(optimum.objective / objective - 1)
        if not is_concrete or xp.all(error <= tolerance):
            break

    # A weight with a corner converges slowly, but far enough for any design.
    is_accurate = xp.asarray(error <= max(tolerance, 1e-5))
    if is_concrete and not is_accurate.all():
        reason = (
            f"{count} points on each piece of the prior are too few; raise shift_nodes, or list "
            "the corners of the density and the weight in Density(breaks=)"
        )
        raise ElementError(reason, reason, ~is_accurate)
    fields = optimum.fields
    if not is_concrete:
        one_or_nan = xp.where(is_accurate, 1.0, np.nan)
        if found is None:
            chart = problem.chart.with_fields(**fields)
            objective = finer.objective.value(chart, problem.process, evaluator) * one_or_nan
        else:
            best = jax.tree.map(lambda x: x * one_or_nan, found.best._replace(objective=objective))
            free, limits, objective = differentiable(profile, discrete, best, found.resolution)
            fields = dict(zip(profile.free + profile.limits, free + limits, strict=True))
    evaluations = (optimum.evaluations + 0 * is_accurate).astype(int)
    return Optimum(fields, objective, optimum.converged & is_accurate, evaluations), discrete


def objective_along(
    problem: ShiftProblem, evaluator: ExactEvaluator, best: Chart, values: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return values of the first free field, and the objective there with the others at `best`."""
    free = problem.free_fields()
    fields: Fields = {name: float(value_of(best, name)) for name in free}
    if values is None and problem.process.has_atoms():
        values = values_to_show(problem, evaluator)
    elif values is None:
        chart, middle = problem.chart.with_fields(**fields), float(fields[free[0]])
        _, low, high = map(float, chart.search(free[0], problem.target.arl, problem.process))
        ends = max(low, middle / 4), min(high, max(2 * middle, 0.2))
        values = np.linspace(*ends, _PROFILE_POINTS)
    return values, np.asarray(calibrated_at(problem, evaluator, fields | {free[0]: values})[1])
