"""The R, S or moving-range chart that goes beside a chart of normal means."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxspc.design.estimated.sigma import mean_range, normal_cdf
from jaxspc.monitoring.samples import Samples
from jaxspc.monitoring.state import State

LARGEST_FOR_RANGES = 10
# The chance that a whole run with a steady spread is said to have changed, at most.
FALSE_CHANGE = 0.02
# Ratios to sigma that are too near 1 to be worth a word, however long they last.
HARMLESS = (0.6, 1.25)
FEWEST_DEGREES_TO_FALL = 8


class Change(NamedTuple):
    """Over the samples `first` to `last`, the standard deviation was `ratio` times sigma."""

    first: int
    last: int
    ratio: float


class Spread(NamedTuple):
    """Each sample's `statistic`, with its centre and three-sigma limits, in the data's units.

    `signals` numbers the samples beyond the limits. In a long run chance puts some there, so
    `change` holds the stretch that differs most from sigma only where chance cannot explain it.
    """

    statistic: str
    values: np.ndarray
    centre: Any
    lower: Any
    upper: Any
    signals: np.ndarray
    change: Change | None

    @property
    def changed(self) -> bool:
        return self.change is not None


@cache
def _range_moments(size: int) -> tuple[float, float]:
    """The constants d2 and d3."""
    step = 0.05
    below = normal_cdf(np.arange(-8, 8, step))
    low, high = below[:, None], below
    covered = np.triu(1 - high**size - (1 - low) ** size + (high - low) ** size)
    # The trapezoid rule, corrected for its edge on the diagonal.
    square = 2 * step**2 * (covered.sum() - np.trace(covered) / 2 - 1 / 12)
    return mean_range(size), math.sqrt(square - mean_range(size) ** 2)


def _deviation_moments(size: int) -> tuple[float, float]:
    """The constant c4, and the standard deviation of S."""
    c4 = math.sqrt(2 / (size - 1)) * math.exp(math.lgamma(size / 2) - math.lgamma((size - 1) / 2))
    return c4, math.sqrt(1 - c4**2)


@lru_cache(maxsize=256)
def _stretches(count: int) -> tuple[tuple[int, float], ...]:
    """Lengths that double, each with the normal score that its share of `FALSE_CHANGE` allows."""
    from statistics import NormalDist

    lengths = sorted({*(2**power for power in range(count.bit_length())), count})
    # Stretches that overlap are far from independent: 4 count / length tests stand for them all.
    shares = (FALSE_CHANGE / len(lengths) / min(4 * count / n - 3, count) for n in lengths)
    return tuple((n, -NormalDist().inv_cdf(p / 2)) for n, p in zip(lengths, shares, strict=True))


def _score(ratio: float, degrees: float, baseline_degrees: float) -> float:
    """Paulson's normal score of a ratio of variances."""
    own, other, root = 2 / (9 * degrees), 2 / (9 * baseline_degrees), max(ratio, 0.0) ** (1 / 3)
    return ((1 - other) * root - (1 - own)) / math.sqrt(own + other * root**2)


def _change(
    squares: np.ndarray, degrees: np.ndarray | None, numbers: np.ndarray, baseline_degrees: float
) -> Change | None:
    """Scan sums of squares, in units of sigma; without `degrees`, those of moving ranges."""
    if not len(squares):
        return None
    totals = np.concatenate([[0.0], np.cumsum(np.minimum(squares, 1e9))])
    counts = None if degrees is None else np.concatenate([[0], np.cumsum(degrees)])
    best, found = 0.0, None
    for length, needed in _stretches(len(squares)):
        weights: Any = length if counts is None else counts[length:] - counts[:-length]
        ratios = (totals[length:] - totals[:-length]) / weights
        for at, sign in ((ratios.argmax(), 1), (ratios.argmin(), -1)):
            ratio = float(ratios[at])
            # Neighbouring moving ranges share a value, and so say less.
            free = max(0.58 * length, 1) if counts is None else float(weights[at])
            if HARMLESS[0] ** 2 < ratio < HARMLESS[1] ** 2 or (
                sign < 0 and free < FEWEST_DEGREES_TO_FALL
            ):
                continue
            if (score := sign * _score(ratio, free, baseline_degrees)) > max(needed, best):
                best = score
                found = Change(
                    int(numbers[at]), int(numbers[at + length - 1]), max(ratio, 0) ** 0.5
                )
    return found


def _baseline_degrees(start: State) -> float:
    """The degrees of freedom of a standard deviation that is as precise as the run's sigma."""
    if (baseline := start.baseline) is None or start.estimated == "target":
        return math.inf
    free = baseline.values - (1 if baseline.size == 1 else baseline.values / baseline.size)
    return max(free, 1) * {"moving-range": 0.62, "range": 0.88, "pooled": 1}[baseline.estimator]


def _is_step(x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Whether the level stays where the jump from `x[at]` to the next value took it."""
    near = x[np.clip(at[:, None] + np.arange(-2, 4), 0, len(x) - 1)]
    moved = np.sort(near[:, 3:])[:, 1] - np.sort(near[:, :3])[:, 1]
    return moved / (x[at + 1] - x[at]) > 0.5


def _moving_ranges(start: State, data: Samples, sigma: float) -> tuple[np.ndarray, Change | None]:
    places, x = np.flatnonzero(data.present), data.values[data.present]
    if start.previous is None:
        places = places[1:]
    else:
        x = np.concatenate([[start.previous], x])
    jumps, ranges = np.abs(x[1:] - x[:-1]), np.full(len(data), np.nan)
    ranges[places] = jumps
    squares = np.minimum(jumps / sigma, 1e9) ** 2 / 2
    # A shift of the mean makes one large moving range, and is no change of the spread.
    if (large := np.flatnonzero(squares > 8)).size:
        squares[large[_is_step(x, large)]] = 1.0
    return ranges, _change(squares, None, places + start.samples + 1, _baseline_degrees(start))


def watch_spread(start: State, data: Samples, sigma: float) -> Spread:
    """The spread chart that suits the samples' sizes and the estimator of sigma."""
    moments: Any = _range_moments
    several = data.sizes > 1
    if data.owners is None or not several.any():
        statistic, (mean, deviation) = "moving range", moments(2)
        singles = data if data.owners is None else Samples(data.means(data.values))
        values, change = _moving_ranges(start, singles, sigma)
    else:
        scaled = Samples((data.values - start.target) / sigma, data.owners)
        with np.errstate(over="ignore"):
            squares, degrees = scaled.squares(), np.maximum(data.sizes - 1, 1)
        pooled = start.baseline is not None and start.baseline.estimator == "pooled"
        if pooled or data.sizes.max() > LARGEST_FOR_RANGES:
            statistic, moments = "standard deviation", _deviation_moments
            values = sigma * np.sqrt(squares / degrees)
        else:
            statistic, values = "range", data.ranges()
        values = np.where(several, values, np.nan)
        kinds = np.unique(data.sizes[several])
        table = np.array([moments(int(size)) for size in kinds])
        mean, deviation = (
            table[0] if len(kinds) == 1 else table[np.searchsorted(kinds, data.sizes)].T
        )
        numbers = np.flatnonzero(several) + start.samples + 1
        change = _change(squares[several], degrees[several], numbers, _baseline_degrees(start))
    upper, lower = sigma * (mean + 3 * deviation), sigma * np.maximum(mean - 3 * deviation, 0)
    beyond = np.flatnonzero((values > upper) | (values < lower)) + start.samples + 1
    lower = lower if np.any(lower) else None
    return Spread(statistic, values, sigma * mean, lower, upper, beyond, change)
