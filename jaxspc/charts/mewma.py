"""This module defines the multivariate EWMA."""

from __future__ import annotations

import jax.numpy as jnp

from jaxspc.charts.base import Search
from jaxspc.charts.radial import (
    MultivariateChart,
    Radial,
    approximate_chi_square_limit,
    dimension_of,
    safe_root,
)
from jaxspc.core import Real, parameter
from jaxspc.processes import Process


class Mewma(MultivariateChart):
    """The multivariate EWMA detects small shifts in standardised vectors.

    Definition:
        Z_n = (1 - lam) Z_(n-1) + lam x_n,  Z_0 = 0
        signal if (2 - lam) / lam Z_n' Z_n > h

    Source:
        Lowry, Woodall, Champ and Rigdon (1992).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.Mewma(0.1, 12.73), spc.MultivariateNormal(4, 0.5))), 3)
        35.072
    """

    lam: Real = parameter(above=0, at_most=1)
    h: Real = parameter(above=0)

    def recursion(self) -> Radial:
        # The state is Z / lam, whose steps have unit variance.
        weight = self.lam * (2 - self.lam)
        return Radial(
            "MEWMA",
            self.h,
            statistic=lambda square: weight * square,
            radius=lambda value: safe_root(value / weight),
            memory=1 - self.lam,
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if name == "lam":
            # From a small weight a design starts at a resolution that serves all larger ones.
            return Search(0.07, 0.01, 1.0)
        # Values that lie within the chart's memory of each other are one chance of a false alarm.
        chances = arl0 * -jnp.expm1(-4.6 * (0.2 if self.lam is None else self.lam))
        return Search(approximate_chi_square_limit(dimension_of(process), chances), 1e-9, jnp.inf)
