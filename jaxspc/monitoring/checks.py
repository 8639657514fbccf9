"""Whether the data are such as the model assumes.

A shift is what the chart is there to find, so it must set off none of these. Each check therefore
looks at differences between neighbours, or at what is left once the level is taken out. Each takes
the values that are present, in order, and returns a warning that names the cure, or None.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FEWEST = 12
STEPS_REMOVED = 2


def lag_one(x: np.ndarray) -> float:
    centred = x - x.mean()
    spread = centred @ centred
    return float(centred[1:] @ centred[:-1] / spread) if spread > 0 else 0.0


def _scaled(x: np.ndarray) -> np.ndarray:
    """Between -1 and 1, so that no power overflows or underflows."""
    moved = x - x[0]
    return moved / (np.abs(moved).max() or 1.0)


def _clipped(x: np.ndarray, count: int) -> np.ndarray:
    """With the `count` most extreme values at each end drawn in."""
    ordered = np.partition(x, (count, len(x) - 1 - count))
    return np.minimum(np.maximum(x, ordered[count]), ordered[-1 - count])


def _without_stretch(x: np.ndarray) -> np.ndarray:
    """Less the step, or the step and its return, that explains most, and any drift between."""
    count, totals = len(x), np.concatenate([[0.0], np.cumsum(x - x.mean())])
    places = np.arange(count + 1)

    def other_end(end: int) -> int:
        lengths = np.abs(places - end)
        return int(
            np.argmax((totals - totals[end]) ** 2 / np.maximum(lengths * (count - lengths), 1))
        )

    first = other_end(0)
    second = other_end(first)
    begin, end = sorted((second, other_end(second)))
    rest = x.copy()
    for piece in (rest[:begin], rest[begin:end], rest[end:]):
        piece -= piece.mean() if piece.size else 0.0
        if len(piece) >= FEWEST:
            time = np.arange(len(piece)) - (len(piece) - 1) / 2
            piece -= time * (time @ piece) / (time @ time)
    return rest


def is_correlated(x: np.ndarray) -> bool:
    """Whether the lag-1 correlation is large enough to matter, whatever its cause."""
    return abs(lag_one(_scaled(x)) + 1 / len(x)) > max(3 / math.sqrt(len(x)), 0.2)


def autocorrelation(x: np.ndarray, what: str = "the data are") -> str | None:
    count = len(x)
    if count < FEWEST:
        return None
    x, error = _scaled(x), 1 / math.sqrt(count)
    found = lag_one(x)
    if found + 1 / count > max(2.6 * error, 0.2):
        # Values two apart differ more than neighbours do, by the factor 1 + phi in the square.
        near, far = np.diff(x) ** 2, (x[2:] - x[:-2]) ** 2
        ceiling = 9 * near.mean()
        phi = np.minimum(far, 2 * ceiling).mean() / np.minimum(near, ceiling).mean() - 1
        rest = _without_stretch(x)
        if phi < max(1.5 * error, 0.15) or lag_one(rest) + 4.5 / count < max(2.5 * error, 0.2):
            return None
        # A few events that fall together are no evidence.
        if np.count_nonzero(near) < FEWEST:
            return None
    elif found + 1 / count > -max(3 * error, 0.2):
        return None
    return (
        f"{what} autocorrelated (lag 1: {found:.2f}), and the limits and the in-control ARL "
        "assume independent samples; --process ar1 allows for it"
    )


def _skewness(x: np.ndarray) -> float:
    centred = _clipped(x, 3 + len(x) // 100)
    centred -= centred.mean()
    squares = centred * centred
    total = squares.sum()
    return float(squares @ centred / total**1.5 * math.sqrt(len(x))) if total > 0 else 0.0


def skew(x: np.ndarray) -> str | None:
    if len(x) < 2 * FEWEST:
        return None
    x, error = _scaled(x), math.sqrt(6 / len(x))
    if abs(found := _skewness(x)) < max(0.75, 2 * error):
        return None
    # A running median follows a shift, and leaves the shape of the noise.
    local = np.median(sliding_window_view(np.pad(x, 3, "reflect"), 7), axis=1)
    if math.copysign(1, found) * _skewness(x - local) < max(0.7, 2 * error):
        return None
    return (
        f"the data are strongly skewed (skewness {found:.2f}), and limits for normal data give "
        "more false alarms than stated on the long side; --process empirical assumes no shape"
    )


def not_measurements(values: np.ndarray) -> str | None:
    """Outcomes or counts, where normal measurements were assumed."""
    if len(values) < FEWEST or values[0] % 1 or values.min() < 0 or (values % 1).any():
        return None
    if values.max() <= 1:
        return (
            "every value is 0 or 1, so limits for normal data and their ARL do not hold; "
            "--process binomial charts such outcomes"
        )
    mean, variance = values.mean(), np.mean(np.diff(values) ** 2) / 2
    if mean > 3 * math.sqrt(variance) and not (mean <= 30 and variance > 0.5 * mean):
        return None
    name = "negative-binomial" if variance > 2 * mean else "poisson"
    return (
        f"the values look like counts (whole numbers with a mean of {mean:.3g}), for which limits "
        f"for normal data and their ARL do not hold; --process {name} charts counts"
    )


def overdispersion(counts: np.ndarray, trials: float | None = None) -> str | None:
    """Given the total of two neighbours, their difference has a known variance at any rate."""
    totals = counts[1:] + counts[:-1]
    variances = totals if trials is None else totals * (2 * trials - totals) / (2 * trials - 1)
    telling = variances > 0
    if (pairs := np.count_nonzero(telling)) < FEWEST - 1:
        return None
    # The two largest may be the beginning and the end of a shift.
    ratios = _clipped(np.diff(counts)[telling] ** 2 / variances[telling], STEPS_REMOVED)
    if (ratio := ratios.mean()) < max(1.4, 1 + 3 * math.sqrt(3 / pairs)):
        return None
    return (
        f"the counts are overdispersed: their variance is about {ratio:.3g} times that of "
        f"{'Poisson' if trials is None else 'binomial'} counts, so false alarms are far more "
        "frequent than stated; --process negative-binomial allows for it"
    )


def overdispersed_rates(counts: np.ndarray, sizes: np.ndarray, among: bool) -> str | None:
    """The same for samples of unequal size, `among` trials or in an exposure."""
    totals, both = counts[1:] + counts[:-1], sizes[1:] + sizes[:-1]
    share = sizes[1:] / both
    variances = totals * share * (1 - share) * ((both - totals) / (both - 1) if among else 1)
    # Below this a single event would pass for dispersion.
    telling = variances > 0.15
    if (pairs := np.count_nonzero(telling)) < FEWEST - 1:
        return None
    ratios = (counts[1:] - totals * share)[telling] ** 2 / variances[telling]
    if (ratio := _clipped(ratios, STEPS_REMOVED).mean()) < max(1.4, 1 + 3 * math.sqrt(3 / pairs)):
        return None
    return (
        f"the counts are overdispersed: their variance is about {ratio:.3g} times that of "
        f"{'binomial' if among else 'Poisson'} counts, so false alarms are far more frequent than "
        f"stated; --process laney {'' if among else 'or --process negative-binomial '}allows for it"
    )


def correlated_residuals(x: np.ndarray, steady: bool) -> str | None:
    """The test of Ljung and Box (1978). Unless the level is `steady`, a shift is taken out."""
    from scipy.special import chdtrc

    if (count := len(x)) < 2 * FEWEST:
        return None
    x, lags = _scaled(x), np.arange(1, min(10, count // 5) + 1)
    x = x - x.mean() if steady else _without_stretch(x)
    found = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x or 1.0)
    statistic = count * (count + 2) * np.sum(found**2 / (count - lags))
    if chdtrc(len(lags) - steady, statistic) > (0.01 if steady else 0.001):
        return None
    # Past the baseline the error of phi leaves a little correlation, which a long run shows up.
    if np.abs(found).max() < (0.1 if steady else 0.25):
        return None
    at = int(np.argmax(np.abs(found)))
    return (
        f"the residuals are still autocorrelated (lag {at + 1}: {found[at]:.2f}), so AR(1) does "
        "not fit and the in-control ARL does not hold; chart the residuals of a fuller model"
    )


def not_exponential(times: np.ndarray) -> str | None:
    """One exponential value's share of the sum with its neighbour is uniform, at any rate."""
    totals = times[1:] + times[:-1]
    if (pairs := np.count_nonzero(totals)) < 2 * FEWEST:
        return None
    excess = np.mean((np.diff(times)[totals > 0] / totals[totals > 0]) ** 2) - 1 / 3
    if abs(excess) < max(0.06, 1.05 / math.sqrt(pairs)):
        return None
    return (
        f"the values vary {'more' if excess > 0 else 'less'} than exponential ones do, so the "
        "in-control ARL does not hold; --process gamma estimates their shape too"
    )
