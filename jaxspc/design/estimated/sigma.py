"""The sampling distribution of W, a baseline's estimate of sigma over the true one.

A pooled standard deviation has a scaled chi distribution. A mean range or mean moving range is a
sum whose cumulant generating function is found by quadrature; its density is then Daniels' (1954)
saddlepoint approximation, which unlike a fitted chi has the right far tail.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, legendre

from jaxspc.core import one_of

ESTIMATORS = ("range", "moving-range", "pooled")
# The saddlepoint approximation is poor for a sum of fewer ranges.
FEWEST_RANGES = 5
TABLE = 8001

_erfc = np.vectorize(math.erfc, otypes=[float])


def normal_cdf(x: np.ndarray | float) -> np.ndarray:
    return _erfc(-np.asarray(x) / math.sqrt(2)) / 2


def choose_estimator(estimator: str | None, size: int) -> str:
    """Return the estimator that was asked for, or the usual one for subgroups of this size."""
    if estimator is None:
        return "range" if size > 1 else "moving-range"
    one_of(estimator, "estimator", ESTIMATORS)
    if estimator == "range" and size == 1:
        raise ValueError("estimator 'range' needs subgroups; use 'moving-range' or 'pooled'")
    if estimator == "moving-range" and size > 1:
        raise ValueError("estimator 'moving-range' is for single values; use 'range' or 'pooled'")
    return estimator


@cache
def mean_range(size: int) -> float:
    """Return the constant d2: the expected range of `size` standard normal values."""
    below = normal_cdf(np.linspace(-10, 10, 401))
    return float(np.sum(1 - below**size - (1 - below) ** size) * 0.05)


def _range_cumulants(s: np.ndarray, size: int) -> np.ndarray:
    """Return log E exp(s R) for the range R of one subgroup."""
    nodes, weights = legendre.leggauss(160)
    r, middle = 11 * (nodes + 1), np.arange(0.025, 5.5, 0.05)[:, None]
    inside = normal_cdf(r / 2 - middle) - normal_cdf(-r / 2 - middle)
    mass = weights * np.sum(np.exp(-(middle**2) - r**2 / 4) * inside ** (size - 2), axis=0)
    return np.log(np.exp(s[:, None] * r) @ mass / mass.sum())


def _moving_range_cumulants(s: float, steps: int, reach: float) -> float:
    """Return log E exp(s S) for the sum S of `steps` moving ranges, by iterating their kernel."""
    spacing = 0.06
    x = np.arange(spacing / 2, reach, spacing)
    mass = np.exp(-(x**2) / 2)
    mass /= mass.sum()
    # Every iterate is even, so the negative half is folded in. The diagonal's extra term makes
    # up for the corner of |x - y|.
    kernel = (np.exp(s * np.abs(x[:, None] - x)) + np.exp(s * (x[:, None] + x))) / 2
    half = s * spacing / 2
    corner = half / 3 if abs(half) < 1e-4 else 1 / math.tanh(half) - 1 / half
    kernel = (kernel + corner / 2 * np.eye(len(x))) * mass
    iterate, total, growth = np.ones(len(x)), 0.0, 1.0
    for _ in range(done := min(steps, 40)):
        iterate = kernel @ iterate
        growth = mass @ iterate
        iterate, total = iterate / growth, total + math.log(growth)
    return total + (steps - done) * math.log(growth)


class SigmaError(NamedTuple):
    """The distribution of log W, as a table. Far out, W's density is like exp(-tail W^2 / 2)."""

    log_w: np.ndarray
    log_density: np.ndarray
    below: np.ndarray
    tail: float

    def quantile(self, score: np.ndarray) -> np.ndarray:
        """Return W at the probability that a standard normal value is below `score`."""
        inner = (self.below > 1e-12) & (self.below < 1 - 1e-12)
        odds = np.log(self.below[inner]) - np.log1p(-self.below[inner])
        wanted = np.log(normal_cdf(score) / normal_cdf(-score))
        return np.exp(np.interp(wanted, odds, self.log_w[inner]))

    def log_pdf(self, log_w: np.ndarray) -> np.ndarray:
        """Return the log density of log W, by a parabola through the nearest three entries."""
        at = np.clip(np.searchsorted(self.log_w, log_w), 1, len(self.log_w) - 2)
        x, y = ([column[at + i] for i in (-1, 0, 1)] for column in (self.log_w, self.log_density))
        left, right = (y[1] - y[0]) / (x[1] - x[0]), (y[2] - y[1]) / (x[2] - x[1])
        return y[0] + (log_w - x[0]) * (left + (log_w - x[1]) * (right - left) / (x[2] - x[0]))


def _tabulated(log_w: np.ndarray, log_density: np.ndarray, tail: float) -> SigmaError:
    log_density = log_density - log_density.max()
    density = np.exp(log_density)
    below = np.cumsum(np.diff(log_w, prepend=log_w[0]) * (density + np.roll(density, 1)) / 2)
    return SigmaError(log_w, log_density - math.log(below[-1]), below / below[-1], tail)


def _chi(df: int) -> SigmaError:
    low, high = -8 / math.sqrt(df) - 30 / df, math.log1p(30 / math.sqrt(df))
    log_w = np.linspace(low, high, 2 * TABLE)
    return _tabulated(log_w, df * (log_w - np.expm1(2 * log_w) / 2), df)


def _saddlepoint(terms: int, size: int) -> SigmaError:
    """Return the distribution of a mean of `terms` ranges, or with `size` 1 of moving ranges."""
    highest = min(24 / math.sqrt(terms), 5.0)
    lowest = -min((14 + 200 / terms) / math.sqrt(terms), 30.0)

    def cumulants(stretched: np.ndarray) -> np.ndarray:
        s = np.sinh(stretched)
        if size > 1:
            return terms * _range_cumulants(s, size)
        return np.array([_moving_range_cumulants(one, terms, 6.5 + 2 * highest) for one in s])

    ends = np.arcsinh([lowest, highest])
    fitted = Chebyshev.interpolate(cumulants, 31, ends)
    stretched = np.linspace(ends[0], ends[1], TABLE)
    s, stretch = np.sinh(stretched), np.cosh(stretched)
    total = fitted.deriv()(stretched) / stretch
    variance = (fitted.deriv(2)(stretched) - total * s) / stretch**2
    log_density = fitted(stretched) - s * total + np.log(total / np.sqrt(variance))
    mean = terms * mean_range(max(size, 2))
    # A huge sum is likeliest along one direction, in which its variance is `steepest`.
    steepest = 2 * terms if size > 1 else 4 * terms - 2
    return _tabulated(np.log(total / mean), log_density, mean**2 / steepest)


@lru_cache(maxsize=32)
def sigma_error(samples: int, size: int, estimator: str) -> SigmaError:
    """Return the distribution of the estimate from `samples` subgroups of `size` normal values."""
    if estimator == "pooled":
        return _chi(samples * (size - 1) if size > 1 else samples - 1)
    terms = samples if size > 1 else samples - 1
    if terms < FEWEST_RANGES:
        raise ValueError(
            f"samples must be at least {FEWEST_RANGES + samples - terms} for estimator "
            f"{estimator!r}, got {samples}; 'pooled' takes fewer"
        )
    return _saddlepoint(terms, size)
