"""This module defines Crosier's two-sided CUSUM with a single statistic."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search
from jaxspc.charts.cusum import search_center, search_h
from jaxspc.charts.dynamics import Recursion, Track
from jaxspc.core import Real, parameter
from jaxspc.processes import Process


class CrosierCusum(Chart):
    """Crosier's CUSUM detects shifts in both directions with a single sum.

    Definition:
        T_n = S_(n-1) + x_n - center,  S_0 = 0
        S_n = sign(T_n) max(0, abs(T_n) - k)
        signal if abs(S_n) > h

    Source:
        Crosier (1986).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.CrosierCusum(k=0.5, h=4), [0, 1]).round(2))
        [222.87   8.45]
    """

    k: Real = parameter(at_least=0, units="distance")
    h: Real = parameter(above=0, units="distance")
    center: Real = parameter(default=0.0, kw_only=True, units="level")

    sided: ClassVar[str] = "two"

    def recursion(self) -> Recursion:
        # The state is the sum before it is shrunk, which is smooth in the observation.
        def shrink(total: Real) -> Real:
            """Move the sum towards 0 by `k`, but not past it."""
            return jnp.sign(total) * jnp.maximum(jnp.abs(total) - self.k, 0.0)

        def band(width: Real) -> tuple[Real, Real]:
            reach = jnp.where(width > 0, width + self.k, 0.0)
            return -reach, reach

        return Recursion(
            lambda total, x: shrink(total) + (x - self.center),
            lower=-self.h - self.k,
            upper=self.h + self.k,
            kinks=(-self.k, self.k),
            affine=True,
            plateau=True,
            warning_limits=band,
            display=lambda track: Track("sum", shrink(track.value), -self.h, self.h, 1, "sum"),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if name == "center":
            return search_center("two", process)
        if name == "h":
            return search_h(self.k, arl0, "two", process)
        return Search(0.6 * process.moments()[1], 0.0, jnp.inf)
