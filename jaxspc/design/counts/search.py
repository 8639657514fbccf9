"""Design on counts, where the objective is a step function: round values are tried in turn."""

from __future__ import annotations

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


def search_counts(profile: Profile, task: Task) -> tuple[list[np.ndarray], np.ndarray]:
    """The best chart's fields, and how many charts were tried."""
    if is_traced(task) or len(profile.free) > 1:
        raise ValueError(
            "on counts design has no gradients: it takes concrete input and one free field"
        )
    shape, names = batch_shape(task), task.chart.missing()
    fields, counts = [np.empty(shape) for _ in names], np.zeros(shape, int)
    for index in np.ndindex(shape):
        one = element(task, index)
        charts, objectives = calibrated_objectives(profile, one, candidates(profile, one))
        if not np.isnan(objectives).all():
            counts[index], best = len(objectives), np.nanargmin(objectives)
            for values, name in zip(fields, names, strict=True):
                values[index] = getattr(charts.owner_of(name), name)[best]
    if not counts.all():
        raise out_of_reach(task, counts == 0)
    return fields, counts
