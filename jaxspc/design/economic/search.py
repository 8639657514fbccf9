"""Where an economic design's search starts, and how it steps through the sample sizes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import Real, RealArray
from jaxspc.design.economic.costs import Costs, cost_of_cycles
from jaxspc.design.economic.exact import exponential_cycle, normal_means, time_to_shift
from jaxspc.design.economic.problem import FieldsAndInterval, SearchSpace
from jaxspc.numerics.constrained import Minimum
from jaxspc.processes import Change, Normal
from jaxspc.runtime.programs import program

# The sampling interval's bounds, as multiples of the mean time to a shift.
SHORTEST_INTERVAL = 1e-7
LONGEST_INTERVAL = 1e2
# The bounds of a positive field whose own are wider, in standard deviations of the charted mean.
SMALLEST_FIELD = 1e-3
LARGEST_FIELD = 200.0


class FirstGuess(NamedTuple):
    sample_size: int
    interval: float
    arl0: float


@program()
def _shewhart_costs(
    change: Change, costs: Costs, size: RealArray, interval: RealArray, limit: RealArray
) -> tuple[Real, Real]:
    """Return Duncan's cost for a two-sided Shewhart chart on normal units, and its ARL."""
    after = normal_means(change, size, interval).after
    alarm, power = 2 * Normal().sf(limit), after.sf(limit) + after.cdf(-limit)
    false_alarms = alarm / jnp.expm1(interval / time_to_shift(change).moments()[0])
    cycle = exponential_cycle(change, interval, 1 / power, false_alarms)
    return cost_of_cycles(costs, cycle, size, interval).total, 1 / alarm


def first_guess(
    change: Change,
    costs: Costs,
    sizes: tuple[int, int],
    interval: float | None,
    min_arl0: float | None,
) -> FirstGuess:
    """Return the best Shewhart chart of a coarse grid, as the cost is flat far from its minimum."""
    size = np.rint(np.geomspace(*sizes, 14))[:, None, None]
    time = float(time_to_shift(change).moments()[0])
    intervals = time * np.geomspace(10 * SHORTEST_INTERVAL, 3, 22)
    intervals = (intervals if interval is None else np.full(22, interval))[:, None]
    limits = np.arange(1, 8, 0.5)
    totals, arl0 = jax.device_get(_shewhart_costs(change, costs, size, intervals, limits))
    is_allowed = np.isfinite(totals) & (arl0 >= min(min_arl0 or 0.0, arl0.max()))
    i, j, k = np.unravel_index(np.argmin(np.where(is_allowed, totals, np.inf)), totals.shape)
    return FirstGuess(int(size[i, 0, 0]), float(intervals[j, 0]), float(arl0[k]))


def search_space(
    chart: Chart, change: Change, guess: FirstGuess, is_interval_fixed: bool
) -> tuple[SearchSpace, np.ndarray]:
    """Return the variables with their bounds, and the point that the chart itself guesses."""
    names = sorted(chart.missing(), key=lambda name: name == chart.limit_field())
    ranges, is_positive = [], []
    for name in names:
        start, low, high = map(float, chart.search(name, guess.arl0, Normal()))
        is_positive.append(low >= 0)
        low = max(low, SMALLEST_FIELD if low >= 0 else -LARGEST_FIELD)
        ranges.append((start, low, max(low, min(high, LARGEST_FIELD))))
        chart = chart.with_fields(**{name: start})
    time = float(time_to_shift(change).moments()[0])
    if is_interval_fixed:
        ranges.append((guess.interval, guess.interval, guess.interval))
    else:
        ranges.append((guess.interval, SHORTEST_INTERVAL * time, LONGEST_INTERVAL * time))
    variables = FieldsAndInterval(tuple(names), (*is_positive, True))
    point, lows, highs = map(variables.point_of, zip(*ranges, strict=True))
    return SearchSpace(variables, lows, highs), np.clip(point, lows, highs)


def best_sample_size(
    minimise: Callable[[int, np.ndarray], Minimum],
    size: int,
    start: np.ndarray,
    sizes: tuple[int, int],
) -> tuple[int, dict[int, Minimum]]:
    """Return a size that beats both neighbours, by pattern search, and the minimum at each size."""
    found, stride = {size: minimise(size, start)}, max(size // 3, 1)
    while stride and math.isfinite(found[size].value):
        for other in (max(size - stride, sizes[0]), min(size + stride, sizes[1])):
            if other not in found:
                found[other] = minimise(other, found[size].point)
            if found[other].value < found[size].value:
                size, stride = other, max(stride, other // 8)
                break
        else:
            stride //= 2
    return size, found
