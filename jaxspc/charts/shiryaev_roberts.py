"""This module defines the Shiryaev-Roberts procedure."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option
from jaxspc.charts.dynamics import Dynamics, Recursion, by_side, side_name
from jaxspc.core import Real, Rule, parameter
from jaxspc.processes import Process

# log R at R = 0: its exponential is zero beside 1.
LOG_ZERO = -60.0


class ShiryaevRoberts(Chart):
    """This chart sums the likelihood ratios of a change at each sample so far.

    Definition:
        R_n = (1 + R_(n-1)) exp(2 k (x_n - k)),  R_0 = 0
        signal if ln(R_n) > h

    The exponent is the log likelihood ratio of a shift of `2 k` in N(0, 1) data. `start` is another
    first value of ln R, and from the first sample on ln R is reflected at any `barrier`.

    Source:
        Shiryaev (1963) and Roberts (1966).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.ShiryaevRoberts(k=0.5, h=5), [0, 1]).round(2))
        [265.64   8.55]
    """

    k: Real = parameter(above=0)
    h: Real = parameter(above=0)
    sided: str = sided_option("upper")
    start: Real | None = parameter(optional=True, kw_only=True)
    barrier: Real | None = parameter(optional=True, kw_only=True)

    name_in_titles: ClassVar[str] = "Shiryaev-Roberts"

    def rules(self) -> Iterator[Rule]:
        if self.start is not None and self.h is not None:
            yield Rule("start", "at most h", self.start <= self.h)
        if self.barrier is not None and self.h is not None:
            yield Rule("barrier", "below h", self.barrier < self.h)

    def recursion(self) -> Dynamics:
        start = LOG_ZERO if self.start is None else self.start

        def update(log_r: Real, z: Real) -> Real:
            return jnp.logaddexp(0.0, log_r) + 2 * self.k * (z - self.k)

        def one_side(sign: int) -> Recursion:
            return Recursion(
                update,
                upper=self.h,
                start=start,
                barrier=self.barrier,
                # The barrier would raise the start too.
                first=None if self.barrier is None else lambda z: update(start, z),
                sign=sign,
                affine=True,
                fades=-22.0,
                display=lambda track: track._replace(name=f"{side_name(sign)} log R"),
            )

        return by_side(self.sided, one_side)

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if name == "k":
            return Search(0.5, 0.02, 4.0)
        low = reduce(jnp.maximum, [x for x in (0.0, self.start, self.barrier) if x is not None])
        return Search(jnp.maximum(jnp.log(arl0) - 1.166 * self.k, low + 0.1), low + 1e-9, jnp.inf)
