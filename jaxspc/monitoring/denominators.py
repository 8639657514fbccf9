"""A state stores the trials or exposures for which the limit of a chart of counts was set."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxspc.core import Domain, one_of
from jaxspc.core.storage import Record
from jaxspc.io.tables.totals import SIZE_ROLES
from jaxspc.monitoring.baseline import single

# The most sizes that are told apart. Nearer ones are merged at their mean.
SIZES = 128


def merged_sizes(sizes: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sizes, and the share of the samples that has each."""
    kinds, counts = np.unique(sizes, return_counts=True)
    if len(kinds) > SIZES:
        logs = np.log(kinds / kinds[0])
        cells = np.unique((logs / logs[-1] * (SIZES - 1)).astype(int), return_inverse=True)[1]
        totals, counts = np.bincount(cells, counts * kinds), np.bincount(cells, counts)
        kinds = np.rint(totals / counts) if whole else totals / counts
    return kinds, counts / counts.sum()


@dataclasses.dataclass(frozen=True)
class Denominators(Record):
    """These are the `sizes`, and their `shares`, for which a limit was set. `role` names them.

    `dispersion` is Laney's factor on each sample's standard deviation.
    """

    role: str
    sizes: tuple[float, ...]
    shares: tuple[float, ...]
    dispersion: float | None = None

    def __post_init__(self) -> None:
        one_of(self.role, "Denominators.role", SIZE_ROLES)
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
