"""Solves a problem's equations by simulation, one after another."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jaxspc.charts.base import Chart, FieldRole
from jaxspc.core import ElementError, batch_shape, element, is_traced
from jaxspc.design.constraints import AlarmShare, UnitMeanInterval, part_calibration
from jaxspc.design.problem import (
    AnyProblem,
    Calibration,
    Equation,
    Fields,
    Metric,
    MissingFields,
    RunLengthTarget,
    value_of,
)
from jaxspc.design.simulated.evaluator import SimulatedEvaluator
from jaxspc.numerics.noisy_roots import Estimate, SearchRange, noisy_root
from jaxspc.processes import Normal, Process
from jaxspc.runtime.progress import Activity
from jaxspc.simulation.simulation import require_simulable

P = TypeVar("P")
R = TypeVar("R")

PILOT_RUNS = 512
# A chance is estimated from at least this many of the rarer outcome.
FEWEST_EVENTS = 10
MOST_SAMPLES = 1e12


def search_range(chart: Chart, name: str, arl0: float, process: Process) -> SearchRange:
    """Return the chart's own advice on where to look for a field."""
    process = process if process.defines("moments") else Normal()
    guess, low, high = map(float, chart.with_fields(**{name: None}).search(name, arl0, process))
    guess = min(max(guess, low), high)
    lengths = (abs(guess), guess - low, high - low)
    unit = min((length for length in lengths if 0 < length < math.inf), default=1.0)
    if chart.role_of(name) is FieldRole.WARNING_LIMIT:
        return SearchRange(guess, low, high, 10 * unit)
    # The log ARL is nearly linear in a control limit, but may bend sharply in another field.
    return SearchRange(guess, low, high, unit, is_curved=name != chart.limit_field())


def _root_in_field(
    problem: AnyProblem,
    name: str,
    within: SearchRange,
    estimate: Callable[[SimulatedEvaluator, Chart], Estimate],
    wanted: float,
    evaluator: SimulatedEvaluator,
    pilot: int = PILOT_RUNS,
) -> float | None:
    """Return the field's value at which the estimate is `wanted`, or None if there is none."""
    falls = problem.chart.role_of(name) in (FieldRole.LOWER_LIMIT, FieldRole.HEAD_START)
    usual = -1.0 if falls else 1.0
    for sign in (usual, -usual) if within.is_curved else (usual,):

        def miss(x: float, runs: int, is_pilot: bool, sign: float = sign) -> Estimate:
            trial = problem.chart.with_fields(**{name: sign * x})
            found = estimate(evaluator._replace(runs=range(runs), is_pilot=is_pilot), trial)
            return found._replace(log=found.log - math.log(wanted))

        root = noisy_root(
            miss,
            within if sign > 0 else within.mirrored(),
            pilot=pilot,
            runs=len(evaluator.runs),
            has_steps=problem.process.discrete,
        )
        if root is not None:
            return sign * root
    return None


def _pilot_runs(target: RunLengthTarget, runs: int) -> int:
    """Return the runs of a pilot. Refuse a target for which `runs` are too few, or too long."""
    request, horizon = "{}={:g}".format(*target.as_argument()), target.metric.horizon
    pilot, length = PILOT_RUNS, float(target.arl)
    if horizon is not None:
        chance = float(target.chance())
        # Rounded, so that a chance that needs exactly so many runs gets them.
        least = math.ceil(round(FEWEST_EVENTS / min(chance, 1 - chance), 3))
        if runs < least:
            raise ValueError(f"{request} needs runs of at least {least:,}, got {runs:,}")
        pilot, length = max(pilot, 5 * least), min(length, float(horizon))
    if length * runs > MOST_SAMPLES:
        raise ValueError(
            f"{request} would take {length * runs:.1e} samples with runs={runs:,}; the limit is "
            f"{MOST_SAMPLES:.0e}"
        )
    return pilot


def _limit(
    problem: AnyProblem, target: RunLengthTarget, evaluator: SimulatedEvaluator, near: Chart | None
) -> float:
    """Return the value of the target's field, searching from its value in `near` if given."""
    chart, process, name, arl0 = problem.chart, problem.process, target.field, float(target.arl)
    pilot = _pilot_runs(target, len(evaluator.runs))
    within = search_range(chart, name, arl0, process)
    if near is not None:
        within = within._replace(guess=float(value_of(near, name)))

    def estimate(evaluator: SimulatedEvaluator, trial: Chart) -> Estimate:
        return evaluator.estimate(target.metric, trial, process)

    evaluator = evaluator._replace(arl0=arl0)
    value = _root_in_field(problem, name, within, estimate, arl0, evaluator, pilot)
    if value is None:
        request = "{}={:g}".format(*target.as_argument())
        reason = f"the target cannot be reached by any {name}"
        raise ElementError(f"{request} cannot be reached by {chart!r} with any {name}", reason)
    return value


def _warning_limit(
    problem: AnyProblem, equation: Equation, evaluator: SimulatedEvaluator, arl0: float | None
) -> float:
    """Return the warning limit. `arl0` is the chart's in-control ARL, if that is known."""
    chart, process, runs = problem.chart, problem.process, len(evaluator.runs)
    target = equation if isinstance(equation, RunLengthTarget) else None
    length = arl0
    if length is None:
        pilot = evaluator._replace(runs=range(min(PILOT_RUNS, runs)), arl0=1e5, is_pilot=True)
        length = float(pilot.evaluate(Metric(), chart, process))
    evaluator = evaluator._replace(arl0=length)

    def estimate(evaluator: SimulatedEvaluator, trial: Chart) -> Estimate:
        if target is None or target.metric.start == "zero":
            return evaluator.mean_interval(trial, process)
        return evaluator.estimate(target.metric, trial, process)

    wanted = 1.0 if target is None else float(target.arl)
    if target is None or target.metric.start == "zero":
        if target is not None:
            wanted /= arl0 or float(evaluator.evaluate(Metric(), chart, process))
        # The mean interval needs fewer runs than the ARL that it multiplies.
        evaluator = evaluator._replace(runs=range(max(runs // 4, min(runs, PILOT_RUNS))))
    within = search_range(chart, equation.field, length, process)
    value = _root_in_field(problem, equation.field, within, estimate, wanted, evaluator)
    if value is None:
        ats0 = length if target is None else target.arl
        reason = f"ats0 cannot be reached by any {equation.field}"
        raise ElementError(f"ats0={ats0:g} cannot be reached by {chart!r}", reason)
    return value


def _first_limit(problem: AnyProblem, sharing: AlarmShare, evaluator: SimulatedEvaluator) -> float:
    """Return the limit at which the first part by itself gives its share of the false alarms."""
    part = sharing.parts(problem.chart, problem.process)[0]
    alone = part_calibration(part, problem.target.arl / sharing.share)
    target = replace(alone.target, metric=Metric(horizon=problem.target.metric.horizon))
    return _limit(alone, target, evaluator, None)


def calibrated(
    problem: AnyProblem, evaluator: SimulatedEvaluator, near: Chart | None = None
) -> Chart:
    """Return one problem's chart with its equations solved. `near` is a similar, complete chart."""
    missing, arl0 = MissingFields.of(problem.chart), None
    # The limit is the least that suffices without a coin; the coin then closes the gap.
    problem = problem.with_fields(dict.fromkeys(missing.chances, 0.0))
    for sharing in problem.constraints_of(AlarmShare):
        problem = problem.with_fields({sharing.field: _first_limit(problem, sharing, evaluator)})
    for target in problem.constraints_of(RunLengthTarget):
        if target.field in missing.warnings:
            value = _warning_limit(problem, target, evaluator, arl0)
        else:
            value = _limit(problem, target, evaluator, near)
            # On counts the ARL that is reached may be well above the target.
            is_met = target.metric.horizon is None and not problem.process.discrete
            arl0 = float(target.arl) if is_met else None
        problem = problem.with_fields({target.field: value})
    for unit in problem.constraints_of(UnitMeanInterval):
        problem = problem.with_fields({unit.field: _warning_limit(problem, unit, evaluator, arl0)})
    return problem.chart


def require_concrete(arguments: object) -> None:
    if is_traced(arguments):
        raise ValueError(
            "a search by simulation needs concrete input, outside jit, vmap and grad; "
            "its fields and targets may be arrays"
        )


def require_simulable_problem(problem: AnyProblem) -> None:
    """Refuse a chart and a process that `simulate` would, with the missing fields at a guess."""
    chart, process = problem.chart, problem.process
    arl0 = next((float(target.arl) for target in problem.constraints_of(RunLengthTarget)), 370.0)
    last = [chart.limit_field(), *MissingFields.of(chart).warnings]
    for name in sorted(chart.missing(), key=last.__contains__):
        chart = chart.with_fields(**{name: search_range(chart, name, arl0, process).guess})
    require_simulable(chart, process)


def for_each_element(solve: Callable[[P], R], problem: P) -> R:
    """Solve each element of a batch of problems, and stack the numbers that come back."""
    require_concrete(problem)
    shape, results = batch_shape(problem), []
    if 0 in shape:
        raise ValueError(f"a search by simulation needs at least one problem, got shape {shape}")
    with Activity("searching by simulation", math.prod(shape) if shape else None) as activity:
        for index in np.ndindex(shape):
            try:
                results.append(solve(element(problem, index)))
            except ElementError as error:
                failed = np.zeros(shape, bool)
                failed[index] = True
                raise ElementError(str(error), error.reason, failed) from None
            activity.done += 1
    return jax.tree.map(lambda *parts: np.reshape(parts, shape), *results)


def solve_equations(problem: Calibration, evaluator: SimulatedEvaluator) -> Fields:
    """Return the missing fields. All the charts of a batch meet the same random numbers."""

    def solve(one: Calibration) -> Fields:
        require_simulable_problem(one)
        chart = calibrated(one, evaluator)
        return {name: float(value_of(chart, name)) for name in one.chart.missing()}

    return for_each_element(solve, problem)
