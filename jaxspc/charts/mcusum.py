"""This module defines Crosier's multivariate CUSUM."""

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


class Mcusum(MultivariateChart):
    """The multivariate CUSUM detects small shifts in standardised vectors.

    Definition:
        T_n = S_(n-1) + x_n,  S_0 = 0
        S_n = T_n max(0, 1 - k / norm(T_n))
        signal if norm(S_n) > h

    A `k` of half the distance to be found is usual.

    Source:
        Crosier (1988).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.Mcusum(0.5, 5.5), spc.MultivariateNormal(2))), 1)
        201.5
    """

    k: Real = parameter(at_least=0)
    h: Real = parameter(above=0)

    def recursion(self) -> Radial:
        # The state is the sum before it is shortened, which a warning limit is compared with.
        return Radial(
            "MCUSUM",
            self.h,
            statistic=lambda square: safe_root(square) - self.k,
            radius=lambda value: jnp.maximum(value + self.k, 0.0),
            memory=1.0,
            allowance=self.k,
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        dimension = dimension_of(process)
        if name == "k":
            return Search(0.6, 0.0, jnp.inf)
        # In the long run the length is nearly gamma distributed; with a small k it is diffusive.
        k = jnp.maximum(0.5 if self.k is None else self.k, 1e-3)
        settled = approximate_chi_square_limit(2 * dimension, arl0 * k * k / 2) / (4 * k)
        return Search(jnp.minimum(settled, jnp.sqrt(dimension * arl0)), 1e-9, jnp.inf)
