"""This module defines an upper and a lower CUSUM, each with its own reference value and limit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Alone, Chart, Opposed, Search
from jaxspc.charts.cusum import Cusum, cumulative_sum, search_h
from jaxspc.charts.dynamics import Dynamics, Pair
from jaxspc.core import Real, Rule, parameter
from jaxspc.processes import Process

SIDES = ("upper", "lower")


class CusumPair(Chart):
    """This is a two-sided CUSUM whose sides differ, as for counts, times and variances.

    Definition:
        U_n = max(0, U_(n-1) + x_n - k_upper)
        D_n = max(0, D_(n-1) + k_lower - x_n)
        signal if U_n > h_upper or D_n > h_lower

    Both reference values are in the observations' units. The sums start at `head_start_upper` and
    `head_start_lower`. With both limits left out, `calibrate` gives each side alone the same ARL,
    or the upper side the `share` of the false alarms that is asked for; or it makes them
    `unbiased`.

    On discrete data, and on densities that end at a boundary, run lengths are exact only if one sum
    must be 0 whenever the other signals. That holds for limits within `k_upper - k_lower` of each
    other, and for some that are further apart. Other charts are refused.

    Source:
        Lucas (1985).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.arl(spc.CusumPair(5, 8, 3, 6), spc.Poisson(4)):.1f}")
        139.5
    """

    k_upper: Real = parameter(units="level")
    h_upper: Real = parameter(above=0, units="distance")
    k_lower: Real = parameter(units="level")
    h_lower: Real = parameter(above=0, units="distance")
    head_start_upper: Real = parameter(default=0.0, at_least=0, kw_only=True, units="distance")
    head_start_lower: Real = parameter(default=0.0, at_least=0, kw_only=True, units="distance")

    has_two_parts: ClassVar[bool] = True
    fields_around_mean: ClassVar[tuple[str, str]] = ("k_lower", "k_upper")
    sided: ClassVar[str] = "two"
    name_in_titles: ClassVar[str] = "CUSUM"

    def _side(self, side: str) -> tuple[Real, Real, Real]:
        """Return the reference value, the limit and the head start of one side."""
        k, h, start = (getattr(self, f"{name}_{side}") for name in ("k", "h", "head_start"))
        return k, h, start

    def rules(self) -> Iterator[Rule]:
        if self.k_upper is not None and self.k_lower is not None:
            yield Rule("k_lower", "at most k_upper", self.k_lower <= self.k_upper)
        for side in SIDES:
            _, h, start = self._side(side)
            if h is not None and start is not None:
                yield Rule(f"head_start_{side}", f"at most h_{side}", start <= h)

    def sides(self) -> tuple[Cusum, ...]:
        """Return the upper and the lower side as charts of their own."""
        return tuple(
            Cusum(0.0, sided=side).with_fields(center=k, h=h, head_start=start)
            for side, (k, h, start) in zip(SIDES, map(self._side, SIDES), strict=True)
        )

    def recursion(self) -> Dynamics:
        return Pair(
            cumulative_sum(self.k_upper, self.h_upper, 1, self.head_start_upper),
            cumulative_sum(-self.k_lower, self.h_lower, -1, self.head_start_lower),
        )

    def limit_field(self) -> str:
        return "h_upper" if self.h_lower is not None and self.h_upper is None else "h_lower"

    def opposed(self) -> Opposed | None:
        is_open = self.h_lower is None and self.h_upper is None
        return Opposed("h_lower", "h_upper", is_band=False) if is_open else None

    def parts_alone(self, process: Process) -> tuple[Alone, ...]:
        if self.missing() != ["h_upper", "h_lower"]:
            return ()
        return tuple(Alone(f"h_{side.sided}", side, process) for side in self.sides())

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        (mean, sd), (field, _, side) = process.moments(), name.rpartition("_")
        k, h, start = self._side(side)
        usual = mean + sd / 2 if side == "upper" else mean - sd / 2
        if field == "head_start":
            return Search(0.5 * sd, 0.0, jnp.inf if h is None else h)
        if field == "k":
            far = mean + 20 * (usual - mean)
            return Search(usual, mean, far) if side == "upper" else Search(usual, far, mean)
        guess, low, _ = search_h(0.0, 2 * arl0, side, process, usual if k is None else k)
        # The ARL levels off once the other side gives all false alarms, so the search needs an end.
        return Search(guess, jnp.maximum(low, 0.0 if start is None else start), 4 * (guess + sd))
