"""An upper and a lower CUSUM, each with its own reference value and limit."""

from __future__ import annotations

from collections.abc import Iterator

from jaxspc.charts.base import Chart
from jaxspc.charts.cusum import Cusum, cumulative_sum
from jaxspc.charts.dynamics import Dynamics, Pair
from jaxspc.nouns import Rule, Value, parameter


class CusumPair(Chart):
    """The sums `max(0, C + x - k_upper)` and `max(0, C + k_lower - x)`, as for counts and times.

    Its ARL is exact where one sum is 0 whenever the other signals. `monitor` designs it so.
    """

    k_upper: Value = parameter()
    h_upper: Value = parameter(above=0)
    k_lower: Value = parameter()
    h_lower: Value = parameter(above=0)

    def rules(self) -> Iterator[Rule]:
        if self.k_upper is not None and self.k_lower is not None:
            yield Rule("k_lower", "at most k_upper", self.k_lower <= self.k_upper)

    def side(self) -> str:
        return "two"

    def sides(self) -> tuple[Cusum, Cusum]:
        upper = Cusum(0.0, self.h_upper, center=self.k_upper)
        return upper, Cusum(0.0, self.h_lower, sided="lower", center=self.k_lower)

    def recursion(self) -> Dynamics:
        return Pair(
            cumulative_sum(self.k_upper, self.h_upper, 1),
            cumulative_sum(-self.k_lower, self.h_lower, -1),
        )
