"""The distribution of a count is given here for any number of trials or any exposure."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxspc.monitoring.denominators import Denominators
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Process

# The most pairs of a count and a size that a mixture tells apart.
ATOMS = 65_000
NEGLIGIBLE = 1e-15


class CountFamily(NamedTuple):
    """Counts of mean `rate * size`: binomial, Poisson, or negative binomial with `shape`.

    Its methods take arrays of sizes, whose lengths are the data's, so this is NumPy.
    """

    rate: float
    is_binomial: bool = False
    shape: float = math.inf

    @classmethod
    def of(cls, process: Process) -> CountFamily:
        shape = process.poisson_mixing_shape()
        return cls(
            rate=float(getattr(process, process.shift_field())),
            is_binomial=process.binomial_trials() is not None,
            shape=math.inf if shape is None else float(shape),
        )

    def sd(self, sizes: float | np.ndarray) -> np.ndarray:
        mean = self.rate * sizes
        return np.sqrt(mean * (1 - self.rate if self.is_binomial else 1 + mean / self.shape))

    def standardised(self, counts: float | np.ndarray, sizes: float | np.ndarray) -> np.ndarray:
        return (counts - self.rate * sizes) / self.sd(sizes)

    def cdf(self, counts: float | np.ndarray, sizes: float | np.ndarray) -> np.ndarray:
        from scipy.special import betainc, pdtr

        whole, mean = np.maximum(np.floor(counts), 0), self.rate * sizes
        if self.is_binomial:
            below = betainc(np.maximum(sizes - whole, 1), whole + 1, 1 - self.rate)
            below = np.where(whole >= sizes, 1.0, below)
        elif self.shape < math.inf:
            below = betainc(self.shape, whole + 1, self.shape / (self.shape + mean))
        else:
            below = pdtr(whole, mean)
        return np.where(counts < 0, 0.0, below)

    def distribution(self, size: float, most: int = 2000) -> Law:
        """Return the distribution at one size, with neighbours merged past `most` counts."""
        mean, sd = self.rate * size, self.sd(size)
        low = max(math.floor(mean - 8 * sd - 8), 0)
        high = math.ceil(mean + 8 * sd + 12 + 25 * mean / self.shape)
        high = min(high, int(size)) if self.is_binomial else high
        edges = np.arange(low, high + 1.0) if high - low < most else np.empty(0)
        if not edges.size:
            # Closest about the mean, or near 0 where the counts are very skewed.
            first, last = np.arcsinh((np.array([low, high]) - mean) / sd)
            near = np.linspace(first, last, most * 3 // 4)
            edges = np.r_[mean + sd * np.sinh(near), np.geomspace(low + 1, high, most // 4) - 1]
            edges = np.unique(np.rint(edges))
        chances = np.diff(np.r_[0.0, self.cdf(edges[:-1], size), 1.0])
        counts = np.r_[edges[0], (edges[:-1] + 1 + edges[1:]) / 2]
        return Law(counts[chances > NEGLIGIBLE], chances[chances > NEGLIGIBLE])

    def beyond(self, low: float, high: float, sizes: np.ndarray) -> np.ndarray:
        """Return for each size the chance of a standardised count strictly outside these two."""
        mean, sd = self.rate * sizes, self.sd(sizes)
        slack, chance = 1e-9 * sd, np.zeros(len(sizes))
        if low > -math.inf:
            chance += self.cdf(mean + low * sd - slack, sizes)
        if high < math.inf:
            chance += 1 - self.cdf(mean + high * sd + slack, sizes)
        return chance

    def ratio_to(self, rate: float) -> float:
        """Return the ratio of a rate to this one, or for binomial counts that of their odds."""
        return rate / self.rate * ((1 - self.rate) / (1 - rate) if self.is_binomial else 1)

    def reference(self, ratio: float) -> float:
        """Return the observed rate at which the likelihood ratio of this change is 1."""
        excess = self.rate * (ratio - 1)
        return (math.log1p(excess) if self.is_binomial else excess) / math.log(ratio)

    def score(
        self, ratio: float, counts: float | np.ndarray, sizes: float | np.ndarray, typical: float
    ) -> np.ndarray:
        """Return the log-likelihood ratio of a change, scaled so that an event adds 1.

        A negative binomial event weighs less in a larger sample, and 1 in a `typical` one.
        """
        if self.shape == math.inf:
            return np.subtract(counts, self.reference(ratio) * sizes)

        def growth(size: float | np.ndarray) -> np.ndarray:
            return np.log1p((ratio - 1) * self.rate * size / (self.shape + self.rate * size))

        gain = math.log(ratio)
        log_ratio = counts * (gain - growth(sizes)) - self.shape * growth(sizes)
        return log_ratio / (gain - growth(typical))

    def mixture(self, mix: Denominators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return every count and size of a sample drawn from the mix, and the chance of each."""
        by_size = [
            self.distribution(size, min(ATOMS // len(mix.sizes), 4000)) for size in mix.sizes
        ]
        lengths = [len(one.values) for one in by_size]
        counts, chances = (np.concatenate([one[part] for one in by_size]) for part in (0, 1))
        return counts, np.repeat(mix.sizes, lengths), chances * np.repeat(mix.shares, lengths)
