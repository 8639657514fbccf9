"""This test tells whether the spread has changed by more than chance, in a run of any length.

Stretches of 1, 2, 4, ... samples are each compared with sigma by an F test, and the chance of a
false finding is shared out among them.
"""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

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
