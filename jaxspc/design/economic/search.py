"""Where an economic design's search starts, and how it steps through the sample sizes."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Value
from jaxspc.design.economic.costs import Costs, Cycle, account
from jaxspc.design.economic.setting import Coordinates, Optimum, normal_means
from jaxspc.processes import Change, Normal
from jaxspc.runtime.programs import program

# The sampling interval's bounds, as multiples of the mean time to a shift.
SHORTEST, LONGEST = 1e-7, 1e2
# The bounds of a positive field whose own are wider, in standard deviations of the charted mean.
SMALLEST_FIELD, LARGEST_FIELD = 1e-3, 200.0


@program()
def _rough_costs(
    change: Change, costs: Costs, size: Array, interval: Array, limit: Array
) -> tuple[Array, Array]:
    """Duncan's cost for a two-sided Shewhart chart on normal units, and its in-control ARL."""
    after, time = normal_means(change, size, interval).after, change.time.moments()[0]
    alarm, power = 2 * Normal().sf(limit), after.sf(limit) + after.cdf(-limit)
    early = 1 / jnp.expm1(interval / time)
    cycle = Cycle(time, interval * (early + 1 / power) - time, alarm * early)
    return account(costs, cycle, size, interval).total, 1 / alarm


def rough_design(
    change: Change, costs: Costs, sizes: tuple[int, int], interval: Value, min_arl0: Value
) -> tuple[int, float, float]:
    """A sample size, interval and in-control ARL to start from.

    The cost is flat far from its minimum, so a coarse grid over a simpler problem goes first.
    """
    size = np.rint(np.geomspace(*sizes, 14))[:, None, None]
    spread = float(change.time.moments()[0]) * np.geomspace(10 * SHORTEST, 3, 22)
    intervals = (spread if interval is None else np.full(22, interval))[:, None]
    totals, arl0 = jax.device_get(
        _rough_costs(change, costs, size, intervals, np.arange(1, 8, 0.5))
    )
    allowed = np.isfinite(totals) & (arl0 >= min(min_arl0 or 0.0, arl0.max()))
    i, j, k = np.unravel_index(np.argmin(np.where(allowed, totals, np.inf)), totals.shape)
    return int(size[i, 0, 0]), float(intervals[j, 0]), float(arl0[k])


def starting_point(
    chart: Chart, change: Change, arl0: float, interval: float, fixed_interval: bool
) -> tuple[Coordinates, np.ndarray]:
    """The free coordinates, and the chart's own guesses at them."""
    names = sorted(chart.missing(), key=lambda name: name == chart.limit_field())
    rows, logged = [], []
    for name in names:
        guess, low, high = map(float, chart.search(name, arl0, Normal()))
        logged.append(low >= 0)
        low = max(low, SMALLEST_FIELD if low >= 0 else -LARGEST_FIELD)
        rows.append((guess, low, max(low, min(high, LARGEST_FIELD))))
        chart = chart.with_fields(**{name: guess})
    time = float(change.time.moments()[0])
    rows.append((interval,) * 3 if fixed_interval else (interval, SHORTEST * time, LONGEST * time))
    blank = Coordinates(tuple(names), (*logged, True), np.zeros(0), np.zeros(0))
    start, lows, highs = (blank.pack(column) for column in zip(*rows, strict=True))
    return blank._replace(low=lows, high=highs), np.clip(start, lows, highs)


def best_sample_size(
    best: Callable[[int, np.ndarray], Optimum], size: int, start: np.ndarray, sizes: tuple[int, int]
) -> tuple[int, dict[int, Optimum]]:
    """A pattern search: a size that beats both neighbours, and the optimum at each size tried."""
    found, stride = {size: best(size, start)}, max(size // 3, 1)
    while stride and math.isfinite(found[size].cost):
        for other in (max(size - stride, sizes[0]), min(size + stride, sizes[1])):
            if other not in found:
                found[other] = best(other, found[size].point)
            if found[other].cost < found[size].cost:
                size, stride = other, max(stride, other // 8)
                break
        else:
            stride //= 2
    return size, found
