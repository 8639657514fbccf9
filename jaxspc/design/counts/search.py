"""Design on counts and listed values, where the objective is a step function."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxspc.core import (
    Value,
    batch_shape,
    element,
    is_traced,
)
from jaxspc.design.calibration import solve_field
from jaxspc.design.counts.round_values import best_round_values
from jaxspc.design.field_search import Goal
from jaxspc.design.profile import Profile, Task, out_of_reach
from jaxspc.exact.measures import Case


def calibrated_objectives(profile: Profile, task: Task, values: Value) -> tuple[Any, Value]:
    """Charts and objectives along the first free field; NaN where the target is out of reach."""
    chart = task.chart.with_fields(**{profile.free[0]: values})
    for search in profile.searches:
        limit = solve_field(search, Goal(Case(chart, task.process), task.arl0), None)
        chart = chart.with_fields(**{search.field: limit})
    return chart, profile.objective(task, chart)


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


def narrowed(profile: Profile, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The best value of the free field on listed values, and all that were tried.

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
    trying, tried = np.arange(0, 97, 16), np.zeros(97, bool)
    for spacing in (8, 4, 2, 1, 0):
        objectives[trying] = calibrated_objectives(profile, task, values[trying])[1]
        best, tried[trying] = np.argmin(np.nan_to_num(objectives, nan=np.inf)), True
        trying = np.clip([best - spacing, best + spacing], 0, 96)
    return values[[best]], values[tried]


def _ranked(profile: Profile, task: Task) -> tuple[np.ndarray, np.ndarray]:
    return (narrowed if task.process.finite else best_round_values)(profile, task)


def candidates(profile: Profile, task: Task) -> np.ndarray:
    """Up to 41 of the values that a design tries, and its best few."""
    best, tried = _ranked(profile, task)
    return np.union1d(best, tried[:: -(-len(tried) // 41)])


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
        ranked, tried = _ranked(profile, one)
        # The first whose limit can be settled.
        for value in ranked:
            chart, objective = calibrated_objectives(profile, one, np.array(value))
            if objective < np.inf:
                counts[index] = len(tried)
                for values, name in zip(fields, names, strict=True):
                    values[index] = getattr(chart.owner_of(name), name)
                break
    if not counts.all():
        raise out_of_reach(task, counts == 0)
    return fields, counts
