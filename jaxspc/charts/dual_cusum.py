"""This module defines two CUSUMs with different reference values, run together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option
from jaxspc.charts.cusum import cumulative_sum, search_h
from jaxspc.charts.dynamics import Dynamics, Pair, Point, Recursion, Track, by_side
from jaxspc.core import Bool, Real, absolute, parameter
from jaxspc.processes import Process


@dataclass(frozen=True)
class DualSums(Dynamics):
    """These are two cumulative sums for the same side. A warning limit applies to the first."""

    first: Recursion
    second: Recursion

    def _pair(self) -> Pair[Recursion]:
        return Pair(self.first, self.second)

    def initial(self) -> tuple[Point, Point]:
        return self._pair().initial()

    def step(self, state: tuple[Point, Point], x: Real, sample: Real) -> tuple[Point, Point]:
        return self._pair().step(state, x, sample)

    def tracks(self, state: tuple[Point, Point], sample: Real) -> tuple[Track, ...]:
        tracks = self._pair().tracks(state, sample)
        return tuple(t._replace(name=f"{t.name} {i}") for i, t in enumerate(tracks, start=1))

    def inside_warning(self, state: tuple[Point, Point], warning: Real) -> Bool:
        return self.first.inside_warning(state[0], warning)


class DualCusum(Chart):
    """The dual CUSUM runs two CUSUMs at once, for shifts of two sizes.

    Definition:
        A_n = max(0, A_(n-1) + x_n - k_1),  A_0 = 0
        B_n = max(0, B_(n-1) + x_n - k_2),  B_0 = 0
        signal if A_n > h_1 or B_n > h_2

    A lower chart is the mirror image. Under `Vsi` the first sum sets the interval.

    Source:
        Zhao, Tsung and Wang (2005).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.DualCusum(k1=0.25, h1=8, k2=1, h2=2.6), [0, 0.5, 2]).round(1))
        [467.8  27.    3.3]
    """

    k1: Real = parameter(at_least=0, units="distance")
    h1: Real = parameter(above=0, units="distance")
    k2: Real = parameter(at_least=0, units="distance")
    h2: Real = parameter(above=0, units="distance")
    sided: str = sided_option("upper")

    limit_name: ClassVar[str] = "h1"

    def limit_field(self) -> str:
        return "h2" if self.h1 is not None and self.h2 is None else "h1"

    def recursion(self) -> Dynamics:
        return by_side(
            self.sided,
            lambda sign: DualSums(
                cumulative_sum(self.k1, self.h1, sign), cumulative_sum(self.k2, self.h2, sign)
            ),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        # Each sum alone bounds the ARL, so every search needs an end.
        mean, sd = process.moments()
        if name in ("k1", "k2"):
            return Search(
                absolute(mean) + (0.4 if name == "k1" else 1.5) * sd, 0.0, absolute(mean) + 8 * sd
            )
        k = self.k1 if name == "h1" else self.k2
        found = search_h(1.5 * sd if k is None else k, 2 * arl0, self.sided, process)
        return found._replace(high=jnp.maximum(2 * found.guess, found.guess + 3 * sd))
