"""Which variables lie behind a multivariate chart's statistic.

A variable's share is the part of the squared distance that would go if it were left out (Runger,
Alt and Montgomery, 1996). The vector is the chart's own: the average of a MEWMA, the sum of an
MCUSUM. Correlated variables can explain the same part, so shares need not add up to 1.
"""

from __future__ import annotations

from collections import namedtuple
from typing import Any

import numpy as np

from jaxspc.monitoring.covariance import whitening
from jaxspc.monitoring.signals import Signal

MOST_NAMED = 3


class VectorSignal(namedtuple("VectorSignal", (*Signal._fields, "variables", "contributions"))):  # type: ignore[misc]
    """A `Signal` that names the `variables` that contribute most, the first most of all.

    `contributions` has their shares, negative for one that is low given the other variables.
    """

    __slots__ = ()
    variables: tuple[str, ...]
    contributions: tuple[float, ...]


def signed_shares(vectors: np.ndarray, covariance: Any) -> np.ndarray:
    """For standardised vectors in rows, a column for each of the original variables."""
    axes = whitening(np.asarray(covariance))
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    cosines = vectors @ axes.T / np.where(lengths > 0, lengths, 1.0)
    return cosines * abs(cosines)


def leading(contributions: dict[str, np.ndarray], index: int) -> tuple[tuple, tuple]:
    """The names and shares at one sample of the largest, and of those at least half as large."""
    shares = [(name, float(column[index])) for name, column in contributions.items()]
    shares = sorted(shares, key=lambda pair: -abs(pair[1]))[:MOST_NAMED]
    names, kept = zip(*(s for s in shares if not abs(s[1]) < abs(shares[0][1]) / 2), strict=True)
    return names, kept


def in_words(signal: Any) -> str:
    """As in "width high (62%), depth low (40%)"; nothing for a signal of one variable."""
    if not isinstance(signal, VectorSignal):
        return ""
    return ", ".join(
        f"{name} {'high' if share > 0 else 'low'} ({abs(share):.0%})"
        for name, share in zip(signal.variables, signal.contributions, strict=True)
    )
