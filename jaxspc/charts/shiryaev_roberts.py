"""The Shiryaev-Roberts procedure."""

from __future__ import annotations

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option
from jaxspc.charts.dynamics import Dynamics, Recursion, by_side, side_name
from jaxspc.nouns import Value, parameter
from jaxspc.processes import Process

# log R at R = 0: its exponential is zero beside 1.
LOG_ZERO = -60.0


class ShiryaevRoberts(Chart):
    """`R = (1 + R) exp(2 k (x - k))` from `R = 0`; signals when `log R > h` (Roberts, 1966).

    The exponent is the log likelihood ratio of a shift of `2 k` in N(0, 1) data.
    """

    k: Value = parameter(above=0)
    h: Value = parameter(above=0)
    sided: str = sided_option("upper")

    def recursion(self) -> Dynamics:
        def one_side(sign: int) -> Recursion:
            return Recursion(
                lambda log_r, z: jnp.logaddexp(0.0, log_r) + 2 * self.k * (z - self.k),
                upper=self.h,
                start=LOG_ZERO,
                sign=sign,
                affine=True,
                fades=-22.0,
                display=lambda track: track._replace(name=f"{side_name(sign)} log R"),
            )

        return by_side(self.sided, one_side)

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        if name == "k":
            return Search(0.5, 0.02, 4.0)
        return Search(jnp.maximum(jnp.log(arl0) - 1.166 * self.k, 0.1), 1e-9, jnp.inf)
