"""The root of a function that can only be simulated, for little more than one full simulation.

Small pilots find the root's neighbourhood and the slope there. One Newton step from a simulation of
all the runs then leaves only that simulation's own error. A step function is bisected instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxspc.design.simulated.estimates import Estimate

# From a place, a number of runs and whether they are a pilot, to log(measure / target). It rises.
Gap = Callable[[float, int, bool], Estimate]

_MOST_PROBES, _MOST_TRIES = 50, 4
# The second pilots' share of the runs, and how far from the root they aim in the logarithm.
_PILOT_SHARE, _WIDEST_AIM = 1 / 16, 0.25


class Range(NamedTuple):
    """Where to start and the bounds to keep to. `unit` is the size of a large move."""

    guess: float
    low: float
    high: float
    unit: float
    # The log ARL is nearly linear in a control limit, but may bend sharply in another field.
    bends: bool = False

    def clip(self, x: float) -> float:
        return min(max(x, self.low), self.high)


class _Probe(NamedTuple):
    x: float
    gap: Estimate


def _probes(gap: Gap, where: Range, runs: int) -> list[_Probe] | None:
    """Secant steps on a pilot, the last of which is near the root; None if it is out of range."""
    probes: list[_Probe] = []
    x, step, below, above = where.clip(where.guess), where.unit / 8, None, None
    for _ in range(_MOST_PROBES):
        probes.append(new := _Probe(x, gap(x, runs, True)))
        height = new.gap.log
        if abs(height) < min(3 * new.gap.error, 0.3):
            return probes
        below, above = (new, above) if height < 0 else (below, new)
        if below and above:
            if abs(above.x - below.x) < 1e-3 * step:
                return probes
            share = below.gap.log / (below.gap.log - above.gap.log)
            x = below.x + min(max(share, 0.15), 0.85) * (above.x - below.x)
            continue
        if len(probes) > 1:
            gained = abs(probes[-2].gap.log) - abs(height)
            step *= min(abs(height) / gained, 3) if gained > 0 else 3
        if (x := where.clip(x - math.copysign(step, height))) == new.x:
            break
    return None


def _rough_slope(probes: list[_Probe], unit: float) -> float:
    last = probes[-1]
    for other in sorted(probes[:-1], key=lambda probe: abs(probe.x - last.x)):
        rise = other.gap.log - last.gap.log
        if abs(rise) > 2 * last.gap.error and rise * (other.x - last.x) > 0:
            return rise / (other.x - last.x)
    return 5 / unit


def _by_newton(gap: Gap, where: Range, probes: list[_Probe], pilot: int, runs: int) -> float | None:
    """None where the function is not smooth enough for it."""
    last, slope = probes[-1], _rough_slope(probes, where.unit)
    aim, count = min(5 * last.gap.error, _WIDEST_AIM), max(2 * pilot, int(_PILOT_SHARE * runs))
    x, reach = where.clip(last.x - last.gap.log / slope), aim / slope
    for _ in range(_MOST_TRIES):
        left, right = where.clip(x - reach), where.clip(x + reach)
        low, high = (gap(end, min(count, runs), True) for end in (left, right))
        rise = high.log - low.log
        if aim / 2 < rise < 5 * aim:
            break
        reach *= min(2 * aim / rise, 4) if rise > 0 else 4
    else:
        return None
    slope = rise / (right - left)
    # On common numbers the noise in a difference shrinks with that difference.
    doubt = math.sqrt(2 / rise) * max(low.error, high.error) + where.bends / 2
    x = where.clip(left - low.log / slope)
    if abs(x - (left + right) / 2) > 3 * reach:
        return None
    for attempt in range(_MOST_TRIES):
        found = gap(x, runs, False)
        if attempt and abs(moved := found.log - last.gap.log) > 2 * found.error:
            slope = max(moved / (x - last.x), slope / 4)
        last = _Probe(x, found)
        x = x - found.log / slope
        if x != where.clip(x):
            return None
        if abs(found.log) * (doubt + abs(found.log) / 4) <= found.error:
            return x
    return None


def _shortest_decimal(low: float, high: float) -> float:
    middle = (low + high) / 2
    first = -math.ceil(math.log10(max(abs(low), abs(high))))
    rounded = (round(middle, digits) for digits in range(first, first + 17))
    return next((x for x in rounded if low <= x <= high), middle)


def _by_bisection(gap: Gap, where: Range, start: float, pilot: int, runs: int) -> float | None:
    """The least value that meets the target. Each is simulated until the answer is clear."""
    verdicts: dict[float, bool] = {}

    def meets(x: float) -> bool:
        count = max(pilot, int(_PILOT_SHARE * runs / 2))
        if abs((found := gap(x, count, True)).log) > 4 * found.error + 0.1:
            return found.log > 0
        # Values on one step give the very same runs.
        if (step := found.log) not in verdicts:
            found = gap(x, count := min(6 * count, runs), False)
            while count < runs and abs(found.log) < 4 * found.error:
                found = gap(x, count := min(6 * count, runs), False)
            verdicts[step] = found.log >= 0
        return verdicts[step]

    has_met, near, stride = meets(start), start, where.unit / 16
    for _ in range(_MOST_PROBES):
        far = where.clip(near - stride if has_met else near + stride)
        if far == near:
            return None
        if meets(far) != has_met:
            break
        near, stride = far, 2 * stride
    else:
        return None
    low, high = sorted((near, far))
    while (width := high - low) > 2e-4 * where.unit:
        middle = _shortest_decimal(low + width / 4, high - width / 4)
        low, high = (low, middle) if meets(middle) else (middle, high)
    # The steps of a sum of counts are at short decimals.
    short = _shortest_decimal(low, high)
    best = short if low < short < high and meets(short) else high
    return best if gap(best, pilot, True).signals else None


def find_root(gap: Gap, where: Range, pilot: int, runs: int, stepwise: bool) -> float | None:
    """None if no value in the range meets the target."""
    pilot = min(pilot, runs)
    if (probes := _probes(gap, where, pilot)) is None:
        return None
    found = None if stepwise else _by_newton(gap, where, probes, pilot, runs)
    return _by_bisection(gap, where, probes[-1].x, pilot, runs) if found is None else found
