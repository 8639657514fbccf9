"""Design on counts and listed values, where the objective is a step function."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxspc.design.calibration import solve_field
from jaxspc.design.field_search import Goal
from jaxspc.design.profile import Profile, Task, out_of_reach
from jaxspc.exact.measures import Case
from jaxspc.nouns import (
    Value,
    batch_shape,
    element,
    is_traced,
)


def calibrated_objectives(profile: Profile, task: Task, values: Value) -> tuple[Any, Value]:
    """Charts and objectives along the first free field; NaN where the target is out of reach."""
    chart = task.chart.with_fields(**{profile.free[0]: values})
    for search in profile.searches:
        limit = solve_field(search, Goal(Case(chart, task.process), task.arl0), None)
        chart = chart.with_fields(**{search.field: limit})
    return chart, profile.objective(task, chart)


def candidates(profile: Profile, task: Task) -> np.ndarray:
    """Round values of the one free field, for counts."""
    name, (mean, sd) = profile.free[0], map(float, task.process.moments())
    if name == "lam":
        values = np.array(
            [0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0]
        )
    elif name == "k":
        center = getattr(task.chart.owner_of("k"), "center", 0.0)
        means = np.append(task.process.shifted(task.shifts.values).moments()[0], mean)
        ends, step = np.abs(means - center), max(10 ** np.floor(np.log10(sd)) / 20, 0.01)
        step *= np.ceil(np.ptp(ends) / step / 200)
        values = np.round(step * np.arange(ends.min() // step + 1, ends.max() // step + 2), 9)
    else:
        raise ValueError(f"on counts design chooses k or lam, but {name} is left as None")
    low, high = task.bounds.get(name, (-np.inf, np.inf))
    return np.unique(np.clip(values, low, high))


def _ends(name: str, task: Task) -> tuple[float, float]:
    """Values of a field, neither of them 0, between which the best lies."""
    if name == "lam":
        return 0.01, 1.0
    if name == "odds_ratio":
        logs = np.log(task.shifts.values)
        if not ((logs >= 0).all() or (logs <= 0).all()):
            raise ValueError("shifts must be odds ratios on one side of 1")
        farthest = logs[np.argmax(abs(logs))]
        return tuple(np.sort(np.exp([farthest / 20, 1.5 * farthest])))
    if name != "k":
        raise ValueError(f"on listed values design chooses k or lam, but {name} is left as None")
    center, (mean, sd) = getattr(task.chart.owner_of("k"), "center", 0.0), task.process.moments()
    offset = abs(mean - center)
    farthest = np.abs(task.process.shifted(task.shifts.values).moments()[0] - mean).max()
    return offset + min(farthest, sd) / 20, offset + farthest


def narrowed(profile: Profile, task: Task) -> tuple[np.ndarray, int]:
    """The best value of the free field on listed values, and how many were tried.

    The choice needs no check of the resolution: the chosen chart gets one.
    """

    def coarse(solver: Any) -> Any:
        return solver.fixed_at(solver.sizes[0])

    searches = tuple(replace(one, measure=coarse(one.measure)) for one in profile.searches)
    profile = replace(profile, searches=searches, measure=coarse(profile.measure))
    name = profile.free[0]
    low, high = np.clip(_ends(name, task), *task.bounds.get(name, (-np.inf, np.inf)))
    # Each round halves the spacing on either side of the best so far.
    values, objectives = np.geomspace(low, high, 97), np.full(97, np.nan)
    trying, tried = np.arange(0, 97, 16), 0
    for spacing in (8, 4, 2, 1, 0):
        objectives[trying] = calibrated_objectives(profile, task, values[trying])[1]
        best, tried = np.argmin(np.nan_to_num(objectives, nan=np.inf)), tried + len(trying)
        trying = np.clip([best - spacing, best + spacing], 0, 96)
    return values[[best]], tried


def search_counts(profile: Profile, task: Task) -> tuple[list[np.ndarray], np.ndarray]:
    """The best chart's fields, and how many charts were tried."""
    if is_traced(task) or len(profile.free) > 1:
        raise ValueError(
            "on counts and listed values design has no gradients: it takes concrete input and one "
            "free field"
        )
    shape, names = batch_shape(task), task.chart.missing()
    fields, counts = [np.empty(shape) for _ in names], np.zeros(shape, int)
    for index in np.ndindex(shape):
        one = element(task, index)
        tried, passed_over = (
            narrowed(profile, one) if one.process.finite else (candidates(profile, one), 0)
        )
        charts, objectives = calibrated_objectives(profile, one, tried)
        if not np.isnan(objectives).all():
            counts[index], best = passed_over or len(tried), np.nanargmin(objectives)
            for values, name in zip(fields, names, strict=True):
                values[index] = getattr(charts.owner_of(name), name)[best]
    if not counts.all():
        raise out_of_reach(task, counts == 0)
    return fields, counts
