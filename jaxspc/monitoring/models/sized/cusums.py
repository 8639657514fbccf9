"""These likelihood-ratio CUSUMs sum the scores of counts whose samples differ in size."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart
from jaxspc.charts.cusum import Cusum, cumulative_sum
from jaxspc.charts.dynamics import Dynamics, Pair
from jaxspc.core import PyTree, Real, parameter


class RateCusum(Chart):
    """The CUSUM for a rate, or odds, multiplied by `ratio`. The sum and `h` count events."""

    ratio: Real = parameter(above=0)
    h: Real = parameter(above=0)
    head_start: Real = parameter(default=0.0, at_least=0, kw_only=True)

    def side(self) -> str:
        return "upper" if self.ratio > 1 else "lower"

    def ratios(self) -> tuple[float, ...]:
        return (float(self.ratio),)

    def sides(self) -> tuple[Cusum, ...]:
        """Return for each ratio the plain CUSUM of its scores."""
        return (Cusum(0.0, self.h, sided=self.side(), head_start=self.head_start),)

    def recursion(self) -> Dynamics:
        raise ValueError("a RateCusum is for monitor, with out_of= or exposure=")


class _PairOnScores(Pair):
    """These are two sums, each of which takes its own entry of the observation."""

    def step(self, state: tuple[PyTree, PyTree], x: Real, sample: Real) -> tuple[PyTree, PyTree]:
        x = jnp.asarray(x)
        return self.upper.step(state[0], x[0], sample), self.lower.step(state[1], x[1], sample)


class RateCusumPair(Chart):
    """The CUSUMs for `ratio` and for its inverse. An observation is the pair of their scores."""

    ratio: Real = parameter(above=1)
    h_upper: Real = parameter(above=0)
    h_lower: Real = parameter(above=0)

    leads_with_level: ClassVar[bool] = True

    def side(self) -> str:
        return "two"

    def ratios(self) -> tuple[float, ...]:
        return float(self.ratio), 1 / float(self.ratio)

    def sides(self) -> tuple[Cusum, ...]:
        return Cusum(0.0, self.h_upper), Cusum(0.0, self.h_lower, sided="lower")

    def recursion(self) -> Dynamics:
        sums = cumulative_sum(0.0, self.h_upper, 1), cumulative_sum(0.0, self.h_lower, -1)
        return _PairOnScores(*sums)
