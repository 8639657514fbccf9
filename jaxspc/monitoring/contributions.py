"""Contributions say which variables lie behind a multivariate chart's statistic.

A variable's share is the part of the squared distance that would go if it were left out (Runger,
Alt and Montgomery, 1996). The vector is the chart's own: the average of a MEWMA, the sum of an
MCUSUM. Correlated variables can explain the same part, so shares need not add up to 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxspc.io.samples import Label
from jaxspc.monitoring.covariance import whitening

MOST_NAMED = 3


class VectorSignal(NamedTuple):
    """A `Signal` that also names the `variables` that contribute most, the first most of all.

    `contributions` has their shares, negative for one that is low given the other variables.
    """

    sample: int
    label: Label | None
    side: str
    statistic: str
    value: float
    limit: float
    change_start: int | None
    change_label: Label | None
    estimated_mean: float | None
    variables: tuple[str, ...]
    contributions: tuple[float, ...]


def signed_shares(vectors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return a column of shares for each variable, given standardised vectors in rows."""
    axes = whitening(covariance)
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    cosines = vectors @ axes.T / np.where(lengths > 0, lengths, 1.0)
    return cosines * abs(cosines)


def leading(
    contributions: dict[str, np.ndarray], index: int
) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """Return the names and shares of the largest at a sample, and of those half as large."""
    shares = [(name, float(column[index])) for name, column in contributions.items()]
    shares = sorted(shares, key=lambda pair: -abs(pair[1]))[:MOST_NAMED]
    names, kept = zip(*(s for s in shares if not abs(s[1]) < abs(shares[0][1]) / 2), strict=True)
    return names, kept
