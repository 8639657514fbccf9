"""Likelihood-ratio CUSUMs for counts whose samples differ in size. They sum scores."""

from __future__ import annotations

from typing import Any, ClassVar

from jaxspc.charts.base import Chart
from jaxspc.charts.cusum import Cusum, cumulative_sum
from jaxspc.charts.dynamics import Dynamics, Pair
from jaxspc.core import Value, parameter


class RateCusum(Chart):
    """For a rate, or odds, that are multiplied by `ratio`. The sum and `h` count events."""

    ratio: Value = parameter(above=0)
    h: Value = parameter(above=0)
    head_start: Value = parameter(default=0.0, at_least=0, kw_only=True)

    def side(self) -> str:
        return "upper" if self.ratio > 1 else "lower"

    def ratios(self) -> tuple[float, ...]:
        return (float(self.ratio),)

    def sides(self) -> tuple[Cusum, ...]:
        """For each ratio, the plain CUSUM of its scores."""
        return (Cusum(0.0, self.h, sided=self.side(), head_start=self.head_start),)

    def recursion(self) -> Dynamics:
        raise ValueError("a RateCusum is for monitor, with out_of= or exposure=")


class _EachItsOwn(Pair):
    def step(self, state: Any, x: Value, sample: Value) -> tuple[Any, Any]:
        return self.upper.step(state[0], x[0], sample), self.lower.step(state[1], x[1], sample)


class RateCusumPair(Chart):
    """The two for `ratio` and for its inverse. An observation is the pair of their scores."""

    ratio: Value = parameter(above=1)
    h_upper: Value = parameter(above=0)
    h_lower: Value = parameter(above=0)

    leads_with_level: ClassVar[bool] = True

    def side(self) -> str:
        return "two"

    def ratios(self) -> tuple[float, ...]:
        return float(self.ratio), 1 / float(self.ratio)

    def sides(self) -> tuple[Cusum, ...]:
        return Cusum(0.0, self.h_upper), Cusum(0.0, self.h_lower, sided="lower")

    def recursion(self) -> Dynamics:
        sums = cumulative_sum(0.0, self.h_upper, 1), cumulative_sum(0.0, self.h_lower, -1)
        return _EachItsOwn(*sums)
