"""This module defines Hotelling's chart."""

from __future__ import annotations

from typing import ClassVar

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


class Hotelling(MultivariateChart):
    """Hotelling's T² chart detects large shifts in standardised vectors.

    Definition:
        signal if x_n' x_n > h

    Source:
        Hotelling (1947).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.calibrate(spc.Hotelling(), 200, process=spc.MultivariateNormal(2))
        >>> round(float(chart.h), 4)
        10.5966
    """

    h: Real = parameter(above=0)

    is_shewhart_type: ClassVar[bool] = True
    name_in_titles: ClassVar[str] = "Hotelling T²"

    def recursion(self) -> Radial:
        return Radial("T²", self.h, statistic=lambda square: square, radius=safe_root)

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        return Search(approximate_chi_square_limit(dimension_of(process), arl0), 1e-9, jnp.inf)
