"""Finds the two limits of a chart whose parts share the false alarms.

Each part is calibrated by itself to its share of one common rate, which leaves one unknown.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxspc.core import (
    Bool,
    Integer,
    Real,
    RealArray,
    absolute,
    array_module,
    batch_shape,
    first_of,
    is_traced,
)
from jaxspc.design.constraints import AlarmShare, part_calibration
from jaxspc.design.exact.evaluator import Accuracy, ExactEvaluator, case_for
from jaxspc.design.exact.field_search import solve_field
from jaxspc.design.exact.implicit import ConstraintsHold, differentiable
from jaxspc.design.exact.search import frozen
from jaxspc.design.problem import Calibration, Fields
from jaxspc.exact.averages import unresolved
from jaxspc.exact.chain import Case
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois, while_loop

_MOST_ROUNDS = 10


class _Trial(NamedTuple):
    """The two limits, and by how much the whole chart then misses its target."""

    limits: Fields
    miss: RealArray


class _Rise(NamedTuple):
    log_arl: RealArray
    step: RealArray
    trial: _Trial
    rounds: Integer


def _trial(problem: Calibration, evaluator: ExactEvaluator, log_arl: RealArray) -> _Trial:
    """Give each part its share of one false alarm in `exp(log_arl)` samples."""
    xp, (sharing,) = array_module(log_arl), problem.constraints_of(AlarmShare)
    parts, limits = sharing.parts(problem.chart, problem.process), {}
    for part, share in zip(parts, (sharing.share, 1 - sharing.share), strict=True):
        alone = part_calibration(part, xp.exp(log_arl) / share)
        limit = solve_field(alone, ExactEvaluator(), "one part's ARL")
        limits[part.field] = xp.broadcast_to(limit, log_arl.shape)
    chart = problem.chart.with_fields(**limits)
    miss = problem.target.miss(chart, problem.process, evaluator.at(Accuracy.STRICT))
    return _Trial(limits, xp.asarray(miss))


def _search(problem: Calibration, evaluator: ExactEvaluator) -> Fields:
    """Return the limits, or NaN. The whole chart's ARL is near the parts' combined one."""
    xp, (sharing,) = array_module(problem), problem.constraints_of(AlarmShare)
    zero, loose = xp.zeros(batch_shape(problem)), precision(1e-6, 1e-3)
    start = xp.log(problem.target.arl) + zero
    trial = _Trial({sharing.field: zero, sharing.other: zero}, zero - 1)

    def miss(log_arl: RealArray, _: _Trial) -> tuple[Real, _Trial]:
        found = _trial(problem, evaluator, xp.where(xp.isnan(log_arl), start, log_arl))
        return found.miss, found

    def falls_short(state: _Rise) -> Bool:
        return (state.trial.miss <= -loose).any() & (state.rounds < _MOST_ROUNDS)

    def rise(state: _Rise) -> _Rise:
        log_arl = state.log_arl + state.step
        found = _trial(problem, evaluator, log_arl)
        step = xp.where(found.miss > -loose, 0.0, state.step - found.miss)
        return _Rise(log_arl, step, found, state.rounds + 1)

    is_met: Bool
    if problem.process.has_atoms():
        # On counts the combined ARL only rises from the target, until the whole chart's suffices.
        trial = while_loop(falls_short, rise, _Rise(start, zero, trial, 0)).trial
        is_met = trial.miss > -loose
    else:
        trial = illinois(
            miss,
            start,
            np.inf,
            carry=trial,
            f_tolerance=precision(1e-9, 1e-5),
            max_evaluations=_MOST_ROUNDS,
            slope=1.0,
            nearly_linear=True,
        ).carry
        is_met = absolute(trial.miss) < loose
    return {name: xp.where(is_met, limit, np.nan) for name, limit in trial.limits.items()}


def shared_limits(problem: Calibration, evaluator: ExactEvaluator) -> Fields:
    """Solve a problem whose constraints are a `RunLengthTarget` and an `AlarmShare`."""
    limits = _search(frozen(problem), evaluator)
    if is_traced(problem):
        return differentiable(ConstraintsHold.of(problem, evaluator), problem, limits)
    if (failed := np.isnan(limits[problem.target.field])).any():
        one, metric = first_of(problem, failed), problem.target.metric
        solver = evaluator.solver(metric, case_for(metric, problem.chart, problem.process))
        raise unresolved(solver, Case(one.chart, one.process), failed)
    return limits
