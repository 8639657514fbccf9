"""The range of next observations at which a chart of one-dimensional recursions does not signal."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.charts.dual_cusum import DualSums
from jaxspc.charts.dynamics import Dynamics, Pair, Point, Recursion
from jaxspc.core import Bool, Real
from jaxspc.simulation.paths import has_signalled

_FAR = 1e30


class Member(NamedTuple):
    """One of a chart's recursions, and whether a warning limit applies to it."""

    recursion: Recursion
    warns: bool


@functools.singledispatch
def _members(dynamics: Dynamics) -> list[Member]:
    """Return the one-dimensional recursions of which a chart is made."""
    raise NotImplementedError


@_members.register
def _(dynamics: Recursion) -> list[Member]:
    return [Member(dynamics, True)]


@_members.register
def _(dynamics: Pair) -> list[Member]:
    return _members(dynamics.upper) + _members(dynamics.lower)


@_members.register
def _(dynamics: DualSums) -> list[Member]:
    return _members(dynamics.first) + [m._replace(warns=False) for m in _members(dynamics.second)]


class Range(NamedTuple):
    """This is an interval of observations. An end that the chart lacks is infinite."""

    low: Real = -jnp.inf
    high: Real = jnp.inf

    def within(self, other: Range) -> Range:
        """Return the intersection of the two intervals."""
        return Range(jnp.maximum(self.low, other.low), jnp.minimum(self.high, other.high))

    def is_empty(self) -> Bool:
        return self.high <= self.low


def _range_between(
    recursion: Recursion, statistic: Array, age: Array, lower: Real | None, upper: Real | None
) -> Range:
    """Return the values of `sign * x` that land the statistic between two limits."""

    def needed(limit: Real | None, side: float) -> Real:
        if limit is None:
            return side * jnp.inf
        z = recursion.needed(statistic, limit, age == 1)[0]
        if recursion.affine:
            return z
        # A bounded update may never reach the limit. Any other failure stays NaN.
        far = jnp.full_like(statistic, _FAR)
        least, most = (recursion.move(statistic, end, age == 1) for end in (-far, far))
        return jnp.where(most <= limit, jnp.inf, jnp.where(least >= limit, -jnp.inf, z))

    return Range(needed(lower, -1.0), needed(upper, 1.0))


def _unmirrored(found: Range, recursion: Recursion) -> Range:
    """Convert a range of `sign * x` to one of x."""
    return found if recursion.sign > 0 else Range(-found.high, -found.low)


class Statistics:
    """The one-dimensional recursions of a chart. Their state is a tuple of their statistics.

    `age` is the number of the sample in hand, counted from the chart's last start.
    """

    def __init__(self, chart: Chart) -> None:
        try:
            self.members = _members(chart.recursion())
        except NotImplementedError:
            raise ValueError(
                "this needs a chart made of one-dimensional recursions, such as a "
                f"CUSUM, an EWMA or a Shewhart chart without runs rules; got {chart!r}"
            ) from None
        self.recursions = [member.recursion for member in self.members]

    def initial(self, shape: tuple[int, ...]) -> tuple[Array, ...]:
        return tuple(jnp.full(shape, one.start, float) for one in self.recursions)

    def move(self, state: tuple[Array, ...], x: Array, age: Array) -> tuple[Array, ...]:
        pairs = zip(self.recursions, state, strict=True)
        return tuple(one.move(statistic, one.sign * x, age == 1) for one, statistic in pairs)

    def signals(self, state: tuple[Array, ...], x: Array, age: Array) -> Array:
        signal = jnp.zeros(age.shape, bool)
        for one, statistic in zip(self.recursions, state, strict=True):
            signal = signal | has_signalled(one, Point(statistic, one.sign * x), age)
        return signal

    def inside_warning(self, state: tuple[Array, ...], warning: Real) -> Bool:
        inside: Bool = True
        for (one, warns), statistic in zip(self.members, state, strict=True):
            inside = inside & (
                one.inside_warning(Point(statistic, 0.0), warning) if warns else True
            )
        return inside

    def safe_range(self, state: tuple[Array, ...], age: Array) -> Range:
        """Return the observations that would not signal."""
        ranges = []
        for one, statistic in zip(self.recursions, state, strict=True):
            lower, upper = one.limits(age)
            found = _range_between(one, statistic, age, lower, upper)
            if lower is not None and one.barrier is not None:
                found = found._replace(low=jnp.where(one.barrier >= lower, -jnp.inf, found.low))
            if one.cut is not None:
                found = found.within(Range(high=one.cut))
            ranges.append(_unmirrored(found, one))
        return functools.reduce(Range.within, ranges)

    def warning_range(self, state: tuple[Array, ...], age: Array, warning: Real) -> Range:
        """Return the observations that the long interval would follow."""
        inside = self.safe_range(state, age)
        for (one, warns), statistic in zip(self.members, state, strict=True):
            if warns:
                found = _range_between(one, statistic, age, *one.warning_range(warning))
                inside = inside.within(_unmirrored(found, one))
        return inside
