"""The shapes of counts and times are estimated here by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jaxspc.monitoring import findings
from jaxspc.monitoring.baseline import SHORT
from jaxspc.monitoring.findings import Finding

FEW_EVENTS = 20
# A size this many times the mean adds a thousandth to the variance of a Poisson count.
POISSON_LIKE = 1e3


def few_events(events: float) -> list[Finding]:
    return [findings.FewEvents(events)] if events < FEW_EVENTS else []


def few_samples(count: int) -> list[Finding]:
    return [findings.ShortBaseline(count, SHORT, "spread")] if count < SHORT else []


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    """Bisect on a log scale for where a falling function passes 0, or else for the nearer end."""
    for _ in range(45):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return high


def negative_binomial(counts: np.ndarray, exposures: np.ndarray) -> tuple[float, float]:
    """Estimate the mean for a unit of exposure, and the size."""
    from scipy.special import digamma

    def rate_for(size: float) -> float:
        rate = counts.sum() / exposures.sum()
        for _ in range(20 if np.ptp(exposures) else 0):
            weights = 1 / (size + rate * exposures)
            rate = (weights @ counts) / (weights @ exposures)
        return float(rate)

    def slope(size: float) -> float:
        means = rate_for(size) * exposures
        gains = digamma(counts + size) - digamma(size) - np.log1p(means / size)
        return float(np.sum(gains + (means - counts) / (size + means)))

    size = _root(slope, 1e-4, POISSON_LIKE * max(float(counts.mean()), 1.0))
    return rate_for(size), size


def gamma_shape(values: np.ndarray) -> float:
    """Estimate a gamma shape, by moments if rounding has left a 0, which has no likelihood."""
    from scipy.special import digamma

    shares = values / values.mean()
    if shares.std() < 1e-4:
        raise ValueError("the baseline's values hardly vary, so no gamma shape can be estimated")
    if not shares.all():
        return float(1 / shares.var(ddof=1))
    gap = -np.log(shares).mean()
    return _root(lambda shape: math.log(shape) - digamma(shape) - gap, 1e-3, 1e9)
