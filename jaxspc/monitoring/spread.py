"""An R, S or moving-range chart is run beside every chart of normal means.

In a long run chance puts some samples beyond its limits. To tell a real change, stretches of 1, 2,
4, ... samples are each compared with sigma by an F test, and the chance of a false finding is
shared out among them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxspc.design.estimated.sigma import mean_range, normal_cdf
from jaxspc.io.samples import Samples
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.state import State

LARGEST_FOR_RANGES = 10
# In units of sigma; farther, a square could overflow.
FARTHEST = 1e100
# The tests overlap and each is cautious, so steady runs show a change far less often than this
# budget: `experiments.model_checks` measures it. No one test gets more than `LARGEST_SHARE`.
FALSE_CHANGE, LARGEST_SHARE = 0.07, 0.004
# Ratios to sigma that are too near 1 to be worth a word, however long they last.
HARMLESS = (0.6, 1.25)
# Rounded values are often equal for a short while.
FEWEST_DEGREES_TO_FALL = 12
# A larger square would swallow the others in their running total.
LARGEST = 1e8
REMEMBERED = 32


class Change(NamedTuple):
    """Over the samples `first` to `last`, the standard deviation was `ratio` times sigma."""

    first: int
    last: int
    ratio: float


class Squares(NamedTuple):
    """Sums of squares in units of sigma. Without `degrees` they are halved moving ranges."""

    samples: np.ndarray
    sums: np.ndarray
    degrees: np.ndarray | None

    @classmethod
    def following(
        cls, past: str, sums: np.ndarray, degrees: np.ndarray | None, offset: int
    ) -> Squares:
        """Append these sums, where they are not NaN, to those that a state has kept as text."""
        known = np.flatnonzero(~np.isnan(sums))
        own = [known + offset + 1, np.minimum(sums[known], LARGEST)]
        own.append(None if degrees is None else degrees[known])
        earlier = np.array(past.split(), float).reshape(-1, 3).T if past else None
        if earlier is None or (degrees is None) == bool(earlier[2].any()):
            return cls(*own)
        pairs = zip(earlier, own, strict=True)
        return cls(*(new if new is None else np.append(old, new) for old, new in pairs))  # type: ignore[arg-type]

    def as_text(self) -> str:
        """Return the latest sums for a state, so that a change shows across short runs."""
        degrees = np.zeros(len(self.sums)) if self.degrees is None else self.degrees
        latest = (one[-REMEMBERED:].tolist() for one in (self.samples, self.sums, degrees))
        return " ".join(map("{:.0f} {:.3g} {:.0f}".format, *latest))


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


@lru_cache(maxsize=256)
def _stretches(count: int) -> tuple[tuple[int, float], ...]:
    """Return lengths that double, each with the normal score that its share of the risk allows."""
    lengths = sorted({*(2**power for power in range(count.bit_length())), count})
    # Stretches that overlap are far from independent: 4 count / length tests stand for them all.
    shares = (FALSE_CHANGE / len(lengths) / min(4 * count / n - 3, count) for n in lengths)
    return tuple(
        (n, -NormalDist().inv_cdf(min(p, LARGEST_SHARE)))
        for n, p in zip(lengths, shares, strict=True)
    )


def _score(ratio: float, degrees: float, baseline_degrees: float) -> float:
    """Return Paulson's normal score of a ratio of variances."""
    own, other, root = 2 / (9 * degrees), 2 / (9 * baseline_degrees), ratio ** (1 / 3)
    return ((1 - other) * root - (1 - own)) / math.sqrt(own + other * root**2)


def _without_jumps(sums: np.ndarray) -> np.ndarray:
    """Remove isolated large moving ranges, of which a shift makes one and an outlier two."""
    if not (large := np.flatnonzero(sums > 6)).size:
        return sums
    padded = np.concatenate([np.ones(4), sums, np.ones(4)])
    sides = padded[large[:, None, None] + np.array([[0, 1, 2, 3], [5, 6, 7, 8]])]
    is_isolated = ((sides.sum(axis=2) - sides.max(axis=2)) / 3 < 3).all(axis=1)
    padded[large[is_isolated] + 4] = 1.0
    return padded[4:-4]


def find_change(squares: Squares, offset: int, baseline_degrees: float) -> Change | None:
    """Return the stretch ending after sample `offset` that is least like sigma, if any differs."""
    samples, sums, degrees = squares
    if (old := int(np.searchsorted(samples, offset + 1))) == len(sums):
        return None
    totals = np.concatenate([[0.0], np.cumsum(_without_jumps(sums) if degrees is None else sums)])
    counts = None if degrees is None else np.concatenate([[0], np.cumsum(degrees)])
    best, found = 0.0, None
    for length, needed in _stretches(len(sums)):
        skipped = max(old + 1 - length, 0)
        ends, starts = slice(skipped + length, None), slice(skipped, -length)
        weights = np.asarray(length) if counts is None else counts[ends] - counts[starts]
        ratios = (totals[ends] - totals[starts]) / weights
        for at, sign in ((int(ratios.argmax()), 1), (int(ratios.argmin()), -1)):
            ratio = max(float(ratios[at]), 0.0)
            # Neighbouring moving ranges share a value, and so say less.
            free = max(0.6 * length, 1) if counts is None else float(weights[at])
            harmless = HARMLESS[0] ** 2 < ratio < HARMLESS[1] ** 2
            if harmless or (sign < 0 and free < FEWEST_DEGREES_TO_FALL):
                continue
            # A fall matters less than a rise, so it needs more.
            score = sign * _score(ratio, free, baseline_degrees) - 0.5 * (sign < 0)
            if score > max(needed, best):
                first, last = samples[skipped + at], samples[skipped + at + length - 1]
                best, found = score, Change(int(first), int(last), math.sqrt(ratio))
    return found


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
