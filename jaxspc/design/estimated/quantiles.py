"""The distribution of the ARL over baselines, from a table of it against their errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.core import Real
from jaxspc.design.estimated.errors import BaselineErrors, log_length
from jaxspc.design.estimated.sigma import normal_cdf
from jaxspc.numerics.roots import scalar_root

# The errors are tabulated to this many standard deviations, which leaves out less than 1e-6.
REACH = 5.0
# A table is interpolated at so many points an axis, by polynomials through `ORDER` neighbours.
FINE = 321
ORDER = 6
# Where a table at half the resolution gives a probability this close, the table itself is good
# to about 1e-4.
AGREEMENT = 3e-3
# The table is densest near U = 0, where a two-sided chart's ARL has a narrow ridge.
RIDGE = 1.5
LEVELS = 4


def _refinement(count: int) -> np.ndarray:
    """Return the matrix that interpolates `count` evenly spaced values at `FINE` places."""
    at = np.linspace(0, count - 1, FINE)
    first = np.clip(at.astype(int) - ORDER // 2 + 1, 0, count - ORDER)
    matrix = np.zeros((FINE, count))
    for own in range(ORDER):
        factors = [(at - first - other) / (own - other) for other in range(ORDER) if other != own]
        matrix[np.arange(FINE), first + own] = np.prod(factors, axis=0)
    return matrix


def _target_scores(count: int) -> np.ndarray:
    return RIDGE * np.sinh(np.linspace(-1, 1, count) * math.asinh(REACH / RIDGE))


def _sigma_scores(count: int) -> np.ndarray:
    return np.linspace(-REACH, REACH, count)


class ArlDistribution(NamedTuple):
    """The log ARL over baselines, on a fine grid of their errors.

    Attributes:
        weights: the probability of each row.
        masses: the probability of each step along a row.
    """

    logs: np.ndarray
    weights: np.ndarray
    masses: np.ndarray

    def above(self, level: float) -> float:
        """Return the probability that the log ARL is at least `level`."""
        reached = self.logs >= level
        shares = (reached[:, 1:] & reached[:, :-1]).astype(float)
        rows, steps = np.nonzero(reached[:, 1:] != reached[:, :-1])
        left, right = self.logs[rows, steps], self.logs[rows, steps + 1]
        shares[rows, steps] = (np.maximum(left, right) - level) / np.abs(right - left)
        return float(self.weights @ shares @ self.masses)

    def quantile(self, p: float) -> float:
        """Return the log ARL that this share of baselines falls short of."""
        typical, low, high = self.logs.flat[self.logs.size // 2], self.logs.min(), self.logs.max()
        root = scalar_root(
            lambda x: 1 - p - self.above(x), typical, 0.5, low, high, x_tolerance=1e-8
        )
        return float(root.x)


def interpolated(logs: np.ndarray, errors: BaselineErrors) -> ArlDistribution:
    for axis, count in enumerate(logs.shape):
        if count > 1:
            logs = np.moveaxis(np.tensordot(_refinement(count), logs, (1, axis)), 0, axis)
    scores, weights = _sigma_scores(FINE), np.ones(1)
    if errors.sigma is None:
        logs, scores = logs.T, _target_scores(FINE)
    elif errors.samples is not None:
        u = _target_scores(FINE)
        weights = np.exp(-(u**2) / 2) * np.hypot(RIDGE, u)
    masses = np.diff(normal_cdf(scores))
    return ArlDistribution(np.maximum(logs, 0.0), weights / weights.sum(), masses / masses.sum())


def tabulate(
    chart: Chart, shift: float, errors: BaselineErrors, level: int, horizon: Real | None = None
) -> np.ndarray:
    """Return log ARLs against the errors U and W. Each level doubles the resolution."""
    offset, w = np.zeros((1, 1)), np.ones(1)
    if errors.samples is not None:
        offset = _target_scores(32 * 2**level + 1)[:, None] / math.sqrt(errors.samples)
    if errors.sigma is not None:
        w = errors.sigma.quantile(_sigma_scores(14 * 2**level + 1))
    logs = log_length(chart, shift, offset, w, errors, horizon)
    if np.isnan(logs).any():
        raise ValueError("the ARL cannot be computed at the largest errors of so short a baseline")
    return np.minimum(logs, 700.0)


def is_resolved(logs: np.ndarray, errors: BaselineErrors, levels: list[float]) -> bool:
    """Return whether half the table gives nearly the same probabilities at these log ARLs."""
    whole, half = interpolated(logs, errors), interpolated(logs[::2, ::2], errors)
    return all(
        # An ARL right to 0.01% will do, too: near 1 nothing else can be had.
        whole.above(level + 1e-4) - AGREEMENT
        <= half.above(level)
        <= whole.above(level - 1e-4) + AGREEMENT
        for level in levels
    )


def distribution(chart: Chart, shift: float, errors: BaselineErrors) -> ArlDistribution:
    """Return the distribution, from a table that is fine enough in its middle and both tails."""
    for level in range(LEVELS):
        logs = tabulate(chart, shift, errors, level)
        found = interpolated(logs, errors)
        if is_resolved(logs, errors, [found.quantile(p) for p in (0.05, 0.5, 0.95)]):
            return found
    raise ValueError("the ARL varies too sharply between such baselines; use a longer baseline")
