"""The best round value of a chart's free field on counts. The data set every scale.

With few different counts the objective is a saw: it jumps wherever the limit must pass a step of
the ARL. So a coarse look finds the valley, and then many values in it are tried.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxspc.core import Value
from jaxspc.design.field_search import FieldSearch, Goal, with_field
from jaxspc.design.profile import Profile, Task
from jaxspc.exact.measures import Case, SteadyState
from jaxspc.exact.question import is_sum, sides_of
from jaxspc.exact.solvers import problem_of
from jaxspc.numerics.roots import illinois
from jaxspc.runtime import columns_of, elementwise, solve
from jaxspc.runtime.blocks import NARROW
from jaxspc.runtime.progress import Activity

# By how much a rough limit's log ARL may pass the target's.
OVERSHOOT = 2e-3
WEIGHTS = np.array([1, 0.7, 0.5, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002])


def _rough_limits(search: FieldSearch, case: Case, name: str, arl0: Value, near: Value) -> Value:
    """For each value of the field `name`, nearly the least limit that meets the target."""
    values = getattr(case.chart.owner_of(name), name)
    guess, low, high = search.range(Goal(case, arl0))[0]
    guess = np.clip(np.where(np.isnan(near), guess, near), low, high) + 0 * values

    def gap(limit: Value, least: Value) -> tuple[Value, Value]:
        asked, miss = ~np.isnan(limit), np.full(len(limit), np.nan)
        some = case._replace(chart=case.chart.with_fields(**{name: values[asked]}))
        found = search.measure.unchecked.evaluate(with_field(some, search.field, limit[asked]))
        miss[asked] = np.log(np.where(found > 0, found, np.inf) / arl0)
        meets = (miss >= -1e-12) & (miss < np.inf)
        return miss - OVERSHOOT / 2, np.where(meets, np.fmin(limit, least), least)

    if not search.rising:
        value, side, _ = columns_of(solve(search, Goal(case, arl0)))
        return np.where(side == 0, value, np.nan)
    return illinois(
        gap, guess, np.where(np.isnan(near), 0.1, 0.02) * guess, low, high, memo=np.nan * guess,
        x_tolerance=2e-4 * guess, f_tolerance=OVERSHOOT / 2, max_evaluations=30,
    ).memo  # fmt: skip


class _Trials:
    """The values tried so far, in rising order, with their limits and objectives."""

    def __init__(self, profile: Profile, task: Task) -> None:
        self.profile, self.task, self.name = profile, task, profile.free[0]
        self.values = self.limits = self.objectives = np.zeros(0)

    def add(self, values: Any) -> None:
        task, (first, *others) = self.task, self.profile.searches
        bounds = task.bounds.get(self.name, (-np.inf, np.inf))
        values = np.setdiff1d(np.clip(values, *bounds), self.values)
        if not len(values):
            return
        known, near = ~np.isnan(self.limits), np.nan * values
        if known.any():
            near = np.interp(values, self.values[known], self.limits[known])
        chart = task.chart.with_fields(**{self.name: values})
        limits = _rough_limits(first, Case(chart, task.process), self.name, task.arl0, near)
        objectives, met = np.full(len(values), np.inf), ~np.isnan(limits)
        if met.any():
            chart = chart.with_fields(**{self.name: values[met], first.field: limits[met]})
            for search in others:
                goal = Goal(Case(chart, task.process), task.arl0)
                value, side, _ = columns_of(solve(search, goal))
                chart = chart.with_fields(**{search.field: np.where(side == 0, value, np.nan)})
            objectives[met] = np.nan_to_num(
                self._objectives(chart, met.sum()), nan=np.inf, posinf=np.inf
            )
        order = np.argsort(np.append(self.values, values))
        self.values, self.limits, self.objectives = (
            np.append(old, new)[order]
            for old, new in zip(
                (self.values, self.limits, self.objectives),
                (values, limits, objectives),
                strict=True,
            )
        )

    def _objectives(self, chart: Any, count: int) -> np.ndarray:
        """A few shifts at a time, so that the program of single calls serves."""
        profile, shifts, total = self.profile, self.task.shifts, np.zeros(count)
        for start in range(0, len(shifts.values), some := max(NARROW // count, 1)):
            points, weights = (x[start : start + some] for x in (shifts.values, shifts.weights))
            case = profile.shifted_case(self.task, chart, points[:, None])
            total = total + weights @ profile.measure.unchecked.evaluate(case)
        return total

    def valley(self, within: float) -> tuple[float, float]:
        """The neighbours of the values that are within this share of the best."""
        good = np.flatnonzero(self.objectives <= self.objectives.min() * (1 + within))
        return self.values[max(good[0] - 1, 0)], self.values[
            min(good[-1] + 1, len(self.values) - 1)
        ]

    def ranked(self) -> np.ndarray:
        """The best few. Of those that are as good as the best, the roundest comes first."""
        digits = [len(f"{value:.9e}".split("e")[0].rstrip("0")) for value in self.values]
        order = np.argsort(self.objectives * (1 + 2e-4 * np.array(digits)), kind="stable")
        return self.values[order[self.objectives[order] < np.inf][:4]]


def _round_step(least: float) -> float:
    """1, 2 or 5 times a power of ten."""
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    return steps[steps >= least * (1 - 1e-9)][0]


def _rounded(values: Any, step: float) -> np.ndarray:
    return np.array([float(f"{x:.12g}") for x in np.round(np.divide(values, step)) * step])


def _round_values(low: float, high: float, most: int, finest: float = 0.0) -> np.ndarray:
    step = _round_step(max((high - low) / most, finest, 1e-9 * abs(high), 1e-300))
    return np.clip(_rounded(np.arange(low, high + step, step)[: most + 1], step), low, high)


def _allowance(case: Case) -> Value:
    """By how much a sum falls in an average sample; NaN for a chart that is no sum."""
    problem, mean = problem_of(case), case.source.moments()[0]
    if not is_sum(problem):
        return np.nan * mean
    first, *other = (side.reference - side.sign * mean for side in sides_of(problem))
    return first if not other else (first + other[0] - abs(first - other[0])) / 2


def _search_of(name: str, task: Task) -> Any:
    return task.chart.search(name, task.arl0, task.process)


def _try_references(trials: _Trials, at_mean: float, slope: float, low: float, high: float) -> None:
    """The best reference value lies between the in-control mean and the shifted ones."""
    task = trials.task
    mean, sd = map(float, task.process.moments())
    moves = np.abs(task.process.shifted(task.shifts.values).moments()[0] - mean)
    far, near = moves.max(), max(moves[moves > 0].min(), moves.max() / 20)
    # Among many different counts the teeth are small, and each value is dear.
    is_smooth = sd > 20
    allowances = np.geomspace(near / (4 if is_smooth else 6), 1.25 * far, 7 if is_smooth else 12)
    coarse = [_rounded([at_mean + x / slope], _round_step(x / abs(slope) / 20)) for x in allowances]
    bounds = [x for x in task.bounds.get(trials.name, ()) if np.isfinite(x)]
    trials.add(np.clip(np.append(coarse, bounds), low, high))
    is_dear = isinstance(trials.profile.measure.measure, SteadyState)
    rounds = (
        [(0.0, 8)]
        if is_smooth
        else [(0.03, 16), (0.02, 30)]
        if is_dear
        else [(0.08, 40), (0.03, 120)]
    )
    for within, most in rounds:
        if trials.objectives.min() < np.inf:
            # Short decimals keep the lattice coarse, which a delay or a drift needs.
            finest = min(near / 200, max(sd / 250, 0.01)) / abs(slope)
            trials.add(_round_values(*trials.valley(within), most, finest))


def _try_weights(trials: _Trials) -> None:
    """From the middle outwards, since a small weight is dear and seldom the best."""
    variance = float(trials.task.process.moments()[1]) ** 2
    least = trials.task.bounds.get("lam", (np.clip(variance / 20, WEIGHTS[-1], 0.01),))[0]
    weights = np.append(WEIGHTS[least < WEIGHTS], max(least, 1e-4))
    trials.add(weights[:7])
    for weight in weights[7:]:
        if trials.objectives[0] > 1.03 * trials.objectives.min() and variance >= 1:
            break
        trials.add([weight])
    if trials.objectives.min() < np.inf:
        trials.add(_round_values(*trials.valley(0.01 * (variance < 1)), 5 if variance >= 1 else 12))


def best_round_values(profile: Profile, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The best few values of the free field, and all that were tried."""
    trials, name = _Trials(profile, task), profile.free[0]
    guess, low, high = map(float, elementwise(_search_of, task.setting(), name))
    ends = with_field(Case(task.chart, task.process), name, np.array([0.0, 1.0]))
    with Activity(f"choosing {name}"), np.errstate(all="ignore"):
        at_zero, at_one = np.broadcast_to(elementwise(_allowance, ends), 2)
        if abs(slope := at_one - at_zero) > 0:
            _try_references(trials, -at_zero / slope, slope, low, high)
        elif name == "lam":
            _try_weights(trials)
        else:
            reach = 4 * max(abs(guess), float(task.process.moments()[1]))
            low, high = task.bounds.get(name, (max(low, guess - reach), min(high, guess + reach)))
            trials.add(_round_values(low, high, 20))
            trials.add(_round_values(*trials.valley(0.02), 20))
    return trials.ranked(), trials.values
