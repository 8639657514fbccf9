"""These checks ask whether the data are such as their model assumes.

A shift is what the chart is there to find, so it must set off none of these. Each check therefore
looks at differences between neighbours, or at what is left once the level is taken out. Each takes
the values that are present, in order, and returns a finding or None.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxspc.monitoring import findings
from jaxspc.monitoring.findings import Finding, Subject

FEWEST = 12
STEPS_REMOVED = 2


def lag_one(x: np.ndarray) -> float:
    centred = x - x.mean()
    spread = centred @ centred
    return float(centred[1:] @ centred[:-1] / spread) if spread > 0 else 0.0


def _scaled(x: np.ndarray) -> np.ndarray:
    """Scale the values to between -1 and 1, so that no power overflows or underflows."""
    moved = x - x[0]
    return moved / (np.abs(moved).max() or 1.0)


def _winsorised(x: np.ndarray, count: int) -> np.ndarray:
    """Draw in the `count` most extreme values at each end."""
    ordered = np.partition(x, (count, len(x) - 1 - count))
    return np.minimum(np.maximum(x, ordered[count]), ordered[-1 - count])


def _without_shift(x: np.ndarray) -> np.ndarray:
    """Remove the step, or the step and its return, that explains most, and any drift between."""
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
    """Tell whether the lag-1 correlation is large enough to matter, whatever its cause."""
    return abs(lag_one(_scaled(x)) + 1 / len(x)) > max(3 / math.sqrt(len(x)), 0.2)


def autocorrelation(x: np.ndarray, subject: Subject = Subject.DATA) -> Finding | None:
    """Find a lag-1 correlation that neither a shift nor a drift explains."""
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
        rest = _without_shift(x)
        if phi < max(1.5 * error, 0.15) or lag_one(rest) + 4.5 / count < max(2.5 * error, 0.2):
            return None
        # A few events that fall together are no evidence.
        if np.count_nonzero(near) < FEWEST:
            return None
    elif found + 1 / count > -max(3 * error, 0.2):
        return None
    return findings.Autocorrelated(found, subject)


def _skewness(x: np.ndarray) -> float:
    centred = _winsorised(x, 3 + len(x) // 100)
    centred -= centred.mean()
    squares = centred * centred
    total = squares.sum()
    return float(squares @ centred / total**1.5 * math.sqrt(len(x))) if total > 0 else 0.0


def skew(x: np.ndarray, subject: Subject = Subject.DATA) -> Finding | None:
    """Find a strong skewness that a shift does not explain."""
    if len(x) < 2 * FEWEST:
        return None
    x, error = _scaled(x), math.sqrt(6 / len(x))
    if abs(found := _skewness(x)) < max(0.75, 2 * error):
        return None
    # A running median follows a shift, and leaves the shape of the noise.
    local = np.median(sliding_window_view(np.pad(x, 3, "reflect"), 7), axis=1)
    if math.copysign(1, found) * _skewness(x - local) < max(0.7, 2 * error):
        return None
    return findings.Skewed(found, subject)


def not_measurements(values: np.ndarray) -> Finding | None:
    """Find that values which are taken as normal measurements are outcomes or counts."""
    if len(values) < FEWEST or values[0] % 1 or values.min() < 0 or (values % 1).any():
        return None
    if values.max() <= 1:
        return findings.LikeOutcomes()
    mean, variance = values.mean(), np.mean(np.diff(values) ** 2) / 2
    if mean > 3 * math.sqrt(variance) and not (mean <= 30 and variance > 0.5 * mean):
        return None
    return findings.LikeCounts(mean, is_overdispersed=variance > 2 * mean)


def overdispersion(counts: np.ndarray, trials: float | None = None) -> Finding | None:
    """Find that counts vary more than Poisson counts, or binomial ones among `trials`.

    Given the total of two neighbours, their difference has a known variance at any rate.
    """
    totals = counts[1:] + counts[:-1]
    variances = totals if trials is None else totals * (2 * trials - totals) / (2 * trials - 1)
    informative = variances > 0
    if (pairs := np.count_nonzero(informative)) < FEWEST - 1:
        return None
    # The two largest may be the beginning and the end of a shift.
    ratios = _winsorised(np.diff(counts)[informative] ** 2 / variances[informative], STEPS_REMOVED)
    if (ratio := ratios.mean()) < max(1.4, 1 + 3 * math.sqrt(3 / pairs)):
        return None
    return findings.Overdispersed(ratio, trials is not None, ("negative-binomial",))


def overdispersed_rates(counts: np.ndarray, sizes: np.ndarray, is_binomial: bool) -> Finding | None:
    """Find overdispersion in counts whose trials or exposure differ from sample to sample."""
    totals, both = counts[1:] + counts[:-1], sizes[1:] + sizes[:-1]
    share = sizes[1:] / both
    variances = totals * share * (1 - share) * ((both - totals) / (both - 1) if is_binomial else 1)
    # Below this a single event would pass for dispersion.
    informative = variances > 0.15
    if (pairs := np.count_nonzero(informative)) < FEWEST - 1:
        return None
    ratios = (counts[1:] - totals * share)[informative] ** 2 / variances[informative]
    if (ratio := _winsorised(ratios, STEPS_REMOVED).mean()) < max(
        1.4, 1 + 3 * math.sqrt(3 / pairs)
    ):
        return None
    return findings.Overdispersed(
        ratio, is_binomial, ("laney",) if is_binomial else ("laney", "negative-binomial")
    )


def correlated_residuals(x: np.ndarray, steady: bool) -> Finding | None:
    """Apply the test of Ljung and Box (1978). Unless the level is `steady`, a shift is removed."""
    from scipy.special import chdtrc

    if (count := len(x)) < 2 * FEWEST:
        return None
    x, lags = _scaled(x), np.arange(1, min(10, count // 5) + 1)
    x = x - x.mean() if steady else _without_shift(x)
    found = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x or 1.0)
    statistic = count * (count + 2) * np.sum(found**2 / (count - lags))
    if chdtrc(len(lags) - steady, statistic) > (0.01 if steady else 0.001):
        return None
    # Past the baseline the error of phi leaves a little correlation, which a long run shows up.
    if np.abs(found).max() < (0.1 if steady else 0.25):
        return None
    at = int(np.argmax(np.abs(found)))
    return findings.AutocorrelatedResiduals(at + 1, found[at])


def not_exponential(times: np.ndarray) -> Finding | None:
    """Find that times are not exponential.

    One exponential value's share of the sum with its neighbour is uniform, at any rate.
    """
    totals = times[1:] + times[:-1]
    if (pairs := np.count_nonzero(totals)) < 2 * FEWEST:
        return None
    excess = np.mean((np.diff(times)[totals > 0] / totals[totals > 0]) ** 2) - 1 / 3
    if abs(excess) < max(0.06, 1.05 / math.sqrt(pairs)):
        return None
    return findings.NotExponential(varies_more=excess > 0)
