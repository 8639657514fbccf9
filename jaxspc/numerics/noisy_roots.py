"""The root of a function that can only be simulated, for little more than one full simulation.

Small pilots find the root's neighbourhood and the slope there. One Newton step from a simulation of
all the runs then leaves only that simulation's own error. A step function is bisected instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

_MOST_PROBES = 50
_MOST_TRIES = 4
# The share of the runs that measures the slope.
_SLOPE_SHARE = 1 / 16
# The slope is measured between points at which the function is at most about this far from 0.
_WIDEST_AIM = 0.25


class Estimate(NamedTuple):
    """The logarithm of a simulated mean.

    Attributes:
        error: its standard error, which is the relative one of the mean.
        signals: the number of runs that ended before they were cut off.
    """

    log: float
    error: float
    signals: float = math.inf


# Maps a point, a number of runs and whether they are a pilot to log(mean / target). It must rise.
NoisyFunction = Callable[[float, int, bool], Estimate]


class SearchRange(NamedTuple):
    """Where a search starts, and the bounds that it keeps to.

    Attributes:
        unit: the length of a large move.
        is_curved: whether the function may bend sharply, so that a Newton step needs checking.
    """

    guess: float
    low: float
    high: float
    unit: float
    is_curved: bool = False

    def clip(self, x: float) -> float:
        return min(max(x, self.low), self.high)

    def mirrored(self) -> SearchRange:
        """Return the range of `-x`."""
        return self._replace(guess=-self.guess, low=-self.high, high=-self.low)


class _Probe(NamedTuple):
    x: float
    value: Estimate


def _pilot_probes(function: NoisyFunction, within: SearchRange, runs: int) -> list[_Probe] | None:
    """Take secant steps until one is near the root. Return None if that is out of range."""
    probes: list[_Probe] = []
    x, step = within.clip(within.guess), within.unit / 8
    below = above = None
    for _ in range(_MOST_PROBES):
        probe = _Probe(x, function(x, runs, True))
        probes.append(probe)
        miss = probe.value.log
        if abs(miss) < min(3 * probe.value.error, 0.3):
            return probes
        below, above = (probe, above) if miss < 0 else (below, probe)
        if below and above:
            if abs(above.x - below.x) < 1e-3 * step:
                return probes
            share = below.value.log / (below.value.log - above.value.log)
            x = below.x + min(max(share, 0.15), 0.85) * (above.x - below.x)
            continue
        if len(probes) > 1:
            gain = abs(probes[-2].value.log) - abs(miss)
            step *= min(abs(miss) / gain, 3) if gain > 0 else 3
        x = within.clip(x - math.copysign(step, miss))
        if x == probe.x:
            break
    return None


def _approximate_slope(probes: list[_Probe], unit: float) -> float:
    """Return the slope from the last probe to the nearest one that clearly differs from it."""
    last = probes[-1]
    for other in sorted(probes[:-1], key=lambda probe: abs(probe.x - last.x)):
        rise = other.value.log - last.value.log
        if abs(rise) > 2 * last.value.error and rise * (other.x - last.x) > 0:
            return rise / (other.x - last.x)
    return 5 / unit


def _by_newton(
    function: NoisyFunction, within: SearchRange, probes: list[_Probe], pilot: int, runs: int
) -> float | None:
    """Return the root, or None if the function is not smooth enough for Newton's method."""
    last, slope = probes[-1], _approximate_slope(probes, within.unit)
    aim = min(5 * last.value.error, _WIDEST_AIM)
    slope_runs = min(max(2 * pilot, int(_SLOPE_SHARE * runs)), runs)
    x, reach = within.clip(last.x - last.value.log / slope), aim / slope
    for _ in range(_MOST_TRIES):
        left, right = within.clip(x - reach), within.clip(x + reach)
        low, high = function(left, slope_runs, True), function(right, slope_runs, True)
        rise = high.log - low.log
        if aim / 2 < rise < 5 * aim:
            break
        reach *= min(2 * aim / rise, 4) if rise > 0 else 4
    else:
        return None
    slope = rise / (right - left)
    # On common random numbers the noise in a difference shrinks with that difference.
    slope_error = math.sqrt(2 / rise) * max(low.error, high.error) + within.is_curved / 2
    x = within.clip(left - low.log / slope)
    if abs(x - (left + right) / 2) > 3 * reach:
        return None
    for attempt in range(_MOST_TRIES):
        found = function(x, runs, False)
        change = found.log - last.value.log
        if attempt and abs(change) > 2 * found.error:
            slope = max(change / (x - last.x), slope / 4)
        last = _Probe(x, found)
        x = x - found.log / slope
        if x != within.clip(x):
            return None
        if abs(found.log) * (slope_error + abs(found.log) / 4) <= found.error:
            return x
    return None


def _shortest_decimal(low: float, high: float) -> float:
    """Return the number with the fewest digits between these two."""
    middle = (low + high) / 2
    first = -math.ceil(math.log10(max(abs(low), abs(high))))
    rounded = (round(middle, digits) for digits in range(first, first + 17))
    return next((x for x in rounded if low <= x <= high), middle)


def _by_bisection(
    function: NoisyFunction, within: SearchRange, start: float, pilot: int, runs: int
) -> float | None:
    """Return the least point that meets the target. Each is simulated until its sign is clear."""
    # Points on one step give the very same runs, so the pilot's value identifies the step.
    verdicts: dict[float, bool] = {}

    def meets(x: float) -> bool:
        count = max(pilot, int(_SLOPE_SHARE * runs / 2))
        first = function(x, count, True)
        if abs(first.log) > 4 * first.error + 0.1:
            return first.log > 0
        while first.log not in verdicts:
            count = min(6 * count, runs)
            found = function(x, count, False)
            if count == runs or not abs(found.log) < 4 * found.error:
                verdicts[first.log] = found.log >= 0
        return verdicts[first.log]

    has_met, near, stride = meets(start), start, within.unit / 16
    for _ in range(_MOST_PROBES):
        far = within.clip(near - stride if has_met else near + stride)
        if far == near:
            return None
        if meets(far) != has_met:
            break
        near, stride = far, 2 * stride
    else:
        return None
    low, high = sorted((near, far))
    # The steps of a sum of counts lie at short decimals, so those are the points to try.
    while (width := high - low) > 2e-4 * within.unit:
        middle = _shortest_decimal(low + width / 4, high - width / 4)
        low, high = (low, middle) if meets(middle) else (middle, high)
    short = _shortest_decimal(low, high)
    best = short if low < short < high and meets(short) else high
    return best if function(best, pilot, True).signals else None


def noisy_root(
    function: NoisyFunction, within: SearchRange, *, pilot: int, runs: int, has_steps: bool
) -> float | None:
    """Return the root to the standard error of `runs` runs, or None if there is none in range.

    Args:
        pilot: the runs in each of the first, small simulations.
        has_steps: asks for the least point at which a step function is at least 0.
    """
    pilot = min(pilot, runs)
    probes = _pilot_probes(function, within, pilot)
    if probes is None:
        return None
    root = None if has_steps else _by_newton(function, within, probes, pilot, runs)
    return _by_bisection(function, within, probes[-1].x, pilot, runs) if root is None else root
