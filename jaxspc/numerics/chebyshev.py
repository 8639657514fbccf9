"""Chebyshev series on a box, in NumPy: nodes, coefficients, and what their decay says."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# Longer than any series that is worth its solves.
ENDLESS = 10**6
# OpenBLAS keeps a product of up to this many terms on the caller's thread.
ONE_THREAD = 2**18


def product(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Multiply in strips that leave BLAS's threads asleep, since they would fight ours."""
    width = max(ONE_THREAD // matrix.size // 8 * 8, 8)
    whole, found = columns.shape[1] // width * width, np.empty((len(matrix), columns.shape[1]))

    def strips(rows: np.ndarray) -> np.ndarray:
        return rows[:, :whole].reshape(len(rows), -1, width).swapaxes(0, 1)

    np.matmul(matrix, strips(columns), out=strips(found))
    found[:, whole:] = matrix @ columns[:, whole:]
    return found


def _angles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * (np.pi / count)


class Axis(NamedTuple):
    """One side of a box: a range to be interpolated, or with `values` just those values."""

    low: float
    high: float
    values: np.ndarray | None = None
    is_logarithmic: bool = False

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Map the range onto [-1, 1]."""
        low, high = float(self.low), float(self.high)
        if self.is_logarithmic:
            x, low, high = np.log(x), math.log(low), math.log(high)
        return (x - (low + high) / 2) * (2 / (high - low))

    def nodes(self, count: int) -> np.ndarray:
        if self.values is not None:
            return self.values
        share = (1 + np.cos(_angles(count))) / 2
        if self.is_logarithmic:
            return self.low * (self.high / self.low) ** share
        return self.low + (self.high - self.low) * share

    def middle(self) -> float:
        nodes = self.nodes(1)
        return nodes[len(nodes) // 2]

    def basis(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return a row for each term of the series, and a column for each number."""
        if self.values is not None:
            return (self.values[:, None] == x).astype(float)
        return polynomials(self.scaled(x.astype(float)), count)


def polynomials(s: np.ndarray, count: int) -> np.ndarray:
    """Return the first Chebyshev polynomials, by T(m + j) = 2 T(m) T(j) - T(m - j)."""
    rows, known = np.empty((max(count, 2), len(s))), 1
    rows[0], rows[1] = 1, s
    while known < count - 1:
        new = rows[known + 1 : 2 * known + 1]
        np.multiply(2 * rows[known], rows[1 : 1 + len(new)], out=new)
        new -= rows[known - 1 :: -1][: len(new)]
        known += len(new)
    return rows[:count]


@lru_cache(maxsize=64)
def _transform(count: int) -> np.ndarray:
    """Return the cosine transform's matrix. A recurrence would lose digits at the ends."""
    multiples = np.outer(np.arange(count), 2 * np.arange(count) + 1) % (4 * count)
    rows = np.cos(np.arange(4 * count) * (np.pi / (2 * count)))[multiples] * (2 / count)
    rows[0] /= 2
    return rows


def coefficients(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return the series along these axes, from values at their `nodes`."""
    for axis in axes:
        rows = values.swapaxes(0, axis)
        series = product(_transform(len(rows)), rows.reshape(len(rows), -1))
        values = series.reshape(rows.shape).swapaxes(0, axis)
    return values


class Tail(NamedTuple):
    """The error of truncating a series: `left[n]` bounds it for an end before term n.

    Past its end the terms are taken to fall by `ratio`, as they did last.
    """

    left: np.ndarray
    ratio: float

    @property
    def error(self) -> float:
        return self.left[-1]

    def needed(self, allowed: float) -> int:
        """Return how many terms lose no more than this."""
        if self.error <= allowed:
            return int(np.argmax(self.left <= allowed)) + 1
        if self.ratio >= 0.99:
            return ENDLESS
        return len(self.left) + math.ceil(math.log(allowed / self.error) / math.log(self.ratio))


def tail(series: np.ndarray, axis: int) -> Tail:
    """Return the truncation error along an axis, for the worst series on the last axis.

    The errors of all other terms add up in square.
    """
    others = tuple(other for other in range(series.ndim - 1) if other != axis)
    squares = np.moveaxis((series**2).sum(axis=others, keepdims=True), axis, 0)
    sizes = np.sqrt(squares.reshape(len(squares), -1).max(axis=1)) + 1e-300
    # Terms come in odd and even, and swing, so only their envelope decays.
    envelope = np.maximum.accumulate(sizes[::-1])[::-1]
    last, span = max(len(sizes) - 2, 0), max(len(sizes) // 3, 1)
    ratio = min((envelope[last] / envelope[max(last - span, 0)]) ** (1 / span), 0.99)
    # Where terms have sunk to the solver's noise they stop falling, but do not add up either.
    beyond = envelope[last] * min(ratio / (1 - ratio), len(sizes) / 2)
    return Tail(np.r_[np.cumsum(sizes[::-1])[::-1], 0.0] + beyond, ratio)
