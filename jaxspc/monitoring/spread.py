"""An R, S or moving-range chart is run beside every chart of normal means."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxspc.design.estimated.sigma import mean_range, normal_cdf
from jaxspc.io.samples import Samples
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.spread_change import Change, Squares, find_change
from jaxspc.monitoring.state import State

LARGEST_FOR_RANGES = 10
# In units of sigma; farther, a square could overflow.
FARTHEST = 1e100


class Spread(NamedTuple):
    """Each sample's `statistic`, with its centre and three-sigma limits, in the data's units.

    `signals` numbers the samples beyond the limits. In a long run chance puts some there, so
    `change` holds the stretch that differs most from sigma only where chance cannot explain it.
    `squares` are the evidence for that.
    """

    statistic: str
    values: np.ndarray
    centre: float | np.ndarray
    lower: float | np.ndarray | None
    upper: float | np.ndarray
    signals: np.ndarray
    change: Change | None
    squares: Squares

    @property
    def changed(self) -> bool:
        return self.change is not None


@cache
def _range_moments(size: int) -> tuple[float, float]:
    """Return d2 and d3, the mean and standard deviation of the range of normal values."""
    step = 0.05
    below = normal_cdf(np.arange(-8, 8, step))
    low, high = below[:, None], below
    covered = np.triu(1 - high**size - (1 - low) ** size + (high - low) ** size)
    # The trapezoid rule, corrected for its edge on the diagonal.
    square = 2 * step**2 * (covered.sum() - np.trace(covered) / 2 - 1 / 12)
    return mean_range(size), math.sqrt(square - mean_range(size) ** 2)


def _deviation_moments(size: int) -> tuple[float, float]:
    """Return c4, the mean of S for normal values, and the standard deviation of S."""
    c4 = math.sqrt(2 / (size - 1)) * math.exp(math.lgamma(size / 2) - math.lgamma((size - 1) / 2))
    return c4, math.sqrt(1 - c4**2)


def _baseline_degrees(start: State) -> float:
    """Return the degrees of freedom of a standard deviation as precise as the run's sigma."""
    if not isinstance(baseline := start.baseline, Baseline) or start.estimated == "target":
        return math.inf
    free = baseline.values - (1 if baseline.size == 1 else baseline.values / baseline.size)
    return max(free, 1) * {"moving-range": 0.62, "range": 0.88, "pooled": 1}[baseline.estimator]


def _moving_ranges(x: np.ndarray, previous: float | None) -> np.ndarray:
    """Return each value's distance from the last one that was not missing."""
    present, ranges = ~np.isnan(x), np.full(len(x), np.nan)
    ranges[present] = np.abs(np.diff(x[present], prepend=np.nan if previous is None else previous))
    return ranges


def watch_spread(start: State, data: Samples, sigma: float) -> Spread:
    """Run the chart of the spread that suits the samples' sizes and the estimator of sigma."""
    moments: Callable[[int], tuple[float, float]] = _range_moments
    if data.owners is None:
        statistic, (mean, deviation) = "moving range", moments(2)
        values = _moving_ranges(data.values, start.previous)
        squares, degrees = np.minimum(values / sigma, FARTHEST) ** 2 / 2, None
    else:
        scaled = np.clip(
            (data.values - np.asarray(start.target or 0.0)) / sigma, -FARTHEST, FARTHEST
        )
        several, degrees = data.sizes > 1, np.maximum(data.sizes - 1, 1)
        squares = np.where(several, Samples(scaled, data.owners).squares(), np.nan)
        pooled = start.baseline is not None and start.baseline.estimator == "pooled"
        if pooled or data.sizes.max() > LARGEST_FOR_RANGES:
            statistic, moments = "standard deviation", _deviation_moments
            values = sigma * np.sqrt(squares / degrees)
        else:
            statistic, values = "range", np.where(several, data.ranges(), np.nan)
        kinds, which = np.unique(degrees, return_inverse=True)
        table = np.array([moments(int(kind) + 1) for kind in kinds])
        usual = np.unique(which[several])
        mean, deviation = table[usual[0]] if len(usual) == 1 else table[which].T
    for sample in start.window.excluded if start.window else ():
        # Its cause is known. A value is part of two moving ranges.
        if (index := sample - start.samples - 1) >= 0:
            squares[index : index + 1 + (degrees is None)] = np.nan
    evidence = Squares.following(start.squares, squares, degrees, start.samples)
    change = find_change(evidence, start.samples, _baseline_degrees(start))
    upper, lower = sigma * (mean + 3 * deviation), sigma * np.maximum(mean - 3 * deviation, 0)
    beyond = np.flatnonzero((values > upper) | (values < lower)) + start.samples + 1
    lower = lower if lower.any() else None
    return Spread(statistic, values, sigma * mean, lower, upper, beyond, change, evidence)
