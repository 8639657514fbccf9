"""This module defines the EWMA of a logarithm, for sample variances and other positive data."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.transformed_ewma import TransformedEwma
from jaxspc.core import Real


class LogEwma(TransformedEwma):
    """This EWMA smooths the logarithms of the observations, as the chart of ln S² does.

    Definition:
        Y_n = (1 - lam) Y_(n-1) + lam ln(x_n),  Y_0 = start
        signal if Y_n < lower or Y_n > upper

    The limits are logarithms, like `start`. A one-sided chart is reflected at the other of the two.

    Source:
        Crowder and Hamilton (1992).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.LogEwma(0.05, 0, 0.136, sided="upper")
        >>> round(float(spc.arl(chart, spc.SampleVariance(4))), 2)
        202.08
    """

    formula: ClassVar[str] = "ln x"

    def transformed(self, x: Real) -> Real:
        return jnp.log(x)

    def gain(self, x: Real) -> Real:
        return 1 / x
