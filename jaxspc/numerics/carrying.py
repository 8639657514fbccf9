"""Carries a statistic's distribution through a sample, and cuts off its tails.

A distribution is a list of values with their chances. Values in one cell of a fine grid are merged
at their mean, so a value that occurs often keeps its place, where splitting would blur it. The
lists change their length with every sample, so this is NumPy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

CELLS = 2048
# Up to this many pairs of values, forming them all is quicker than a convolution.
FEW_PAIRS = 12 * CELLS
# A sum whose largest step is this likely has large point masses, which need finer cells.
LIKELY_STEP, FINER = 0.3, 8
NEGLIGIBLE = 1e-15


class Law(NamedTuple):
    """A discrete distribution: values in rising order, and their chances.

    In a `smooth` one each value stands for all those near it. Otherwise it may be off by `doubt`.
    """

    values: np.ndarray
    chances: np.ndarray
    smooth: bool = False
    doubt: float = 0.0

    @classmethod
    def at(cls, value: float) -> Law:
        """Return the point mass at a value."""
        return cls(np.array([value], float), np.ones(1))

    def mapped(self, factor: float, offset: float) -> Law:
        """Return the distribution of `factor * value + offset`."""
        if factor == 0:
            return Law.at(offset)
        order = slice(None, None, 1 if factor > 0 else -1)
        values = self.values[order] if factor == 1 else factor * self.values[order]
        return Law(values + offset if offset else values, self.chances[order], self.smooth)


def _merged(values: np.ndarray, chances: np.ndarray, low: float, spacing: float) -> Law:
    """Merge the values in each cell of a grid at their mean."""
    # Rounding up leaves the lowest value, which may be a floor, in a cell of its own.
    cells = np.ceil((values - low) * (1 / spacing)).astype(np.intp)
    mass = np.bincount(cells, chances)
    filled = (mass > NEGLIGIBLE).nonzero()[0]
    mass = mass[filled]
    return Law(np.bincount(cells, chances * values)[filled] / mass, mass)


def _convolved(one: Law, other: Law, spacing: float) -> Law:
    """Add two distributions by convolving each cell's mass, and its moment about the middle."""
    spectra, length = [], CELLS + 112
    for law in (one, other):
        places = (law.values - law.values[0]) / spacing
        cells = np.rint(places).astype(np.intp)
        parts = [np.bincount(cells, x) for x in (law.chances, law.chances * (places - cells))]
        spectra.append(np.fft.rfft(parts, length))
    (a, a_moment), (b, b_moment) = spectra
    mass, moment = np.fft.irfft([a * b, a * b_moment + a_moment * b], length)
    filled = (mass > NEGLIGIBLE).nonzero()[0]
    places = filled + np.clip(moment[filled] / mass[filled], -1, 1)
    order = np.argsort(places, kind="stable")
    return Law(one.values[0] + other.values[0] + spacing * places[order], mass[filled[order]])


def _within_reach(amounts: Law, room: float, tail: float) -> Law:
    """Clip far outliers, which would coarsen the grid, to where they still pass any limit."""
    inner = np.searchsorted(np.cumsum(amounts.chances), [tail / 2, 1 - tail / 2])
    low, high = amounts.values.take(inner, mode="clip")
    room = 1.1 * room + 0.1 * (high - low)
    return amounts._replace(values=np.clip(amounts.values, low - room, high + room))


def added(law: Law, amounts: Law, floor: float | None, tail: float) -> Law:
    """Return the distribution of the sum, reflected at `floor`.

    Tails with a chance under `tail` need not be exact.
    """
    room, spacing = law.values[-1] - law.values[0], 0.0
    if len(amounts.values) > 2 and room > 0:
        amounts = _within_reach(amounts, room, tail)
    low, high = law.values[0] + amounts.values[0], law.values[-1] + amounts.values[-1]
    finer = FINER if floor is not None and amounts.chances[-1] > LIKELY_STEP else 1
    if room == 0:
        found = Law(law.values[0] + amounts.values, amounts.chances)
    elif len(law.values) * len(amounts.values) > finer * FEW_PAIRS:
        found = _convolved(law, amounts, spacing := (high - low) / CELLS)
    else:
        sums = (amounts.values[:, None] + law.values).ravel()
        if floor is not None:
            sums, low = np.maximum(sums, floor), max(low, floor)
        spacing = max(high - low, room) / (finer * CELLS)
        found = _merged(sums, (amounts.chances[:, None] * law.chances).ravel(), low, spacing)
    values, chances = found.values, found.chances
    if floor is not None and values[0] < floor:
        under = np.searchsorted(values, floor, "right")
        values, chances = (
            np.r_[floor, values[under:]],
            np.r_[chances[:under].sum(), chances[under:]],
        )
    doubt = max(spacing * min(finer, 3), 1e-10 * max(abs(low), abs(high)))
    return Law(values, chances, amounts.smooth, doubt)


class Cut(NamedTuple):
    """A limit, the chance of passing it, and the part of that chance which is not in doubt."""

    limit: float
    chance: float
    sure: float


def cut(law: Law, sign: int, allowed: float) -> Cut:
    """Return the nearest upper (`sign` 1) or lower limit passed with at most this chance."""
    values, tails = law.values[::-sign], np.cumsum(law.chances[::-sign])
    kept = min(int(tails.searchsorted(allowed * (1 + 1e-12), "right")), len(values) - 1)
    if law.smooth and kept < len(values) - 1:
        # Each value stands for the stretch half way to its neighbours.
        outer, inner = (values[kept] + values[[max(kept - 1, 0), kept + 1]]) / 2
        before = tails[kept - 1] if kept else 0.0
        limit = outer + (inner - outer) * (allowed - before) / (tails[kept] - before)
        return Cut(limit, allowed, allowed)
    limit = values[kept] + sign * law.doubt
    passing = []
    for edge in (limit, limit + sign * law.doubt):
        while kept and sign * (values[kept - 1] - edge) <= 0:
            kept -= 1
        passing.append(tails[kept - 1] if kept else 0.0)
    return Cut(limit, *passing)


def without(law: Law, lowest: float, highest: float) -> Law:
    """Remove so much chance from the two ends, and scale the rest to a total of 1."""
    values, chances = law.values, law.chances.copy()
    for order, amount in ((-1, highest), (1, lowest)):
        if amount:
            tails = np.cumsum(chances[::order])
            gone = min(int(tails.searchsorted(amount * (1 + 1e-12), "right")), len(tails) - 1)
            chances[::order][gone] = tails[gone] - amount
            values, chances = values[::order][gone:][::order], chances[::order][gone:][::order]
    return Law(values, chances / chances.sum())
