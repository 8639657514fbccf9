"""This module defines the combined Shewhart-CUSUM chart."""

from __future__ import annotations

from typing import ClassVar

from jaxspc.charts.base import Chart, Search, sided_option
from jaxspc.charts.cusum import cumulative_sum, search_h
from jaxspc.charts.dynamics import Dynamics, by_side
from jaxspc.core import Real, absolute, parameter
from jaxspc.processes import Process


class ShewhartCusum(Chart):
    """This is a CUSUM that also signals on one gross observation.

    Definition:
        C_n = max(0, C_(n-1) + x_n - k),  C_0 = 0
        signal if C_n > h or x_n > limit

    A lower chart is the mirror image.

    Source:
        Lucas (1982).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.ShewhartCusum(k=0.5, h=5, limit=3.5), [0, 4]).round(2))
        [795.69   1.37]
    """

    k: Real = parameter(at_least=0, units="distance")
    h: Real = parameter(above=0, units="distance")
    limit: Real = parameter(above=0, units="distance")
    sided: str = sided_option("upper")

    limit_name: ClassVar[str] = "h"
    name_in_titles: ClassVar[str] = "Shewhart-CUSUM"

    def recursion(self) -> Dynamics:
        return by_side(
            self.sided, lambda sign: cumulative_sum(self.k, self.h, sign, cut=self.limit)
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        # Each part alone bounds the ARL, so every search needs an end.
        mean, sd = process.moments()
        if name == "h":
            found = search_h(self.k, arl0, self.sided, process)
            return found._replace(high=4 * found.guess + 4 * sd)
        guess = absolute(mean) + (0.6 if name == "k" else 3.5) * sd
        return Search(guess, 1e-9 * sd, absolute(mean) + 40 * sd)
