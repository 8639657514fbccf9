"""Counts among trials, or in an exposure, where that size differs from sample to sample."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxspc.core import Domain, one_of
from jaxspc.core.storage import Record
from jaxspc.monitoring.baseline import single
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Binomial, NegativeBinomial, Process

ROLES = ("out_of", "exposure")
# The most sizes and counts that a mixture tells apart. Nearer ones are merged at their mean.
SIZES, ATOMS = 128, 65_000
NEGLIGIBLE = 1e-15


def merged_sizes(sizes: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sizes, and the share of the samples that has each."""
    kinds, counts = np.unique(sizes, return_counts=True)
    if len(kinds) > SIZES:
        logs = np.log(kinds / kinds[0])
        cells = np.unique((logs / logs[-1] * (SIZES - 1)).astype(int), return_inverse=True)[1]
        totals, counts = np.bincount(cells, counts * kinds), np.bincount(cells, counts)
        kinds = np.rint(totals / counts) if whole else totals / counts
    return kinds, counts / counts.sum()


@dataclasses.dataclass(frozen=True)
class Denominators(Record):
    """The `role` of the sizes, and the `sizes` and their `shares` for which the limit was set.

    `dispersion` is Laney's factor on each sample's standard deviation.
    """

    role: str
    sizes: tuple[float, ...]
    shares: tuple[float, ...]
    dispersion: float | None = None

    def __post_init__(self) -> None:
        one_of(self.role, "Denominators.role", ROLES)
        if not 0 < len(self.sizes) == len(self.shares):
            raise ValueError("Denominators needs one share for each size")
        if not all(0 < one < math.inf for one in (*self.sizes, *self.shares)):
            raise ValueError("Denominators.sizes and shares must be above 0")
        if self.dispersion is not None:
            single(self.dispersion, "Denominators.dispersion", Domain(0))

    @classmethod
    def of(cls, role: str, sizes: np.ndarray) -> Denominators:
        kinds, shares = merged_sizes(sizes, role == "out_of")
        return cls(role, tuple(kinds.tolist()), tuple(shares.tolist()))

    @property
    def typical(self) -> float:
        return float(np.dot(self.sizes, self.shares))


class Counting(NamedTuple):
    """Counts of mean `rate * size`: binomial `among` trials, else Poisson or negative binomial.

    Its methods take arrays of sizes, whose lengths are the data's, so this is NumPy.
    """

    rate: float
    among: bool = False
    shape: float = math.inf

    @classmethod
    def of(cls, process: Process) -> Counting:
        shape = float(process.size) if isinstance(process, NegativeBinomial) else math.inf
        rate = float(getattr(process, process.shift_field()))
        return cls(rate, isinstance(process, Binomial), shape)

    def sd(self, sizes: Any) -> Any:
        mean = self.rate * sizes
        return np.sqrt(mean * (1 - self.rate if self.among else 1 + mean / self.shape))

    def standardised(self, counts: Any, sizes: Any) -> Any:
        return (counts - self.rate * sizes) / self.sd(sizes)

    def cdf(self, counts: Any, sizes: Any) -> np.ndarray:
        from scipy.special import betainc, pdtr

        whole, mean = np.maximum(np.floor(counts), 0), self.rate * sizes
        if self.among:
            below = betainc(np.maximum(sizes - whole, 1), whole + 1, 1 - self.rate)
            below = np.where(whole >= sizes, 1.0, below)
        elif self.shape < math.inf:
            below = betainc(self.shape, whole + 1, self.shape / (self.shape + mean))
        else:
            below = pdtr(whole, mean)
        return np.where(counts < 0, 0.0, below)

    def law(self, size: float, most: int = 2000) -> Law:
        """At `most` so many counts, each of which stands for its neighbours if there are more."""
        mean, sd = self.rate * size, self.sd(size)
        low = max(math.floor(mean - 8 * sd - 8), 0)
        high = math.ceil(mean + 8 * sd + 12 + 25 * mean / self.shape)
        high = min(high, int(size)) if self.among else high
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
        """For each size, the chance of a standardised count strictly outside these two."""
        mean, sd = self.rate * sizes, self.sd(sizes)
        slack, chance = 1e-9 * sd, np.zeros(len(sizes))
        if low > -math.inf:
            chance += self.cdf(mean + low * sd - slack, sizes)
        if high < math.inf:
            chance += 1 - self.cdf(mean + high * sd + slack, sizes)
        return chance

    def ratio_to(self, rate: float) -> float:
        """Of the two rates, or among trials of their odds."""
        return rate / self.rate * ((1 - self.rate) / (1 - rate) if self.among else 1)

    def reference(self, ratio: float) -> float:
        """The observed rate at which binomial or Poisson counts favour neither side of a change."""
        excess = self.rate * (ratio - 1)
        return (math.log1p(excess) if self.among else excess) / math.log(ratio)

    def score(self, ratio: float, counts: Any, sizes: Any, typical: float) -> Any:
        """The log-likelihood ratio of a change by this ratio, scaled so that an event adds 1.

        A negative binomial event weighs less in a larger sample, and 1 in a `typical` one.
        """
        if self.shape == math.inf:
            return counts - self.reference(ratio) * sizes

        def growth(size: Any) -> Any:
            return np.log1p((ratio - 1) * self.rate * size / (self.shape + self.rate * size))

        gain = math.log(ratio)
        log_ratio = counts * (gain - growth(sizes)) - self.shape * growth(sizes)
        return log_ratio / (gain - growth(typical))

    def mixture(self, mix: Denominators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every count and size of a sample that is drawn from the mix, and the chance of each."""
        laws = [self.law(size, min(ATOMS // len(mix.sizes), 4000)) for size in mix.sizes]
        lengths = [len(law.values) for law in laws]
        counts, chances = (np.concatenate([law[part] for law in laws]) for part in (0, 1))
        return counts, np.repeat(mix.sizes, lengths), chances * np.repeat(mix.shares, lengths)
