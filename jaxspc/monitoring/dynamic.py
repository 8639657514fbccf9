"""Dynamic limits are set sample by sample (Shen et al., 2013; Zhang and Woodall, 2015).

The statistic's distribution, given no signal so far, is carried through the distribution of each
sample. The limit is the nearest one that it passes with a chance of at most 1 / arl0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.charts.dynamics import Pair, Recursion, Track
from jaxspc.core import Real
from jaxspc.exact.structure import recognised
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.scan import Scanned, Stream, Trace, TrackName
from jaxspc.numerics.carrying import Cut, Law, added, cut, without
from jaxspc.processes import Process
from jaxspc.processes.finite import Finite
from jaxspc.runtime.programs import program
from jaxspc.runtime.progress import Activity

# In standard deviations: from the mean, and from an end of the support.
FROM_MEAN = np.sinh(np.linspace(-7, 7, 6001))
FROM_END = np.geomspace(1e-9, 1, 1000)


@program()
def _cdf(process: Process, x: Real) -> Array:
    return process.cdf(x)


@cached
def discretised(process: Process) -> Law:
    """Return a process's distribution as a list of values and their probabilities."""
    if not process.has_independent_observations():
        raise ValueError("dynamic limits need independent observations")
    if process.finite:
        values, chances = map(np.asarray, cast("Finite", process).atoms())
        order = np.argsort(values)
        return Law(values[order], chances[order])
    (mean, sd), (low, high) = map(float, process.moments()), process.support()
    near_end = mean + sd * FROM_END if low is None else float(low) + sd * FROM_END
    ends = -np.inf if low is None else low, np.inf if high is None else high
    edges = np.sort(np.clip(np.r_[mean + sd * FROM_MEAN, near_end], *ends))
    edges = np.floor(edges) if process.discrete else edges
    below = np.asarray(_cdf(process, edges), np.float64)
    chances = np.diff(np.r_[0.0, below[:-1], 1.0])
    # For counts this is the count itself, until they are so many that the edges skip some.
    values = np.r_[edges[0], (edges[1:] + edges[:-1] + process.discrete) / 2]
    if process.discrete:
        values = np.minimum(values, edges)
    return Law(values[chances > 0], chances[chances > 0], smooth=not process.discrete)


class _Linear(NamedTuple):
    """The statistic becomes `memory * statistic + gain * x + offset`, reflected at `floor`."""

    memory: float
    gain: float
    offset: float
    floor: float | None
    start: float
    # 1 for an upper limit and -1 for a lower one.
    signs: tuple[int, ...]
    recursion: Recursion


def with_some_limit(chart: Chart) -> Chart:
    """Fill in the chart's limit with an arbitrary value, for uses that ignore it."""
    return chart.with_fields(**{chart.limit_field(): 1e3})


@cached
def linear_parts(chart: Chart) -> list[_Linear]:
    """Return the chart's one or two linear recursions, and refuse any other chart."""
    dynamics = recognised(with_some_limit(chart).recursion())
    parts = []
    for side in (dynamics.upper, dynamics.lower) if isinstance(dynamics, Pair) else (dynamics,):
        if not (isinstance(side, Recursion) and side.is_plain) or chart.sampling():
            raise ValueError(
                "dynamic limits are for a CUSUM, an EWMA or a Shewhart chart without further "
                f"rules, got {chart!r}"
            )
        offset = float(side.update(0.0, 0.0))
        unit = 2.0 ** np.ceil(np.log2(1 + abs(offset)) + 10)
        memory, gain = ((float(side.update(*at)) - offset) / unit for at in ((unit, 0), (0, unit)))
        floor = None if side.barrier is None else float(side.barrier)
        signs = tuple(
            sign for sign, limit in ((1, side.upper), (-1, side.lower)) if limit is not None
        )
        start = float(side.start)
        parts.append(_Linear(memory, side.sign * gain, offset, floor, start, signs, side))
    return parts


class _Statistic(NamedTuple):
    """One statistic's value, the run since it left its floor, and its distribution in control."""

    value: float
    began: float
    total: float
    weight: float
    distribution: Law

    @classmethod
    def fresh(cls, part: _Linear) -> _Statistic:
        return cls(part.start, 0.0, 0.0, 0.0, Law.at(part.start))

    def numbers(self) -> Iterator[float]:
        yield from (*map(float, self[:4]), float(len(self.distribution.values)))
        yield from (*self.distribution.values.tolist(), *self.distribution.chances.tolist())


def _restored(parts: list[_Linear], memory: tuple[float, ...]) -> list[_Statistic]:
    if not memory:
        return [_Statistic.fresh(part) for part in parts]
    rest, found = np.array(memory, float), []
    while len(rest) > 5 and np.isfinite(rest).all() and 0 < 2 * rest[4] <= len(rest) - 5:
        count = int(rest[4])
        head, values, chances, rest = np.split(rest, [5, 5 + count, 5 + 2 * count])
        if abs(chances.sum() - 1) < 1e-6:
            found.append(_Statistic(*head[:4].tolist(), Law(values, chances)))  # type: ignore[call-arg]
    if len(rest) or len(found) != len(parts):
        raise ValueError("the state does not fit its chart: its distribution is damaged")
    return found


def _cuts(sides: list[tuple[Law, int]], allowed: float) -> list[Cut]:
    """Share the chance of a false alarm: half for each side, and what the other cannot use."""
    if len(sides) == 1:
        return [cut(*sides[0], allowed)]
    first = cut(*sides[0], allowed / 2)
    second = cut(*sides[1], allowed - first.chance)
    return [cut(*sides[0], allowed - second.chance), second]


def _advanced(
    parts: list[_Linear], distributions: list[Law], sample: Law, allowed: float
) -> tuple[list[Law], list[Cut]]:
    """Return the distributions given that this sample gives no signal either, and its limits."""
    distributions = [
        added(
            distribution.mapped(one.memory, 0.0),
            sample.mapped(one.gain, one.offset),
            one.floor,
            allowed,
        )
        for one, distribution in zip(parts, distributions, strict=True)
    ]
    sides = [
        (distribution, sign)
        for one, distribution in zip(parts, distributions, strict=True)
        for sign in one.signs
    ]
    cuts = _cuts(sides, allowed)
    # What may not have signalled is carried on, so that no later chance is too low.
    passing = [one.sure for one in cuts]
    if len(cuts) == 1:
        return [without(distributions[0], *[0.0, passing[0]][:: sides[0][1]])], cuts
    if len(distributions) == 1:
        return [without(distributions[0], passing[1], passing[0])], cuts
    # When one sum signals the other is at its lowest, or if not that is the cautious case.
    return [without(distributions[0], *passing[::-1]), without(distributions[1], *passing)], cuts


def _trace(part: _Linear, history: np.ndarray, limits: dict[int, np.ndarray]) -> Trace:
    value, began, total, weight = history
    track = Track("statistic", value, limits.get(-1), limits.get(1), part.recursion.sign)
    track = part.recursion.display(track) if part.recursion.display else track
    above, below = (
        np.zeros(len(value), bool) if limit is None else sign * (track.value - limit) > 0
        for sign, limit in ((1, track.upper), (-1, track.lower))
    )
    up, down = (above, below) if track.sign > 0 else (below, above)
    run = (np.nan_to_num(began), total / weight) if track.kind == "sum" else (None, None)
    about = TrackName(track.name, track.sign, track.kind)
    return Trace._make((about, track.value, track.lower, track.upper, up, down, *run))


def scan_dynamically(
    chart: Chart, stream: Stream, distributions: Iterable[Law], arl0: float, restart: bool
) -> Scanned:
    """Run a chart over a stream, given each sample's in-control distribution."""
    parts, count = linear_parts(chart), len(stream.x)
    statistics = _restored(parts, stream.memory)
    sides = [(index, sign) for index, part in enumerate(parts) for sign in part.signs]
    history, limits = np.full((count, len(parts), 4), np.nan), np.full((count, len(sides)), np.nan)
    chances, roots = np.full(count, np.nan), np.sqrt(stream.sizes, dtype=float).tolist()
    with Activity("setting limits", count) as activity:
        for index, (x, distribution) in enumerate(
            zip(stream.x.tolist(), distributions, strict=False)
        ):
            activity.done = index
            if x != x:
                continue
            onward, cuts = _advanced(
                parts, [one.distribution for one in statistics], distribution, 1 / arl0
            )
            for number, (part, last) in enumerate(zip(parts, statistics, strict=True)):
                value = part.memory * last.value + (part.gain * x + part.offset)
                if not last.began or last.value <= (part.floor or 0.0) + 1e-11 * abs(part.offset):
                    last = last._replace(began=stream.seen + index + 1, total=0.0, weight=0.0)
                run = last.began, last.total + x, last.weight + roots[index]
                value = value if part.floor is None else max(value, part.floor)
                statistics[number] = _Statistic(value, *run, onward[number])
                history[index, number] = value, *run
            limits[index] = [one.limit for one in cuts]
            chances[index] = sum(one.chance for one in cuts)
            pairs = zip(sides, cuts, strict=True)
            if restart and any(
                sign * (statistics[i].value - c.limit) > 0 for (i, sign), c in pairs
            ):
                statistics = _restored(parts, ())
    traces = tuple(
        _trace(
            part,
            history[:, number].T,
            {sign: limits[:, side] for side, (i, sign) in enumerate(sides) if i == number},
        )
        for number, part in enumerate(parts)
    )
    return Scanned(traces, None, tuple(x for one in statistics for x in one.numbers()), (), chances)
